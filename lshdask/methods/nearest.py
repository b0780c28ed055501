"""Who the neighbours are, rather than how many."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lshdask.core.metrics import Metric, Rows
from lshdask.cpu.features import has_byte_products
from lshdask.cpu.kernels import kernel
from lshdask.cpu.simd import above, lowest_bit, rdist
from lshdask.methods.best import EMPTY, empty_lines, farthest, key_of, offer, rdists_of, rows_of
from lshdask.methods.estimator import Pairs, Window, keep_near
from lshdask.methods.exact import SMALL_TABLE, Exact
from lshdask.methods.pairwise import Pairwise


def joined(parts: Iterable[Pairs]) -> Pairs:
    copies = [[column.copy() for column in part] for part in parts]
    return Pairs(*map(np.concatenate, zip(Pairs.empty(0), *copies)))


def firsts(query: np.ndarray, *keys: np.ndarray, k: int | None) -> np.ndarray:
    """The positions of each query's k smallest by `keys`, or of all, in that order."""
    order = np.lexsort((*reversed(keys), query))
    if k is None:
        return order
    ordered = query[order]
    return order[np.arange(len(order)) - np.searchsorted(ordered, ordered) < k]


def remeasured(window: Window, pairs: Pairs, queries: Rows, rows: Rows) -> Pairs:
    """The pairs in the window, with rdists summed term by term: a matmul's are poor near 0."""
    count = keep_near(window, queries.vectors, rows.vectors, pairs, 0, len(pairs.query))
    return pairs.take(slice(count))


def _everything(metric: Metric) -> Window:
    return Window(metric.kind, np.float32(0), np.float32(np.inf), np.empty(0, np.float32))


def rdists_between(
    metric: Metric, vectors: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    pairs = Pairs.empty(len(left))
    pairs.query[:], pairs.row[:] = left, right
    keep_near(_everything(metric), vectors, vectors, pairs, 0, len(left))
    return pairs.rdist


def k_nearest(metric: Metric, rows: Rows, queries: Rows, k: int) -> Pairs:
    """Each query's k nearest rows of a shard, exactly and in order; ties go to the earlier row."""
    heaps = empty_lines(len(queries.ids), min(k, len(rows.ids)))
    coded = len(rows.ids) > SMALL_TABLE and has_byte_products()
    pairwise = Pairwise(metric, queries.vectors, coded)
    for first, rough, tolerance in pairwise.blocks(rows.vectors):
        block = _RoughBlock(rough, tolerance, first)
        _keep_nearest(block, metric.kind, queries.vectors, rows.vectors, heaps)
    return as_pairs(heaps)


def as_pairs(heaps: np.ndarray) -> Pairs:
    """From the keys [query, k] of some of a shard's rows. Each query's come nearest first."""
    heaps.sort(axis=1)
    is_filled = heaps != EMPTY
    keys = heaps[is_filled]
    pairs = Pairs.empty(len(keys))
    pairs.query[:] = np.nonzero(is_filled)[0]
    pairs.row[:] = rows_of(keys)
    pairs.rdist[:] = rdists_of(keys)
    pairs.weight[:] = 1
    return pairs


@dataclass(frozen=True)
class KNearest(Exact):
    """`exact`, for each query's k nearest rows of a shard in place of those in a range."""

    k: int

    def pairs(self, table: Any, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        yield k_nearest(self.question.metric, rows, queries, self.k)


class _RoughBlock(NamedTuple):
    rdists: np.ndarray  # [query, column], padded to a multiple of 64 columns
    tolerance: np.float32  # how far off they may be
    first_row: int  # that of column 0


@kernel
def _keep_nearest(
    block: _RoughBlock, kind: int, queries: np.ndarray, rows: np.ndarray, heaps: np.ndarray
) -> None:
    """Measure each row that may be nearer than the farthest in a query's heap, and offer it."""
    rough, tolerance, first_row = block
    columns, width = rough.shape[1], rows.shape[1]
    for q in range(len(rough)):
        for start in range(0, columns, 64):
            beyond = np.float32((farthest(heaps, q) + tolerance) * 1.00001 + 1e-30)
            maybe_near = above(rough, q * columns + start, np.float32(-1), -beyond)
            while maybe_near:
                x = first_row + start + lowest_bit(maybe_near)
                maybe_near &= maybe_near - np.uint64(1)
                offer(heaps, q, key_of(rdist(kind, queries, q, rows, x, width), x))
