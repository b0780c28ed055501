"""What every format with columns becomes: a stream of Arrow batches with one schema."""

import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from lshdask.core.errors import InputError, quoted
from lshdask.sources.blocks import Block
from lshdask.sources.tables import column_types

BATCH_ROWS = 4096
UNKNOWN_SCHEMA = pa.schema([])

Names = Collection[str] | None  # of some columns; None stands for all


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
    lacking: Mapping[str, str] = field(default_factory=dict)  # for a column, a part without it

    def batches(self, names: Names = None) -> Iterator[Batch]:
        """Just these columns, in the types of the schema."""
        wanted = set(self.schema.names if names is None else names)
        fields = [column for column in self.schema if column.name in wanted]
        schema = pa.schema(fields, self.schema.metadata)
        for batch in self.read(names):
            if len(batch.columns):
                yield batch._replace(columns=column_types.in_schema(batch.columns, schema))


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
        yield replace(table, schema=column_types.plain(table.schema))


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
        schema = column_types.widest(schema, batch.columns.schema)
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
