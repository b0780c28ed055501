"""Write a store, whole or not at all. Several writers may share a draft, each with its own rows."""

import json
import os
import posixpath
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple, Self

import numpy as np
from msgspec import structs, to_builtins

from lshdask.errors import InputError, LshdaskError, redact, warn
from lshdask.files import (
    Json,
    absolute,
    copy_files,
    copy_permissions,
    draft_of,
    files_under,
    is_local,
    locate,
    make_folder,
    make_private_folder,
    naming,
    remove,
)
from lshdask.metrics import pack, unit_vectors
from lshdask.options import Location
from lshdask.readers.checking import Checked
from lshdask.store import reader
from lshdask.store.reader import Contents, Description, Loan, Store, attributes_at
from lshdask.version import VERSION

ARRAYS = "vectors", "keys"

_CHUNK_BYTES = 2**21
_SHARD_BYTES = 2**29
_SHARD_ROWS = 2**19
_SMALL = 2**15  # rows that are not worth a second shard
_LONGEST_MEAN = 1 - 1e-6  # of unit vectors; beyond it, what they differ by is mostly rounding

AT_ONCE = 32  # stores that one pass over the rows writes; each has a few chunks in memory
_REORDERED_BYTES = 2**28  # of vectors at a time; each such piece may read the whole store


@dataclass(frozen=True)
class Draft:
    url: str = field(repr=False)
    packed: bool
    chunk_bytes: int
    loan: Loan | None = None  # with one, the chunks of vectors get checksums but are not written


class Written(NamedTuple):
    """What one writer hands to the one that finishes the store."""

    checksums: dict[tuple[str, int], int]  # by array and chunk
    pieces: list[tuple[str, int, np.ndarray]]  # array, first row and values, of unfinished chunks
    zero_rows: list[int]


class Writer:
    """Writes each chunk on another thread, as soon as it has all of its rows."""

    def __init__(self, draft: Draft, first: int = 0) -> None:
        (self.fs, self.root), self.draft = locate(draft.url), draft
        self.rows = first  # the next one
        self._sizes = {"keys": reader.KEYS_PER_CHUNK}
        self._open: dict[tuple[str, int], dict[int, np.ndarray]] = {}
        self._written, self._skipped = Written({}, [], []), list[int]()
        self._pool = ThreadPoolExecutor(2 if is_local(self.fs) else 8)
        self._writing: deque[tuple[tuple[str, int], Future[int]]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def put(self, name: str, data: Any) -> int:
        path = f"{self.root}/{name}"
        make_folder(self.fs, posixpath.dirname(path))
        # Not by keyword: s3fs calls this argument `data`, and the other file systems `value`.
        self.fs.pipe_file(path, data if is_local(self.fs) else bytes(data))
        return reader.checksum(data)

    def add(self, block: Checked) -> None:
        self._skipped += block.skipped
        self._written.zero_rows.extend((self.rows + block.zeros).tolist())
        packed = self.draft.packed
        vectors = pack(block.vectors) if packed else block.vectors.astype("<f4", copy=False)
        self.place("vectors", self.rows, vectors)
        self.place("keys", self.rows, np.array(block.keys, object))
        self.rows += len(vectors)

    def add_without_keys(self, stored: np.ndarray) -> None:
        """Add some vectors of another store, as that holds them. Their keys are empty."""
        self.place("vectors", self.rows, stored)
        self.place("keys", self.rows, np.full(len(stored), "", object))
        self.rows += len(stored)

    def note_zero_rows(self, rows: np.ndarray) -> None:
        self._written.zero_rows.extend(rows.tolist())

    def place(self, array: str, first: int, values: np.ndarray) -> None:
        while len(values):
            size = self._sizes.setdefault(array, self._chunk_rows(values[:1].nbytes))
            head, values = np.split(values, [size - first % size])
            pieces = self._open.setdefault((array, first // size), {})
            pieces[first] = head
            if sum(map(len, pieces.values())) == size:
                self._write(array, first // size, size)
            first += len(head)

    def hand_over(self) -> Written:
        self._wait(0)
        pieces = [(name[0], *item) for name, held in self._open.items() for item in held.items()]
        return self._written._replace(pieces=pieces)

    def take_over(self, written: Written) -> None:
        self._written.checksums.update(written.checksums)
        self._written.zero_rows.extend(written.zero_rows)
        for piece in written.pieces:
            self.place(*piece)

    def finish(self, dimensions: int, about: Json) -> Contents:
        """Write the last chunks and every array's metadata.

        `about` are the attributes of the array of vectors.
        """
        dtype = np.dtype("u1" if self.draft.packed else "<f4")
        columns = -(-dimensions // 8) if self.draft.packed else dimensions
        sizes = self._sizes | {"vectors": self._chunk_rows(columns * dtype.itemsize)}
        sizes = {array: min(size, self.rows) for array, size in sizes.items()}
        for array, index in list(self._open):
            self._write(array, index, sizes[array])
        found, _, zeros = self.hand_over()
        sums = [[found[a, i] for i in range(-(-self.rows // sizes[a]))] for a in ARRAYS]
        arrays: dict[str, tuple[Any, ...]] = {
            "vectors": ([self.rows, columns], [sizes["vectors"], columns], dtype, about),
            "keys": ([self.rows], [sizes["keys"]], None),
        }
        checksums = {}
        for name, values in zip(reader.LISTS, (*sums, sorted(zeros), self._skipped)):
            data = np.array(values, "<u8").tobytes()
            arrays[name] = [len(values)], [max(len(values), 1)], np.dtype("u8")
            checksums[name] = reader.checksum(data)
            if values:
                self.put(reader.chunk_name(name, 0), data)
        for name, description in arrays.items():
            self.put(f"{name}/{reader.METADATA}", reader.array_metadata(*description))
        return Contents(
            rows=self.rows,
            dimensions=dimensions,
            packed=self.draft.packed,
            chunk_rows=sizes["vectors"],
            skipped=len(self._skipped),
            checksums=checksums,
            borrowed=self.draft.loan,
        )

    def _chunk_rows(self, row_bytes: int) -> int:
        return 2 ** int(np.log2(max(self.draft.chunk_bytes // row_bytes, 1)))

    def _write(self, array: str, index: int, size: int) -> None:
        from numcodecs import VLenUTF8

        pieces = [values for _, values in sorted(self._open.pop((array, index)).items())]
        if missing := size - sum(map(len, pieces)):
            shape, fill = (missing, *pieces[0].shape[1:]), "" if array == "keys" else 0
            pieces.append(np.full(shape, fill, pieces[0].dtype))
        chunk = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        data = VLenUTF8().encode(chunk) if array == "keys" else chunk.ravel().view(np.uint8).data
        if array == "vectors" and self.draft.loan:
            self._written.checksums[array, index] = reader.checksum(data)
            return
        writing = self._pool.submit(self.put, reader.chunk_name(array, index), data)
        self._writing.append(((array, index), writing))
        self._wait(16)

    def _wait(self, left: int) -> None:
        while len(self._writing) > left:
            name, writing = self._writing.popleft()
            self._written.checksums[name] = writing.result()


def check_target(location: Location, overwrite: bool) -> None:
    """Only a store is ever replaced, and only when asked."""
    fs, path = locate(location)
    if attributes_at(location) is not None:
        if not overwrite:
            raise InputError(f"the store {location} exists; pass --overwrite to replace it")
    elif fs.isfile(path) or (
        fs.isdir(path) and (fs.ls(path) if is_local(fs) else files_under(fs, path))
    ):
        raise InputError(f"{location} exists and is not an lshdask store; choose another name")


def default_shard_rows(rows: int, row_bytes: int, most_rows: int) -> int:
    """Few and equal shards, as every query is hashed once for each."""
    most_rows = min(most_rows, _SHARD_BYTES // (row_bytes + 128), _SHARD_ROWS)
    shards = -(-rows // max(most_rows // 1024 * 1024, 1024))
    if rows > _SMALL:
        shards += shards % 2  # so that two threads can build tables side by side
    return min(-(-rows // (shards * 1024)) * 1024, rows)


def write_store(
    location: Location,
    fill: Callable[[Draft], Contents],
    *,
    source: str,
    metric: str,
    shard_rows: int | None,
    most_shard_rows: Callable[[int], int],
    overwrite: bool,
    loan: Loan | None,
    center: bool,
) -> Store:
    """Have a draft beside `location` filled, then move the finished store into place.

    Unless `shard_rows` is given, `most_shard_rows` limits it, from the bytes of a row.
    """
    check_target(location, overwrite)
    fs, path = locate(location)
    draft = draft_at(draft_of(absolute(location)), packed=metric == "hamming", loan=loan)
    draft_path = locate(draft.url)[1]
    try:
        with naming(location):
            if is_local(fs) and os.path.exists(path):  # until it gets the target's permissions
                make_private_folder(fs, draft_path)
            contents = fill(draft)
            rows, dimensions = contents.rows, contents.dimensions
            row_bytes = -(-dimensions // 8) if draft.packed else 4 * dimensions
            if not shard_rows:
                shard_rows = default_shard_rows(rows, row_bytes, most_shard_rows(row_bytes))
            seal(draft, contents, source, metric, shard_rows)
            if center:
                contents.mean = _mean_of(Store.open(draft.url))
                seal(draft, contents, source, metric, shard_rows)
            check_target(location, overwrite)
            is_replacing = attributes_at(location) is not None
    except BaseException:
        remove(fs, draft_path)
        raise

    if is_local(fs):
        with naming(location), _removing(fs, draft_path):
            _rename(fs, draft_path, path)
    elif not is_replacing:
        with naming(location), _removing(fs, draft_path):
            _copy(fs, draft_path, path)
    else:
        _replace_by_copy(draft.url, absolute(location))  # whose failure must leave the draft
        remove(fs, draft_path)
    return Store.open(location)


def _mean_of(store: Store) -> list[float]:
    """Of the rows that are not zero, each scaled to length 1."""
    sums = (unit_vectors(piece).sum(0, np.float64) for _, piece in store.pieces(range(store.rows)))
    mean = sum(sums, np.zeros(store.dimensions)) / max(store.rows - len(store.zero_rows), 1)
    if np.linalg.norm(mean) > _LONGEST_MEAN:
        raise InputError("all rows point the same way, so --center would leave nothing of them")
    return mean.astype(np.float32).tolist()


def draft_at(url: str, packed: bool, loan: Loan | None = None) -> Draft:
    return Draft(url, packed, _CHUNK_BYTES, loan)


def seal(draft: Draft, contents: Contents, source: str, metric: str, shard_rows: int) -> None:
    """Write the metadata that makes a filled draft a store."""
    shard_rows = min(shard_rows, contents.rows)
    description = Description(
        **structs.asdict(contents),
        format=reader.FORMAT if contents.mean else reader.UNCENTRED_FORMAT,
        metric=metric,
        shard_rows=shard_rows,
        source=redact(source),
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        version=VERSION,
        fingerprint=contents.fingerprint_with(shard_rows),
    )
    attributes = to_builtins(description)
    group = {"zarr_format": 3, "node_type": "group", "attributes": {"lshdask": attributes}}
    fs, path = locate(draft.url)
    fs.pipe_file(f"{path}/{reader.METADATA}", json.dumps(group, indent=1).encode())


@contextmanager
def _removing(fs: Any, path: str) -> Iterator[None]:
    """Remove whatever is left at `path` afterwards, even after a failure."""
    try:
        yield
    finally:
        remove(fs, path)


def _rename(fs: Any, draft: str, path: str) -> None:
    path, old = os.path.realpath(path), draft_of(path)
    copy_permissions(path, draft)
    if attributes_at(path) is not None:
        os.rename(path, old)
    try:
        os.rename(draft, path)
    except BaseException:
        if os.path.exists(old):
            os.rename(old, path)
        raise
    remove(fs, old)


def _copy(fs: Any, draft: str, path: str) -> None:
    """Object stores cannot rename a folder. The metadata, which makes it a store, goes last."""
    try:
        remove(fs, path)
        copy_files(fs, draft, path, files_under(fs, draft).keys() - {reader.METADATA})
        copy_files(fs, draft, path, [reader.METADATA])
    except BaseException:
        with suppress(OSError):  # the first failure is the one to report
            remove(fs, f"{path}/{reader.METADATA}")
            remove(fs, path)
        raise


def _replace_by_copy(draft: str, target: str) -> None:
    """The old store goes before the copy is whole, so a failure leaves the draft, and says so."""
    fs, path = locate(target)
    way_out = (
        f"the new store is whole at {draft}. Use it there, or remove what is left of {target} and "
        f"ingest it to that place"
    )
    try:
        remove(fs, f"{path}/{reader.METADATA}")
        _copy(fs, locate(draft)[1], path)
    except Exception as error:
        raise LshdaskError(f"{target} could not be replaced ({error}); {way_out}") from error
    except KeyboardInterrupt:
        warn(f"{target} was being replaced; {way_out}")
        raise


def write_subsets(store: Store, groups: Sequence[np.ndarray], urls: Sequence[str]) -> list[Store]:
    """Each group has ascending ids, and at least one."""
    drafts = [draft_at(url, store.packed) for url in urls]
    with ExitStack() as owned:
        writers = [owned.enter_context(Writer(draft)) for draft in drafts]
        for number, vectors in _dealt(store, groups):
            writers[number].add_without_keys(vectors)
        for writer, ids in zip(writers, groups):
            writer.note_zero_rows(np.flatnonzero(np.isin(ids, store.zero_rows)))
            _finish_copy(writer, store, store.shard_rows)
    return [Store.open(url) for url in urls]


def write_rows(store: Store, ids: np.ndarray, url: str) -> Store:
    """Some rows in any order, none of which is a zero vector."""
    at_once = max(_REORDERED_BYTES * store.rows // store.nbytes, 1)
    with Writer(draft_at(url, store.packed)) as writer:
        for start in range(0, len(ids), at_once):
            writer.add_without_keys(store.take(ids[start : start + at_once]))
        _finish_copy(writer, store, store.shard_rows)
    return Store.open(url)


def write_joined(first: Store, second: Store, url: str) -> Store:
    """The rows of one store, and then those of another that is alike."""
    with Writer(draft_at(url, first.packed)) as writer:
        for store in (first, second):
            writer.note_zero_rows(writer.rows + store.zero_rows)
            for _, piece in store.pieces(range(store.rows)):
                writer.add_without_keys(piece)
        _finish_copy(writer, first, max(first.shard_rows, second.shard_rows))
    return Store.open(url)


def _finish_copy(writer: Writer, store: Store, most_shard_rows: int) -> None:
    """Make a store of a writer's draft, which has been given rows like those of `store`.

    The shards that they came in are the limit, so that the numbers do not depend on the workers.
    """
    shard_rows = default_shard_rows(writer.rows, store.nbytes // store.rows, most_shard_rows)
    shard_rows = min(shard_rows, most_shard_rows)
    contents = writer.finish(store.dimensions, about={})
    seal(writer.draft, contents, store.about.source, store.about.metric, shard_rows)


def _dealt(store: Store, groups: Sequence[np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
    """Yield (a group's number, its next vectors), reading each chunk once."""
    numbers = np.full(store.rows, -1, np.int8)
    for number, ids in enumerate(groups):
        numbers[ids] = number
    wanted = np.flatnonzero(numbers >= 0)
    seen = 0
    for piece in store.picked(wanted):
        homes = numbers[wanted[seen : seen + len(piece)]]
        seen += len(piece)
        for number in np.unique(homes).tolist():
            yield number, piece[homes == number]
