"""Arrays in chunks: Zarr, and HDF5, of which MATLAB's files of version 7.3 are a kind."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lshdask.errors import InputError, extra, quoted
from lshdask.readers.blocks import Reading, check_no_tensor, damage
from lshdask.readers.tables import arrays
from lshdask.readers.tables.arrays import Container, read_container
from lshdask.readers.tables.table import Content

_SIGNATURE = b"\x89HDF\r\n"
_MATLAB_HEADER = 512  # bytes of its own that MATLAB puts first


def recognises(head: bytes) -> bool:
    return head.startswith(_SIGNATURE) or head.startswith(_SIGNATURE, _MATLAB_HEADER)


class _Transposed:
    """A matrix as MATLAB shows it. It stores one by columns, so HDF5 sees the transpose."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        self.shape = dataset.shape[::-1]
        self.dtype = dataset.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._dataset[:, rows].T


def read_hdf5(file: Any, reading: Reading) -> Content:
    h5py = extra("h5py", "hdf5")
    datasets, members = {}, {}

    def visit(name: str, node: Any) -> None:
        if "pandas_type" in node.attrs:
            raise InputError("it is a pandas store, whose text is pickled; save it as Parquet")
        if not isinstance(node, h5py.Dataset) or not node.shape or name.startswith("#refs#"):
            return
        datasets[name] = node
        if "MATLAB_class" not in node.attrs:
            members[name] = node
        elif node.ndim == 2 and node.attrs["MATLAB_class"] not in (b"char", b"cell", b"string"):
            members[name] = _Transposed(node)

    def values(name: str) -> Any:
        if datasets[name].is_virtual or datasets[name].external:
            raise InputError(f"{quoted(name)} only points to other files; name those instead")
        if reading.allow_missing_chunks:
            return members[name]
        return _with_gaps_noticed(name, datasets[name], members[name])

    with damage("the HDF5 file"), h5py.File(file, "r") as root:
        root.visititems(visit)
        yield from read_container(Container("HDF5", members, values), reading)


def _with_gaps_noticed(name: str, dataset: Any, member: Any) -> Any:
    """The member, such that a chunk of its data set that was never written is noticed."""
    if dataset.size and not dataset.id.get_storage_size():
        raise InputError(f"{quoted(name)} was never written")
    if not dataset.chunks:
        return member
    grid = [-(-length // size) for length, size in zip(dataset.shape, dataset.chunks)]
    written = dataset.id.get_num_chunks()
    if written == math.prod(grid):
        return member
    if 2 * written < math.prod(grid):
        raise InputError(f"most of {quoted(name)} was never written; {arrays.ACCEPT_MISSING}")
    corners: list[tuple[int, ...]] = []
    dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    absent = np.ones(grid, bool)
    absent[*(np.array(corners) // dataset.chunks).T] = False
    sizes = dataset.chunks
    if isinstance(member, _Transposed):
        absent, sizes = absent.T, sizes[::-1]

    def missing(selection: Any, values: np.ndarray) -> np.ndarray:
        spans = [*np.index_exp[selection], *[slice(None)] * absent.ndim]
        places = [np.arange(*span.indices(length)) for span, length in zip(spans, member.shape)]
        return absent[np.ix_(*(place // size for place, size in zip(places, sizes)))]

    return arrays.Chunked(member, missing)


def read_zarr(source: Any, reading: Reading) -> Content:
    """`source` is a location, or an open array or group."""

    def values(name: str) -> Any:
        return _values(found[name], reading)

    with damage("the Zarr array"):
        found = _arrays(source)
        if "" in found:
            check_no_tensor(reading, "this Zarr array")
            yield from arrays.read_array(values(""), reading, "Zarr")
            return
        pickled = [name for name, array in found.items() if array.ndim == 1 and _pickled(array)]
        members = {name: array for name, array in found.items() if name not in pickled}
        yield from read_container(Container("Zarr", members, values, pickled), reading)


def _arrays(source: Any) -> Mapping[str, Any]:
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
