"""A list of records that may outgrow memory."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lshdask.core.errors import LshdaskError
from lshdask.core.files import locate, remove, replacing

NPZ_DAMAGE = (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile)


@dataclass
class Records:
    """Arrays of records, in no particular order. A checkpoint moves them to files as they come."""

    held: list[np.ndarray] = field(default_factory=list)
    files: list[str] = field(default_factory=list)  # URLs
    count: int = 0  # of the records in both

    def append(self, records: np.ndarray) -> None:
        self.held.append(records)
        self.count += len(records)

    def __add__(self, other: "Records") -> "Records":
        return Records(self.held + other.held, self.files + other.files, self.count + other.count)

    def __iter__(self) -> Iterator[np.ndarray]:
        for url in self.files:
            yield _read(url)
        yield from self.held

    def __sizeof__(self) -> int:
        """The bytes in memory. Dask asks this of a task's result."""
        return sum(records.nbytes for records in self.held)

    def spill(self, url: str) -> None:
        """Move the records in memory to a new file."""
        with replacing(url, private=True) as file:
            np.savez(file, records=np.concatenate(self.held))
        self.files, self.held = [*self.files, url], []


@contextmanager
def open_npz(url: str) -> Iterator[Any]:
    fs, path = locate(url)
    with fs.open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
        yield arrays


def _read(url: str) -> np.ndarray:
    try:
        with open_npz(url) as saved:
            return saved["records"]
    except (FileNotFoundError, *NPZ_DAMAGE) as error:
        remove(*locate(url))  # the next run sees that a file is gone, and starts afresh
        raise LshdaskError(
            f"the checkpoint {url} is damaged ({error}), and was removed; run again"
        ) from None
