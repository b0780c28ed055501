"""The state of a `score` run, saved so that the same command can go on from it."""

import hashlib
import json
import re
import time
import zipfile
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from lshdask.core.errors import InputError, warn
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


@dataclass
class State:
    estimator: Estimator
    batch_rows: int
    distinct: bool  # whether identical rows are worked on once, as they are not in format 1
    truth: np.ndarray
    sums: np.ndarray  # [group, row, range, 2]
    done: np.ndarray  # for each batch
    adding: bool = False  # while true, the sums and `done` disagree


class Checkpoint:
    """One file in a folder. Its name is a digest of the data and the options."""

    def __init__(
        self, folder: Location, store: Store, question: Question, options: Options
    ) -> None:
        self.question = question
        given = asdict(options) | {"error": options.wanted}
        facts = [store.fingerprint, question.metric.name, question.ranges.spans, given]
        self.tuned = tunes(configure(question, options), options)  # which the key does not tell
        self.key = hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:32]
        self.folder = absolute(folder)
        self.url = f"{self.folder}/score-{self.key}.npz"
        self._due = 0.0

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
                estimator = METHODS[facts["method"]](self.question, **given)
                return State(
                    estimator,
                    facts["batch_rows"],
                    facts.get("distinct", False),
                    saved["truth"],
                    saved["sums"],
                    saved["done"],
                )
        except InputError:
            raise
        except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile) as error:
            warn(f"the checkpoint {self.url} cannot be used ({error}); starting afresh")
            return None

    def save(self, state: State, *, now: bool = False) -> None:
        start = time.monotonic()
        if state.adding or (start < self._due and not now):
            return
        facts = {
            "format": FORMAT,
            "key": self.key,
            "tuned": self.tuned,
            "batch_rows": state.batch_rows,
            "distinct": state.distinct,
        }
        facts |= {"method": state.estimator.name, "parameters": state.estimator.parameters()}
        arrays: dict[str, Any] = {"truth": state.truth, "sums": state.sums, "done": state.done}
        # A twin of this run that finishes first takes the draft away, but it can do so only once.
        for last in (False, True):
            try:
                with replacing(self.url) as file:
                    np.savez(file, facts=json.dumps(facts), **arrays)
                break
            except FileNotFoundError:
                if last:
                    raise
        end = time.monotonic()
        self._due = end + max(_LEAST_PAUSE, (end - start) / _OVERHEAD)

    def discard(self) -> None:
        """Remove the file, any draft of it that a kill left, and the folder if that empties it."""
        fs, folder = locate(self.folder)
        with suppress(OSError):
            for path in fs.ls(folder, detail=False):
                if re.search(rf"/score-{self.key}\.npz(\.partial-\w+)?$", path):
                    remove(fs, path)
            remove_if_empty(self.folder)
