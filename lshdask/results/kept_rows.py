"""`--table`: the rows that `dedupe` or `sample` keeps, with all of the source's columns."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa

from lshdask.core.errors import InputError, warn
from lshdask.core.files import Location
from lshdask.results import files, tables
from lshdask.sources.blocks import Form
from lshdask.store.reader import Store
from lshdask.store.source_table import SourceTable

_BLOCK_BYTES = 2**25  # that are written at once, as one of Parquet's row groups


def write_table(source: SourceTable, keep: np.ndarray, location: Location) -> None:
    """Write the rows of the mask `keep` [id], a block at a time, and whole or not at all.

    A file of text gets each cell as the source spelled it.
    """
    is_sheet = files.suffix_of(location) in files.SEPARATORS
    is_json = files.suffix_of(location) == files.JSON_LINES
    is_altered = False

    def watched(blocks: Iterator[pa.Table]) -> Iterator[pa.Table]:
        nonlocal is_altered
        for block in blocks:
            is_altered = is_altered or (is_sheet and files.would_alter(block))
            yield block

    form = Form.JSON if is_json else Form.STORED
    blocks = _kept(source, keep, form, typed=not (is_sheet or is_json))
    try:
        files.write_blocks(watched(blocks), None, location)
    except pa.ArrowNotImplementedError as error:
        way_out = "drop it from the source" if is_json else "try a .jsonl table"
        raise InputError(
            f"{location} cannot hold one of the source's columns ({error}); {way_out}"
        ) from None
    if is_altered:
        warn(
            f"in {location}, text that a spreadsheet would run as a formula starts with an "
            f"apostrophe, and control characters are spelled out; a .parquet or .jsonl table "
            f"keeps all text as it is"
        )


def as_frame(source: SourceTable, keep: np.ndarray) -> pd.DataFrame:
    """The same rows in memory. Those of a pandas frame keep its index and its types."""
    given = source.provenance.source
    if not isinstance(given, pd.DataFrame):
        return tables.frame(_kept(source, keep, Form.STORED, typed=True))
    source.columns(())  # which refuses a frame that has been changed since
    return given.iloc[source.store.source_rows(np.flatnonzero(keep))].copy()


def _kept(source: SourceTable, keep: np.ndarray, form: Form, typed: bool) -> Iterator[pa.Table]:
    if not source.provenance.has_columns:
        return _gathered(_keys_and_vectors(source.store), keep)
    return _read_ahead(_gathered(source.blocks(None, form, typed), keep))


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
