"""Read a store, checking every chunk against its checksum."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from lshdask.core.errors import InputError
from lshdask.core.files import Location, absolute, has_query, is_local, locate, small_file
from lshdask.store import layout

_REQUESTS = 8  # chunks fetched at once from a remote store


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
    def zero_rows(self) -> np.ndarray:
        return _list(self, "zero_rows").astype(np.int64)

    def shard(self, index: int) -> range:
        return range(index * self.shard_rows, min((index + 1) * self.shard_rows, self.rows))

    def source_rows(self, rows: np.ndarray) -> np.ndarray:
        """The rows' positions in the source, where skipped rows also took a place."""
        skipped = _list(self, "skipped_rows").astype(np.int64)
        return rows + np.searchsorted(skipped - np.arange(len(skipped)), rows, side="right")

    def pieces(self, rows: range) -> Iterator[tuple[int, np.ndarray]]:
        """The vectors of some consecutive rows, as (first row, vectors), a chunk at a time."""
        indexes = range(rows.start // self.chunk_rows, -(-rows.stop // self.chunk_rows))
        for index, chunk in zip(indexes, self._vector_chunks(indexes)):
            offset = index * self.chunk_rows
            start = max(rows.start, offset)
            yield start, chunk[start - offset : rows.stop - offset]

    def blocks(self, rows: range, size: int) -> Iterator[tuple[int, np.ndarray]]:
        """Like `pieces`, but cut every `size` rows."""
        start, held = rows.start, list[np.ndarray]()
        for _, piece in self.pieces(rows):
            while len(piece):
                stop = min(start + size, rows.stop)
                missing = stop - start - sum(map(len, held))
                held.append(piece[:missing])
                if len(piece) >= missing:
                    yield start, held[0] if len(held) == 1 else np.concatenate(held)
                    start, held = stop, []
                piece = piece[missing:]

    def take(self, rows: np.ndarray) -> np.ndarray:
        out = np.empty((len(rows), self.columns), self.dtype)
        homes, places = np.divmod(rows, self.chunk_rows)
        indexes = np.unique(homes).tolist()
        for index, chunk in zip(indexes, self._vector_chunks(indexes)):
            out[homes == index] = chunk[places[homes == index]]
        return out

    def keys(self) -> np.ndarray:
        """Every row's key, as Python strings."""
        from numcodecs import VLenUTF8

        sums = _list(self, "key_checksums")
        chunks = self._chunks("keys", range(len(sums)), sums)
        return np.concatenate([VLenUTF8().decode(chunk) for chunk in chunks])[: self.rows]

    def _vector_chunks(self, indexes: Sequence[int]) -> Iterator[np.ndarray]:
        for chunk in self._chunks("vectors", indexes, _list(self, "vector_checksums")):
            yield np.frombuffer(chunk, self.dtype).reshape(-1, self.columns)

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
        return fs.cat_ranges(paths, None, None, on_error="return")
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
