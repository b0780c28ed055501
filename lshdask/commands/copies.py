"""Identical rows, which are worked on once. They are known by a 128-bit digest."""

from typing import NamedTuple, Self

import numpy as np
import xxhash

from lshdask.metrics import Metric
from lshdask.runtime.driver import Driver
from lshdask.runtime.joins import cut
from lshdask.runtime.rows import RowSet, ScatteredRows, row_numbers
from lshdask.store.reader import Store

_LEAST_TASK_ROWS = 2**16
_MOST_TASKS = 256
_STEP = 2**18  # rows at a time, so that no step needs much memory


class Copies(NamedTuple):
    """A store's rows, grouped by their vectors. A group's first row is its *original*."""

    originals: np.ndarray  # for each row of the store, the id of its original
    distinct: RowSet  # the originals that take part, each with the size of its group

    @classmethod
    def none(cls, store: Store, *, foreign: bool = False) -> Self:
        """Every row on its own, whether or not some are identical."""
        every = RowSet.all(store, foreign=foreign)
        return cls(every.ids, every)

    @classmethod
    def of(cls, store: Store, originals: np.ndarray) -> Self:
        sizes = np.zeros(len(originals), originals.dtype)
        np.add.at(sizes, originals, sizes.dtype.type(1))  # `bincount` would take twice the memory
        ids = row_numbers(store.rows)[sizes > 0]
        multiplicities = sizes[ids].astype(np.min_scalar_type(sizes.max()))
        return cls(originals, RowSet(store, ids, multiplicities))

    def positions(self, ids: np.ndarray | slice) -> np.ndarray:
        """Where the originals of some rows are in `distinct`."""
        return self.distinct.positions_of(self.originals[ids])

    def group_sizes(self) -> np.ndarray:
        """For each row of the store, how many rows have its vector, itself included."""
        return self.distinct.by_id(self.distinct.multiplicities)[self.originals]

    def scattered(self, ids: np.ndarray) -> ScatteredRows:
        """The originals of some rows, in the same order."""
        rows = self.distinct
        multiplicities = rows.multiplicities[self.positions(ids)]
        return ScatteredRows(rows.store, self.originals[ids], multiplicities, rows.foreign)


class Groups(NamedTuple):
    """The rows that each original stands for: members[starts[id] :][: sizes[id]]."""

    originals: np.ndarray  # as in `Copies`
    sizes: np.ndarray
    starts: np.ndarray
    members: np.ndarray

    @classmethod
    def of(cls, copies: Copies) -> Self:
        originals = copies.originals
        sizes = np.bincount(originals, minlength=len(originals))
        return cls(originals, sizes, sizes.cumsum() - sizes, np.argsort(originals, kind="stable"))


def find_copies(store: Store, driver: Driver) -> Copies:
    return Copies.of(store, originals_among(digests_of(store, driver)))


def find_measured_copies(store: Store, driver: Driver, metric: Metric) -> Copies:
    """The same, but `distinct` has no row that the metric cannot measure, such as a zero vector."""
    originals, distinct = find_copies(store, driver)
    return Copies(originals, distinct.without(store.unmeasured(metric)))


def digests_of(store: Store, driver: Driver) -> np.ndarray:
    """uint64 [2, row]: the two halves of each vector's digest."""
    task_rows = max(_LEAST_TASK_ROWS, store.rows // _MOST_TASKS)
    step = -(-task_rows // store.chunk_rows) * store.chunk_rows
    spans = cut(0, store.rows, step)
    driver.progress.stage("Finding identical rows", len(spans))
    digests = np.empty((2, store.rows), np.uint64)
    results = driver.cluster.map(_digest_rows, [(store, span) for span in spans])
    for span, found in zip(spans, results):
        digests[:, span.start : span.stop] = found.T
        driver.progress.advance(1)
    return digests


def originals_among(digests: np.ndarray) -> np.ndarray:
    """For each row, the first row with the same digest, from digests [2, row]."""
    order = np.argsort(digests[0])
    # In that order, whether each row repeats the one before. One more entry ends the last group.
    repeats = np.zeros(len(order) + 1, bool)
    for start in range(0, len(order), _STEP):
        some = digests[:, order[start : start + _STEP + 1]]
        same = (some[:, 1:] == some[:, :-1]).all(0)
        repeats[start + 1 : start + 1 + len(same)] = same

    in_a_group = repeats[:-1] | repeats[1:]
    members = order[in_a_group]
    group_starts = np.flatnonzero(~repeats[:-1][in_a_group])
    originals = row_numbers(len(order))
    if len(members):
        firsts = np.minimum.reduceat(members, group_starts).astype(originals.dtype)
        sizes = np.diff(group_starts, append=len(members))
        originals[members] = firsts.repeat(sizes)
    return originals


def _digest_rows(store: Store, rows: range) -> np.ndarray:
    pieces = (b"".join(map(xxhash.xxh3_128_digest, piece)) for _, piece in store.pieces(rows))
    return np.frombuffer(b"".join(pieces), np.uint64).reshape(-1, 2)
