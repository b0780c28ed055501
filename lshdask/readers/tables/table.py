"""What every format with columns becomes: a stream of Arrow batches with one schema.

Each column gets one Arrow type, even where its batches or parts differ, or a file states none.
"""

import dataclasses
import json
import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from lshdask.errors import InputError, quoted
from lshdask.readers.blocks import Block, as_text
from lshdask.readers.tables.nesting import DEEPEST

_UNCONVERTIBLE = (pa.ArrowException, OverflowError, ValueError, TypeError)
_MOST_FIELDS = 2**12  # of a nested record; one with more is keyed by data, and is kept as JSON
_WITHOUT_VIEW = {pa.string_view().id: pa.large_string(), pa.binary_view().id: pa.large_binary()}

BATCH_ROWS = 4096
UNKNOWN_SCHEMA = pa.schema([])

Names = Collection[str] | None  # of some columns; None stands for all


def is_text(kind: pa.DataType) -> bool:
    return types.is_string(kind) or types.is_large_string(kind)


def is_number(kind: pa.DataType) -> bool:
    return types.is_floating(kind) or types.is_integer(kind) or types.is_decimal(kind)


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def text_of(value: Any) -> str | None:
    """Any cell as text: truth values, lists and records as JSON, and bytes in hexadecimal."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, bool | list | dict):
        return json.dumps(value, default=text_of, ensure_ascii=False)
    return str(value)


def array_of(values: Any, depth: int = 0) -> pa.Array:
    """Python's values in the type that they share. Where they share none, they are text."""
    with suppress(*_UNCONVERTIBLE):
        array = pa.array(values, from_pandas=True)
        if _depth(array.type) + depth <= 2 * DEEPEST:
            return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    values = [None if isinstance(v, float) and np.isnan(v) else v for v in values]
    filled = [value for value in values if value is not None]
    nulls = pa.array([value is None for value in values], pa.bool_())
    if depth < DEEPEST and all(isinstance(value, dict) for value in filled):
        names = list(dict.fromkeys(name for value in filled for name in value))
        fields = [array_of([(v or {}).get(name) for v in values], depth + 1) for name in names]
        return pa.StructArray.from_arrays(fields, list(map(as_text, names)), mask=nulls)
    if depth < DEEPEST and all(isinstance(value, list) for value in filled):
        offsets = np.cumsum([0, *(len(value or ()) for value in values)])
        items = array_of([item for value in filled for item in value], depth + 1)
        return pa.ListArray.from_arrays(offsets, items, mask=nulls)
    return pa.array([None if v is None else as_text(text_of(v)) for v in values], pa.string())


def _depth(kind: pa.DataType) -> int:
    level, depth = [kind], 0
    while level := [outer.field(i).type for outer in level for i in range(outer.num_fields)]:
        depth += 1
    return depth


def retyped(kind: pa.DataType, change: Callable[[pa.DataType], pa.DataType]) -> pa.DataType:
    """The type after a `change` to it and to each type within it."""

    def inner(field: pa.Field) -> pa.Field:
        return field.with_type(retyped(field.type, change))

    if types.is_struct(kind):
        kind = pa.struct(map(inner, kind))
    elif types.is_map(kind):
        kind = pa.map_(inner(kind.key_field), inner(kind.item_field), kind.keys_sorted)
    elif types.is_fixed_size_list(kind):
        kind = pa.list_(inner(kind.value_field), kind.list_size)
    elif types.is_list(kind):
        kind = pa.list_(inner(kind.value_field))
    elif isinstance(kind, pa.LargeListType | pa.ListViewType | pa.LargeListViewType):
        kind = pa.large_list(inner(kind.value_field))
    elif types.is_dictionary(kind):
        kind = pa.dictionary(kind.index_type, retyped(kind.value_type, change), kind.ordered)
    elif types.is_run_end_encoded(kind):
        kind = retyped(kind.value_type, change)
    elif isinstance(kind, pa.BaseExtensionType):
        storage = retyped(kind.storage_type, change)
        kind = kind if storage == kind.storage_type else storage
    return change(kind)


def _all_retyped(schema: pa.Schema, change: Callable[[pa.DataType], pa.DataType]) -> pa.Schema:
    return pa.schema([f.with_type(retyped(f.type, change)) for f in schema], schema.metadata)


def plain(schema: pa.Schema) -> pa.Schema:
    """With only such types as Arrow can filter, Parquet can hold and pandas can read."""

    def change(kind: pa.DataType) -> pa.DataType:
        if types.is_struct(kind) and not 0 < kind.num_fields <= _MOST_FIELDS:
            return pa.string()
        if types.is_dictionary(kind) and types.is_unsigned_integer(kind.index_type):
            return _with_wide_indices(kind)
        return _WITHOUT_VIEW.get(kind.id, kind)

    return _all_retyped(schema, change)


def of_pieces(schema: pa.Schema) -> pa.Schema:
    """For a table whose pieces each have their own categories, which may be many in all."""
    return _all_retyped(schema, _with_wide_indices)


def _with_wide_indices(kind: pa.DataType) -> pa.DataType:
    if types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
    return kind


def widest(first: pa.Schema, second: pa.Schema) -> pa.Schema:
    """A schema that holds the rows of both. A column whose types have no common one is text."""
    if not first.names:
        return of_pieces(second)
    if first.equals(second):
        return first
    return pa.schema(_merged(list(first), list(of_pieces(second))), first.metadata)


def _merged(first: Sequence[pa.Field], second: Sequence[pa.Field]) -> list[pa.Field]:
    ours, theirs = ({field.name: field for field in fields} for fields in (first, second))
    merged = []
    for name, field in (ours | theirs).items():
        absent = pa.field(name, pa.null())
        one, other = ours.get(name, absent), theirs.get(name, absent)
        kind = _wider(one.type, other.type)
        merged.append(field.with_type(kind).with_nullable(one.nullable or other.nullable))
    return merged


def _wider(one: pa.DataType, other: pa.DataType) -> pa.DataType:
    if one == other:
        return one
    if types.is_struct(one) and types.is_struct(other):
        fields = _merged(list(one), list(other))
        return pa.struct(fields) if len(fields) <= _MOST_FIELDS else pa.string()
    if is_list(one) and is_list(other):
        return pa.list_(_wider(one.value_type, other.value_type))
    with suppress(pa.ArrowException):
        schemas = [pa.schema({"": one}), pa.schema({"": other})]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    values = [kind.value_type if types.is_dictionary(kind) else kind for kind in (one, other)]
    return pa.string() if values == [one, other] else _wider(*values)


def in_schema(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    """The batch in a schema from `widest` or `plain`. A column that it lacks is all nulls."""
    if not schema.names:
        return batch.select([])
    if batch.schema.equals(schema):
        return batch.replace_schema_metadata(schema.metadata)
    present = dict(zip(batch.schema.names, batch.columns))
    columns = []
    for field in schema:
        try:
            column = present[field.name] if field.name in present else pa.nulls(len(batch))
            columns.append(in_type(column, field.type))
        except _UNCONVERTIBLE as error:
            message = f"the column {quoted(field.name)} mixes kinds of values ({error})"
            raise InputError(message) from None
    return pa.RecordBatch.from_arrays(columns, schema=schema)


def in_type(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """Like a cast, which cannot add fields, make JSON, or see through every encoding."""
    given = array.type
    if given == kind:
        return array
    if types.is_null(given):
        return pa.nulls(len(array), kind)
    if isinstance(given, pa.BaseExtensionType):
        return in_type(array.storage, kind)
    if types.is_run_end_encoded(given):
        return in_type(pc.run_end_decode(array), kind)
    if types.is_dictionary(given) and not types.is_dictionary(kind):
        return in_type(array.dictionary, kind).take(array.indices)
    if types.is_dictionary(given):
        values = in_type(array.dictionary, kind.value_type)
        indices = array.indices.cast(kind.index_type)
        return pa.DictionaryArray.from_arrays(indices, values, ordered=kind.ordered)
    if types.is_struct(kind):
        present = dict(zip((field.name for field in given), array.flatten()))
        fields = [in_type(present.get(f.name, pa.nulls(len(array))), f.type) for f in kind]
        return pa.StructArray.from_arrays(fields, fields=list(kind), mask=array.is_null())
    if types.is_list(kind) or types.is_large_list(kind):
        offsets = np.cumsum([0, *pc.list_value_length(array).fill_null(0).to_numpy()])
        items = in_type(array.flatten(), kind.value_type)
        lists = pa.ListArray if types.is_list(kind) else pa.LargeListArray
        return lists.from_arrays(offsets, items, type=kind, mask=array.is_null())
    if is_text(kind) and (types.is_nested(given) or types.is_duration(given)):
        return pa.array(map(text_of, as_python(array)), kind)
    return array.cast(kind)


def as_python(array: pa.Array) -> list[Any]:
    """The values, with dates and times as text, since Python's have less range and precision."""

    def change(kind: pa.DataType) -> pa.DataType:
        is_time = types.is_timestamp(kind) or types.is_time(kind) or types.is_date(kind)
        return pa.string() if is_time else kind

    return in_type(array, retyped(array.type, change)).to_pylist()


class Batch(NamedTuple):
    columns: pa.RecordBatch
    lines: np.ndarray | None = None  # where each row is in a text file
    faults: Mapping[int, str] = MappingProxyType({})  # why some rows could not be parsed
    part: str = ""  # the file that it is from, if the table has several

    def first(self, rows: int) -> "Batch":
        lines = None if self.lines is None else self.lines[:rows]
        faults = {row: fault for row, fault in self.faults.items() if row < rows}
        return Batch(self.columns.slice(0, rows), lines, faults, self.part)


@dataclass(frozen=True)
class Table:
    """A format's reader yields one of these while its file is open. Use it through `settled`."""

    format: str
    schema: pa.Schema
    read: Callable[[Names], Iterator[Batch]]  # batches as they come, with at least these columns
    rows: int | None = None  # if a header gives them
    once: bool = False  # whether it is read only once, which may be what shows its schema
    spelled: bool = False  # whether all cells are text as it was typed, as in CSV
    of_records: bool = False  # whether a row may hold several vectors, as in JSON
    aside: frozenset[str] = frozenset()  # columns that are keys or vectors only if they are named
    lacking: Mapping[str, str] = dataclasses.field(
        default_factory=dict
    )  # for a column, a part without it

    def batches(self, names: Names = None) -> Iterator[Batch]:
        """Just these columns, in the types of the schema."""
        wanted = set(self.schema.names if names is None else names)
        fields = [column for column in self.schema if column.name in wanted]
        schema = pa.schema(fields, self.schema.metadata)
        for batch in self.read(names):
            if len(batch.columns):
                yield batch._replace(columns=in_schema(batch.columns, schema))


Content = Iterator[Block | Table]  # of a source: its blocks, or else one table


def in_batches(columns: Iterable[pa.RecordBatch]) -> Iterator[Batch]:
    for whole in columns:
        for start in range(0, len(whole), BATCH_ROWS):
            yield Batch(whole.slice(start, BATCH_ROWS))


@contextmanager
def settled(table: Table, limit: int | None) -> Iterator[Table]:
    """The table's first `limit` rows, with a final schema, to be read as often as is needed."""
    table = _limited(table, limit)
    with tempfile.TemporaryFile() as spool:
        if table.once:
            table = _spooled(table, spool)
        for name, times in Counter(table.schema.names).items():
            if times > 1:
                raise InputError(f"it has two columns named {quoted(name)}; rename one")
        yield replace(table, schema=plain(table.schema))


def _limited(table: Table, limit: int | None) -> Table:
    def read(names: Names) -> Iterator[Batch]:
        left = limit or 0
        for batch in table.read(names):
            yield batch.first(left)
            left -= len(batch.columns)
            if left <= 0:
                return

    return replace(table, read=read) if limit else table


def _spooled(table: Table, spool: IO[bytes]) -> Table:
    """Keep the batches in a nameless file, so that they are parsed once and memory stays small."""
    schema = table.schema
    entries = []
    for batch in table.read(None):
        schema = widest(schema, batch.columns.schema)
        entries.append((spool.tell(), batch.lines is not None, batch.faults, batch.part))
        with pa.ipc.new_stream(spool, batch.columns.schema) as writer:
            writer.write_batch(batch.columns)
        if batch.lines is not None:
            np.save(spool, batch.lines)

    def read(names: Names) -> Iterator[Batch]:
        for start, has_lines, faults, part in entries:
            spool.seek(start)
            (columns,) = pa.ipc.open_stream(spool)
            yield Batch(columns, np.load(spool) if has_lines else None, faults, part)

    return replace(table, schema=schema, read=read, once=False)
