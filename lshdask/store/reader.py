"""The layout of a store, and reading it with every chunk checked against its checksum.

Chunks are plain Zarr 3, uncompressed, and are read and written here without the `zarr` package:
it would fill a missing chunk with zeros, and it copies each chunk several times.

A temporary store may *borrow* its vectors, and read them where they already are. They must be
float32 rows, end to end: in a local .npy file, or in an array of this process. The store still has
a checksum for each chunk, so it notices if they change.

A *centred* store holds its vectors as they were given, and records a mean. Each row is scaled to
length 1 as it is read, and the mean is subtracted. So the same chunks can be read with any mean.
"""

import json
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xxhash
from msgspec import Struct, ValidationError, convert, structs

from lshdask.errors import InputError, printable
from lshdask.files import Json, absolute, has_query, is_local, locate, small_file
from lshdask.metrics import Metric, centred
from lshdask.options import Location
from lshdask.readers import models
from lshdask.readers.checking import JUDGED_ROWS
from lshdask.readers.formats import raw_arrays
from lshdask.readers.reading import is_location

FORMAT = 2
UNCENTRED_FORMAT = 1  # which releases that know of no mean can read too
KEYS_PER_CHUNK = 2**16
METADATA = "zarr.json"

# One-chunk uint64 arrays, which hold the checksums of all other chunks and lists of rows.
LISTS = ("vector_checksums", "key_checksums", "zero_rows", "skipped_rows")

_ARRAYS: dict[str, np.ndarray] = {}  # the bytes of those that are lent, by their made-up names

_REQUESTS = 8  # chunks fetched at once from a remote store
_FEW = 8  # rows of a chunk that are fetched sooner than all of it


def checksum(data: Any) -> int:
    return xxhash.xxh3_64_intdigest(data)


def chunk_name(array: str, index: int) -> str:
    return f"{array}/c.{index}" + (".0" if array == "vectors" else "")


def array_metadata(
    shape: list[int],
    chunk: list[int],
    dtype: np.dtype | None,
    attributes: Json | None = None,
) -> bytes:
    """A Zarr array's metadata; a dtype of None is for text."""
    numbers = {"name": "bytes", "configuration": {"endian": "little"}}
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": "string" if dtype is None else dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": "" if dtype is None else 0,
        "codecs": [{"name": "vlen-utf8", "configuration": {}} if dtype is None else numbers],
    }
    if attributes:
        metadata["attributes"] = attributes
    return json.dumps(metadata).encode()


class Loan(NamedTuple):
    """Where borrowed vectors lie. It is kept in the store's attributes."""

    place: str  # a file's path, or an array's name
    start: int  # the byte at which the first row starts

    def read(self, first: int, size: int, padded: int) -> np.ndarray:
        """`size` bytes from the `first` byte of the vectors on, and then zeros up to `padded`."""
        if self.place in _ARRAYS:
            data = _ARRAYS[self.place][first : first + size]
        else:
            # Not mapped: if the file were cut short meanwhile, that would kill the process.
            with open(self.place, "rb", buffering=0) as file:
                file.seek(self.start + first)
                data = np.empty(size, np.uint8)
                data = data[: file.readinto(data.data)]
        return data if len(data) == padded else np.pad(data, (0, padded - len(data)))


def loan_of(source: Any, in_this_process: bool, owned: ExitStack) -> Loan | None:
    """The source's vectors, if workers on this machine can read them in place.

    An array needs workers that are `in_this_process`. It is lent until `owned` closes.
    """
    if type(source) in (np.ndarray, np.memmap):
        is_plain = source.ndim == 2 and source.dtype == "<f4" and source.flags.c_contiguous
        if not (is_plain and in_this_process and source.size):
            return None
        name = f"array-{uuid.uuid4().hex}"
        _ARRAYS[name] = np.asarray(source).reshape(-1).view(np.uint8)
        owned.callback(_ARRAYS.pop, name)
        return Loan(name, 0)
    if not is_location(source) or models.is_model(source):
        return None
    fs, path = locate(source)
    start = raw_arrays.start_of_plain_rows(path) if is_local(fs) and fs.isfile(path) else None
    return None if start is None else Loan(path, start)


class Contents(Struct, kw_only=True, omit_defaults=True):
    """What is known of a store once its arrays are written (docs/formats.md)."""

    rows: int
    dimensions: int
    packed: bool
    chunk_rows: int
    skipped: int
    checksums: dict[str, int]  # of each of LISTS
    borrowed: Loan | None = None
    read: str | None = None  # how the source was read, in words
    # For each metric, how far the source's rows were moved by making them float32.
    rounding: dict[str, float] = {}
    metric_named: bool = False  # whether the user chose the metric
    mean: list[float] | None = None  # of the unit vectors, if the store is centred

    def fingerprint_with(self, shard_rows: int) -> str:
        """A digest of all that can change a result: vectors, keys and the cuts between shards."""
        names = ("rows", "dimensions", "packed", "chunk_rows", "checksums")
        facts = {name: getattr(self, name) for name in names} | {"shard_rows": shard_rows}
        if self.mean:
            facts["mean"] = self.mean
        return xxhash.xxh3_128_hexdigest(json.dumps(facts, sort_keys=True).encode())


class Description(Contents, kw_only=True):
    """The attribute `lshdask` of a store's group."""

    format: int
    metric: str
    shard_rows: int
    source: str
    created: str
    version: str
    fingerprint: str


def attributes_at(location: Location) -> Json | None:
    """What the store at `location` says about itself, or None if there is no store."""
    fs, path = locate(location)
    metadata = None if has_query(path) else small_file(fs, f"{path}/{METADATA}")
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
    about: Description = field(compare=False, repr=False)

    @classmethod
    def open(cls, location: Location) -> "Store":
        attributes = attributes_at(location)
        if attributes is None:
            fs, path = locate(location)
            if not fs.exists(path):
                raise InputError(f"{location} does not exist")
            raise InputError(f"{location} is not an lshdask store; `lshdask ingest` makes one")
        version = attributes.get("format")
        if isinstance(version, int) and version > FORMAT:
            raise InputError(
                f"{location} has store format {version}, newer than this lshdask reads "
                f"({FORMAT}); upgrade lshdask"
            )
        try:
            about = convert(attributes, Description)
        except ValidationError:
            about = None
        if about is None or about.fingerprint_with(about.shard_rows) != about.fingerprint:
            raise InputError(f"{location} is damaged: {METADATA} fails its checksum")
        shape = about.rows, about.dimensions, about.packed, about.chunk_rows, about.shard_rows
        return cls(absolute(location), about.fingerprint, *shape, about)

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
    def loan(self) -> Loan | None:
        """Where its vectors are, if it is a temporary store that reads them in place."""
        return self.about.borrowed

    @property
    def mean(self) -> list[float] | None:
        return self.about.mean

    def with_mean(self, mean: list[float] | None) -> "Store":
        """The same rows, centred on another mean; or with None, as they were given.

        `about.fingerprint` stays the one that is recorded.
        """
        about = structs.replace(self.about, mean=mean)
        return replace(self, about=about, fingerprint=about.fingerprint_with(about.shard_rows))

    def as_read(self, vectors: np.ndarray) -> np.ndarray:
        """Some vectors as they were given, as this store would return them."""
        return centred(vectors, self.mean) if self.mean else vectors

    @property
    def how_read(self) -> str:
        read = self.about.read or f"a store of {self.rows:,} x {self.dimensions:,}"
        return f"{read}, centred" if self.mean else read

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

    def first_vectors(self) -> np.ndarray:
        """Those by which its values are judged."""
        return self.with_mean(None).take(np.arange(min(self.rows, JUDGED_ROWS)))

    def keys(self) -> np.ndarray:
        """Every row's key, as Python strings."""
        return np.concatenate([keys for _, keys in self.key_chunks()])

    def key_chunks(self, indexes: Sequence[int] | None = None) -> Iterator[tuple[int, np.ndarray]]:
        """Yield (first row, keys) for some chunks, or for all."""
        from numcodecs import VLenUTF8

        sums = _list(self, "key_checksums")
        indexes = range(len(sums)) if indexes is None else indexes
        for index, chunk in zip(indexes, self._chunks("keys", indexes, sums)):
            start = index * KEYS_PER_CHUNK
            yield start, VLenUTF8().decode(chunk)[: self.rows - start]

    def keys_of(self, rows: np.ndarray) -> list[str]:
        found: dict[int, str] = {}
        for start, keys in self.key_chunks(np.unique(rows // KEYS_PER_CHUNK).tolist()):
            found |= {row: keys[row - start] for row in rows if 0 <= row - start < len(keys)}
        return [found[row] for row in rows]

    def _scattered(self, rows: np.ndarray) -> np.ndarray:
        size = self.nbytes // self.rows
        found = self._bytes_of(rows, size) if len(rows) else []
        if all(isinstance(data, bytes) and len(data) == size for data in found):
            vectors = np.frombuffer(b"".join(found), self.dtype).reshape(-1, self.columns)
            if np.isfinite(vectors).all():
                return self.as_read(vectors)
        return np.concatenate([*self.picked(rows)])  # which names the fault

    def _bytes_of(self, rows: np.ndarray, size: int) -> list[Any]:
        """Each row's bytes, or the error that reading it gave."""
        if self.loan:
            return [bytes(self._borrowed(range(row, row + 1), size)) for row in rows.tolist()]
        fs, root = locate(self.url)
        homes, places = np.divmod(rows, self.chunk_rows)
        paths = [f"{root}/{chunk_name('vectors', home)}" for home in homes.tolist()]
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
            yield self.as_read(chunk.view(self.dtype).reshape(-1, self.columns))

    def _borrowed_chunk(self, index: int, expected: int) -> np.ndarray:
        first = index * self.chunk_rows
        rows = range(first, min(first + self.chunk_rows, self.rows))
        chunk = self._borrowed(rows, self.chunk_rows * self.nbytes // self.rows)
        if checksum(chunk) != expected:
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
            f"{printable(self.about.source)} was changed or removed while its vectors were "
            f"read in place; `ingest` it into a store first, which is a copy"
        )

    def _chunks(self, array: str, indexes: Sequence[int], sums: Any) -> Iterator[np.ndarray]:
        fs, root = locate(self.url)
        step = 1 if is_local(fs) else _REQUESTS
        for start in range(0, len(indexes), step):
            batch = indexes[start : start + step]
            names = [chunk_name(array, index) for index in batch]
            for index, name, data in zip(batch, names, _fetch(fs, [f"{root}/{n}" for n in names])):
                if isinstance(data, FileNotFoundError):
                    raise self._fault(name, "is missing")
                if isinstance(data, Exception):
                    raise data
                if checksum(data) != sums[index]:
                    raise self._fault(name, "fails its checksum")
                yield np.frombuffer(data, np.uint8)

    def _fault(self, name: str, fault: str) -> InputError:
        found = attributes_at(self.url)
        if found is None:
            return InputError(
                f"the store {self.url} is gone, or a worker cannot see it; workers that share no "
                f"disk with the client need the store and the output on a URL, such as s3://"
            )
        if found.get("fingerprint") != self.about.fingerprint:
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
    expected = store.about.checksums[name]
    if expected == checksum(b""):
        return np.empty(0, np.uint64)
    return next(store._chunks(name, [0], [expected])).view("<u8")
