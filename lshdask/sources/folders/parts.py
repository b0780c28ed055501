"""One table in several parts, read as one run of rows."""

import posixpath
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from lshdask.core.errors import InputError, listing, warn
from lshdask.sources.blocks import Block, Empty, Reading
from lshdask.sources.formats import detection
from lshdask.sources.tables.column_types import widest
from lshdask.sources.tables.table import UNKNOWN_SCHEMA, Batch, Content, Names, Table

_TEXT_SUFFIXES = {".txt", ".csv", ".tsv", ".json", ".jsonl", ".yaml", ".yml", ""}

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_HIVE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")


class Parts(NamedTuple):
    """Files of one table."""

    folder: str
    names: list[str]  # within the folder, in order
    tensor: str | None  # what is left to choose in each; None if `--tensor` chose these files
    several: bool  # whether the whole table has more than one, though these may be only some


def suffix_of(name: str) -> str:
    """The suffix that tells the format: `.csv` for `part.csv.gz` and for `part.csv.3`."""
    return posixpath.splitext(re.sub(r"\.(gz|bz2|xz|zip)$|\.\d+$", "", name.lower()))[1]


def read(fs: Any, parts: Parts, reading: Reading) -> Content:
    """The blocks of each part in turn, or one table with the columns of all."""
    reading = replace(reading, tensor=parts.tensor, one_of_many=parts.several)

    def read_part(name: str) -> Content:
        return detection.read(fs, f"{parts.folder}/{name}", reading)

    first: Block | Table | None = None
    tables, empty = {}, list[str]()
    for name in parts.names:
        with _naming(name, empty if parts.several else None):
            for found in read_part(name):
                if first is None:
                    first, first_name = found, name
                if _layout(found) != _layout(first):
                    described = f"it is {_in_words(found)}, but {first_name} is {_in_words(first)}"
                    raise InputError(described)
                if isinstance(found, Table):
                    tables[name] = replace(found, read=lambda _: iter(()))  # its file is closing
                elif len(parts.names) > 1:
                    yield replace(found, origin=replace(found.origin, rows=None), part=name)
                else:
                    yield found
    if empty:
        warn(f"these parts hold no rows: {listing(empty)}")
    if tables:
        yield _joined(tables, read_part)


@contextmanager
def _naming(part: str, empty: list[str] | None = None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not isinstance(error, Empty) or empty is None or suffix_of(part) not in _TEXT_SUFFIXES:
            raise InputError(f"{part}: {error}") from None
        empty.append(part)


def _layout(found: Block | Table) -> Any:
    """What all parts must share."""
    if isinstance(found, Table):
        return found.spelled, found.of_records
    return found.origin, found.vectors.shape[1]


def _in_words(found: Block | Table) -> str:
    if isinstance(found, Table):
        return found.format
    return found.origin.in_words(None, found.vectors.shape[1])


def _joined(tables: dict[str, Table], read_part: Callable[[str], Content]) -> Table:
    """A column that a part lacks is null there, and each partition is a column."""
    first = next(iter(tables.values()))
    schema = reduce(widest, (table.schema for table in tables.values()), UNKNOWN_SCHEMA)
    partitions = _partitions(list(tables))
    partitions = partitions.select([n for n in partitions.column_names if n not in schema.names])
    lacking = {
        column: name
        for name, table in tables.items()
        if table.schema.names and table.rows != 0
        for column in set(schema.names).difference(table.schema.names)
    }

    def batches(names: Names) -> Iterator[Batch]:
        for number, name in enumerate(tables):
            with _naming(name):
                for table in read_part(name):
                    assert isinstance(table, Table)
                    for batch in table.read(names):
                        columns = _with_partitions(batch.columns, partitions.slice(number, 1))
                        yield batch._replace(columns=columns, part=name if len(tables) > 1 else "")

    once = any(table.once for table in tables.values())
    counts = [table.rows for table in tables.values()]
    return replace(
        first,
        schema=schema if once else pa.schema([*schema, *partitions.schema], schema.metadata),
        read=batches,
        rows=None if None in counts else sum(filter(None, counts)),
        once=once,
        aside=first.aside | set(partitions.column_names),
        lacking=lacking,
    )


def _partitions(names: list[str]) -> pa.Table:
    """A row for each file, from the names of its folders, such as lang=de."""
    folders = [
        [step.split("=", 1) for step in name.split("/")[:-1] if "=" in step] for name in names
    ]
    rows = [{unquote(column): unquote(value) for column, value in steps} for steps in folders]
    columns = {}
    for column in dict.fromkeys(column for row in rows for column in row):
        values = [None if row.get(column) == _HIVE_NULL else row.get(column) for row in rows]
        are_numbers = all(value is None or _HIVE_NUMBER.fullmatch(value) for value in values)
        columns[column] = pa.array(values, pa.string()).cast("int64" if are_numbers else "string")
    return pa.table(columns)


def _with_partitions(columns: pa.RecordBatch, partitions: pa.Table) -> pa.RecordBatch:
    for name, values in zip(partitions.column_names, partitions.columns):
        if name not in columns.schema.names:
            columns = columns.append_column(name, pa.repeat(values[0], len(columns)))
    return columns
