"""Vectors that a temporary store reads where they already are, in place of chunks of its own.

They must be float32 rows, end to end: in a local .npy file, or in an array of this process. The
store still has a checksum for each chunk, so it notices if they change.
"""

import uuid
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from lshdask.core.files import is_local, locate
from lshdask.sources import hub
from lshdask.sources.formats import npy
from lshdask.sources.reading import is_location

_ARRAYS: dict[str, np.ndarray] = {}  # the bytes of those that are lent, by their made-up names


class Loan(NamedTuple):
    """Where borrowed vectors lie. It is kept in the store's attributes."""

    place: str  # a file's path, or an array's name
    start: int  # the byte at which the first row starts

    def read(self, first: int, size: int, padded: int) -> np.ndarray:
        """`size` bytes from the `first` byte of the vectors on, and then zeros up to `padded`."""
        if self.place in _ARRAYS:
            data = _ARRAYS[self.place][first : first + size]
        else:
            # Not mapped: if the file were cut short meanwhile, that would kill the process.
            with open(self.place, "rb", buffering=0) as file:
                file.seek(self.start + first)
                data = np.empty(size, np.uint8)
                data = data[: file.readinto(data.data)]
        return data if len(data) == padded else np.pad(data, (0, padded - len(data)))


def loan_of(source: Any, in_this_process: bool, owned: ExitStack) -> Loan | None:
    """The source's vectors, if workers on this machine can read them in place.

    An array needs workers that are `in_this_process`. It is lent until `owned` closes.
    """
    if type(source) in (np.ndarray, np.memmap):
        is_plain = source.ndim == 2 and source.dtype == "<f4" and source.flags.c_contiguous
        if not (is_plain and in_this_process and source.size):
            return None
        name = f"array-{uuid.uuid4().hex}"
        _ARRAYS[name] = np.asarray(source).reshape(-1).view(np.uint8)
        owned.callback(_ARRAYS.pop, name)
        return Loan(name, 0)
    if not is_location(source) or hub.is_model(source):
        return None
    fs, path = locate(source)
    start = npy.start_of_plain_rows(path) if is_local(fs) and fs.isfile(path) else None
    return None if start is None else Loan(path, start)
