"""Arrays that can be cut into rows: NumPy's, Dask's, Zarr's, HDF5's, PyTorch's and SciPy's.

In a container of named arrays, such as .npz, HDF5 or Zarr, the table is one array with a row for
each vector; or an array for each key; or an array for each column.
"""

import posixpath
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from lshdask.errors import InputError, listing, quoted
from lshdask.readers.blocks import (
    Block,
    Origin,
    Reading,
    as_text,
    block_rows,
    check_numbers,
    check_shape,
    choose_table,
    squeezed,
)
from lshdask.readers.tables import choosing, records
from lshdask.readers.tables.columns import Column
from lshdask.readers.tables.names import ID, KEY, VECTOR, are_dimensions
from lshdask.readers.tables.nesting import plain
from lshdask.readers.tables.records import MOST_FIELDS
from lshdask.readers.tables.table import Content, Table, array_of, in_batches

_RECORDS_AT_ONCE = 1024

ACCEPT_MISSING = "if it rightly omits chunks that hold only zeros, pass --allow-missing-chunks"

_SAMPLE = 100
_SPARSE_PARTS = ({"indptr", "indices", "data"}, {"row", "col", "data"}, {"ir", "jc", "data"})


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


def read_array(array: Any, reading: Reading, format: str) -> Content:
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


class Container(NamedTuple):
    format: str
    members: Mapping[str, Any]  # by their paths; each has a `shape` and a `dtype`
    values: Callable[[str], Any]  # a member as an array that can be sliced
    pickled: Sequence[str] = ()  # flat arrays that are never loaded, and so are no members
    rows: Callable[[str], Content] | None = None  # a table's rows, if it cannot be sliced


def read_container(container: Container, reading: Reading) -> Content:
    members = container.members
    if reading.keys_only:
        return _as_table(container, [n for n in members if _may_hold_keys(n, members[n])])
    tables = [name for name, member in members.items() if _is_table(member)]
    if not tables and reading.tensor not in members:
        _check_not_sparse(list(members))
        if reading.share[0]:
            return iter(())  # the layouts below are not cut up, so the first share has all rows
        if _are_columns(members):
            return _as_table(container, list(members))
        if groups := _vector_groups(members):
            group = choose_table(list(groups), reading, "groups of vectors")
            return _array_per_key(container, groups[group])
    if not tables or reading.tensor in members:  # single rows and columns will do
        tables += [n for n in members if n not in tables and len(squeezed(members[n].shape)) == 2]
    return _one_array(container, choose_table(tables, reading), reading)


def _is_table(member: Any) -> bool:
    shape = squeezed(member.shape)
    return holds_records(member) or (len(shape) == 2 and 1 not in shape)


def _check_not_sparse(names: list[str]) -> None:
    leaves = set(map(posixpath.basename, names))
    if any(parts <= leaves for parts in _SPARSE_PARTS):
        raise InputError("it holds a sparse matrix; save that with .toarray(), as a dense array")


def _may_hold_keys(name: str, member: Any) -> bool:
    """Text, or whole numbers that are called ids."""
    if len(member.shape) != 1:
        return False
    kind = member.dtype.kind
    return kind in "USTO" or (kind in "iu" and Column(name.replace("/", "."), []).is_id)


def _columns(flat: Mapping[str, Any]) -> list[Column]:
    return [
        Column.of(name.replace("/", "."), [as_text(key) for key in keys[:_SAMPLE]])
        for name, keys in flat.items()
    ]


def _one_array(container: Container, table: str, reading: Reading) -> Content:
    """One table, with keys from an array in the same group."""
    members = container.members
    if container.rows:
        blocks = container.rows(table)
    else:
        blocks = read_array(container.values(table), reading, container.format)
    if holds_records(members[table]):
        return blocks
    rows, dimensions = squeezed(members[table].shape)
    beside = {
        name: member.shape[0]
        for name, member in members.items()
        if posixpath.dirname(name) == posixpath.dirname(table) and _may_hold_keys(name, member)
    }
    flat = {name: container.values(name) for name, length in beside.items() if length == rows}
    if not flat and reading.key_column is None and reading.keys is None:
        _check_not_transposed(table, [name for name in beside if beside[name] == dimensions])
        if container.pickled:
            raise InputError(
                f"its keys may be in {listing(container.pickled)}, but a pickle is never loaded; "
                f"save them with dtype=str, or key the rows by number with --key-column ''"
            )
    rivals = [
        name
        for name, member in members.items()
        if name != table and squeezed(member.shape)[1:] == (dimensions,)
    ]
    return with_keys(blocks, container.format, table, flat, reading, rivals)


def _check_not_transposed(table: str, one_for_each_column: list[str]) -> None:
    for name in one_for_each_column:
        if any(key.fullmatch(posixpath.basename(name)) for key in (KEY, ID)):
            raise InputError(
                f"{quoted(name)} has an entry for each column of {quoted(table)}, not for each "
                f"row, so the table may be transposed; save it with a row for each vector, or "
                f"pass --key-column '' if its rows are the vectors"
            )


def with_keys(
    blocks: Content,
    format: str,
    table: str,
    flat: Mapping[str, Any],
    reading: Reading,
    rivals: Sequence[str] = (),
) -> Iterator[Block]:
    """The blocks of `table`, keyed by one of the `flat` arrays of its length."""
    columns = _columns(flat)
    key = choosing.key_place(columns, [], reading)
    origin = Origin(format, (table,), rivals=tuple(rivals))
    if key is not None:
        origin = replace(origin, keys=quoted(columns[key].name), key_column=columns[key].name)
    first = 0
    for block in blocks:
        assert isinstance(block, Block)
        if block.start is not None:
            first = block.start
        stop = first + len(block.vectors)
        keys = None
        if key is not None:
            keys = [as_text(name) for name in list(flat.values())[key][first:stop]]
        yield replace(block, origin=replace(origin, rows=block.origin.rows), keys=keys)
        first = stop


def _are_columns(members: Mapping[str, Any]) -> bool:
    """Whether flat arrays of one length are dimensions, as their names or a column of keys show."""
    shapes = {tuple(member.shape) for member in members.values()}
    if len(shapes) != 1 or len(shapes.pop()) != 1:
        return False
    numbers = [name for name, member in members.items() if member.dtype.kind == "f"]
    if len(numbers) < 2:
        return False
    return are_dimensions(numbers) or any(_may_hold_keys(*item) for item in members.items())


def _as_table(container: Container, names: list[str]) -> Content:
    """Flat arrays of one length as the columns of a table."""
    flat = {name.replace("/", "."): np.asarray(container.values(name)[:]) for name in names}
    if len(set(map(len, flat.values()))) != 1:
        raise InputError(f"its arrays of keys ({listing(names)}) are not the columns of one table")
    columns = pa.table({name: array_of(values.tolist()) for name, values in flat.items()})
    yield Table(container.format, columns.schema, lambda _: in_batches(columns.to_batches()))


def _vector_groups(members: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """Arrays that are one vector each, as {group: {key: path}}.

    With paths such as `cake/mean` and `cake/max` the groups are `mean` and `max`. With
    `train/cake` and `test/pie` they are `train` and `test`.
    """
    paths = [
        path
        for path, member in members.items()
        if member.dtype.kind in "fiub" and sum(length > 1 for length in member.shape) == 1
    ]
    if len(paths) < 2 or (len(paths) <= MOST_FIELDS and any(map(VECTOR.fullmatch, paths))):
        return {}
    parents = set(map(posixpath.dirname, paths))
    leaves = set(map(posixpath.basename, paths))
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    for path in paths:
        parent, leaf = posixpath.split(path)
        if len(leaves) < len(parents) and len(leaves) <= MOST_FIELDS:
            groups[leaf][parent] = path
        elif len(parents) <= MOST_FIELDS:
            groups[parent][leaf] = path
        else:
            groups[""][path] = path
    return groups


def _array_per_key(container: Container, paths: dict[str, str]) -> Iterator[Block]:
    lengths = {key: max(container.members[path].shape) for key, path in paths.items()}
    dimensions = Counter(lengths.values()).most_common(1)[0][0]
    check_shape((len(paths), dimensions))
    origin = Origin(container.format, keys="the arrays' names", rows=len(paths))
    unread = iter(paths)
    while keys := list(islice(unread, block_rows(dimensions))):
        vectors = np.zeros((len(keys), dimensions))
        faults = {}
        for i, key in enumerate(keys):
            if lengths[key] == dimensions:
                vectors[i] = np.ravel(container.values(paths[key])[:])
            else:
                faults[i] = f"has {lengths[key]} values where the others have {dimensions}"
        yield Block(origin, list(map(as_text, keys)), vectors, faults=faults)
