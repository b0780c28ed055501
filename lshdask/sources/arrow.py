"""Parquet files and folders, and pandas frames: tables whose columns have types."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import types

from lshdask.errors import InputError
from lshdask.sources import columns
from lshdask.sources.blocks import Block, Reading, check_shape
from lshdask.sources.columns import Kind
from lshdask.sources.keys import as_text

_BATCH = 4096


def _kind(kind: pa.DataType) -> Kind:
    if types.is_dictionary(kind):
        return _kind(kind.value_type)
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        numbers = _kind(kind.value_type) is Kind.NUMBER or types.is_boolean(kind.value_type)
        return Kind.LIST if numbers else Kind.OTHER
    if types.is_floating(kind) or types.is_integer(kind) or types.is_decimal(kind):
        return Kind.NUMBER
    return Kind.TEXT if "string" in str(kind) or "binary" in str(kind) else Kind.OTHER


def read_parquet(files: Iterable[Any], reading: Reading) -> Iterator[Block]:
    def batches() -> Iterator[pa.RecordBatch]:
        for file in files:
            parquet = pq.ParquetFile(file, page_checksum_verification=True)
            if b"lshdask" in (parquet.schema_arrow.metadata or {}):
                raise InputError("it is a result of lshdask, which holds counts and no vectors")
            for group in range(parquet.num_row_groups):
                yield from parquet.iter_batches(_BATCH, [group])

    try:
        yield from _blocks(batches(), reading)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"the Parquet file is cut off or damaged ({error})") from None


def read_frame(frame: Any, reading: Reading) -> Iterator[Block]:
    frame = frame.to_frame() if frame.ndim == 1 else frame
    series = [(str(name), column) for name, column in frame.items()]
    if frame.index.name or frame.index.dtype.kind not in "iu":
        series.insert(0, (str(frame.index.name or "key"), frame.index.map(as_text)))
    elif not np.array_equal(frame.index, np.arange(len(frame))):
        series.insert(0, ("index", frame.index))
    try:
        arrays = [_column(column) for _, column in series]
        table = pa.Table.from_arrays(arrays, [name for name, _ in series])
        yield from _blocks(table.to_batches(_BATCH), reading)
    except pa.ArrowException as error:
        raise InputError(f"a column mixes kinds of values ({error})") from None


def _column(values: Any) -> Any:
    if values.dtype == object and any(isinstance(value, str) for value in values[:100]):
        values = [as_text(value) for value in values]
    return pa.array(values)


def _blocks(batches: Iterable[pa.RecordBatch], reading: Reading) -> Iterator[Block]:
    names, dimensions = None, 0
    for batch in batches:
        if names is None:
            names, kinds = batch.schema.names, [_kind(field.type) for field in batch.schema]
            key, vector = columns.choose(names, kinds, reading)
        elif sorted(names) != sorted(batch.schema.names):
            raise InputError("the folder's files do not all have the same columns")
        elif names != batch.schema.names:
            batch = batch.select(names)
        if odd := [names[i] for i in vector if kinds[i] not in (Kind.NUMBER, Kind.LIST)]:
            raise InputError(f"the column {odd[0]!r} does not hold numbers")
        if not len(batch):
            continue
        keys = None if key is None else [as_text(k) for k in batch.column(key).to_pylist()]
        if kinds[vector[0]] is Kind.NUMBER:
            yield Block(keys, np.column_stack([_numbers(batch.column(i)) for i in vector]))
            continue
        lists = batch.column(vector[0])
        lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
        dimensions = dimensions or int(
            np.bincount(lengths)[1:].argmax() + 1 if lengths.any() else 0
        )
        check_shape((0, dimensions))
        fits = lengths == dimensions
        values = _numbers(lists.filter(fits).flatten())
        vectors = np.zeros((len(batch), dimensions), values.dtype)
        vectors[fits] = values.reshape(-1, dimensions)
        faults = {
            i: f"has {lengths[i]} values where the others have {dimensions}"
            for i in np.flatnonzero(~fits).tolist()
        }
        yield Block(keys, vectors, faults=faults)


def _numbers(column: pa.Array) -> np.ndarray:
    if column.null_count or types.is_decimal(column.type):
        column = column.cast(pa.float64())
    return column.to_numpy(zero_copy_only=False)
