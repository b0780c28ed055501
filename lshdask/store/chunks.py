"""Cut rows into a store's chunks. Several writers may share a draft, each with its own rows."""

import posixpath
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from lshdask.core.files import is_local, locate, make_folder
from lshdask.core.metrics import pack
from lshdask.sources.checking import Checked
from lshdask.store import layout
from lshdask.store.borrowing import Loan

ARRAYS = "vectors", "keys"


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
        self._sizes = {"keys": layout.KEYS_PER_CHUNK}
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
        return layout.checksum(data)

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

    def finish(self, dimensions: int, about: dict[str, Any]) -> dict[str, Any]:
        """Write the last chunks and every array's metadata; return the store's attributes.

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
        arrays: dict[str, Any] = {
            "vectors": ([self.rows, columns], [sizes["vectors"], columns], dtype, about),
            "keys": ([self.rows], [sizes["keys"]], None),
        }
        checksums = {}
        for name, values in zip(layout.LISTS, (*sums, sorted(zeros), self._skipped)):
            data = np.array(values, "<u8").tobytes()
            arrays[name] = [len(values)], [max(len(values), 1)], np.dtype("u8")
            checksums[name] = layout.checksum(data)
            if values:
                self.put(layout.chunk_name(name, 0), data)
        for name, description in arrays.items():
            self.put(f"{name}/{layout.METADATA}", layout.array_metadata(*description))
        borrowed = {"borrowed": list(self.draft.loan)} if self.draft.loan else {}
        return borrowed | {
            "rows": self.rows,
            "dimensions": dimensions,
            "packed": self.draft.packed,
            "chunk_rows": sizes["vectors"],
            "skipped": len(self._skipped),
            "checksums": checksums,
        }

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
            self._written.checksums[array, index] = layout.checksum(data)
            return
        writing = self._pool.submit(self.put, layout.chunk_name(array, index), data)
        self._writing.append(((array, index), writing))
        self._wait(16)

    def _wait(self, left: int) -> None:
        while len(self._writing) > left:
            name, writing = self._writing.popleft()
            self._written.checksums[name] = writing.result()
