"""Who the neighbours are, rather than how many."""

from collections.abc import Iterable

import numpy as np

from lshdask.core.metrics import Metric, Rows
from lshdask.methods.estimator import Pairs, Window, keep_near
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
    """Each query's k nearest rows of a shard, exactly; ties go to the earlier row."""
    best, bound = Pairs.empty(0), np.full(len(queries.ids), np.finfo(np.float32).max / 2)
    for first, block, tolerance in Pairwise(metric, queries.vectors, coded=False).blocks(
        rows.vectors
    ):
        if k <= block.shape[1]:
            bound = np.minimum(bound, np.partition(block, k - 1, axis=1)[:, k - 1] + tolerance)
        query, column = np.nonzero(block <= (bound * 1.00001 + tolerance)[:, None])
        fresh = Pairs.empty(len(query))
        fresh.query[:], fresh.row[:], fresh.weight[:] = query, first + column, 1
        best = joined([best, remeasured(_everything(metric), fresh, queries, rows)])
        best = best.take(firsts(best.query, best.rdist, best.row, k=k))
    return best
