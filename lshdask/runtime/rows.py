"""Which rows of a store take part in a run. These name rows; only `read` fetches their vectors."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from lshdask.cpu.hardware import for_each
from lshdask.cpu.simd import aligned
from lshdask.metrics import Metric, Rows
from lshdask.runtime.checkpoint import digest
from lshdask.store.reader import Store

_READ_TOGETHER = 2**15  # rows that one thread reads in a row


class Loaded(NamedTuple):
    """The vectors of a set of rows. A zero vector has no angle, so some may have been left out."""

    rows: Rows
    positions: np.ndarray  # of each of `rows` in the set

    @classmethod
    def whole(cls, rows: Rows) -> Self:
        return cls(rows, np.arange(len(rows.ids)))

    def with_radii(self, radii: np.ndarray | None) -> "Loaded":
        """These rows with their own of the set's radii [position], if there are any."""
        if radii is None:
            return self
        return self._replace(rows=self.rows._replace(radii=radii[self.positions]))


def row_numbers(count: int) -> np.ndarray:
    """0 to count - 1, in half the memory where 32 bits are enough."""
    return np.arange(count, dtype=np.int32 if count < 2**31 else np.int64)


@dataclass(frozen=True, eq=False)
class _NamedRows:
    """Some rows of a store, each of which stands for one or more identical rows."""

    store: Store
    ids: np.ndarray  # their numbers in the store
    multiplicities: np.ndarray  # each at least 1
    foreign: bool = False  # whether this is another table than the one that is searched

    @classmethod
    def of(cls, store: Store, ids: np.ndarray, *, foreign: bool = False) -> Self:
        """Rows that stand only for themselves."""
        return cls(store, ids, np.ones(len(ids), np.uint8), foreign)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def fingerprint(self) -> str:
        """The same for equal sets, in any process."""
        return digest(
            self.store, self.store.shard_rows, self.ids, self.multiplicities, self.foreign
        )


@dataclass(frozen=True, eq=False)
class RowSet(_NamedRows):
    """Rows whose ids are distinct and ascending.

    A row's *id* is its number in the store, and its *position* is its place in this set.
    """

    @classmethod
    def all(cls, store: Store, *, foreign: bool = False) -> Self:
        return cls.of(store, row_numbers(store.rows), foreign=foreign)

    def take(self, positions: slice | np.ndarray) -> Self:
        return replace(self, ids=self.ids[positions], multiplicities=self.multiplicities[positions])

    def without(self, ids: np.ndarray) -> Self:
        return self.take(~np.isin(self.ids, ids))

    def positions_of(self, ids: np.ndarray) -> np.ndarray:
        """The positions of some of the set's rows. Any other id gets that of the next row."""
        # With unlike types, NumPy would first convert all of `self.ids`.
        return self.ids.searchsorted(ids.astype(self.ids.dtype, copy=False))

    def shard(self, number: int) -> range:
        """The positions of the rows that lie in one of the store's shards."""
        span = self.store.shard(number)
        start, stop = self.positions_of(np.array([span.start, span.stop])).tolist()
        return range(start, stop)

    def shards_spanned(self) -> range:
        """The numbers of the shards from that of the first row to that of the last."""
        first, last = (self.ids[[0, -1]] // self.store.shard_rows).tolist()
        return range(first, last + 1)

    def by_id(self, values: np.ndarray) -> np.ndarray:
        """From values [position, ...] to values [id, ...], with zeros for the other rows."""
        spread = np.zeros((self.store.rows, *values.shape[1:]), values.dtype)
        spread[self.ids] = values
        return spread

    def read(self, metric: Metric, threads: int = 1) -> Loaded:
        """Stream the chunks that hold these rows, and check each against its checksum."""
        positions = np.flatnonzero(~np.isin(self.ids, self.store.unmeasured(metric)))
        ids = self.ids[positions].astype(np.int64)
        vectors = aligned((len(ids), metric.width(self.store.dimensions)), np.float32)

        def fill(start: int) -> None:
            for piece in self.store.picked(ids[start : start + _READ_TOGETHER]):
                metric.fill(vectors[start:], piece)
                start += len(piece)

        for_each(fill, range(0, len(ids), _READ_TOGETHER), threads)
        copies = self.multiplicities[positions].astype(np.int32)
        return Loaded(Rows(vectors, ids, copies, self.foreign), positions)

    def packed(self, positions: range) -> "PackedRows":
        part = self.take(slice(positions.start, positions.stop))
        gaps = np.diff(part.ids, prepend=0)
        columns = np.array([gaps, part.multiplicities], np.int64)
        return PackedRows(self.store, zlib.compress(columns.tobytes(), 1), self.foreign)


@dataclass(frozen=True)
class PackedRows:
    """A RowSet in a few bytes, for a task: Dask keeps its arguments until its result is fetched."""

    store: Store
    data: bytes  # the gaps between the ids, and then the multiplicities
    foreign: bool

    def unpacked(self) -> RowSet:
        gaps, multiplicities = np.frombuffer(zlib.decompress(self.data), np.int64).reshape(2, -1)
        return RowSet(self.store, gaps.cumsum(), multiplicities, self.foreign)


@dataclass(frozen=True, eq=False)
class ScatteredRows(_NamedRows):
    """A few rows from all over a store, in any order, none of which is a zero vector.

    One worker reads them for all the others.
    """

    def first(self, count: int) -> Self:
        return replace(self, ids=self.ids[:count], multiplicities=self.multiplicities[:count])

    def read(self, metric: Metric) -> Rows:
        ids = self.ids.astype(np.int64)
        rows = metric.prepare(self.store.take(ids), ids, self.store.dimensions, self.foreign)
        return rows._replace(copies=self.multiplicities.astype(np.int32))
