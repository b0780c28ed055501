"""Write a store, whole or not at all."""

import json
import os
import posixpath
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import UTC, datetime
from typing import Any

import numpy as np

from lshdask.core.errors import InputError, redact
from lshdask.core.files import (
    Location,
    copy_files,
    draft_of,
    files_under,
    is_local,
    locate,
    make_folder,
    remove,
)
from lshdask.core.metrics import pack
from lshdask.core.version import VERSION
from lshdask.sources.checking import Checked
from lshdask.store import layout
from lshdask.store.reader import Store, attributes_at

_CHUNK_BYTES = 2**21
_SHARD_BYTES = 2**29
_SHARD_ROWS = 2**19
_SMALL = 2**15  # rows that are not worth a second shard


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


def default_shard_rows(rows: int, row_bytes: int, memory: float) -> int:
    """Few and equal shards, as every query is hashed once for each; a worker must hold several."""
    # Rounded down to a power of two, so that workers of about the same size get the same store.
    room = min(_SHARD_BYTES, 2 ** int(np.log2(max(memory / 10, 2**20))))
    shards = -(-rows // max(min(room // (row_bytes + 128), _SHARD_ROWS), 1024))
    if rows > _SMALL:
        shards += shards % 2  # so that two threads can build tables side by side
    return min(-(-rows // (shards * 1024)) * 1024, rows)


def write_store(
    location: Location,
    blocks: Iterable[Checked],
    *,
    source: str,
    metric: str,
    shard_rows: int | None,
    memory: float,
    overwrite: bool,
) -> Store:
    """Write `blocks` beside `location`, then move the finished store into place."""
    check_target(location, overwrite)
    fs, path = locate(location)
    draft = draft_of(path)
    try:
        with ThreadPoolExecutor(2 if is_local(fs) else 8) as pool:
            writer = _Writer(fs, draft, pool, packed=metric == "hamming")
            for block in blocks:
                writer.add(block)
            attributes = writer.finish()
        rows = attributes["rows"]
        attributes |= {
            "read": block.origin.in_words(rows, attributes["dimensions"]),
            "rounding": block.rounding,
            "format": layout.FORMAT,
            "metric": metric,
            "shard_rows": min(
                shard_rows or default_shard_rows(rows, writer.row_bytes, memory), rows
            ),
            "source": redact(source),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "version": VERSION,
        }
        attributes["fingerprint"] = layout.fingerprint(attributes)
        group = {"zarr_format": 3, "node_type": "group", "attributes": {"lshdask": attributes}}
        writer.put(layout.METADATA, json.dumps(group, indent=1).encode())
        check_target(location, overwrite)
        _move(fs, draft, path)
    finally:
        remove(fs, draft)
    return Store.open(location)


def _move(fs: Any, draft: str, path: str) -> None:
    if is_local(fs):
        path, old = os.path.realpath(path), draft_of(path)
        if attributes_at(path) is not None:
            os.rename(path, old)
        try:
            os.rename(draft, path)
        except BaseException:
            if os.path.exists(old):
                os.rename(old, path)
            raise
        remove(fs, old)
        return
    # Object stores cannot rename a folder. Without its metadata it is no store, so that goes last.
    names = files_under(fs, draft).keys() - {layout.METADATA}
    remove(fs, f"{path}/{layout.METADATA}")
    try:
        remove(fs, path)
        copy_files(fs, draft, path, names)
        copy_files(fs, draft, path, [layout.METADATA])
    except BaseException:
        remove(fs, path)
        raise


class _Writer:
    """Cuts blocks of any size into chunks, and writes those on other threads."""

    def __init__(self, fs: Any, root: str, pool: ThreadPoolExecutor, packed: bool) -> None:
        self.fs, self.root, self.pool, self.packed = fs, root, pool, packed
        self.rows = self.dimensions = self.row_bytes = self.chunk_rows = 0
        self.vectors = np.empty((0, 0))
        self.keys: list[str] = []
        self.lists: dict[str, list[int]] = {name: [] for name in layout.LISTS}
        self.writing: deque[Future[int]] = deque()

    def put(self, name: str, data: Any) -> int:
        path = f"{self.root}/{name}"
        make_folder(self.fs, posixpath.dirname(path))
        self.fs.pipe_file(path, data if is_local(self.fs) else bytes(data))
        return layout.checksum(data)

    def add(self, block: Checked) -> None:
        self.lists["skipped_rows"] += block.skipped
        self.lists["zero_rows"] += (self.rows + block.zeros).tolist()
        vectors = pack(block.vectors) if self.packed else block.vectors.astype("<f4", copy=False)
        if not self.chunk_rows:
            self.dimensions, self.row_bytes = block.vectors.shape[1], vectors[0].nbytes
            self.chunk_rows = 2 ** int(np.log2(max(_CHUNK_BYTES // self.row_bytes, 1)))
            self.vectors = vectors[:0]
        self.rows += len(vectors)
        self.keys += block.keys
        while len(self.keys) >= layout.KEYS_PER_CHUNK:
            self._write_keys(layout.KEYS_PER_CHUNK)
        while len(self.vectors) + len(vectors) >= self.chunk_rows:
            head, vectors = np.split(vectors, [self.chunk_rows - len(self.vectors)])
            self._write_vectors(np.concatenate([self.vectors, head]) if len(self.vectors) else head)
            self.vectors = vectors[:0]
        self.vectors = np.concatenate([self.vectors, vectors])

    def _write_vectors(self, chunk: np.ndarray) -> None:
        sums = self.lists["vector_checksums"]
        name = layout.chunk_name("vectors", len(sums) + len(self.writing))
        self.writing.append(self.pool.submit(self.put, name, chunk.ravel().view(np.uint8).data))
        if len(self.writing) > 16:
            sums.append(self.writing.popleft().result())

    def _write_keys(self, size: int) -> None:
        from numcodecs import VLenUTF8

        chunk, self.keys = self.keys[:size], self.keys[size:]
        data = VLenUTF8().encode(np.array(chunk + [""] * (size - len(chunk)), object))
        sums = self.lists["key_checksums"]
        sums.append(self.put(layout.chunk_name("keys", len(sums)), data))

    def finish(self) -> dict[str, Any]:
        """Write the last chunks and every array's metadata; return the store's attributes."""
        chunk_rows, key_rows = (min(n, self.rows) for n in (self.chunk_rows, layout.KEYS_PER_CHUNK))
        if len(self.vectors):
            self._write_vectors(np.pad(self.vectors, [(0, chunk_rows - len(self.vectors)), (0, 0)]))
        if self.keys:
            self._write_keys(key_rows)
        self.lists["vector_checksums"] += [future.result() for future in self.writing]

        columns = self.vectors.shape[1]
        arrays: dict[str, Any] = {
            "vectors": ([self.rows, columns], [chunk_rows, columns], self.vectors.dtype),
            "keys": ([self.rows], [key_rows], None),
        }
        checksums = {}
        for name, values in self.lists.items():
            data = np.array(values, "<u8").tobytes()
            arrays[name] = [len(values)], [max(len(values), 1)], np.dtype("u8")
            checksums[name] = layout.checksum(data)
            if values:
                self.put(layout.chunk_name(name, 0), data)
        for name, description in arrays.items():
            self.put(f"{name}/{layout.METADATA}", layout.array_metadata(*description))
        return {
            "rows": self.rows,
            "dimensions": self.dimensions,
            "packed": self.packed,
            "chunk_rows": chunk_rows,
            "skipped": len(self.lists["skipped_rows"]),
            "checksums": checksums,
        }
