"""Identical rows, which `score` works on once. They are known by a 128-bit digest."""

from typing import NamedTuple

import numpy as np

from lshdask.core.progress import Progress
from lshdask.engine import tasks
from lshdask.engine.fanout import Shards

_ROWS = 2**16  # of one task, at least


class Copies(NamedTuple):
    originals: np.ndarray  # for each row, the first that is identical
    counts: np.ndarray  # for each original, how many rows it stands for; 0 for the others

    @classmethod
    def none(cls, rows: int) -> "Copies":
        return cls(np.arange(rows), np.ones(rows, np.uint8))

    @classmethod
    def among(cls, digests: np.ndarray) -> "Copies":
        order = np.argsort(digests[:, 0])
        first, second = (column[order] for column in digests.T)
        starts = np.flatnonzero(
            np.r_[True, (first[1:] != first[:-1]) | (second[1:] != second[:-1])]
        )
        sizes, firsts = np.diff(starts, append=len(order)), np.minimum.reduceat(order, starts)
        found = cls(np.empty_like(order), np.zeros(len(order), np.min_scalar_type(sizes.max())))
        found.originals[order], found.counts[firsts] = firsts.repeat(sizes), sizes
        return found


def find_copies(shards: Shards, progress: Progress) -> Copies:
    store = shards.store
    step = -(-max(_ROWS, store.rows // 256) // store.chunk_rows) * store.chunk_rows
    spans = [range(start, min(start + step, store.rows)) for start in range(0, store.rows, step)]
    progress.stage("Finding identical rows", len(spans))
    digests = np.empty((store.rows, 2), np.uint64)
    for span, found in zip(spans, shards.map(tasks.digests, [(store, span) for span in spans])):
        digests[span.start : span.stop] = found
        progress.advance(1)
    return Copies.among(digests)
