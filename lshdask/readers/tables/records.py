"""Records, as JSON and Python have them, as a table.

A whole table may also be written as one object, by its rows or by its columns.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa

from lshdask.errors import InputError, listing
from lshdask.files import Json
from lshdask.readers.blocks import Form, Reading, as_text
from lshdask.readers.tables import nesting
from lshdask.readers.tables.names import (
    ID,
    KEY,
    LABEL,
    VECTOR,
    VECTOR_WORD,
    are_dimensions,
    count_up,
)
from lshdask.readers.tables.table import (
    BATCH_ROWS,
    UNKNOWN_SCHEMA,
    Batch,
    Names,
    Table,
    array_of,
    text_of,
)
from lshdask.readers.tables.values import Kind, is_spark, kind_of

Record = tuple[int | None, Any]  # its line, and its value; or as text, why it has none

JSON_TEXT = "\0json"  # the one column of a table in the form `Form.JSON`

_BATCH_BYTES = 2**21  # in Arrow; Python's objects take about four times as much
_MOST_COLUMNS = 2**17  # well above the most dimensions; more are keys that were taken for fields

FIRST_MEMBERS = 20  # of an object, from which it is told to be a mapping
MOST_FIELDS = 8  # an object with more vectors than this is keyed by data, not by fields' names

_MOST_TEXT_FIELDS = 100
_HEADER_FIELDS = ("columns", "column_names", "fields", "header", "headers", "meta")
_BODY_FIELDS = ("data", "rows", "values")

Rows = list[Json]


class SpelledRecord(dict):
    """A record with the JSON that it was parsed from."""

    text: str


def read(records: Iterator[Record], reading: Reading, format: str) -> Table:
    def batches(names: Names) -> Iterator[Batch]:
        rows = _split_up(records, reading)
        size = 1
        while some := list(islice(rows, size)):
            batch = _batch(some, reading.form)
            yield batch
            that_fit = _BATCH_BYTES * len(some) // max(batch.columns.nbytes, 1) + 1
            size = min(that_fit, 8 * size, BATCH_ROWS)

    return Table(format, UNKNOWN_SCHEMA, batches, once=True, of_records=True)


def _batch(records: list[Record], form: Form) -> Batch:
    """Every record is a row, so that one which is faulty keeps its number."""
    faults = {i: value for i, (_, value) in enumerate(records) if isinstance(value, str)}
    rows = [_fields(value, form) for _, value in records]
    names = dict.fromkeys(name for row in rows for name in row)
    if len(names) > _MOST_COLUMNS:
        raise InputError(f"its records have over {_MOST_COLUMNS:,} different fields")
    columns = {as_text(name): array_of([row.get(name) for row in rows]) for name in names}
    batch = pa.record_batch(columns or {"": pa.nulls(len(rows))}).select(range(len(columns)))
    lines = np.array([line or 1 for line, _ in records]) if records[-1][0] else None
    return Batch(batch, lines, faults)


def _fields(value: Any, form: Form) -> Json:
    if isinstance(value, str):
        return {}
    if form is Form.JSON:
        text = (
            value.text if isinstance(value, SpelledRecord) else json.dumps(value, default=text_of)
        )
        return {JSON_TEXT: text}
    fields = _positional(value) if isinstance(value, list) else value
    return nesting.with_fields_unwrapped(fields) if form is Form.UNWRAPPED else fields


def _split_up(records: Iterator[Record], reading: Reading) -> Iterator[Record]:
    """The rows of a document that is a table in itself, or of lines that each map a key."""
    first = list(islice(records, 2))
    objects = [value for _, value in first if isinstance(value, dict)]
    if len(first) == len(objects) == 1:
        table = _tabulated(objects[0])
        if reading.keys_only and _are_even_lists(objects[0].values()):
            table = _by_lists(objects[0])
        if isinstance(table, list):
            return ((None, row) for row in table)
        return iter([(first[0][0], table)])
    mappings = len(objects) == 2 and all(map(is_mapping, objects))
    if mappings and objects[0].keys().isdisjoint(objects[1]):
        return (member for record in chain(first, records) for member in _members(record))
    return chain(first, records)


def _members(record: Record) -> list[Record]:
    line, value = record
    if not isinstance(value, dict):
        return [record]
    return [(line, keyed(name, field)) for name, field in value.items()]


def is_mapping(first: Mapping[Any, Any]) -> bool:
    """Whether an object's first members are keys with their vectors, not one record's fields."""
    if _are_columns(first):
        return False
    vectors = sum(_holds_vector(value) for value in first.values())
    if len(first) > MOST_FIELDS:
        return 4 * vectors > 3 * len(first)
    named = any(VECTOR.fullmatch(str(name)) for name in first)
    return vectors == len(first) > 0 and not named


def _holds_vector(value: Any, depth: int = 0) -> bool:
    """Whether a value is a vector, or a record with a few."""
    if isinstance(value, dict) and not is_spark(value):
        if depth > nesting.DEEPEST or all(str(name).isdecimal() for name in value):
            return False
        fields = (nesting.unwrapped(field) for field in islice(value.values(), _MOST_TEXT_FIELDS))
        return 0 < sum(_holds_vector(field, depth + 1) for field in fields) <= MOST_FIELDS
    if isinstance(value, str) and not value.startswith("["):
        return False
    return kind_of(value) is Kind.LIST


def keyed(name: Any, value: Any) -> Json:
    """A mapping's member as a record."""
    return value | {"key": name} if isinstance(value, dict) else {"key": name, "vector": value}


def _positional(row: list[Any]) -> Json:
    """A list as a record: either one vector, or cells such as ["cake", [0.9, 0.1]]."""
    if len(row) < 2 or kind_of(row[0]) is kind_of(row[-1]) or None in (row[0], row[-1]):
        return {"vector": row}
    numbers = sum(map(nesting.is_number, row))
    if numbers == 1 and nesting.is_number(row[0]):
        return {"id": row[0]} | {f"column {i}": cell for i, cell in enumerate(row) if i}
    return {f"#{i}" if nesting.is_number(c) else f"column {i}": c for i, c in enumerate(row)}


def _tabulated(value: Any, name: str = "data", depth: int = 0) -> Any:
    """A document in which each table, at any depth, has become a list of records.

    >>> _tabulated({"columns": ["id", "x"], "data": [["a", 0.5], ["b", 1.5]]})
    [{'id': 'a', 'x': 0.5}, {'id': 'b', 'x': 1.5}]
    """
    if isinstance(value, list) and len(value) == 1 and depth <= nesting.DEEPEST:
        return [_tabulated(value[0], name, depth + 1)]
    if not isinstance(value, dict) or not value or depth > nesting.DEEPEST:
        return value
    first = dict(islice(value.items(), FIRST_MEMBERS))
    if len(value) > MOST_FIELDS and is_mapping(first):
        return _by_rows(value)
    if _are_columns(value):
        return _by_lists(value)
    likely_vectors = name == "data" or bool(VECTOR_WORD.search(name))
    if rows := _under_header(value) or _from_grid(value, likely_vectors):
        return rows
    if depth and _is_side_table(first, len(value)):
        return _by_rows(value)
    return {field: _tabulated(inner, field, depth + 1) for field, inner in value.items()}


def _is_side_table(first: Json, members: int) -> bool:
    """Whether an object maps keys to their metadata, whose names must not each become a column."""
    if all(isinstance(value, dict) for value in first.values()):
        return members > MOST_FIELDS
    return members > _MOST_TEXT_FIELDS and not any(map(nesting.is_number, first.values()))


def _by_rows(mapping: Json) -> Rows:
    return [keyed(name, value) for name, value in mapping.items()]


def _by_lists(columns: dict[str, list[Any]]) -> Rows:
    return [dict(zip(columns, row)) for row in zip(*columns.values())]


def _are_even_lists(values: Iterable[Any]) -> bool:
    lengths = {len(value) if isinstance(value, list) else 0 for value in values}
    return len(lengths) == 1 and lengths != {0}


def _are_columns(members: Mapping[Any, Any]) -> bool:
    """Whether lists of one length are a column of keys and a column for each dimension."""
    if not _are_even_lists(members.values()):
        return False
    if sum(nesting.is_number(column[0]) for column in members.values()) < 2:
        return False
    texts = [c for c in members.values() if kind_of(c[0]) is Kind.TEXT]
    if texts:
        return True
    ids = [column for name, column in members.items() if ID.fullmatch(str(name))]
    fractions = any(type(column[0]) is float for column in members.values())
    return fractions and any(all(type(value) is int for value in column) for column in ids)


def _under_header(document: Json) -> Rows | None:
    """Names of columns beside rows of cells, as in pandas' orient="split" and SQL services."""
    header = next((document[name] for name in _HEADER_FIELDS if name in document), None)
    body = next((document[name] for name in _BODY_FIELDS if name in document), None)
    if not isinstance(header, list) or not isinstance(body, list):
        return None
    if not _are_even_lists([header, *body]):
        return None
    names = [str(item.get("name") if isinstance(item, dict) else item) for item in header]
    if len(set(names)) < len(names):
        return None
    rows = [dict(zip(names, row)) for row in body]
    index = document.get("index")
    return _with_index(rows, index) if _are_even_lists([index, body]) else rows


def _with_index(rows: Rows, index: Any) -> Rows:
    """A frame's index is a field of its rows, unless it only counts them."""
    labels = list(map(str, index))
    if labels == list(map(str, range(len(rows)))):
        return rows
    if all(map(str.isdecimal, labels)) and all(len(label) < 19 for label in labels):
        return [{"index": int(label)} | row for label, row in zip(labels, rows)]
    return [{"key": label} | row for label, row in zip(labels, rows)]


def _from_grid(grid: Json, likely_vectors: bool) -> Rows | None:
    """An object of objects that all have the same names: a table by columns, or by rows."""
    lines = list(grid.values())
    if not all(isinstance(line, dict) and line.keys() == lines[0].keys() for line in lines):
        return None
    outer, inner = list(grid), list(lines[0])
    if len(inner) < 2:
        return None
    # A column holds one kind of value, so mixed kinds show which way the rows run.
    first_line = _kinds(lines[0].values())
    first_cells = _kinds(line[inner[0]] for line in lines)
    if len(first_cells) > 1 and len(first_line) <= 1:
        by_columns = True
    elif first_line == {"list"}:
        by_columns = len(inner) > MOST_FIELDS or count_up(inner)
        if not by_columns:
            return None
    elif len(outer) < 2 or not likely_vectors or "number" not in first_line:
        return None
    elif len(first_line) > 1:
        return _by_rows(grid) if len(outer) > MOST_FIELDS else None
    else:
        by_columns = _outer_are_dimensions(outer, inner)
    if not by_columns:
        return _by_rows(grid)
    return _with_index([{column: grid[column][row] for column in outer} for row in inner], inner)


def _kinds(values: Iterable[Any]) -> set[str]:
    return {
        "number" if nesting.is_number(value) else type(value).__name__
        for value in values
        if value is not None
    }


def _outer_are_dimensions(outer: list[str], inner: list[str]) -> bool:
    """For a grid of numbers alone, in which only the names and the lengths tell the two ways."""

    def are_fields(names: list[str], others: list[str]) -> bool:
        rest = [name for name in names if not any(n.fullmatch(name) for n in (ID, KEY, LABEL))]
        if not count_up(rest):
            return "id" in names and len(names) <= FIRST_MEMBERS
        are_named = len(rest) < len(names) or are_dimensions(rest) or VECTOR_WORD.search(rest[0])
        return bool(are_named) or (len(names) < len(others) and not count_up(others))

    if are_fields(outer, inner) != are_fields(inner, outer):
        return are_fields(outer, inner)
    raise InputError(
        f"it could be {len(inner):,} rows of the dimensions {listing(outer)}, as pandas writes by "
        f"default, or {len(outer):,} rows of the dimensions {listing(inner)}, as with "
        f"orient='index'; save it with orient='split', or each vector as a list"
    )
