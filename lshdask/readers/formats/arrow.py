"""Parquet and Arrow: tables whose columns have types."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lshdask.errors import InputError
from lshdask.readers.blocks import Reading, damage
from lshdask.readers.tables.table import (
    BATCH_ROWS,
    Batch,
    Content,
    Names,
    Table,
    in_batches,
    of_pieces,
)

_BATCH_BYTES = 2**24  # the most that a batch of Parquet should take, however wide its rows are
_BUFFER_BYTES = 2**22  # of each column; with no buffer, all of a row group is read at once
UNNAMED_INDEX = "__index_level_0__"  # as pandas calls it


def read_parquet(file: Any, reading: Reading) -> Content:
    with damage("the Parquet file"):
        parquet = pq.ParquetFile(
            file,
            buffer_size=_BUFFER_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
            coerce_int96_timestamp_unit="us",  # Spark's own unit; nanoseconds end in 2262
        )
        schema, about = parquet.schema_arrow, parquet.metadata
        sizes = [about.row_group(group).num_rows for group in range(about.num_row_groups)]
    if b"lshdask" in (schema.metadata or {}):
        raise InputError("it is a result of lshdask, which holds counts and no vectors")
    groups = reading.among(range(len(sizes)))

    def batches(names: Names) -> Iterator[Batch]:
        columns = None if names is None else list(names)
        with damage("the Parquet file"):
            for group in groups:
                size = max(about.row_group(group).total_byte_size, 1)
                rows = min(max(_BATCH_BYTES * sizes[group] // size, 1), BATCH_ROWS)
                yield from in_batches(map(_valid, parquet.iter_batches(rows, [group], columns)))

    table = Table("Parquet", of_pieces(schema) if len(sizes) > 1 else schema, batches, sum(sizes))
    yield _with_index(table, reading, sum(sizes[: groups.start]))


def read_ipc(file: Any, random_access: bool, reading: Reading) -> Content:
    """Feather and Arrow's own files and streams."""

    def opened() -> Any:
        file.seek(0)
        return pa.ipc.open_file(file) if random_access else pa.ipc.open_stream(file)

    def batches(names: Names) -> Iterator[Batch]:
        with damage("the Arrow file"):
            reader = opened()
            if random_access:
                reader = map(reader.get_batch, range(reader.num_record_batches))
            yield from in_batches(map(_valid, reader))

    with damage("the Arrow file"):
        schema = opened().schema
        schema.names  # noqa: B018  (which are decoded only now)
    yield _with_index(
        Table("Arrow", schema if random_access else of_pieces(schema), batches), reading
    )


def _valid(batch: pa.RecordBatch) -> pa.RecordBatch:
    batch.validate(full=True)  # Arrow trusts the offsets in a file, and would crash on bad ones
    return batch


def in_memory(table: pa.Table, format: str, reading: Reading) -> Table:
    batches = table.to_batches()
    schema = of_pieces(table.schema) if len(batches) > 1 else table.schema
    return _with_index(Table(format, schema, lambda _: in_batches(batches), len(table)), reading)


def _with_index(table: Table, reading: Reading, first_row: int = 0) -> Table:
    """pandas saves an index of consecutive numbers as a mere range. Here it becomes a column."""
    try:
        about = table.schema.pandas_metadata
        (index,) = about["index_columns"]
        labels = range(index["start"], index["stop"], index["step"])
        name = UNNAMED_INDEX if index["name"] is None else str(index["name"])
    except (LookupError, TypeError, ValueError):
        return table
    only_counts = index["name"] is None and (reading.one_of_many or labels == range(len(labels)))
    if only_counts or name in table.schema.names:
        return table
    if len(labels) != (table.rows or sum(len(batch.columns) for batch in table.read([]))):
        return table  # another program has since added or dropped rows

    def batches(names: Names) -> Iterator[Batch]:
        start = first_row
        for batch in table.read(names):
            some = labels[start : start + len(batch.columns)]
            start += len(some)
            column = pa.array(np.arange(some.start, some.stop, some.step))
            yield Batch(batch.columns.append_column(name, column))

    kinds = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
    about["index_columns"] = [name]
    about["columns"].append({"name": index["name"], "field_name": name} | kinds)
    metadata = table.schema.metadata | {b"pandas": json.dumps(about)}
    schema = table.schema.append(pa.field(name, pa.int64())).with_metadata(metadata)
    return replace(table, schema=schema, read=batches, aside=frozenset([UNNAMED_INDEX]))
