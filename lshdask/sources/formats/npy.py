"""NumPy's .npy and .npz, and SciPy's sparse matrices in the latter."""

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

from lshdask.core.errors import InputError
from lshdask.sources.blocks import (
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
from lshdask.sources.streams import Stream
from lshdask.sources.tables import arrays, containers
from lshdask.sources.tables.containers import Container
from lshdask.sources.tables.table import Content

SIGNATURE = b"\x93NUMPY"

_LAST_CHARACTER = 0x10FFFF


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


def read(stream: Stream, reading: Reading) -> Content:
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
        return read(member(name), replace(reading, one_of_many=False))

    names = [n[:-4] for n in archive.namelist() if n.endswith(".npy") and "__MACOSX" not in n]
    if {"format", "shape", "data"} <= set(names):
        return arrays.read(_sparse(stream.seekable()), reading, "sparse matrix")
    headers = {name: _header(member(name)) for name in names}
    pickled = [name for name, h in headers.items() if h.dtype.hasobject and len(h.shape) == 1]
    members = {name: header for name, header in headers.items() if name not in pickled}
    is_alone = len(names) == 1 and not arrays.holds_records(headers[names[0]])
    if is_alone and not reading.keys_only and not wanted_table(names, reading):
        return containers.with_keys(rows(names[0]), format, names[0], {}, reading)
    return containers.read(Container(format, members, values, pickled, rows), reading)


def _sparse(file: Any) -> Any:
    """What scipy.sparse.save_npz wrote, by rows. SciPy's reader loads no pickles."""
    from scipy import sparse

    with damage("the sparse matrix"):
        matrix = sparse.load_npz(file)
        check_shape(matrix.shape)
        if hasattr(matrix, "check_format"):  # SciPy trusts the indices, and would crash on bad ones
            matrix.check_format(full_check=True)
        return matrix.tocsr()
