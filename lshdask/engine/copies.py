"""Identical rows, which are worked on once. They are known by a 128-bit digest."""

from typing import NamedTuple

import numpy as np

from lshdask.core.progress import Progress
from lshdask.engine import tasks
from lshdask.engine.cluster import Cluster
from lshdask.engine.tasks import Asked
from lshdask.store.reader import Store

_ROWS = 2**16  # of one task, at least
_STEP = 2**18  # rows at a time, so that no step needs much memory


def row_numbers(rows: int) -> np.ndarray:
    return np.arange(rows, dtype=np.int32 if rows < 2**31 else np.int64)


class Copies(NamedTuple):
    originals: np.ndarray  # for each row, the first that is identical
    counts: np.ndarray  # for each original, how many rows it stands for; 0 for the others

    @classmethod
    def none(cls, rows: int) -> "Copies":
        return cls(row_numbers(rows), np.ones(rows, np.uint8))

    @classmethod
    def of(cls, originals: np.ndarray) -> "Copies":
        counts = np.zeros(len(originals), originals.dtype)
        np.add.at(counts, originals, counts.dtype.type(1))
        return cls(originals, counts.astype(np.min_scalar_type(counts.max())))

    def asked(self, store: Store) -> Asked:
        """The originals, to meet each other once."""
        ids = row_numbers(store.rows)[self.counts > 0]
        return Asked(store, ids, self.counts[ids], once=True)


def originals_among(digests: np.ndarray) -> np.ndarray:
    """From digests [half, row]."""
    order, originals = np.argsort(digests[0]), row_numbers(digests.shape[1])
    repeats = np.zeros(len(order) + 1, bool)  # whether a row in that order equals the one before
    for start in range(0, len(order), _STEP):
        some = digests[:, order[start : start + _STEP + 1]]
        repeats[start + 1 : start + some.shape[1]] = (some[:, 1:] == some[:, :-1]).all(0)
    shared = repeats[:-1] | repeats[1:]
    order, starts = order[shared], np.flatnonzero(~repeats[:-1][shared])
    if len(order):
        firsts = np.minimum.reduceat(order, starts).astype(originals.dtype)
        originals[order] = firsts.repeat(np.diff(starts, append=len(order)))
    return originals


def digests_of(store: Store, cluster: Cluster, progress: Progress) -> np.ndarray:
    step = -(-max(_ROWS, store.rows // 256) // store.chunk_rows) * store.chunk_rows
    spans = [range(start, min(start + step, store.rows)) for start in range(0, store.rows, step)]
    progress.stage("Finding identical rows", len(spans))
    digests = np.empty((2, store.rows), np.uint64)
    for span, found in zip(spans, cluster.map(tasks.digests, [(store, span) for span in spans])):
        digests[:, span.start : span.stop] = found.T
        progress.advance(1)
    return digests


def find_copies(store: Store, cluster: Cluster, progress: Progress) -> Copies:
    return Copies.of(originals_among(digests_of(store, cluster, progress)))
