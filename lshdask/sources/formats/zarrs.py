"""A user's own Zarr array, or one of those in a group."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lshdask.core.errors import InputError
from lshdask.sources.blocks import Reading, check_no_tensor, damage
from lshdask.sources.tables import arrays, containers
from lshdask.sources.tables.containers import Container
from lshdask.sources.tables.table import Content


def read(source: Any, reading: Reading) -> Content:
    """`source` is a location, or an open array or group."""

    def values(name: str) -> Any:
        return _values(found[name], reading)

    with damage("the Zarr array"):
        found = _arrays(source)
        if "" in found:
            check_no_tensor(reading, "this Zarr array")
            yield from arrays.read(values(""), reading, "Zarr")
            return
        pickled = [name for name, array in found.items() if array.ndim == 1 and _pickled(array)]
        members = {name: array for name, array in found.items() if name not in pickled}
        yield from containers.read(Container("Zarr", members, values, pickled), reading)


def _arrays(source: Any) -> dict[str, Any]:
    """A group's arrays by their paths. An array by itself has an empty one."""
    import zarr

    if isinstance(source, str):
        source = zarr.open(source if "://" in source else Path(source), mode="r")
    found = [("", source)] if isinstance(source, zarr.Array) else source.members(max_depth=None)
    return {name: node for name, node in found if isinstance(node, zarr.Array)}


def size(url: str) -> int:
    """The bytes of its largest table."""
    with damage("the Zarr array"):
        return max((array.nbytes for array in _arrays(url).values() if array.ndim > 1), default=0)


def _pickled(array: Any) -> bool:
    return "pickle" in repr((array.filters, array.compressors, array.serializer)).lower()


def _values(array: Any, reading: Reading) -> Any:
    """The array, such that a missing chunk is noticed, whether it is a file or lies in a shard."""
    import zarr

    if _pickled(array):
        raise InputError("its chunks are pickles, which could run code and are never loaded")
    if reading.allow_missing_chunks:
        return array
    fill = np.zeros((), array.dtype)
    if array.fill_value is not None:
        fill[()] = array.fill_value
    other_fill = np.zeros((), array.dtype)
    if other_fill == fill:
        other_fill = np.ones((), array.dtype)

    def missing(selection: Any, values: np.ndarray) -> np.ndarray:
        """A value that is not stored is one that changes with the array's fill value."""
        suspects = (values == fill) | (values != values)
        if not suspects.any():
            return suspects
        metadata = replace(array.metadata, fill_value=other_fill[()])
        twin = zarr.Array(zarr.AsyncArray(metadata, array.store_path))
        return suspects & (twin[selection] == other_fill)

    return arrays.Chunked(array, missing)
