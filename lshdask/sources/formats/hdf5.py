"""HDF5, of which MATLAB's files of version 7.3 are a kind."""

import math
from typing import Any

import numpy as np

from lshdask.core.errors import InputError, extra, quoted
from lshdask.sources.blocks import Reading, damage
from lshdask.sources.tables import arrays, containers
from lshdask.sources.tables.containers import Container
from lshdask.sources.tables.table import Content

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


def read(file: Any, reading: Reading) -> Content:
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
        yield from containers.read(Container("HDF5", members, values), reading)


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
