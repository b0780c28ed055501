"""Records, as JSON and Python have them, as a table."""

import json
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa

from lshdask.core.errors import InputError
from lshdask.sources.blocks import Form, Reading, as_text
from lshdask.sources.tables import nesting, orientation
from lshdask.sources.tables.column_types import array_of, text_of
from lshdask.sources.tables.table import BATCH_ROWS, UNKNOWN_SCHEMA, Batch, Names, Table

Record = tuple[int | None, Any]  # its line, and its value; or as text, why it has none

JSON_TEXT = "\0json"  # the one column of a table in the form `Form.JSON`

_BATCH_BYTES = 2**21  # in Arrow; Python's objects take about four times as much
_MOST_COLUMNS = 2**17  # well above the most dimensions; more are keys that were taken for fields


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


def _fields(value: Any, form: Form) -> dict[str, Any]:
    if isinstance(value, str):
        return {}
    if form is Form.JSON:
        text = (
            value.text if isinstance(value, SpelledRecord) else json.dumps(value, default=text_of)
        )
        return {JSON_TEXT: text}
    fields = orientation.positional(value) if isinstance(value, list) else value
    return nesting.with_fields_unwrapped(fields) if form is Form.UNWRAPPED else fields


def _split_up(records: Iterator[Record], reading: Reading) -> Iterator[Record]:
    """The rows of a document that is a table in itself, or of lines that each map a key."""
    first = list(islice(records, 2))
    objects = [value for _, value in first if isinstance(value, dict)]
    if len(first) == len(objects) == 1:
        table = orientation.tabulated(objects[0])
        if reading.keys_only and orientation.are_even_lists(objects[0].values()):
            table = orientation.by_lists(objects[0])
        if isinstance(table, list):
            return ((None, row) for row in table)
        return iter([(first[0][0], table)])
    mappings = len(objects) == 2 and all(map(orientation.is_mapping, objects))
    if mappings and objects[0].keys().isdisjoint(objects[1]):
        return (member for record in chain(first, records) for member in _members(record))
    return chain(first, records)


def _members(record: Record) -> list[Record]:
    line, value = record
    if not isinstance(value, dict):
        return [record]
    return [(line, orientation.keyed(name, field)) for name, field in value.items()]
