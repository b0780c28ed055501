"""A call's arguments, checked once and put in a few typed parts."""

import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import pandas as pd

from lshdask.api.carrying import Carrier
from lshdask.core.errors import InputError
from lshdask.core.files import Location
from lshdask.core.options import Options, Ranges, whole
from lshdask.core.progress import Progress
from lshdask.core.scratch import temporary_store
from lshdask.hashing import family_name
from lshdask.methods.estimator import Question
from lshdask.operations.queries import Searcher
from lshdask.operations.run import Run
from lshdask.results.files import check_output, check_table, checkpoint_folder
from lshdask.results.outputs import check_apart
from lshdask.sources.blocks import READING_OPTIONS, Reading
from lshdask.store.reader import Store
from lshdask.store.source_table import SourceTable


@dataclass(frozen=True)
class Destination:
    """Where a result goes, besides being returned."""

    output: Location | None = None
    stream: bool = False  # whether it goes only there, a block at a time
    checkpoint: Location | None = None
    table: Location | bool = False  # where the kept rows go; True if they are to be returned
    inputs: tuple[object, ...] = ()  # all that the call reads, which it must leave as it is

    def __post_init__(self) -> None:
        if self.output is not None:
            check_output(self.output)
        elif self.stream:
            raise InputError("stream=True needs an output to write to")
        if not isinstance(self.table, bool):
            check_table(self.table)
        check_apart([self.output, self.table, self.checkpoint], self.inputs)

    @property
    def scratch(self) -> str | None:
        """A folder beside the file that is written. Workers that see the one can see the other."""
        written = self.output or self.table
        return None if isinstance(written, bool) else checkpoint_folder(written)

    def new_store(self, owned: ExitStack) -> str:
        """The URL of a temporary store, which lasts until `owned` closes."""
        return temporary_store(self.scratch, owned)


@dataclass(frozen=True)
class QuerySource:
    """What the user asks about, and how to read it if it is vectors."""

    queries: object
    file: Location | None
    reading: Reading
    flag: str = "queries"  # by which the user gave it

    @property
    def is_read_as_it_is(self) -> bool:
        """Whether the user said nothing of how to read it."""
        return not any(_is_given(getattr(self.reading, name)) for name in READING_OPTIONS)

    @property
    def as_table(self) -> tuple[object, ...]:
        """What is read for a second table."""
        return self.queries, self.reading.keys

    @property
    def as_lookup(self) -> tuple[object, ...]:
        """What is read by `count` and its like, for which a text is a key and not a file's name."""
        queries = None if isinstance(self.queries, str) else self.queries
        return queries, self.file, self.reading.keys

    @classmethod
    def of(
        cls,
        queries: object,
        file: Location | None,
        keywords: Reading,
        reading: Mapping[str, Any] | None,
    ) -> "QuerySource":
        """How to read can be said by `keywords` and by the mapping `reading`."""
        given = [name for name in READING_OPTIONS if _is_given(getattr(keywords, name))]
        if given and queries is None and file is None:
            raise InputError(
                f"{given[0]} says how to read the queries, but none were given; to say how to read "
                f"the source, pass it to `ingest`"
            )
        for name in reading or {}:
            if name not in READING_OPTIONS:
                raise InputError(f"`reading` takes {', '.join(READING_OPTIONS)}; not {name!r}")
            if name in given:
                raise InputError(f"{name} is given twice: as a keyword, and in `reading`")
        return cls(queries, file, replace(keywords, **(reading or {}), lone=True))


@dataclass(frozen=True)
class Listing:
    """The options of the commands that list pairs."""

    recall: float
    max_pairs: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "recall", checked_recall(self.recall))
        object.__setattr__(self, "max_pairs", whole("max pairs", self.max_pairs))


@dataclass(frozen=True)
class Request:
    """What every call has."""

    run: Run
    searcher: Searcher
    destination: Destination
    exclude_self: bool
    ingest_seconds: float
    source: SourceTable  # that of the run's store
    carrier: Carrier = field(default_factory=Carrier)
    labels: pd.Index | None = None  # of the frame whose rows the result's `row` numbers
    started: float = field(default_factory=time.perf_counter)

    @property
    def progress(self) -> Progress:
        return self.run.driver.progress

    @property
    def seconds(self) -> float:
        """Since the call began, with the time that making the store took."""
        return self.ingest_seconds + time.perf_counter() - self.started

    def check_no_band(self, command: str) -> None:
        if not self.run.question.ranges.hold_zero.all():
            raise InputError(f"{command} takes a range that starts at zero, not a band")

    def for_recall(self, command: str, recall: float) -> "Request":
        """This request, if it is one that can promise a recall. A recall of 1 makes it exact."""
        options = self.run.options
        if len(self.run.question.ranges) > 1:
            raise InputError(
                f"{command} takes one range; the distances tell the smaller ones apart"
            )
        if options.method not in ("auto", "scan", "exact") or options.groups not in (None, 1):
            raise InputError("only auto, scan and exact, with one group, can promise a recall")
        return self.exactly() if recall == 1 else self

    def with_top(self, top: int | None) -> "Request":
        """This request, with so many of the densest rows to be certain."""
        return replace(self, run=replace(self.run, top=checked_top(top)))

    def with_columns(self, command: str, names: str | Iterable[str] | None) -> "Request":
        """This request, with some of the source's columns to be carried by its result."""
        return replace(self, carrier=Carrier(command, names))

    def with_labels(self, labels: pd.Index | None) -> "Request":
        """This request, whose result has a record for each row, and takes a frame's index."""
        return replace(self, labels=labels)

    def exactly(self) -> "Request":
        options = replace(self.run.options, method="exact")
        return replace(self, run=replace(self.run, options=options))

    def check_no_self_is_excluded(self) -> None:
        """For queries that are not rows of the store."""
        if self.exclude_self:
            raise InputError(
                "exclude_self cannot apply, as these queries are vectors and not rows of the "
                "store: a stored row that equals one of them would still count. Ask by key to "
                "leave a row out"
            )


def _is_given(value: object) -> bool:
    return value is not None and value is not False


def checked_recall(recall: float) -> float:
    if not isinstance(recall, Real) or not 0 < recall <= 1:
        raise InputError(f"recall must be above 0 and at most 1, not {recall!r}")
    return float(recall)


def checked_top(top: int | None) -> int | None:
    return None if top is None else whole("top", top)


def question_on(store: Store, ranges: Ranges, options: Options) -> Question:
    family = family_name(ranges.metric.name, options.family, store.dimensions)
    return Question(ranges, store.dimensions, store.rows, store.shard_rows, family, options.seed)
