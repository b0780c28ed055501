"""The state of a sweep, saved so that the same command can go on from it."""

import copy
import hashlib
import json
import re
import time
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from lshdask.core.errors import InputError, LshdaskError, warn
from lshdask.core.files import Location, absolute, locate, remove, remove_if_empty, replacing
from lshdask.core.options import Options
from lshdask.methods.estimator import Estimator, Question
from lshdask.methods.registry import METHODS, configure, tunes
from lshdask.store.reader import Store

# Sums from two releases are added together, so any change to the pairs that a batch covers needs
# a new format.
FORMAT = 2
_LEAST_PAUSE = 1.0  # seconds between saves
_OVERHEAD = 0.02  # the share of the time that saving may take
_HELD = 2**22  # pairs that are kept in memory between saves
_DAMAGE = ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile


@dataclass
class State:
    estimator: Estimator
    batch_rows: int
    distinct: bool  # whether identical rows are worked on once, as they are not in format 1
    truth: np.ndarray
    sums: np.ndarray  # [group, row, range, 2]
    done: np.ndarray  # for each batch
    parts: list[str] = field(default_factory=list)  # the files that hold listed pairs
    found: list[np.ndarray] = field(default_factory=list)  # and the pairs that are in none yet
    adding: bool = False  # while true, the sums and `done` disagree


class Checkpoint:
    """A file in a folder, named by a digest of the data and the options, and files of pairs."""

    def __init__(
        self, folder: Location, store: Store, question: Question, options: Options, *more: Any
    ) -> None:
        self.question = question
        given = asdict(options) | {"error": options.wanted}
        facts = [store.fingerprint, question.metric.name, question.ranges.spans, given]
        self.tuned = tunes(configure(question, options), options)  # which the key does not tell
        self.key, self.folder = _digest([*facts, *more]), absolute(folder)
        self._keys, self._due = {self.key}, 0.0

    @property
    def url(self) -> str:
        return f"{self.folder}/score-{self.key}.npz"

    def of(self, *facts: Any, question: Question | None = None) -> "Checkpoint":
        """That of another sweep on the same store, which `discard` removes too."""
        other = copy.copy(self)
        other.key, other.question = _digest([self.key, *facts]), question or self.question
        self._keys.add(other.key)
        return other

    def load(self) -> State | None:
        fs, path = locate(self.url)
        if not fs.exists(path):
            return None
        try:
            with fs.open(path, "rb") as file, np.load(file, allow_pickle=False) as saved:
                facts = json.loads(saved["facts"].item())
                if facts["format"] > FORMAT:
                    raise InputError(
                        f"the checkpoint {self.url} has format {facts['format']}, newer than this "
                        f"lshdask reads ({FORMAT}); upgrade lshdask, or delete it"
                    )
                if facts["key"] != self.key or facts.get("tuned", self.tuned) != self.tuned:
                    raise ValueError("it is of other data or options")
                given: dict[str, Any] = {
                    n: tuple(v) if isinstance(v, list) else v
                    for n, v in facts["parameters"].items()
                }
                given.pop("family", None)
                parts = facts.get("parts", [])
                if not all(fs.exists(locate(self._part(name))[1]) for name in parts):
                    raise ValueError("some of its pairs are gone")
                estimator = METHODS[facts["method"]](self.question, **given)
                return State(
                    estimator,
                    facts["batch_rows"],
                    facts.get("distinct", False),
                    saved["truth"],
                    saved["sums"],
                    saved["done"],
                    parts,
                )
        except InputError:
            raise
        except _DAMAGE as error:
            warn(f"the checkpoint {self.url} cannot be used ({error}); starting afresh")
            return None

    def save(self, state: State, *, now: bool = False) -> None:
        start = time.monotonic()
        now = now or sum(map(len, state.found)) > _HELD
        if state.adding or (start < self._due and not now):
            return
        if state.found:
            name = uuid.uuid4().hex[:12]
            self._write(self._part(name), pairs=np.concatenate(state.found))
            state.parts, state.found = [*state.parts, name], []
        facts = {
            "format": FORMAT,
            "key": self.key,
            "tuned": self.tuned,
            "batch_rows": state.batch_rows,
            "distinct": state.distinct,
            "parts": state.parts,
        }
        facts |= {"method": state.estimator.name, "parameters": state.estimator.parameters()}
        arrays = {"truth": state.truth, "sums": state.sums, "done": state.done}
        self._write(self.url, facts=json.dumps(facts), **arrays)
        end = time.monotonic()
        self._due = end + max(_LEAST_PAUSE, (end - start) / _OVERHEAD)

    def pairs(self, state: State) -> Iterator[np.ndarray]:
        """The pairs that have been saved, a file at a time."""
        for url in map(self._part, state.parts):
            fs, path = locate(url)
            try:
                with fs.open(path, "rb") as file, np.load(file, allow_pickle=False) as saved:
                    pairs = saved["pairs"]
            except (FileNotFoundError, *_DAMAGE) as error:
                self.discard()
                raise LshdaskError(
                    f"the checkpoint {url} is damaged ({error}), and was removed; run again"
                ) from None
            yield pairs

    def _part(self, name: str) -> str:
        return f"{self.folder}/score-{self.key}-{name}.npz"

    def _write(self, url: str, **arrays: Any) -> None:
        # A twin of this run that finishes first takes the draft away, but it can do so only once.
        for last in (False, True):
            try:
                with replacing(url) as file:
                    return np.savez(file, **arrays)
            except FileNotFoundError:
                if last:
                    raise

    def discard(self) -> None:
        """Remove the files, any draft that a kill left, and the folder if that empties it."""
        fs, folder = locate(self.folder)
        with suppress(OSError):
            for path in fs.ls(folder, detail=False):
                if re.search(
                    rf"/score-({'|'.join(self._keys)})(-\w+)?\.npz(\.partial-\w+)?$", path
                ):
                    remove(fs, path)
            remove_if_empty(self.folder)


def _digest(facts: list[Any]) -> str:
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:32]
