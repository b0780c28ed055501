"""Work in progress, saved so that the same command can go on from it (docs/formats.md).

Each file is named by a digest of everything that shapes its work. So the sums of another store,
range, method or option are never found, let alone mixed in.
"""

import json
import posixpath
import re
import time
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np
import xxhash

from lshdask.errors import LshdaskError, warn
from lshdask.files import Claims, Json, absolute, locate, remove, remove_unclaimed, replacing
from lshdask.methods import METHODS
from lshdask.metrics import Metric
from lshdask.options import Location
from lshdask.search.estimator import Estimator, Question

NPZ_DAMAGE = (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile)

# A release that changes what a batch covers, or how a method draws, needs a new format. A file
# of any other format is ignored, and removed when the run has finished.
FORMAT = 5

_LEAST_PAUSE = 1.0  # seconds between saves
_SAVING_SHARE = 0.02  # of the time, the most that saving may take
_MOST_HELD = 80e6  # bytes of records that may stay in memory between saves
_FILE = re.compile(r"(?P<name>(plan|score)-[0-9a-f]{32})\.npz")


def digest(*values: Any) -> str:
    """32 hexadecimal digits that follow from the values' content, alike in every process.

    Dataclasses count with all of their fields, so a new option needs no change here. An object with
    a `fingerprint`, such as a store, counts as that.
    """
    return xxhash.xxh3_128_hexdigest(json.dumps(values, default=_content).encode())


def _content(value: Any) -> Any:
    """What JSON is to write for a value that it does not know."""
    if isinstance(value, Metric | Enum):
        return value.name
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        content = np.ascontiguousarray(value).ravel().view(np.uint8).data
        return [value.dtype.str, value.shape, xxhash.xxh3_128_hexdigest(content)]
    if hasattr(value, "fingerprint"):
        return value.fingerprint
    if is_dataclass(value):
        own = {field.name: getattr(value, field.name) for field in fields(value)}
        return [type(value).__qualname__, own]
    raise TypeError(f"a {type(value).__name__} has no digest; make it a dataclass")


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
            yield _read_records(url)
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


def _read_records(url: str) -> np.ndarray:
    try:
        with open_npz(url) as saved:
            return saved["records"]
    except (FileNotFoundError, *NPZ_DAMAGE) as error:
        remove(*locate(url))  # the next run sees that a file is gone, and starts afresh
        raise LshdaskError(
            f"the checkpoint {url} is damaged ({error}), and was removed; run again"
        ) from None


@dataclass
class SweepState:
    """How far a sweep has come."""

    total: Any  # the reduction's part for all the batches that are done
    done: np.ndarray  # for each batch
    consistent: bool = True  # false while `total` holds a batch that `done` does not yet


class Checkpoint:
    """A folder that holds a run's plans, and the state of each of its sweeps."""

    def __init__(self, folder: Location) -> None:
        self.folder = absolute(folder)
        self._other_formats = self._find_other_formats()
        self._names: set[str] = set()  # of this run's files
        self._claims = Claims(folder)
        self._unsaved_plans: dict[str, Json] = {}
        self._next_save = 0.0

    def close(self) -> None:
        """Leave the files for a later run."""
        self._claims.close()

    def discard(self) -> None:
        """Remove the files, unless a twin of this run still needs them."""
        self.close()
        remove_unclaimed(self.folder, (self._names | self._other_formats).__contains__)

    def load_plan(
        self, key: str, question: Question
    ) -> tuple[list[Estimator], np.ndarray, np.ndarray | None] | None:
        """The methods that were chosen, the sample's true counts, and any grades of the rows."""
        with self._loading(f"plan-{key}") as saved:
            if saved is not None:
                methods = saved["facts"]["methods"]
                estimators = [_estimator(question, **method) for method in methods]
                return estimators, saved["truth"], saved.get("crowds")
        return None

    def keep_plan(
        self, key: str, estimators: list[Estimator], truth: np.ndarray, crowds: np.ndarray | None
    ) -> None:
        """Note a plan. It is written with the first batches, so that a refusal leaves nothing."""
        methods = [{"name": each.name, "parameters": each.parameters()} for each in estimators]
        plan: Json = {"facts": {"methods": methods}, "truth": truth}
        if crowds is not None:
            plan["crowds"] = crowds
        self._unsaved_plans[f"plan-{key}"] = plan

    def load_sweep(self, key: str) -> SweepState | None:
        with self._loading(f"score-{key}") as saved:
            if saved is not None:
                total = saved["total"] if "total" in saved else self._records(saved["facts"])
                return SweepState(total, saved["done"])
        return None

    def save_if_due(self, key: str, state: SweepState) -> None:
        is_full = isinstance(state.total, Records) and state.total.__sizeof__() > _MOST_HELD
        if is_full or time.monotonic() >= self._next_save:
            self.save(key, state)

    def save(self, key: str, state: SweepState) -> None:
        start = time.monotonic()
        for name, plan in list(self._unsaved_plans.items()):
            self._write(name, **plan)
            del self._unsaved_plans[name]
        name = f"score-{key}"
        if isinstance(state.total, Records):
            records = state.total
            if records.held:
                records.spill(f"{self.folder}/{name}-{uuid.uuid4().hex[:12]}.npz")
            files = [posixpath.basename(url) for url in records.files]
            self._write(name, {"files": files, "records": records.count}, done=state.done)
        else:
            self._write(name, {}, done=state.done, total=state.total)
        end = time.monotonic()
        self._next_save = end + max(_LEAST_PAUSE, (end - start) / _SAVING_SHARE)

    def _records(self, facts: Json) -> Records:
        urls = [f"{self.folder}/{posixpath.basename(name)}" for name in facts["files"]]
        if not all(_exists(url) for url in urls):
            raise ValueError("some of its pairs are gone")
        return Records([], urls, facts["records"])

    @contextmanager
    def _loading(self, name: str) -> Iterator[Json | None]:
        """Claim a file, and yield its content if it is there. Damage costs only a warning."""
        self._claims.add(name)
        self._names.add(name)
        url = f"{self.folder}/{name}.npz"
        saved = None
        with _forgiving_damage(url), suppress(FileNotFoundError):
            saved = _read(url, name)
        with _forgiving_damage(url):
            yield saved

    def _write(self, name: str, facts: Json, **arrays: Any) -> None:
        facts = {"format": FORMAT, "name": name} | facts
        with replacing(f"{self.folder}/{name}.npz", private=True) as file:
            np.savez(file, facts=json.dumps(facts), **arrays)

    def _find_other_formats(self) -> set[str]:
        """The names of the files that other releases left."""
        fs, folder = locate(self.folder)
        try:
            paths = fs.ls(folder, detail=False)
        except OSError:
            return set()
        matches = filter(None, (_FILE.fullmatch(posixpath.basename(path)) for path in paths))
        formats = {match["name"]: _format_of(f"{self.folder}/{match[0]}") for match in matches}
        return {name for name, found in formats.items() if found not in (None, FORMAT)}


def _estimator(question: Question, name: str, parameters: Json) -> Estimator:
    """A method from its name and its `parameters()`, as JSON gives them back."""
    fields: Json = {
        field: tuple(value) if isinstance(value, list) else value
        for field, value in parameters.items()
        if field != "family"  # which the question has
    }
    return METHODS[name](question, **fields)


def _exists(url: str) -> bool:
    fs, path = locate(url)
    return fs.exists(path)


def _format_of(url: str) -> int | None:
    with suppress(OSError, *NPZ_DAMAGE), open_npz(url) as arrays:
        return int(json.loads(arrays["facts"].item())["format"])
    return None


def _read(url: str, name: str) -> Json | None:
    """None if the file is of another format."""
    with open_npz(url) as arrays:
        facts = json.loads(arrays["facts"].item())
        if facts["format"] != FORMAT:
            return None
        if facts["name"] != name:
            raise ValueError("it is of other data or options")
        return dict(arrays) | {"facts": facts}


@contextmanager
def _forgiving_damage(url: str) -> Iterator[None]:
    try:
        yield
    except NPZ_DAMAGE as error:
        warn(f"the checkpoint {url} cannot be used ({error}); starting afresh")
