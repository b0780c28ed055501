"""`--table`: the rows that `dedupe` or `sample` keeps, with all of the source's columns."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from lshdask.core.errors import InputError, quoted
from lshdask.core.files import Location
from lshdask.results import files, tables
from lshdask.sources.tables.column_types import widest
from lshdask.store.reader import Store
from lshdask.store.source_table import SourceTable

Made = TypeVar("Made")

_BLOCK_BYTES = 2**25  # that are written at once, as one of Parquet's row groups


class _TypesDiffer(Exception):
    """A later block of the source does not fit the types of the first."""


def write_table(source: SourceTable, keep: np.ndarray, location: Location) -> None:
    """Write the rows of the mask `keep` [id], a block at a time, and whole or not at all."""

    def unaltered(blocks: Iterator[pa.Table]) -> Iterator[pa.Table]:
        for block in blocks:
            if text := files.first_altered(block, location):
                raise InputError(
                    f"{location} cannot hold the text {quoted(text)} as it is, as a spreadsheet "
                    f"could run it as a formula, or it has a control character such as a line "
                    f"break; give --table a .parquet file, which keeps all text"
                )
            yield block

    def write(blocks: Iterator[pa.Table]) -> None:
        files.write_blocks(unaltered(blocks), None, location)

    _made_from_blocks(source, keep, write)


def as_frame(source: SourceTable, keep: np.ndarray) -> pd.DataFrame:
    """The same rows in memory. Those of a pandas frame keep its index and its types."""
    given = source.provenance.source
    if not isinstance(given, pd.DataFrame):
        return _made_from_blocks(source, keep, tables.frame)
    for _ in source.cells(()):
        pass  # which refuses a frame that has been changed since
    return given.iloc[source.store.source_rows(np.flatnonzero(keep))].copy()


def _made_from_blocks(
    source: SourceTable, keep: np.ndarray, make: Callable[[Iterator[pa.Table]], Made]
) -> Made:
    """Most tables have the same types throughout. Any other is read once more, to find them."""
    if not source.provenance.has_columns:
        return make(_gathered(_keys_and_vectors(source.store), keep))
    try:
        return make(_read_ahead(_gathered(_typed_blocks(source, None), keep)))
    except _TypesDiffer:
        schema = reduce(widest, (cells.schema() for cells in source.cells()))
    return make(_read_ahead(_gathered(_typed_blocks(source, schema), keep)))


def _typed_blocks(source: SourceTable, schema: pa.Schema | None) -> Iterator[pa.Table]:
    """All the rows in this schema, or with None in that of the first block."""
    for cells in source.cells():
        schema = schema or cells.schema()
        if not widest(schema, cells.schema()).equals(schema):
            raise _TypesDiffer
        yield cells.cast(schema)


def _keys_and_vectors(store: Store) -> Iterator[pa.Table]:
    for start, keys in store.key_chunks():
        for first, piece in store.pieces(range(start, start + len(keys))):
            if store.packed:
                piece = np.unpackbits(piece, axis=1, count=store.dimensions).astype(bool)
            vectors = pa.FixedSizeListArray.from_arrays(piece.ravel(), store.dimensions)
            some_keys = tables.texts(keys[first - start :][: len(piece)])
            yield pa.table({"key": some_keys, "vector": vectors})


def _gathered(blocks: Iterator[pa.Table], keep: np.ndarray) -> Iterator[pa.Table]:
    """The kept rows of the blocks, in blocks of about _BLOCK_BYTES."""
    held: list[pa.Table] = []
    held_bytes = seen = 0
    for block in blocks:
        held.append(block.filter(keep[seen : seen + len(block)]))
        seen += len(block)
        held_bytes += held[-1].nbytes
        if held_bytes >= _BLOCK_BYTES:
            yield pa.concat_tables(held)
            held, held_bytes = [], 0
    if held:
        yield pa.concat_tables(held)


def _read_ahead(blocks: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """The same blocks. Another thread reads the next while the caller writes one."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, blocks, None)
        while (block := coming.result()) is not None:
            coming = reader.submit(next, blocks, None)
            yield block
