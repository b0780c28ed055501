"""What runs on the workers. Each task is a pure function, so Dask may run it again anywhere."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu.hardware import one_blas_thread
from lshdask.metrics import Metric, Rows
from lshdask.runtime.joins import Batch, Found, Reduction, Shard, Side, cut
from lshdask.runtime.rows import Loaded, PackedRows, ScatteredRows
from lshdask.search.estimator import Estimator, Fitting, without_self

# Parts, by the lines of the total that they belong to. One that is not per row has the key WHOLE.
Parts = dict[range, Any]
WHOLE = range(0)

_TABLES_STREAM = 2  # of random numbers


@dataclass(frozen=True)
class Assignment:
    """One batch of queries against one or more shards."""

    estimator: Estimator
    reduction: Reduction
    batch: Batch  # the first shard's; those of the others have the same queries
    once: bool  # whether each pair meets once, as in a self-join
    reflexive: bool  # whether a row is paired with itself
    query_lines: range | None  # where the queries' part belongs in the total, if they have one
    shard_lines: dict[int, range]  # the same for each shard, if their rows have parts
    query_radii: np.ndarray | None = None  # the join's, for these queries
    shard_radii: dict[int, np.ndarray] = field(default_factory=dict)  # and for each shard's rows


class ShardInputs(NamedTuple):
    """What `meet` needs of a shard. The client has futures here, which Dask replaces by values."""

    number: int
    loaded: Any  # Loaded
    tables: Any  # a list; or None, if the method has no tables


def load(rows: PackedRows, metric: Metric, threads: int) -> Loaded:
    return rows.unpacked().read(metric, threads)


def share(rows: ScatteredRows | Rows, metric: Metric) -> Rows:
    """Queries as a task's result, which unlike scattered data outlives a lost worker."""
    return rows.read(metric) if isinstance(rows, ScatteredRows) else rows


@one_blas_thread()
def build(
    estimator: Estimator,
    loaded: Loaded,
    shard: int,
    pivots: Rows | None,
    packed_crowds: bytes | None = None,
    threads: int = 1,
) -> list[Any]:
    """A shard's tables, one for each group. Most grades are 0, so they travel compressed."""
    if not len(loaded.rows.ids):
        return []
    crowds = None
    if packed_crowds is not None:
        crowds = np.frombuffer(zlib.decompress(packed_crowds), np.uint8)
    if pivots is not None:
        pivots = pivots.contiguous()
    fitting = Fitting(pivots, crowds, threads)
    return [
        estimator.build(loaded.rows, tables_rng(estimator, shard, group), fitting)
        for group in range(estimator.groups)
    ]


def tables_rng(estimator: Estimator, shard: int, group: int) -> np.random.Generator:
    draw = 0 if estimator.shares_planes else shard
    return np.random.default_rng([estimator.question.seed, _TABLES_STREAM, draw, group])


@one_blas_thread()
def meet(
    assignment: Assignment,
    queries: PackedRows | Rows | None,
    held: list[ShardInputs],
) -> Parts:
    """Find an assignment's pairs, and reduce them.

    There are no `queries` if the batch is of the shard's own rows.
    """
    shards = [_shard(assignment, inputs) for inputs in held]
    shards = [shard for shard in shards if len(shard.rows.ids)]
    if not shards:
        return {}
    gathering = (
        _RowParts(assignment, shards) if assignment.reduction.per_row else _OnePart(assignment)
    )
    if queries is None:
        gathering.add_own(_own_pairs(assignment, shards[0]))
    else:
        for block in _blocks(assignment, queries, shards):
            bounded = block.with_radii(assignment.query_radii)
            gathering.add_block(block, _block_pairs(assignment, bounded, shards))
    return gathering.parts()


def _shard(assignment: Assignment, inputs: ShardInputs) -> Shard:
    number, loaded, tables = inputs
    tables = tables or [None] * assignment.estimator.groups
    rows, positions = loaded.with_radii(assignment.shard_radii.get(number))
    if assignment.batch.own:
        return Shard(number, rows, positions, tables)
    these = slice(*(round(end * len(positions)) for end in assignment.batch.share.ends))
    return Shard(number, rows.take(these), positions[these], tables)


def _blocks(
    assignment: Assignment, queries: PackedRows | Rows, shards: list[Shard]
) -> Iterator[Loaded]:
    """The batch's queries, as many at a time as the method takes."""
    size, metric = assignment.estimator.block, assignment.estimator.question.metric
    if isinstance(queries, Rows):
        for start in range(0, len(queries.ids), size):
            block = queries.take(slice(start, start + size)).contiguous()
            yield Loaded(block, start + np.arange(len(block.ids)))
        return
    named = queries.unpacked()
    spans = [range(len(named))]
    if assignment.once:  # then a block lies in one shard, and meets only the shards before that
        first_met = min(shard.number for shard in shards)
        spans = [named.shard(n) for n in named.shards_spanned() if n > first_met]
    for span in spans:
        for block_span in cut(span.start, span.stop, size):
            rows, positions = named.take(slice(block_span.start, block_span.stop)).read(metric)
            if len(positions):
                yield Loaded(rows, block_span.start + positions)


def _block_pairs(assignment: Assignment, block: Loaded, shards: list[Shard]) -> Iterator[Found]:
    """The pairs of a block of queries with each shard."""
    queries = block.rows
    if assignment.once:
        shards = [shard for shard in shards if shard.rows.ids[-1] < queries.ids[0]]
    may_meet_itself = not (assignment.once or assignment.reflexive)
    for group in range(assignment.estimator.groups):
        inputs = [(shard.tables[group], shard.rows) for shard in shards]
        by_shard = assignment.estimator.pairs_across(inputs, queries, assignment.once)
        for shard, shard_pairs in zip(shards, by_shard):
            for pairs in shard_pairs:
                if may_meet_itself:
                    pairs = without_self(pairs, queries, shard.rows)
                yield Found(pairs, queries, block.positions, shard, group)


def _own_pairs(assignment: Assignment, shard: Shard) -> Iterator[Found]:
    """The batch's share of the pairs within a shard."""
    for group, table in enumerate(shard.tables):
        for pairs in assignment.estimator.own_pairs(table, shard.rows, assignment.batch.share):
            yield Found(pairs, shard.rows, shard.positions, shard, group)


class _OnePart:
    """Gathers pairs for a reduction that is not per row."""

    def __init__(self, assignment: Assignment) -> None:
        self._reduction = assignment.reduction
        self._part = self._reduction.empty(0)

    def add_own(self, pairs: Iterator[Found]) -> None:
        for found in pairs:
            self._reduction.add(self._part, found)

    def add_block(self, block: Loaded, pairs: Iterator[Found]) -> None:
        self.add_own(pairs)

    def parts(self) -> Parts:
        return {WHOLE: self._reduction.sealed(self._part)}


class _RowParts:
    """Gathers pairs in a part for the queries and a part for each shard.

    While pairs are added, a part has a line for each loaded row. At the end those lines are spread
    out, to make room for the zero vectors that were not loaded.
    """

    def __init__(self, assignment: Assignment, shards: list[Shard]) -> None:
        self._assignment = assignment
        self._reduction = assignment.reduction
        self._shards = [shard for shard in shards if shard.number in assignment.shard_lines]
        self._shard_parts = {
            shard.number: self._reduction.empty(len(shard.rows.ids)) for shard in self._shards
        }
        self._query_part = None
        if assignment.query_lines is not None:
            self._query_part = self._reduction.empty(len(assignment.query_lines))

    def add_own(self, pairs: Iterator[Found]) -> None:
        for found in pairs:
            part = self._shard_parts[found.shard.number]
            self._reduction.add(part, found)
            self._reduction.add(part, found._replace(side=Side.ROW))

    def add_block(self, block: Loaded, pairs: Iterator[Found]) -> None:
        block_part = self._reduction.empty(len(block.positions))
        for found in pairs:
            if self._query_part is not None:
                self._reduction.add(block_part, found)
            if self._shard_parts:
                part = self._shard_parts[found.shard.number]
                self._reduction.add(part, found._replace(side=Side.ROW))
        if self._query_part is not None:
            self._query_part[block.positions] = block_part

    def parts(self) -> Parts:
        parts: Parts = {}
        if self._assignment.query_lines is not None:
            parts[self._assignment.query_lines] = self._query_part
        for shard in self._shards:
            lines = self._assignment.shard_lines[shard.number]
            part = self._shard_parts[shard.number]
            if len(part) < len(lines):
                loaded_part, part = part, self._reduction.empty(len(lines))
                part[shard.positions] = loaded_part
            parts[lines] = self._reduction.merge(parts[lines], part) if lines in parts else part
        return parts
