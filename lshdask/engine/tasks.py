"""What runs on the workers. Each task is a pure function, so Dask may run it again anywhere."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xxhash

from lshdask.core.blas import one_blas_thread
from lshdask.core.metrics import Metric, Rows
from lshdask.core.simd import aligned
from lshdask.methods.estimator import Estimator, Pairs, credit, without_self
from lshdask.methods.exact import Exact
from lshdask.methods.nearest import firsts, joined, k_nearest, remeasured
from lshdask.methods.scan import curve
from lshdask.store.reader import Store


class Shard(NamedTuple):
    """A shard as a task meets it."""

    estimator: Estimator
    rows: Rows
    tables: list[Any]  # one for each group
    layout: Any = None


class Batch(NamedTuple):
    """Part of `score` on one shard. Its queries are rows of the store, or the shard's own."""

    number: int
    start: int
    stop: int
    own: bool


def digests(store: Store, rows: range) -> np.ndarray:
    found = (b"".join(map(xxhash.xxh3_128_digest, piece)) for _, piece in store.pieces(rows))
    return np.frombuffer(b"".join(found), np.uint64).reshape(-1, 2)


def _read(store: Store, metric: Metric, span: range, copies: np.ndarray | None) -> Rows:
    """Some consecutive rows. With `copies`, one for each, those that have none are left out."""
    copies = np.ones(len(span), np.uint8) if copies is None else copies
    vectors = aligned((int(np.count_nonzero(copies)), metric.width(store.dimensions)), np.float32)
    found, filled = [], 0
    for start, piece in store.pieces(span):
        wanted = np.flatnonzero(copies[start - span.start :][: len(piece)])
        piece = piece if len(wanted) == len(piece) else piece[wanted]
        found.append(start + wanted[metric.fill(vectors[filled:], piece)])
        filled += len(found[-1])
    ids = np.concatenate(found)
    return Rows(vectors[:filled], ids, copies[ids - span.start].astype(np.int32))


def load(store: Store, metric: Metric, shard: int, copies: np.ndarray | None) -> Rows:
    return _read(store, metric, store.shard(shard), copies)


def take(store: Store, metric: Metric, ids: np.ndarray, copies: np.ndarray) -> Rows:
    rows = metric.prepare(store.take(ids), ids, store.dimensions)
    return rows._replace(copies=copies.astype(np.int32))


def keep(rows: Rows) -> Rows:
    """Queries as a task's result, which unlike scattered data outlives a lost worker."""
    return Rows(*(np.require(column, None, ("C", "A", "W")) for column in rows))


@one_blas_thread()
def arrange(estimator: Estimator, rows: Rows, shard: int, pivots: Rows) -> Any:
    rng = np.random.default_rng([estimator.question.seed, 4, shard])
    return estimator.arrange(rows, rng, keep(pivots)) if len(rows.ids) else None


@one_blas_thread()
def build(
    estimator: Estimator, rows: Rows, shard: int, pivots: Rows | None, layout: Any = None
) -> list[Any]:
    seed, groups = estimator.question.seed, range(estimator.groups if len(rows.ids) else 0)
    pivots, shard = pivots and keep(pivots), shard * (not estimator.shares_planes)
    return [
        estimator.build(rows, np.random.default_rng([seed, 2, shard, g]), pivots, layout)
        for g in groups
    ]


@one_blas_thread()
def run(
    function: Any, estimator: Estimator, rows: Rows, tables: Any, layout: Any, *args: Any
) -> Any:
    return function(Shard(estimator, rows, tables or [None] * bool(len(rows.ids)), layout), *args)


def _blocks(queries: Rows, size: int) -> Iterator[tuple[int, Rows]]:
    for start in range(0, len(queries.ids), size):
        yield start, keep(queries.take(slice(start, start + size)))


def _zeros(estimator: Estimator, rows: int) -> np.ndarray:
    return np.zeros((estimator.groups, rows, len(estimator.question.ranges), 2), np.int64)


def _visit(
    shard: Shard,
    queries: Rows,
    sums: np.ndarray,
    back: np.ndarray | None,
    lent: tuple[list, int] | None = None,
) -> None:
    """Credit each pair to its query in `sums`, and also to its row in `back` if that is given.

    `lent` is the tables of the queries' own shard, and where they start in it.
    """
    estimator, rows, tables, _ = shard
    rdists = estimator.question.ranges.rdists
    for group, table in enumerate(tables):
        if lent:
            found = estimator.borrowed_pairs(table, rows, queries, lent[0][group], lent[1])
        else:
            found = estimator.pairs(table, rows, queries)
        for pairs in found:
            pairs = pairs if back is not None else without_self(pairs, queries, rows)
            credit(sums[group], pairs, False, rows.copies, rdists)
            if back is not None:
                credit(back[group], pairs, True, queries.copies, rdists)


def count(shard: Shard, queries: Rows) -> np.ndarray:
    """Sums [group, query, range] of the queries' neighbours on this shard, but for themselves."""
    sums = _zeros(shard.estimator, len(queries.ids))
    for start, block in _blocks(queries, shard.estimator.block):
        _visit(shard, block, sums[:, start:], None)
    return sums


def score(
    shard: Shard, store: Store, batch: Batch, copies: np.ndarray | None, *home: Any
) -> list[tuple[int, np.ndarray]]:
    """(first row, sums) for each run of the store's rows that this batch adds to.

    `home` is the rows and tables of the queries' own shard, if this worker has it anyway.
    """
    estimator, rows, tables, _ = shard
    question, parts = estimator.question, []
    back = _zeros(estimator, len(rows.ids))
    if batch.own:
        rdists, stop = question.ranges.rdists, min(batch.stop, len(rows.ids))
        for start in range(batch.start, stop, estimator.block):
            for group, table in enumerate(tables):
                for pairs in estimator.own_pairs(
                    table, rows, range(start, stop)[: estimator.block]
                ):
                    for side in (False, True):
                        credit(back[group], pairs, side, rows.copies, rdists)
    else:
        for start in range(batch.start, batch.stop, estimator.block):
            span = range(start, batch.stop)[: estimator.block]
            if home:
                first, last = np.searchsorted(home[0].ids, [span.start, span.stop]).tolist()
                queries, lent = home[0].take(slice(first, last)), (home[1], first)
            else:
                theirs = None if copies is None else copies[start - batch.start :][: len(span)]
                queries, lent = _read(store, question.metric, span, theirs), None
            if len(queries.ids):
                sums = _zeros(estimator, len(queries.ids))
                _visit(shard, queries, sums, back if estimator.symmetric else None, lent)
                parts.append(_spread(queries.ids, sums))
    return [*parts, _spread(rows.ids, back)] if estimator.symmetric and len(rows.ids) else parts


def _spread(ids: np.ndarray, sums: np.ndarray) -> tuple[int, np.ndarray]:
    """Make room in the sums for the zero vectors and copies that lie between the rows."""
    span = ids[-1] - ids[0] + 1
    if span > len(ids):
        packed, sums = sums, np.zeros((len(sums), span, *sums.shape[2:]), np.int64)
        sums[:, ids - ids[0]] = packed
    return int(ids[0]), sums


class Survey(NamedTuple):
    """True counts; and for the pilot, a random few of each query's neighbours, and their tiles."""

    sums: np.ndarray
    sample: Pairs  # its weights are random priorities
    neighbours: Rows
    tiles: curve.Survey | None


def survey(shard: Shard, pivots: Rows, counted: int, pilot: int, few: int) -> Survey:
    """Count the first `counted` pivots exactly, of which the first `pilot` are looked into."""
    estimator, rows, _, layout = shard
    question, exact, pivots = estimator.question, Exact(estimator.question, 1), keep(pivots)
    queries, sums, rdists = (
        pivots.take(slice(counted)),
        _zeros(exact, counted),
        question.ranges.rdists,
    )
    rng = np.random.default_rng([question.seed, 3, *rows.ids[:1]])
    tally = curve.Tally(question, layout, rows, pilot) if layout else None
    held, bar = [Pairs.empty(0)], np.ones(pilot)

    def fewest() -> Pairs:
        sample = joined(held)
        return sample.take(firsts(sample.query, sample.weight, k=few))

    for pairs in exact.pairs(None, rows, queries):
        pairs = without_self(pairs, queries, rows)
        credit(sums[0], pairs, False, rows.copies, rdists)
        if few:
            pairs = pairs.take(slice(np.searchsorted(pairs.query, pilot)))
            if tally:
                tally.add(pairs)
            pairs.weight[:] = rng.random(len(pairs.query), np.float32)
            held.append(pairs.take(pairs.weight < bar[pairs.query]))
            if sum(len(part.query) for part in held) > 2 * few * pilot:
                held = [fewest()]
                last = np.searchsorted(held[0].query, np.arange(pilot), side="right") - 1
                full = np.bincount(held[0].query, minlength=pilot) == few
                bar[full] = held[0].weight[last[full]]
    sample = fewest()
    return Survey(sums, sample, rows.take(sample.row), tally.survey(pivots, rng) if tally else None)


def neighbours(shard: Shard, queries: Rows, k: int | None) -> Pairs:
    """The k nearest, or all that are found in the range, with rows as the store numbers them."""
    estimator, rows, tables, _ = shard
    question, found = estimator.question, []
    for start, block in _blocks(queries, shard.estimator.block) if tables else ():
        if k is None:
            pairs = joined(estimator.pairs(tables[0], rows, block))
            pairs = remeasured(question.window, pairs, block, rows)
        else:
            pairs = k_nearest(question.metric, rows, block, k)
        found.append(pairs._replace(query=pairs.query + start, row=rows.ids[pairs.row]))
    return joined(found)
