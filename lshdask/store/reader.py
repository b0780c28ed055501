"""Read a store, checking every chunk against its checksum."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from lshdask.core.errors import InputError, printable
from lshdask.core.files import Location, absolute, has_query, is_local, locate, small_file
from lshdask.core.metrics import Metric
from lshdask.store import layout
from lshdask.store.borrowing import Loan

_REQUESTS = 8  # chunks fetched at once from a remote store
_FEW = 8  # rows of a chunk that are fetched sooner than all of it


def attributes_at(location: Location) -> dict[str, Any] | None:
    """What the store at `location` says about itself, or None if there is no store."""
    fs, path = locate(location)
    metadata = None if has_query(path) else small_file(fs, f"{path}/{layout.METADATA}")
    try:
        attributes = json.loads(metadata or b"")["attributes"]["lshdask"]
    except (KeyError, TypeError, ValueError, RecursionError):
        return None
    return attributes if isinstance(attributes, dict) else None


@dataclass(frozen=True)
class Store:
    """Where a store is and what shape it has: small enough to travel in every task."""

    # Workers log a failed task's arguments, and a URL may hold a password.
    url: str = field(repr=False)
    fingerprint: str
    rows: int
    dimensions: int
    packed: bool
    chunk_rows: int
    shard_rows: int
    attributes: dict[str, Any] = field(compare=False, repr=False)

    @classmethod
    def open(cls, location: Location) -> "Store":
        attributes = attributes_at(location)
        if attributes is None:
            fs, path = locate(location)
            if not fs.exists(path):
                raise InputError(f"{location} does not exist")
            raise InputError(f"{location} is not an lshdask store; `lshdask ingest` makes one")
        version = attributes.get("format")
        if isinstance(version, int) and version > layout.FORMAT:
            raise InputError(
                f"{location} has store format {version}, newer than this lshdask reads "
                f"({layout.FORMAT}); upgrade lshdask"
            )
        try:
            intact = layout.fingerprint(attributes) == attributes["fingerprint"]
        except KeyError:
            intact = False
        if not intact:
            raise InputError(f"{location} is damaged: {layout.METADATA} fails its checksum")
        names = ("fingerprint", "rows", "dimensions", "packed", "chunk_rows", "shard_rows")
        return cls(absolute(location), **{n: attributes[n] for n in names}, attributes=attributes)

    @property
    def shards(self) -> int:
        return -(-self.rows // self.shard_rows)

    @property
    def columns(self) -> int:
        return -(-self.dimensions // 8) if self.packed else self.dimensions

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("u1" if self.packed else "<f4")

    @property
    def nbytes(self) -> int:
        return self.rows * self.columns * self.dtype.itemsize

    @property
    def rounding(self) -> dict[str, float]:
        """For each metric, how far the source's rows were moved by making them float32."""
        return self.attributes.get("rounding", {})

    @property
    def loan(self) -> Loan | None:
        """Where its vectors are, if it is a temporary store that reads them in place."""
        borrowed = self.attributes.get("borrowed")
        return Loan(*borrowed) if borrowed else None

    @property
    def zero_rows(self) -> np.ndarray:
        return _list(self, "zero_rows").astype(np.int64)

    @property
    def skipped_rows(self) -> np.ndarray:
        """The positions in the source of the invalid rows that were left out."""
        return _list(self, "skipped_rows").astype(np.int64)

    def unmeasured(self, metric: Metric) -> np.ndarray:
        """The rows that have no distance to any: zero vectors have no angle."""
        return self.zero_rows if metric.name == "angle" else np.empty(0, np.int64)

    def shard(self, index: int) -> range:
        return range(index * self.shard_rows, min((index + 1) * self.shard_rows, self.rows))

    def source_rows(self, rows: np.ndarray) -> np.ndarray:
        """The rows' positions in the source, where skipped rows also took a place."""
        skipped = self.skipped_rows
        return rows + np.searchsorted(skipped - np.arange(len(skipped)), rows, side="right")

    def ids_of(self, source_rows: np.ndarray) -> np.ndarray:
        """The reverse of `source_rows`."""
        return source_rows - np.searchsorted(self.skipped_rows, source_rows)

    def pieces(self, rows: range) -> Iterator[tuple[int, np.ndarray]]:
        """The vectors of some consecutive rows, as (first row, vectors), a chunk at a time."""
        indexes = range(rows.start // self.chunk_rows, -(-rows.stop // self.chunk_rows))
        for index, chunk in zip(indexes, self._vector_chunks(indexes)):
            offset = index * self.chunk_rows
            start = max(rows.start, offset)
            yield start, chunk[start - offset : rows.stop - offset]

    def picked(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The vectors of some distinct rows, in ascending order, a chunk at a time."""
        homes, places = np.divmod(rows, self.chunk_rows)
        starts = np.flatnonzero(np.diff(homes, prepend=-1))
        for chunk, wanted in zip(
            self._vector_chunks(homes[starts].tolist()), np.split(places, starts[1:])
        ):
            run = wanted[-1] - wanted[0] == len(wanted) - 1
            yield chunk[wanted[0] : wanted[-1] + 1] if run else chunk[wanted]

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Where a chunk holds few of the rows, only their bytes are read, with no checksum.

        Whatever asks for them also reads every shard, which checks the whole chunk.
        """
        wanted, places = np.unique(rows, return_inverse=True)
        homes = wanted // self.chunk_rows
        few = np.bincount(homes)[homes] <= _FEW
        out = np.empty((len(wanted), self.columns), self.dtype)
        out[few] = self._scattered(wanted[few])
        out[~few] = np.concatenate([out[:0], *self.picked(wanted[~few])])
        return out[places]

    def keys(self) -> np.ndarray:
        """Every row's key, as Python strings."""
        return np.concatenate([keys for _, keys in self.key_chunks()])

    def key_chunks(self, indexes: Sequence[int] | None = None) -> Iterator[tuple[int, np.ndarray]]:
        """Yield (first row, keys) for some chunks, or for all."""
        from numcodecs import VLenUTF8

        sums = _list(self, "key_checksums")
        indexes = range(len(sums)) if indexes is None else indexes
        for index, chunk in zip(indexes, self._chunks("keys", indexes, sums)):
            start = index * layout.KEYS_PER_CHUNK
            yield start, VLenUTF8().decode(chunk)[: self.rows - start]

    def keys_of(self, rows: np.ndarray) -> list[str]:
        found: dict[int, str] = {}
        for start, keys in self.key_chunks(np.unique(rows // layout.KEYS_PER_CHUNK).tolist()):
            found |= {row: keys[row - start] for row in rows if 0 <= row - start < len(keys)}
        return [found[row] for row in rows]

    def _scattered(self, rows: np.ndarray) -> np.ndarray:
        size = self.nbytes // self.rows
        found = self._bytes_of(rows, size) if len(rows) else []
        if all(isinstance(data, bytes) and len(data) == size for data in found):
            vectors = np.frombuffer(b"".join(found), self.dtype).reshape(-1, self.columns)
            if np.isfinite(vectors).all():
                return vectors
        return np.concatenate([*self.picked(rows)])  # which names the fault

    def _bytes_of(self, rows: np.ndarray, size: int) -> list[Any]:
        """Each row's bytes, or the error that reading it gave."""
        if self.loan:
            return [bytes(self._borrowed(range(row, row + 1), size)) for row in rows.tolist()]
        fs, root = locate(self.url)
        homes, places = np.divmod(rows, self.chunk_rows)
        paths = [f"{root}/{layout.chunk_name('vectors', home)}" for home in homes.tolist()]
        starts, ends = (places * size).tolist(), (places * size + size).tolist()
        return fs.cat_ranges(paths, starts=starts, ends=ends, on_error="return")

    def _vector_chunks(self, indexes: Sequence[int]) -> Iterator[np.ndarray]:
        sums = _list(self, "vector_checksums")
        chunks: Iterator[np.ndarray]
        if self.loan:
            chunks = (self._borrowed_chunk(index, sums[index]) for index in indexes)
        else:
            chunks = self._chunks("vectors", indexes, sums)
        for chunk in chunks:
            yield chunk.view(self.dtype).reshape(-1, self.columns)

    def _borrowed_chunk(self, index: int, checksum: int) -> np.ndarray:
        first = index * self.chunk_rows
        rows = range(first, min(first + self.chunk_rows, self.rows))
        chunk = self._borrowed(rows, self.chunk_rows * self.nbytes // self.rows)
        if layout.checksum(chunk) != checksum:
            raise self._changed()
        return chunk

    def _borrowed(self, rows: range, padded: int) -> np.ndarray:
        assert self.loan
        size = self.nbytes // self.rows
        try:
            return self.loan.read(rows.start * size, len(rows) * size, padded)
        except FileNotFoundError:
            raise self._changed() from None

    def _changed(self) -> InputError:
        return InputError(
            f"{printable(self.attributes['source'])} was changed or removed while its vectors were "
            f"read in place; `ingest` it into a store first, which is a copy"
        )

    def _chunks(self, array: str, indexes: Sequence[int], sums: Any) -> Iterator[np.ndarray]:
        fs, root = locate(self.url)
        step = 1 if is_local(fs) else _REQUESTS
        for start in range(0, len(indexes), step):
            batch = indexes[start : start + step]
            names = [layout.chunk_name(array, index) for index in batch]
            for index, name, data in zip(batch, names, _fetch(fs, [f"{root}/{n}" for n in names])):
                if isinstance(data, FileNotFoundError):
                    raise self._fault(name, "is missing")
                if isinstance(data, Exception):
                    raise data
                if layout.checksum(data) != sums[index]:
                    raise self._fault(name, "fails its checksum")
                yield np.frombuffer(data, np.uint8)

    def _fault(self, name: str, fault: str) -> InputError:
        found = attributes_at(self.url)
        if found is None:
            return InputError(
                f"the store {self.url} is gone, or a worker cannot see it; workers that share no "
                f"disk with the client need the store and the output on a URL, such as s3://"
            )
        if found.get("fingerprint") != self.fingerprint:
            return InputError(f"the store {self.url} was replaced while it was in use")
        return InputError(f"the store {self.url} is damaged: chunk {name} {fault}; ingest it again")


def _fetch(fs: Any, paths: list[str]) -> list[Any]:
    """Each file's bytes, or the error that reading it gave."""
    if not is_local(fs):
        return fs.cat_ranges(paths, starts=None, ends=None, on_error="return")
    try:
        return [np.fromfile(path, np.uint8) for path in paths]
    except FileNotFoundError as error:
        return [error]


@lru_cache(maxsize=64)
def _list(store: Store, name: str) -> np.ndarray:
    expected = store.attributes["checksums"][name]
    if expected == layout.checksum(b""):
        return np.empty(0, np.uint64)
    return next(store._chunks(name, [0], [expected])).view("<u8")
