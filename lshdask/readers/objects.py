"""What Python programs hold: arrays, frames, Arrow tables, dicts, lists and gensim's vectors."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from lshdask.errors import InputError
from lshdask.readers.blocks import Block, Form, Reading, as_text, check_no_tensor
from lshdask.readers.formats import arrow, chunked
from lshdask.readers.tables import arrays, records
from lshdask.readers.tables.arrays import with_keys
from lshdask.readers.tables.names import distinct
from lshdask.readers.tables.nesting import plain
from lshdask.readers.tables.table import (
    UNKNOWN_SCHEMA,
    Batch,
    Content,
    Names,
    Table,
    array_of,
    in_batches,
)

_ROWS = 4096


def read(source: Any, reading: Reading) -> Content:
    format = type(source).__name__
    if type(source).__module__.startswith("zarr."):
        return chunked.read_zarr(source, reading)
    check_no_tensor(reading, f"a {format}")
    if hasattr(source, "index_to_key"):
        rows = arrays.read_array(source.vectors[: len(source.index_to_key)], reading, format)
        return with_keys(rows, format, "vectors", {"key": source.index_to_key}, reading)
    if hasattr(source, "dask") and hasattr(source, "index"):
        return _partitions(source, reading)
    if hasattr(source, "iloc"):
        return iter([_frame(source, reading, format, _has_keys(source.index))])
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # Polars' lazy frame
        return read(source.collect(), reading)
    if hasattr(source, "__arrow_c_stream__") or hasattr(source, "__arrow_c_array__"):
        return _arrow(source, reading, format)
    if isinstance(source, Mapping):
        return iter([records.read(_mapping(source), reading, format)])
    if (
        not hasattr(source, "shape")
        or (source.shape and str(source.dtype) == "object")
        or hasattr(source, "isna")
    ):
        return _sequence(source, reading, format)
    return arrays.read_array(source, reading, format)


def _mapping(source: Mapping) -> Iterator[records.Record]:
    first = {
        name: plain(value[:2] if len(getattr(value, "shape", ())) > 1 and len(value) > 1 else value)
        for name, value in islice(source.items(), records.FIRST_MEMBERS)
    }
    if records.is_mapping(first):
        return ((None, records.keyed(name, plain(value))) for name, value in source.items())
    lengths = {
        len(v) if hasattr(v, "__len__") and not isinstance(v, str | Mapping) else 0
        for v in source.values()
    }
    if len(lengths) == 1 and lengths != {0}:  # columns
        return ((None, plain(dict(zip(source, row)))) for row in zip(*source.values()))
    return iter([(None, plain(source))] if source else [])


def _sequence(source: Any, reading: Reading, format: str) -> Content:
    """A list, or an array of objects such as `frame.embedding.values`."""
    try:
        first: Any = next(iter(source), None) if hasattr(source, "__len__") else None
        of_arrays = isinstance(first, np.ndarray)
        is_column = hasattr(source, "shape") and len(source.shape) == 1
        if isinstance(first, Mapping | str) or (is_column and np.ndim(first)):
            if of_arrays and all(np.shape(row) == first.shape for row in source):
                return _stacked(source, reading, format)
            rows = (row if isinstance(row, Mapping) else {"vector": row} for row in source)
            return iter([records.read(((None, plain(row)) for row in rows), reading, format)])
        array = np.asarray(source)
        if array.dtype.kind not in "fb" and not of_arrays:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"it is not a table of numbers with rows of one length ({error})"
        ) from None
    if array.dtype.hasobject:
        array = array.astype(np.float64)
    return arrays.read_array(array, reading, format)


def _stacked(rows: Any, reading: Reading, format: str) -> Content:
    for start in range(0, len(rows), _ROWS):
        for block in arrays.read_array(np.stack(rows[start : start + _ROWS]), reading, format):
            assert isinstance(block, Block)
            yield replace(block, origin=replace(block.origin, rows=len(rows)))


def _arrow(source: Any, reading: Reading, format: str) -> Content:
    if not hasattr(source, "schema") or hasattr(source, "dtype"):
        is_chunked = hasattr(source, "__arrow_c_stream__")
        column = pa.chunked_array(source) if is_chunked else pa.array(source)
        if reading.lone and pa.types.is_floating(column.type):
            yield from arrays.read_array(np.asarray(column), reading, format)
        else:
            yield arrow.in_memory(pa.table({"vector": column}), format, reading)
    elif hasattr(source, "__len__"):
        yield arrow.in_memory(pa.table(source), format, reading)
    else:
        stream = pa.RecordBatchReader.from_stream(source)
        yield Table(format, UNKNOWN_SCHEMA, lambda _: in_batches(stream), once=True)


def _has_keys(index: Any) -> bool:
    return (
        bool(index.name)
        or index.dtype.kind not in "iu"
        or not np.array_equal(index, np.arange(len(index)))
    )


def _frame(frame: Any, reading: Reading, format: str, indexed: bool) -> Table:
    frame = frame.to_frame() if frame.ndim == 1 else frame
    series = [(str(name), column) for name, column in frame.items()]
    index = frame.index.to_flat_index()
    is_named = bool(index.name) or index.dtype.kind not in "iu"
    name = str(index.name or "key") if is_named else "index"
    if indexed and name not in dict(series):
        is_for_keys = is_named and reading.form is Form.UNWRAPPED
        series.insert(0, (name, index.map(as_text) if is_for_keys else index))
    elif indexed and not index.name:
        series.insert(0, (arrow.UNNAMED_INDEX, index))
    columns = [_column(values) for _, values in series]
    table = pa.Table.from_arrays(columns, distinct([name for name, _ in series]))
    return arrow.in_memory(table, format, reading)


def _column(values: Any) -> pa.Array:
    """Arrow takes neither matrices nor PyTorch's tensors in cells."""
    cells = values if values.dtype == object else ()
    if any(getattr(cell, "ndim", 0) > 1 or hasattr(cell, "detach") for cell in cells):
        return array_of(list(map(plain, values)))
    return array_of(values)


def partition(part: Any, first_index: Any, reading: Reading) -> Content:
    """One of a Dask frame's partitions. The first one's index says whether theirs are keys."""
    if not len(first_index):
        raise InputError("the first partition is empty")
    yield _frame(part, reading, "Dask frame", _has_keys(first_index))


def _partitions(frame: Any, reading: Reading) -> Content:
    def batches(names: Names) -> Iterator[Batch]:
        indexed = None
        for number in range(frame.npartitions):
            part = frame.partitions[number].compute()
            if len(part):
                indexed = _has_keys(part.index) if indexed is None else indexed
                yield from _frame(part, reading, "Dask frame", indexed).read(names)

    yield Table("Dask frame", UNKNOWN_SCHEMA, batches, once=True)
