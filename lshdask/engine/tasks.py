"""What runs on the workers. Each task is a pure function, so Dask may run it again anywhere."""

import pickle
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xxhash

from lshdask.core.blas import one_blas_thread
from lshdask.core.metrics import Metric, Rows
from lshdask.core.simd import aligned
from lshdask.engine.dealing import Batch
from lshdask.methods.estimator import Estimator, Pairs, credit, without_self
from lshdask.methods.nearest import joined, k_nearest, remeasured
from lshdask.store.reader import Store


class Shard(NamedTuple):
    """A shard as a task meets it."""

    estimator: Estimator
    rows: Rows
    tables: list[Any]  # one for each group
    layout: Any = None


class Asked(NamedTuple):
    """Rows of a store that go past the shards, in ascending order."""

    store: Store
    ids: np.ndarray
    copies: np.ndarray
    gains: np.ndarray | None = None  # what each adds to the counts of the shards' rows near it
    counted: bool = True  # whether their own counts are wanted
    foreign: bool = False  # whether theirs is another store than the shards'
    once: bool = False  # whether they are the shards' own rows, and each pair is to meet once

    def packed(self, which: slice) -> bytes:
        """Some of them, for a task: Dask keeps its arguments until its sums are fetched."""
        ids, gains = self.ids[which], None if self.gains is None else self.gains[which]
        gaps = np.diff(ids, prepend=ids.dtype.type(0))
        some = self._replace(ids=gaps, copies=self.copies[which], gains=gains)
        return zlib.compress(pickle.dumps(some), 1)

    @staticmethod
    def unpacked(packed: bytes) -> "Asked":
        some: Asked = pickle.loads(zlib.decompress(packed))
        return some._replace(ids=some.ids.cumsum(dtype=np.int64))


LISTED = np.dtype([("row", "<i8"), ("other", "<i8"), ("rdist", "<f4")])


def digests(store: Store, rows: range) -> np.ndarray:
    found = (b"".join(map(xxhash.xxh3_128_digest, piece)) for _, piece in store.pieces(rows))
    return np.frombuffer(b"".join(found), np.uint64).reshape(-1, 2)


def _read(store: Store, metric: Metric, ids: np.ndarray, copies: np.ndarray) -> Rows:
    """Some rows, in ascending order. Their ids are their positions in `ids`."""
    vectors = aligned((len(ids), metric.width(store.dimensions)), np.float32)
    found, filled, start = [np.empty(0, np.int64)], 0, 0
    for piece in store.picked(ids):
        found.append(start + metric.fill(vectors[filled:], piece))
        filled, start = filled + len(found[-1]), start + len(piece)
    places = np.concatenate(found)
    return Rows(vectors[:filled], places, copies[places].astype(np.int32))


def load(store: Store, metric: Metric, shard: int, copies: np.ndarray | None) -> Rows:
    """With `copies`, one for each of the shard's rows, those that have none are left out."""
    span = store.shard(shard)
    copies = np.ones(len(span), np.uint8) if copies is None else copies
    ids = span.start + np.flatnonzero(copies)
    rows = _read(store, metric, ids, copies[copies > 0])
    return rows._replace(ids=ids[rows.ids])


def take(
    store: Store, metric: Metric, ids: np.ndarray, copies: np.ndarray, foreign: bool = False
) -> Rows:
    rows = metric.prepare(store.take(ids), ~ids if foreign else ids, store.dimensions)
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
def run(function: Any, estimator: Estimator, inputs: list[list[Any]], *args: Any) -> Any:
    """`inputs` has each shard's rows, tables and layout."""
    shards = [
        Shard(estimator, rows, tables or [None] * bool(len(rows.ids)), layout)
        for rows, tables, layout in inputs
    ]
    return function(shards, *args)


def zeros(estimator: Estimator, rows: int) -> np.ndarray:
    return np.zeros((estimator.groups, rows, len(estimator.question.ranges), 2), np.int64)


class _Meeting(NamedTuple):
    shard: int  # its place in the task's list
    group: int
    first: int  # of the block's queries, the first that takes part
    queries: Rows  # from that one on
    found: Iterator[Pairs]


def _meet(shards: list[Shard], queries: Rows, once: bool = False) -> Iterator[_Meeting]:
    """A block of queries and each shard. With `once`, only the queries that come after it."""
    estimator, firsts = shards[0].estimator, {}
    for place, shard in enumerate(shards):
        if shard.tables:
            firsts[place] = int(queries.ids.searchsorted(shard.rows.ids[-1] + 1)) if once else 0
    firsts = {place: first for place, first in firsts.items() if first < len(queries.ids)}
    for group in range(estimator.groups if firsts else 0):
        held = [(shards[n].tables[group], shards[n].rows, first) for n, first in firsts.items()]
        for (place, first), found in zip(firsts.items(), estimator.pairs_across(held, queries)):
            yield _Meeting(place, group, first, queries.take(slice(first, None)), found)


def _meet_own(shard: Shard, batch: Batch) -> Iterator[tuple[int, Pairs]]:
    estimator, rows, tables, _ = shard
    stop = min(batch.stop, len(rows.ids))
    for start in range(batch.start, stop, estimator.block):
        for group, table in enumerate(tables):
            for pairs in estimator.own_pairs(table, rows, range(start, stop)[: estimator.block]):
                yield group, pairs


def _blocks(queries: Rows, size: int) -> Iterator[tuple[int, Rows]]:
    for start in range(0, len(queries.ids), size):
        yield start, keep(queries.take(slice(start, start + size)))


def _asked_blocks(shards: list[Shard], asked: Asked) -> Iterator[tuple[np.ndarray, Rows]]:
    """Each block's places among the asked, and its rows. A foreign row's id is negative."""
    estimator, ids = shards[0].estimator, asked.ids
    last = min((shard.rows.ids[-1] for shard in shards if shard.tables), default=np.inf)
    for start in range(0, len(ids), estimator.block):
        these = slice(start, start + estimator.block)
        if not asked.once or ids[these][-1] > last:
            rows = _read(asked.store, estimator.question.metric, ids[these], asked.copies[these])
            names = ids[these][rows.ids]
            yield start + rows.ids, rows._replace(ids=~names if asked.foreign else names)


def count(shards: list[Shard], queries: Rows) -> np.ndarray:
    """Sums [group, query, range] of the queries' neighbours, but for themselves."""
    estimator = shards[0].estimator
    sums, rdists = zeros(estimator, len(queries.ids)), estimator.question.ranges.rdists
    for start, block in _blocks(queries, estimator.block):
        for place, group, _, _, found in _meet(shards, block):
            rows = shards[place].rows
            for pairs in found:
                pairs = without_self(pairs, block, rows)
                credit(sums[group, start:], pairs, False, rows.copies, rdists)
    return sums


def score(shards: list[Shard], batch: Batch, packed: bytes) -> dict[tuple[bool, int], np.ndarray]:
    """Sums by (whether they are of the asked rows rather than a shard's, their first row)."""
    asked = Asked.unpacked(packed)
    estimator, gaining = shards[0].estimator, asked.once or asked.gains is not None
    question, sums = estimator.question, zeros(estimator, len(asked.ids))
    backs = [zeros(estimator, len(shard.rows.ids) * gaining) for shard in shards]
    rdists, gains = question.ranges.rdists, asked.copies if asked.gains is None else asked.gains
    for group, pairs in _meet_own(shards[0], batch) if batch.own else ():
        for side in (False, True):
            credit(backs[0][group], pairs, side, shards[0].rows.copies, rdists)
    for places, block in _asked_blocks(shards, asked):
        mine, theirs = zeros(estimator, len(places)), gains[places].astype(np.int32)
        for place, group, first, queries, found in _meet(shards, block, asked.once):
            rows = shards[place].rows
            for pairs in found:
                pairs = pairs if asked.once else without_self(pairs, queries, rows)
                if asked.counted:
                    credit(mine[group, first:], pairs, False, rows.copies, rdists)
                if gaining:
                    credit(backs[place][group], pairs, True, theirs[first:], rdists)
        sums[:, places] = mine
    parts = {(True, batch.start): sums} if asked.counted and not batch.own else {}
    for shard, back in zip(shards, backs):
        if back.size:  # make room for the zero vectors and copies that lie between the rows
            ids = shard.rows.ids
            start = int(ids[0]) // question.shard_rows * question.shard_rows
            parts[False, start] = zeros(estimator, ids[-1] + 1 - start)
            parts[False, start][:, ids - start] = back
    return parts


def add_up(results: list[dict[Any, np.ndarray]]) -> dict[Any, np.ndarray]:
    total: dict[Any, np.ndarray] = {}
    for parts in results:
        total |= {name: total[name] + s if name in total else s for name, s in parts.items()}
    return total


def listed(shards: list[Shard], batch: Batch, packed: bytes) -> np.ndarray:
    """The pairs in range. `row` is a foreign query's, or else the earlier of the two."""
    asked = Asked.unpacked(packed)
    window, found = shards[0].estimator.question.window, [np.empty(0, LISTED)]

    def add(pairs: Pairs, queries: Rows, rows: Rows) -> None:
        pairs = remeasured(window, pairs, queries, rows)
        records = np.empty(len(pairs.query), LISTED)
        left, right = queries.ids[pairs.query], rows.ids[pairs.row]
        records["row"] = ~left if asked.foreign else np.minimum(left, right)
        records["other"], records["rdist"] = np.maximum(left, right), pairs.rdist
        found.append(records)

    for _, pairs in _meet_own(shards[0], batch) if batch.own else ():
        add(pairs, shards[0].rows, shards[0].rows)
    for _, block in _asked_blocks(shards, asked):
        for meeting in _meet(shards, block, asked.once):
            for pairs in meeting.found:
                add(pairs, meeting.queries, shards[meeting.shard].rows)
    return np.concatenate(found)


def neighbours(shards: list[Shard], queries: Rows, k: int | None) -> Pairs:
    """The k nearest, or all that are found in the range, with rows as the store numbers them."""
    estimator, found = shards[0].estimator, []
    for start, block in _blocks(queries, estimator.block):
        for meeting in _meet(shards, block):
            rows = shards[meeting.shard].rows
            if k is None:
                pairs = remeasured(estimator.question.window, joined(meeting.found), block, rows)
            else:
                pairs = k_nearest(estimator.question.metric, rows, block, k)
            found.append(pairs._replace(query=pairs.query + start, row=rows.ids[pairs.row]))
    return joined(found)
