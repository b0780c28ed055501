"""The plain binary files of nearest-neighbour benchmarks.

In .fvecs and its kin each row starts with its length. In .fbin and its kin the file starts with
the numbers of rows and dimensions. Only the suffix says what type the values have.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lshdask.core.errors import InputError
from lshdask.sources.blocks import MOST_DIMENSIONS, Block, Origin, Reading, block_rows, check_shape
from lshdask.sources.streams import Stream

_TYPES = {"fvecs": "<f4", "bvecs": "u1", "ivecs": "<i4"}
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


def read(stream: Stream, format: str, reading: Reading) -> Iterator[Block]:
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
