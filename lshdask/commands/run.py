"""One run of a command: its checks, what it is given, and how its result is handed over."""

import platform
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec import structs

from lshdask.errors import InputError, TooManyPairs, printable, quoted, redact, some, warn
from lshdask.files import absolute, remove_unclaimed, temporary_folder, temporary_store
from lshdask.hashing import family_name
from lshdask.methods import configure, method_for
from lshdask.metrics import Metric, Ranges, metric_named
from lshdask.options import (
    Counting,
    InRange,
    Keeping,
    Listing,
    Location,
    Options,
    ReadingAnother,
    Request,
    Resumable,
    Tabular,
    WholeTable,
)
from lshdask.progress import Progress
from lshdask.readers.blocks import Reading
from lshdask.readers.checking import check_not_bytes, check_ranges
from lshdask.readers.reading import is_location
from lshdask.results import tokens, writing
from lshdask.results.facts import FORMAT, NAMED, CommandFacts, Facts, Shortfall, TableFacts, as_json
from lshdask.results.outputs import MadeFrom, check_apart
from lshdask.results.result import TAG, frame
from lshdask.results.source_columns import SourceColumns, joined
from lshdask.runtime.checkpoint import Checkpoint
from lshdask.runtime.cluster import Cluster
from lshdask.runtime.driver import Driver
from lshdask.runtime.ingesting import written
from lshdask.runtime.shards import Method, Shards
from lshdask.runtime.workers import merged_shard_rows
from lshdask.search.estimator import Estimator, Question
from lshdask.search.exact import Exact
from lshdask.store import provenance
from lshdask.store.reader import Store
from lshdask.store.source_table import SourceTable
from lshdask.version import VERSION

_LIBRARIES = ("distributed", "numba", "numpy")  # whose versions a result records


def check_request(request: Request, metric: Metric, inputs: Iterable[object]) -> Ranges:
    """Refuse all that can be without reading a row, and return the ranges.

    `inputs` are what the store is made from. With no range given, every distance is in range.
    """
    method_for(request.options)
    if isinstance(request, Tabular) and request.output is not None:
        writing.check_output(request.output)
    if isinstance(request, Keeping) and is_location(request.table):
        writing.check_table(request.table)
    earlier = map(MadeFrom, request.earlier_results())
    check_apart(request.outputs(), [*inputs, *request.inputs(), *earlier])
    if not (isinstance(request, InRange) and (request.has_range or request.needs_range)):
        return Ranges.everything(metric)
    ranges = Ranges.parse(metric, request.angle, request.cosine, request.radius)
    request.check_spans(ranges.spans)
    return ranges


def scratch_beside(request: Request) -> str | None:
    """A folder beside the file that is written. Workers that see the one can see the other."""
    if not isinstance(request, WholeTable):
        return None
    file = request.output or (request.table if isinstance(request, Keeping) else None)
    return writing.checkpoint_folder(file) if is_location(file) else None


class OpenStore:
    """What an `Index` holds from one call to the next."""

    def __init__(
        self,
        source: SourceTable,
        cluster: Cluster,
        ingest_seconds: float = 0,
        inputs: Sequence[object] = (),
        labels: pd.Index | None = None,
    ) -> None:
        """For a store that was just made, `inputs` are what was read, and `labels` their index."""
        self.source = source
        self.store = source.store
        self.cluster = cluster
        self.shards = Shards(cluster)
        self.ingest_seconds = ingest_seconds
        self.labels = labels
        self._inputs = self.store.url, *inputs
        self._heading = printable(f"Read {self.store.how_read}")  # for the first run to show

    @cached_property
    def tokens(self) -> str | None:
        """How the keys are spelled, if they are a tokenizer's."""
        _, first_keys = next(self.store.key_chunks([0]))
        return tokens.spelling_of(first_keys)

    def run(self, request: Request) -> "Run":
        """A checked run, which has done no work yet."""
        store, options = self.store, request.options
        ranges = check_request(request, self.metric(request.metric), self._inputs)
        check_ranges(ranges, store.about.rounding)
        family = family_name(ranges.metric.name, options.family, store.dimensions)
        shape = store.dimensions, store.rows, store.shard_rows
        question = Question(ranges, *shape, family, options.seed)
        heading = ""
        if request.progress is not False:
            heading, self._heading = self._heading, ""
        driver = Driver(self.cluster, self.shards, Progress(request.progress, heading))
        return Run(self, request, store, question, options, driver)

    @contextmanager
    def running(self, request: Request) -> Iterator["Run"]:
        """The run with its second table, its columns and its checkpoint. Success removes those."""
        run, beside_output = self.run(request), scratch_beside(request)
        keeps_rows = isinstance(request, Keeping) and request.table
        if keeps_rows and self.source.provenance.has_columns:
            self.source.check()  # as those rows must be read again at the end
        with ExitStack() as owned:
            owned.enter_context(run.driver.progress)
            if isinstance(request, ReadingAnother) and request.second_table is not None:
                given = Reading.of(request, lone=True)
                second = second_table(run, request.second_table, given, request.flag, owned)
                run = replace(run, second=second)
            run = _with_columns(run)
            if not isinstance(request, Resumable):
                yield run
                return
            folder = request.checkpoint or beside_output
            if isinstance(request, Listing) and not folder:
                folder = temporary_folder(owned)  # pairs that outgrow memory are kept there
            scratch = _shuffle_folders(run, folder, owned)
            with _checkpoint_in(folder) as checkpoint:
                yield replace(
                    run, driver=replace(run.driver, checkpoint=checkpoint, scratch=scratch)
                )
        if beside_output:
            remove_unclaimed(beside_output)  # what killed runs have left

    def metric(self, name: str | None) -> Metric:
        """The one that is named, or else the store's own, if it suits the store."""
        store = self.store
        metric = metric_named(name or store.about.metric)
        if store.packed and metric.name != "hamming":
            raise InputError(f"the store holds packed bits, so its metric is hamming, not {name}")
        if store.mean and metric.name != "angle":
            raise InputError(f"the store is centred, which is for angles, and not for {name}")
        if metric.name == "hamming":
            provenance.check_holds_bits(store)
        if metric.name == "angle" and not (name or store.about.metric_named):
            check_not_bytes(store.first_vectors())
        return metric


@dataclass(frozen=True)
class Run:
    """A question about a store, and the driver that runs its sweeps.

    A step that asks another question, or asks of some of the rows, makes a changed copy.
    """

    opened: OpenStore
    request: Request
    store: Store
    question: Question
    options: Options
    driver: Driver
    second: SourceTable | None = None  # another table, whose rows ask in place of the store's own
    columns: SourceColumns | None = None  # to be carried, of each record's `row`
    started: float = field(default_factory=time.perf_counter)

    @property
    def other(self) -> Store | None:
        return self.second.store if self.second else None

    @property
    def asking(self) -> Store:
        """The table that gets a record for each row."""
        return self.other or self.store

    @property
    def query_count(self) -> int | None:
        """The rows of the second table, or None for a self-join, as `total_work` takes it."""
        return self.other.rows if self.other else None

    @property
    def exact(self) -> Method:
        return Method(Exact(self.question, groups=1))

    def with_ranges(self, ranges: Ranges) -> "Run":
        return replace(self, question=replace(self.question, ranges=ranges))

    def on(self, store: Store) -> "Run":
        """The same question of another store."""
        family = family_name(self.question.metric.name, self.options.family, store.dimensions)
        shape = store.dimensions, store.rows, store.shard_rows
        question = Question(self.question.ranges, *shape, family, self.question.seed)
        return replace(self, store=store, question=question)

    def with_merged_shards(self) -> "Run":
        """For a self-join: with shards as large as the workers can hold, if no number changes.

        Each pair of shards has its tables laid out anew, and a small shard has too few rows in a
        bucket to fill a tile. So the fewer the shards, the less the work.
        """
        if self.other or not configure(self.question, self.options).ignores_shards:
            return self
        memory = min(worker.memory for worker in self.driver.cluster.workers())
        shard_rows = merged_shard_rows(self.question, memory)
        store = replace(self.store, shard_rows=shard_rows)
        return replace(self, store=store, question=replace(self.question, shard_rows=shard_rows))

    def new_store(self, owned: ExitStack) -> str:
        """The URL of a temporary store, which lasts until `owned` closes."""
        return temporary_store(scratch_beside(self.request), owned)

    def warn_of_zero_rows(self) -> None:
        rows = self.asking.unmeasured(self.question.metric)
        warn_of_zeros(self.asking.keys_of(rows[:NAMED]), len(rows))

    def facts(self, estimator: Estimator) -> Facts:
        """Those of any result, for a run whose work is done."""
        store, request, question = self.opened.store, self.request, estimator.question
        libraries = {name: sys.modules[name].__version__ for name in _LIBRARIES}
        return Facts.of(
            store,
            format=FORMAT,
            command=request.command,
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            store=redact(store.url),
            dimensions=store.dimensions,
            shards=store.shards,
            metric=question.metric.name,
            ranges=[list(span) for span in question.ranges.spans],
            range_chosen_for=question.ranges.for_count,
            exclude_self=isinstance(request, Counting) and bool(request.exclude_self),
            method=estimator.name,
            parameters=estimator.parameters(),
            seed=self.options.seed,
            options=recorded_options(self.options),
            versions={"lshdask": VERSION, "python": platform.python_version()} | libraries,
            timings={},
            cluster=redact(self.driver.cluster.describe()),
            batches=self.driver.totals.batches,
            batches_resumed=self.driver.totals.resumed,
            columns=request.carried if isinstance(request, Tabular) else [],
            text_column=self.columns.text_column() if self.columns else "key",
            queries=TableFacts.of(self.other) if self.other else None,
            mean=self.store.mean,
            tokens=self.opened.tokens,
        )

    def deliver(
        self,
        facts: Facts,
        own: CommandFacts,
        blocks: Iterable[pa.Table],
        of_others: SourceColumns | None = None,
    ) -> pd.DataFrame:
        """Join on the source's columns, write the output if there is one, and return the table.

        `of_others` are the columns of each record's `other_row`.
        """
        request = self.request
        assert isinstance(request, Tabular)
        warn_of_shortfalls(own.shortfalls())
        ingest = self.opened.ingest_seconds
        seconds = {"ingest": ingest, "total": ingest + time.perf_counter() - self.started}
        timings = {name: round(value, 3) for name, value in (facts.timings | seconds).items()}
        facts = structs.replace(facts, timings=timings)
        if self.columns:
            facts.named_rows = self.columns.as_text(own.rows_named(facts))
            blocks = joined(blocks, self.columns, of_others)

        made = as_json(facts, own)
        if isinstance(request, WholeTable) and request.stream and request.output:
            blocks = [writing.write_blocks(blocks, made, request.output)]  # with no records
        elif request.output is not None:
            blocks = list(blocks)
            writing.write_blocks(blocks, made, request.output)
        table = frame(blocks)
        table.attrs[TAG] = made
        return table

    def deliver_by_row(
        self, facts: Facts, own: CommandFacts, blocks: Iterable[pa.Table]
    ) -> pd.DataFrame:
        """For a result with records for every row. It gets the index of a frame that asks."""
        table = self.deliver(facts, own, blocks)
        labels = labels_of(self.request.second_table) if self.second else self.opened.labels
        return table if labels is None else labelled(table, labels.take(table["row"].to_numpy()))

    def deliver_kept(
        self, facts: Facts, own: CommandFacts, blocks: Iterable[pa.Table], keep: np.ndarray
    ) -> pd.DataFrame:
        """The same with the kept rows. They go first, as the source may have changed meanwhile."""
        assert isinstance(self.request, Keeping)
        source, table = self.opened.source, self.request.table
        kept = writing.as_frame(source, keep) if table is True else None
        if is_location(table):
            self.driver.progress.stage("Writing the table", 1)
            writing.write_table(source, keep, table)
            facts = structs.replace(facts, table=redact(str(table)))
        result = self.deliver_by_row(facts, own, blocks)
        if kept is None:
            return result
        kept.attrs[TAG] = result.attrs[TAG]
        return kept


def recorded_options(options: Options) -> dict[str, object]:
    hamming = options.hamming and list(options.hamming)
    return asdict(options) | {"error": options.wanted, "hamming": hamming}


def warn_of_zeros(keys: Sequence[str] | np.ndarray, total: int) -> None:
    if total:
        named = some([quoted(key) for key in keys[:NAMED]], total)
        warn(f"a zero vector has no angle, so no count and no neighbours: {named}")


def warn_of_shortfalls(shortfalls: list[Shortfall]) -> None:
    for target, measured in shortfalls:
        warn(f"{target.upper()} TARGET MISSED: the audit measured {measured}")


def labels_of(source: object) -> pd.Index | None:
    """The index of a pandas frame or series. pandas aligns a result with its source by that."""
    return source.index if isinstance(source, pd.DataFrame | pd.Series) else None


def labelled(table: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """The table with this index, less any name that a column has, which pandas finds ambiguous."""
    names = [None if name in table.columns else name for name in labels.names]
    return table.set_axis(labels.set_names(names))


def second_table(
    run: Run, source: object, given: Reading, flag: str, owned: ExitStack
) -> SourceTable:
    """As a store: its own, or a temporary one. It is read and centred as the first was."""
    ranges, progress = run.question.ranges, run.driver.progress
    metric = ranges.metric.name
    if provenance.is_store(source) and not given.given_reading():
        table = SourceTable(Store.open(source))  # type: ignore[arg-type]
        provenance.check_alike(run.store, table.store)
    else:
        reading = provenance.reading_like(run.store, given, flag)
        table = written(source, run.new_store(owned), reading, metric, run.driver.cluster, progress)
    table = table.centred_like(run.store)
    other = table.store
    if other.packed and metric != "hamming":
        raise InputError(f"the other table is packed bits, so its metric is not {metric}")
    if metric == "hamming":
        provenance.check_holds_bits(other)
    provenance.check_dimensions(other.dimensions, run.store, flag)
    if metric == "angle":
        provenance.check_same_zero_point(other.first_vectors(), run.store)
    check_ranges(ranges, other.about.rounding)
    if other.fingerprint == run.store.fingerprint:
        same = f"--{flag} is the very same table as the source"
        if flag == "against":
            raise InputError(f"{same}, so every row would be dropped; leave it out")
        if flag == "queries":
            warn(f"{same}, so each row will find itself")
    progress.announce(printable(f"Read {flag}: {other.how_read}"))
    return table


def _with_columns(run: Run) -> Run:
    """Columns are read before the work, so that a missing one stops the run at once."""
    request = run.request
    if not (isinstance(request, Tabular) and request.carried):
        return run
    has_queries = isinstance(request, ReadingAnother) and request.flag == "queries"
    table = run.second if run.second and has_queries else run.opened.source
    return replace(run, columns=SourceColumns(table, request.carried))


def _shuffle_folders(run: Run, folder: Location | None, owned: ExitStack) -> tuple[str, ...]:
    """Where a shuffle may put its files. The user's own workers may see only the store's place."""
    if run.driver.cluster.embedded:
        return (absolute(folder or temporary_folder(owned)),)
    beside_store = writing.checkpoint_folder(run.store.url)
    return (absolute(folder), beside_store) if folder else (beside_store,)


@contextmanager
def _checkpoint_in(folder: Location | None) -> Iterator[Checkpoint | None]:
    if not folder:
        yield None
        return
    with closing(Checkpoint(folder)) as checkpoint:
        try:
            yield checkpoint
        except TooManyPairs:
            checkpoint.discard()  # going on from it would end in the same way
            raise
        checkpoint.discard()
