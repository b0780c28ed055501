"""Arrays that can be cut into rows: NumPy's, Dask's, Zarr's, HDF5's, PyTorch's and SciPy's."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from lshdask.core.errors import InputError
from lshdask.sources.blocks import (
    Block,
    Origin,
    Reading,
    block_rows,
    check_numbers,
    check_shape,
    squeezed,
)
from lshdask.sources.tables import records
from lshdask.sources.tables.nesting import plain
from lshdask.sources.tables.table import Content

_RECORDS_AT_ONCE = 1024

ACCEPT_MISSING = "if it rightly omits chunks that hold only zeros, pass --allow-missing-chunks"


class Chunked:
    """An array of Zarr or HDF5, which would fill a chunk that is missing in silence.

    `missing` takes a selection and its values, and says which of those are not stored.
    """

    def __init__(self, array: Any, missing: Callable[[Any, np.ndarray], np.ndarray]) -> None:
        self._array = array
        self._missing = missing
        self.shape = array.shape
        self.dtype = array.dtype
        self.chunks = getattr(array, "chunks", None)

    def with_gaps(self, selection: Any) -> tuple[np.ndarray, np.ndarray]:
        """Some values, and a mask of those that are missing."""
        values = self._array[selection]
        return values, self._missing(selection, values)

    def __getitem__(self, selection: Any) -> np.ndarray:
        values, gaps = self.with_gaps(selection)
        if gaps.any():
            raise InputError(f"a chunk of one of its arrays is missing; {ACCEPT_MISSING}")
        return values


def read(array: Any, reading: Reading, format: str) -> Content:
    if holds_records(array):
        starts = range(0, array.shape[0], _RECORDS_AT_ONCE)
        pieces = (array[start : start + _RECORDS_AT_ONCE] for start in starts)
        yield from read_records(pieces, reading, format)
        return
    if len(array.shape) == 1 and reading.lone:
        array = array[:][None]
    shape = squeezed(array.shape)
    check_shape((0, *shape[1:]) if len(shape) == 2 else array.shape)
    rows, dimensions = shape
    row_axis = list(array.shape).index(rows) if array.shape[0] == 1 else 0
    origin = Origin(format, rows=None if np.isnan(rows) else rows)  # Dask may not know
    step = block_rows(dimensions)
    first = 0
    for place, piece, gaps in _pieces(array, row_axis, step, reading):
        if place is not None:
            first = place
        values = _as_numpy(piece).reshape(-1, dimensions)
        missing: Any = np.zeros(0, bool) if gaps is None else gaps.reshape(values.shape).any(1)
        for start in range(0, len(values), step):
            these = slice(start, start + step)
            fault = f"lies in a chunk of the array that is missing ({ACCEPT_MISSING})"
            faults = dict.fromkeys(np.flatnonzero(missing[these]).tolist(), fault)
            yield Block(origin, None, values[these], faults=faults, start=first + start)
        first += len(values)


def holds_records(array: Any) -> bool:
    """Whether it is a flat array whose elements have named fields."""
    return len(array.shape) == 1 and bool(getattr(getattr(array, "dtype", None), "names", None))


def read_records(pieces: Iterable[Any], reading: Reading, format: str) -> Content:
    """The pieces of a structured array, whose fields are a table's columns."""
    if reading.share[0]:
        return iter(())  # it is not cut up, so the first share has all of it
    rows = (
        (None, {name: plain(row[name]) for name in piece.dtype.names})
        for piece in pieces
        for row in piece
    )
    return iter([records.read(rows, reading, format)])


def _as_numpy(piece: Any) -> np.ndarray:
    """Some rows as a plain array, in which masked values are NaN."""
    if hasattr(piece, "detach") and piece.is_floating_point() and piece.dtype.itemsize < 8:
        piece = piece.detach().cpu().float()  # from PyTorch
    if hasattr(piece, "toarray"):  # sparse
        piece = piece.toarray()
    values = np.ma.asanyarray(piece)
    if values.dtype.name == "bfloat16":
        values = values.astype(np.float32)
    check_numbers(values.dtype)
    return np.asarray(values.astype(float).filled(np.nan) if values.mask.any() else values.data)


def _pieces(
    array: Any, axis: int, step: int, reading: Reading
) -> Iterator[tuple[int | None, Any, np.ndarray | None]]:
    """Each with its first row if that is known, and a mask of any values that are not stored."""
    before = (slice(None),) * axis
    if hasattr(array, "dask"):  # its chunks' sizes may be unknown until they are computed
        for i in range(array.numblocks[axis]):
            yield None, array.blocks[*before, i].compute(), None
        return
    chunk = (getattr(array, "chunks", None) or [1] * (axis + 1))[axis]
    # Whole chunks are unpacked once each; but a chunk that is a tall column would take them all.
    step = min(-(-step // chunk) * chunk, 64 * step)
    for start in reading.among(range(0, array.shape[axis], step)):
        span = slice(start, start + step)
        selection = (*before, span) if axis else span
        if isinstance(array, Chunked):
            yield start, *array.with_gaps(selection)
        else:
            yield start, array[selection], None
