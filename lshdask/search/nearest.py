"""Keep the k nearest rows of each query, as *keys*: an rdist and a row's number in one uint64.

The rdist's bits are the high half. Floats that are not negative are in the order of their bits, so
keys sort by distance and then by row. A query has a *line* of k keys, which is a max-heap while a
method fills it, and is sorted, with no key twice, in a reduction.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu.hardware import has_byte_products
from lshdask.cpu.kernels import inlined, kernel
from lshdask.cpu.simd import above, lowest_bit, rdist
from lshdask.metrics import Metric, Rows
from lshdask.search.estimator import Pairs, Window, keep_near
from lshdask.search.exact import SMALL_TABLE, Exact, Pairwise

MOST_ROWS = 2**32 - 1
EMPTY = np.uint64(0x7F800000_FFFFFFFF)  # an infinite rdist, and after every row

_HALF = np.uint64(32)


def empty_lines(queries: int, k: int) -> np.ndarray:
    return np.full((queries, k), EMPTY)


def rows_of(keys: np.ndarray) -> np.ndarray:
    return keys.astype(np.uint32)


def rdists_of(keys: np.ndarray) -> np.ndarray:
    return (keys >> _HALF).astype(np.uint32).view(np.float32)


@inlined
def key_of(rdist: float, row: int) -> Any:
    return np.uint64(np.float32(rdist).view(np.uint32)) << _HALF | np.uint64(row)


@inlined
def farthest(heaps: np.ndarray, query: int) -> Any:
    """The largest rdist in a query's heap, which is infinite until the heap is full."""
    return np.uint32(heaps[query, 0] >> _HALF).view(np.float32)


@inlined
def offer(heaps: np.ndarray, query: int, key: Any) -> None:
    """Put a key in place of the largest of a query's heap, if it is smaller."""
    if key >= heaps[query, 0]:
        return
    size = heaps.shape[1]
    place, child = 0, 1
    while child < size:
        sibling = min(child + 1, size - 1)
        child = sibling if heaps[query, sibling] > heaps[query, child] else child
        if heaps[query, child] <= key:
            break
        heaps[query, place] = heaps[query, child]
        place, child = child, 2 * child + 1
    heaps[query, place] = key


@kernel
def insert_pairs(
    lines: np.ndarray, own: np.ndarray, other_ids: np.ndarray, rdists: np.ndarray
) -> None:
    """For each pair i, put the row other_ids[i] in the sorted line lines[own[i]], if it belongs."""
    last = lines.shape[1] - 1
    for i in range(len(own)):
        line, key = own[i], key_of(rdists[i], other_ids[i])
        if key >= lines[line, last]:
            continue
        place = 0
        while lines[line, place] < key:
            place += 1
        if lines[line, place] == key:
            continue
        while key != EMPTY and place <= last:
            key, lines[line, place] = lines[line, place], key
            place += 1


@kernel
def merge_lines(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """For each sorted line, the smallest keys of both. A key that both have is taken once."""
    for line in range(len(a)):
        i, j = 0, 0
        for place in range(a.shape[1]):
            left, right = a[line, i], b[line, j]
            out[line, place] = min(left, right)
            i += left <= right
            j += right <= left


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


def highest(values: np.ndarray, most: int) -> np.ndarray:
    """The positions of the `most` highest values, highest first, and ties in their order."""
    places = np.arange(len(values))
    if len(values) > most:
        least = np.partition(values, -most)[-most]
        above, tied = places[values > least], places[values == least]
        places = np.concatenate([above, tied[: most - len(above)]])
    return places[np.argsort(-values[places], kind="stable")]
