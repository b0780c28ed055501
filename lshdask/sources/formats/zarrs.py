"""A user's own Zarr array, or one of those in a group."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lshdask.core.errors import InputError
from lshdask.sources.blocks import Reading, check_no_tensor
from lshdask.sources.tables import arrays, containers
from lshdask.sources.tables.containers import Container
from lshdask.sources.tables.table import Content


def read(source: Any, reading: Reading) -> Content:
    """`source` is a location, or an open array or group."""
    import zarr

    def rows(array: Any) -> Content:
        return arrays.read(_values(array, reading), reading, "Zarr")

    try:
        if isinstance(source, str):
            source = zarr.open(source if "://" in source else Path(source), mode="r")
        if isinstance(source, zarr.Array):
            check_no_tensor(reading, "this Zarr array")
            yield from rows(source)
        else:
            found = source.members(max_depth=None)
            members = {
                n: a
                for n, a in found
                if isinstance(a, zarr.Array) and (a.ndim > 1 or not _pickled(a))
            }
            group = Container(
                "Zarr", members, lambda n: _values(members[n], reading), lambda n: rows(members[n])
            )
            yield from containers.read(group, reading)
    except (InputError, Warning):
        raise
    except Exception as error:  # each codec has errors of its own
        raise InputError(f"the Zarr array is damaged or unreadable ({error})") from None


def size(url: str) -> int:
    """The bytes of its largest array, or 0 if it cannot be opened."""
    import zarr

    with suppress(Exception):
        found = zarr.open(url if "://" in url else Path(url), mode="r")
        members = [("", found)] if isinstance(found, zarr.Array) else found.members(max_depth=None)
        return max(a.nbytes for _, a in members if isinstance(a, zarr.Array) and a.ndim > 1)
    return 0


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
