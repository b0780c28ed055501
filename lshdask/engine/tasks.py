"""What runs on the workers. Each task is a pure function, so Dask may run it again anywhere."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lshdask.core.blas import one_blas_thread
from lshdask.core.metrics import Metric, Rows
from lshdask.core.simd import aligned
from lshdask.methods.estimator import BLOCK, Estimator, Pairs, credit, without_self
from lshdask.methods.nearest import firsts, joined, k_nearest, remeasured
from lshdask.store.reader import Store


class Shard(NamedTuple):
    """A shard as a task meets it."""

    estimator: Estimator
    rows: Rows
    tables: list[Any]  # one for each group


class Batch(NamedTuple):
    """Part of `score` on one shard. Its queries are rows of the store, or the shard's own."""

    number: int
    start: int
    stop: int
    own: bool


def load(store: Store, metric: Metric, shard: int) -> Rows:
    span = store.shard(shard)
    vectors = aligned((len(span), metric.width(store.dimensions)), np.float32)
    ids, filled = [], 0
    for start, piece in store.pieces(span):
        ids.append(start + metric.fill(vectors[filled:], piece))
        filled += len(ids[-1])
    return Rows(vectors[:filled], np.concatenate(ids))


def take(store: Store, metric: Metric, ids: np.ndarray) -> Rows:
    return metric.prepare(store.take(ids), ids, store.dimensions)


def keep(rows: Rows) -> Rows:
    """Queries as a task's result, which unlike scattered data outlives a lost worker."""
    return Rows(*(np.require(column, None, ("C", "A", "W")) for column in rows))


@one_blas_thread()
def build(estimator: Estimator, rows: Rows, shard: int, pivots: Rows | None) -> list[Any]:
    seed, groups = estimator.question.seed, range(estimator.groups if len(rows.ids) else 0)
    return [
        estimator.build(rows, np.random.default_rng([seed, 2, shard, g]), pivots) for g in groups
    ]


@one_blas_thread()
def run(function: Any, estimator: Estimator, rows: Rows, tables: Any, *args: Any) -> Any:
    return function(Shard(estimator, rows, tables or [None] * bool(len(rows.ids))), *args)


def _blocks(queries: Rows) -> Iterator[tuple[int, Rows]]:
    for start in range(0, len(queries.ids), BLOCK):
        yield start, keep(queries.take(slice(start, start + BLOCK)))


def _zeros(estimator: Estimator, rows: int) -> np.ndarray:
    return np.zeros((estimator.groups, rows, len(estimator.question.ranges), 2), np.int64)


def _visit(shard: Shard, queries: Rows, sums: np.ndarray, back: np.ndarray | None) -> None:
    """Credit each pair to its query in `sums`, and also to its row in `back` if that is given."""
    estimator, rows, tables = shard
    rdists = estimator.question.ranges.rdists
    for group, table in enumerate(tables):
        for pairs in estimator.pairs(table, rows, queries):
            pairs = without_self(pairs, queries, rows)
            credit(sums[group], pairs.query, pairs.rdist, pairs.weight, rdists)
            if back is not None:
                credit(back[group], pairs.row, pairs.rdist, pairs.weight, rdists)


def count(shard: Shard, queries: Rows) -> np.ndarray:
    """Sums [group, query, range] of the queries' neighbours on this shard, but for themselves."""
    sums = _zeros(shard.estimator, len(queries.ids))
    for start, block in _blocks(queries):
        _visit(shard, block, sums[:, start:], None)
    return sums


def score(shard: Shard, store: Store, batch: Batch) -> list[tuple[int, np.ndarray]]:
    """(first row, sums) for each run of the store's rows that this batch adds to."""
    estimator, rows, tables = shard
    question, parts = estimator.question, []
    back = _zeros(estimator, len(rows.ids))
    if batch.own:
        rdists = question.ranges.rdists
        for start in range(batch.start, min(batch.stop, len(rows.ids)), BLOCK):
            for group, table in enumerate(tables):
                for pairs in estimator.own_pairs(table, rows, start):
                    credit(back[group], pairs.query, pairs.rdist, pairs.weight, rdists)
                    credit(back[group], pairs.row, pairs.rdist, pairs.weight, rdists)
    else:
        for start, stored in store.blocks(range(batch.start, batch.stop), BLOCK):
            ids = np.arange(start, start + len(stored))
            queries = question.metric.prepare(stored, ids, store.dimensions)
            if len(queries.ids):
                sums = _zeros(estimator, len(queries.ids))
                _visit(shard, queries, sums, back if estimator.symmetric else None)
                parts.append(_spread(queries.ids, sums))
    return [*parts, _spread(rows.ids, back)] if estimator.symmetric and len(rows.ids) else parts


def _spread(ids: np.ndarray, sums: np.ndarray) -> tuple[int, np.ndarray]:
    """Make room in the sums for the zero vectors that lie between the rows."""
    span = ids[-1] - ids[0] + 1
    if span > len(ids):
        packed, sums = sums, np.zeros((len(sums), span, *sums.shape[2:]), np.int64)
        sums[:, ids - ids[0]] = packed
    return int(ids[0]), sums


class Survey(NamedTuple):
    """True counts, and a random few of each query's neighbours."""

    sums: np.ndarray
    sample: Pairs  # its weights are random priorities
    neighbours: Rows


def survey(shard: Shard, pivots: Rows, which: slice, few: int) -> Survey:
    estimator, rows, tables = shard
    queries = keep(pivots.take(which))
    sums, rdists = _zeros(estimator, len(queries.ids)), estimator.question.ranges.rdists
    rng = np.random.default_rng([estimator.question.seed, 3, *rows.ids[:1]])
    sample, bar = Pairs.empty(0), np.full(len(queries.ids), float(few > 0))
    for pairs in estimator.pairs(None, rows, queries) if tables else ():
        pairs = without_self(pairs, queries, rows)
        credit(sums[0], pairs.query, pairs.rdist, pairs.weight, rdists)
        if few:
            pairs.weight[:] = rng.random(len(pairs.query), np.float32)
            sample = joined([sample, pairs.take(pairs.weight < bar[pairs.query])])
            sample = sample.take(firsts(sample.query, sample.weight, k=few))
            last = np.searchsorted(sample.query, np.arange(len(bar)), side="right") - 1
            full = np.bincount(sample.query, minlength=len(bar)) == few
            bar[full] = sample.weight[last[full]]
    return Survey(sums, sample, rows.take(sample.row))


def neighbours(shard: Shard, queries: Rows, k: int | None) -> Pairs:
    """The k nearest, or all that are found in the range, with rows as the store numbers them."""
    estimator, rows, tables = shard
    question, found = estimator.question, []
    for start, block in _blocks(queries) if tables else ():
        if k is None:
            pairs = joined(estimator.pairs(tables[0], rows, block))
            pairs = remeasured(question.window, pairs, block, rows)
        else:
            pairs = k_nearest(question.metric, rows, block, k)
        found.append(pairs._replace(query=pairs.query + start, row=rows.ids[pairs.row]))
    return joined(found)
