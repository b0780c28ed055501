"""Arrays that can be cut into rows: NumPy, Dask, Zarr and gensim's KeyedVectors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lshdask.errors import InputError, quoted, some
from lshdask.sources.blocks import Block, Reading, block_rows, check_shape
from lshdask.sources.keys import as_text


def check_numbers(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError(
            "it is an array of Python objects, which as a file is a pickle and is never loaded; "
            "make it float32 first"
        )
    if dtype.kind not in "fiub":
        raise InputError(f"vectors must be real numbers, not {dtype}")


def read(array: Any, reading: Reading) -> Iterator[Block]:
    keys = None
    if hasattr(array, "index_to_key"):
        keys = [as_text(key) for key in array.index_to_key]
        array = array.vectors[: len(keys)]
    if not hasattr(array, "shape"):
        try:
            array = np.asarray(array, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"it is not a table of numbers with rows of one length ({error})"
            ) from None
    array = array[None] if len(array.shape) == 1 and reading.lone else array
    check_shape((0, *array.shape[1:]) if len(array.shape) == 2 else array.shape)
    step, first = block_rows(array.shape[1]), 0
    for piece in _pieces(array, step):
        values = np.ma.asanyarray(piece.toarray() if hasattr(piece, "toarray") else piece)
        check_numbers(values.dtype)
        values = np.asarray(
            values.astype(float).filled(np.nan) if values.mask.any() else values.data
        )
        for start in range(0, len(values), step):
            part = values[start : start + step]
            yield Block(keys and keys[first : first + len(part)], part)
            first += len(part)


def _pieces(array: Any, step: int) -> Iterator[Any]:
    if hasattr(array, "dask"):  # its chunks' sizes may be unknown until they are computed
        return (array.blocks[i].compute() for i in range(array.numblocks[0]))
    chunk = (getattr(array, "chunks", None) or [1])[0]
    step = -(-step // chunk) * chunk
    return (array[start : start + step] for start in range(0, array.shape[0], step))


def read_zarr(url: str, reading: Reading) -> Iterator[Block]:
    """A user's own Zarr array, or one of those in a group."""
    import zarr

    try:
        node = zarr.open(url, mode="r")
        if isinstance(node, zarr.Group):
            found = dict(node.members(max_depth=None))
            tables = {n: a for n, a in found.items() if isinstance(a, zarr.Array) and a.ndim == 2}
            chosen = [name for name in tables if reading.tensor in (None, name)]
            if len(chosen) != 1:
                listed = some([quoted(name) for name in tables]) or "none"
                raise InputError(f"name one of the group's tables with --tensor; it has {listed}")
            node = tables[chosen[0]]
        if "pickle" in repr((node.filters, node.compressors, node.serializer)).lower():
            raise InputError("its chunks are pickles, which could run code and are never loaded")
        yield from read(node, reading)
    except InputError:
        raise
    except Exception as error:  # each codec has errors of its own
        raise InputError(f"the Zarr array is damaged or unreadable ({error})") from None
