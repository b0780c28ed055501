"""Files of bare arrays: NumPy's, SciPy's sparse matrices, and those of neighbour benchmarks.

In .fvecs and its kin each row starts with its length. In .fbin and its kin the file starts with
the numbers of rows and dimensions. Only the suffix says what type the values have.
"""

import io
import math
import posixpath
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from lshdask.errors import InputError
from lshdask.readers.blocks import (
    MOST_DIMENSIONS,
    Block,
    Origin,
    Reading,
    as_text,
    block_rows,
    check_numbers,
    check_shape,
    damage,
    squeezed,
    wanted_table,
)
from lshdask.readers.streams import Stream
from lshdask.readers.tables import arrays
from lshdask.readers.tables.arrays import Container, read_container, with_keys
from lshdask.readers.tables.table import Content

SIGNATURE = b"\x93NUMPY"

_LAST_CHARACTER = 0x10FFFF

_TYPES = {"fvecs": "<f4", "bvecs": "u1", "ivecs": "<i4"}


class _Header(NamedTuple):
    shape: tuple[int, ...]
    by_columns: bool  # Fortran's order
    dtype: np.dtype
    start: int  # of the data


def start_of_plain_rows(path: str) -> int | None:
    """Where the data starts, if a local file is a .npy of float32 rows that lie end to end."""
    try:
        with open(path, "rb") as file:
            shape, by_columns, dtype, start = _parsed(file)
    except (InputError, OSError):
        return None
    is_plain = len(shape) == 2 and not by_columns and dtype == "<f4"
    return start if is_plain else None


def _header(stream: Stream) -> _Header:
    return _parsed(io.BytesIO(stream.head))


def _parsed(head: Any) -> _Header:
    with damage("its .npy header"), warnings.catch_warnings(action="ignore"):
        old = npy_format.read_magic(head) == (1, 0)
        parse = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
        return _Header(*parse(head), head.tell())


def _exactly(file: Any, size: int, shape: tuple[int, ...]) -> bytes:
    data = file.read(size)
    if len(data) < size:
        stated = " x ".join(map(str, shape))
        raise InputError(f"the header says {stated} values, but the file is cut off before that")
    return data


def read_npy(stream: Stream, reading: Reading) -> Content:
    header = _header(stream)
    if arrays.holds_records(header) and not header.dtype.hasobject:
        return arrays.read_records([_whole(stream)], reading, "NumPy")
    check_numbers(header.dtype)
    flat = len(header.shape) == 1
    if flat and reading.one_of_many:
        key = posixpath.basename(stream.name).rsplit(".npy", 1)[0]
        blocks = _rows(stream, header, (1, *header.shape), reading)
        origin = Origin("NumPy", keys="the files' names")
        return (Block(origin, [as_text(key)], block.vectors) for block in blocks)
    shape = (1, *header.shape) if flat and reading.lone else squeezed(header.shape)
    return _rows(stream, header, shape, reading)


def _rows(
    stream: Stream, header: _Header, shape: tuple[int, ...], reading: Reading
) -> Iterator[Block]:
    check_shape(shape)
    rows, dimensions = shape
    _, by_columns, dtype, start = header
    step = block_rows(dimensions) * (8 if by_columns else 1)
    firsts = reading.among(range(0, rows, step))
    file: Any = stream.seekable() if by_columns or firsts.start else stream
    if firsts.start:
        file.seek(start + firsts.start * dimensions * dtype.itemsize)
    else:
        file.read(start)
    for first in firsts:
        count = min(step, rows - first)
        if by_columns:
            vectors = np.empty((dimensions, count), dtype).T
            for k in range(dimensions):
                file.seek(start + (k * rows + first) * dtype.itemsize)
                vectors[:, k] = np.frombuffer(_exactly(file, count * dtype.itemsize, shape), dtype)
        else:
            data = _exactly(file, count * dimensions * dtype.itemsize, shape)
            vectors = np.frombuffer(data, dtype).reshape(count, dimensions)
        yield Block(Origin("NumPy", rows=rows), None, vectors)
    if firsts.stop >= rows and (firsts or not rows) and file.read(1):
        raise InputError(f"the header says {rows} x {dimensions} values, but more data follows")


def _whole(stream: Stream) -> np.ndarray:
    """All of an array that holds no objects, flattened."""
    shape, _, dtype, start = _header(stream)
    if dtype.hasobject:
        check_numbers(dtype)
    data = stream.read()[start:]
    if not dtype.itemsize or len(data) != math.prod(shape) * dtype.itemsize:
        raise InputError("the array is cut off")
    values = np.frombuffer(data, dtype)
    for texts in [values[name] for name in dtype.names or ()] or [values]:
        if texts.dtype.kind == "U":
            codes = np.frombuffer(texts.tobytes(), f"{texts.dtype.str[0]}u4")
            if codes.max(initial=0) > _LAST_CHARACTER:
                raise InputError("the array's text is damaged")
    return values


def read_strings(stream: Stream) -> list[str]:
    header = _header(stream)
    if header.dtype.kind not in "USiu" or len(header.shape) != 1:
        raise InputError(
            "keys in a .npy file must be a flat array of text or integers; an array of objects is "
            "a pickle, which is never loaded, so save it with dtype=str"
        )
    return [as_text(key) for key in _whole(stream).tolist()]


def read_archive(stream: Stream, archive: zipfile.ZipFile, reading: Reading) -> Content:
    """The table in a .npz."""
    reading = replace(reading, tensor=reading.tensor and reading.tensor.removesuffix(".npy"))
    format = "NumPy archive"

    def member(name: str) -> Stream:
        return stream.member(archive, f"{name}.npy")

    def values(name: str) -> np.ndarray:
        return _whole(member(name))

    def rows(name: str) -> Content:
        return read_npy(member(name), replace(reading, one_of_many=False))

    names = [n[:-4] for n in archive.namelist() if n.endswith(".npy") and "__MACOSX" not in n]
    if {"format", "shape", "data"} <= set(names):
        return arrays.read_array(_sparse(stream.seekable()), reading, "sparse matrix")
    headers = {name: _header(member(name)) for name in names}
    pickled = [name for name, h in headers.items() if h.dtype.hasobject and len(h.shape) == 1]
    members = {name: header for name, header in headers.items() if name not in pickled}
    is_alone = len(names) == 1 and not arrays.holds_records(headers[names[0]])
    if is_alone and not reading.keys_only and not wanted_table(names, reading):
        return with_keys(rows(names[0]), format, names[0], {}, reading)
    return read_container(Container(format, members, values, pickled, rows), reading)


def _sparse(file: Any) -> Any:
    """What scipy.sparse.save_npz wrote, by rows. SciPy's reader loads no pickles."""
    from scipy import sparse

    with damage("the sparse matrix"):
        matrix = sparse.load_npz(file)
        check_shape(matrix.shape)
        if hasattr(matrix, "check_format"):  # SciPy trusts the indices, and would crash on bad ones
            matrix.check_format(full_check=True)
        return matrix.tocsr()


_TYPES |= {"fbin": "<f4", "f16bin": "<f2", "u8bin": "u1", "i8bin": "i1", "ibin": "<i4"}


def kind(stream: Stream) -> str | None:
    """The suffix, or else the one whose layout the file has, with values that look like floats."""
    if stream.suffix in _TYPES:
        return stream.suffix
    words = np.frombuffer(stream.head[: len(stream.head) // 4 * 4], "<i4").astype(np.int64)
    if len(words) < 4 or np.abs(words[2:]).max() < 2**24:
        return None
    lengths = words[:: max(words[0], 0) + 1]
    if 0 < words[0] <= MOST_DIMENSIONS and len(lengths) > 1 and (lengths == words[0]).all():
        return "fvecs"
    fits = 0 < words[1] <= MOST_DIMENSIONS and stream.size() == 8 + 4 * words[0] * words[1]
    return "fbin" if fits else None


def read_vecs(stream: Stream, format: str, reading: Reading) -> Iterator[Block]:
    if len(stream.head) < 8:
        raise InputError(
            "the file is cut off within its first row" if stream.head else "the file is empty"
        )
    first, second = np.frombuffer(stream.head[:8], "<u4").tolist()
    rows, dimensions = (None, first) if format.endswith("vecs") else (first, second)
    check_shape((rows or 0, dimensions))
    fields: list[Any] = [("values", _TYPES[format], (dimensions,))]
    if rows is None:
        fields.insert(0, ("length", "<u4"))
    dtype, size, seen = np.dtype(fields), stream.size(), 0
    stream.read(0 if rows is None else 8)
    origin = Origin(format, rows=size // dtype.itemsize if size and rows is None else rows)
    while data := stream.read(block_rows(dimensions) * dtype.itemsize):
        block = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
        if rows is None and len(odd := np.flatnonzero(block["length"] != dimensions)):
            length = block["length"][odd[0]]
            raise InputError(
                f"row {seen + odd[0]} has {length} values where the first has {dimensions}"
            )
        seen += len(block)
        if len(data) % dtype.itemsize:
            raise InputError(f"the file ends within row {seen}; it is cut off, or not {format}")
        yield Block(origin, None, block["values"])
    if rows is not None and seen != rows:
        raise InputError(
            f"the header says {rows} rows, but there are {seen}; it is cut off, or not {format}"
        )
