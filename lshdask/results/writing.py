"""Write records to a file: a result, or the rows that `dedupe` or `sample` keeps."""

import csv
import io
import json
import os
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import chain
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lshdask.errors import InputError, printable, warn
from lshdask.files import Json, absolute, check_writable, replacing
from lshdask.options import Location
from lshdask.readers.blocks import Form
from lshdask.readers.tables.records import JSON_TEXT
from lshdask.readers.tables.table import as_python, is_number, is_text, text_of
from lshdask.results.result import TAG, frame
from lshdask.store.reader import Store
from lshdask.store.source_table import SourceTable

JSON_LINES = ".jsonl"
SEPARATORS = {".csv": ",", ".tsv": "\t"}

_RECORDS_AT_ONCE = 1024  # that are held as Python's objects
_FORMULA = r"^[\s\pZ]*[-=+@＝＋－＠]"
_NUMBER = r"[-+]?([0-9][0-9.]*|[.,][0-9]+|inf|infinity|nan)(e[-+]?[0-9]+)?%?"
_NO_FORMULA = rf"(?i)^\s*(-|{_NUMBER}([\s,;|]+{_NUMBER})*)\s*$"  # a dash, a number or a vector
# What could steer a terminal or reorder a line. Tabs and line breaks do neither.
_CONTROL = "[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\u202a-\u202e\u2066-\u2069]"

_BLOCK_BYTES = 2**25  # that are written at once, as one of Parquet's row groups


def texts(keys: Any) -> pa.Array:
    return pa.array(keys, pa.large_string())


def all_keys(store: Store) -> pa.Array:
    return pa.concat_arrays([texts(keys) for _, keys in store.key_chunks()])


def suffix_of(location: Location) -> str:
    return os.path.splitext(os.fspath(location))[1].lower()


def check_output(location: Location) -> None:
    """Refuse, before any work, a result that could not be written."""
    if suffix_of(location) not in (".parquet", ".pq", *SEPARATORS):
        raise InputError(f"the output {location} must end in .parquet, .csv or .tsv")
    check_writable(location)


def check_table(location: Location) -> None:
    """The same for the source's own rows."""
    if suffix_of(location) not in (".parquet", ".pq", JSON_LINES, *SEPARATORS):
        raise InputError(f"the table {location} must end in .parquet, .jsonl, .csv or .tsv")
    check_writable(location)


def checkpoint_folder(output: Location) -> str:
    return f"{absolute(output)}.checkpoint"


def write_blocks(blocks: Iterable[pa.Table], facts: Json | None, location: Location) -> pa.Table:
    """Hold one block at a time. Return a table with their columns and no records.

    With no `facts` the file is not a result, and keeps the metadata of its blocks.
    """
    rest = iter(blocks)
    first = next(rest)
    with replacing(location) as file:
        if separator := SEPARATORS.get(suffix_of(location)):
            _write_text(file, chain([first], rest), separator)
        elif suffix_of(location) == JSON_LINES:
            _write_json_lines(file, chain([first], rest))
        else:
            schema = first.schema
            if facts is not None:
                schema = schema.with_metadata({TAG: json.dumps(facts)})
            options = {"use_dictionary": _repeated(first), "write_page_checksum": True}
            with pq.ParquetWriter(file, schema, **options) as writer:
                for block in filter(len, chain([first], rest)):
                    writer.write_table(block)
    return first.schema.empty_table()


def _repeated(block: pa.Table) -> list[str]:
    """The columns with few values. A dictionary is slow to give up on one whose values differ."""
    some = block.slice(0, 1000)
    names = []
    for name, column in zip(some.column_names, some.columns):
        with suppress(pa.ArrowNotImplementedError):  # as for lists
            if 10 * len(pc.unique(column)) < len(some):
                names.append(name)
    return names


def _write_text(file: IO[bytes], blocks: Iterable[pa.Table], separator: str) -> None:
    # The byte-order mark is how a spreadsheet knows UTF-8.
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")
    for number, block in enumerate(blocks):
        table = frame([pa.table(list(map(_as_cells, block.columns)), block.column_names)])
        names = _harmless(pa.array(block.column_names)).to_pylist()
        header = names if number == 0 else False
        table.to_csv(text, sep=separator, index=False, header=header, quoting=csv.QUOTE_NONNUMERIC)
    text.detach()


def _write_json_lines(file: IO[bytes], blocks: Iterable[pa.Table]) -> None:
    for batch in chain.from_iterable(block.to_batches(_RECORDS_AT_ONCE) for block in blocks):
        if JSON_TEXT in batch.schema.names:
            lines = batch[JSON_TEXT].to_pylist()
        else:
            rows = zip(*map(as_python, batch.columns))
            records = (dict(zip(batch.schema.names, row)) for row in rows)
            lines = [json.dumps(record, default=text_of, ensure_ascii=False) for record in records]
        file.writelines(f"{line}\n".encode() for line in lines)


def _as_cells(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    """Numbers, truth values and moments as they are, and all else as harmless text."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if is_number(column.type) or column.type == pa.bool_() or pa.types.is_timestamp(column.type):
        return column
    if not is_text(column.type):
        values = chain.from_iterable(map(as_python, column.chunks))
        column = pa.array(map(text_of, values), pa.large_string())
    return _harmless(column)


def _harmless(texts: pa.ChunkedArray | pa.Array) -> pa.ChunkedArray | pa.Array:
    """Text that no spreadsheet runs as a formula, and no terminal as an escape."""
    if not pc.any(_are_harmful(texts)).as_py():
        return texts
    cells = [
        text and ("'" if is_formula else "") + re.sub(_CONTROL, lambda c: printable(c[0]), text)
        for text, is_formula in zip(texts.to_pylist(), _are_formulas(texts).to_pylist())
    ]
    return pa.array(cells, pa.large_string())


def _are_formulas(texts: pa.ChunkedArray | pa.Array) -> pa.ChunkedArray | pa.Array:
    start_like_one = pc.match_substring_regex(texts, _FORMULA)
    return pc.and_not(start_like_one, pc.match_substring_regex(texts, _NO_FORMULA))


def _are_harmful(texts: pa.ChunkedArray | pa.Array) -> pa.ChunkedArray | pa.Array:
    return pc.or_(_are_formulas(texts), pc.match_substring_regex(texts, _CONTROL))


def would_alter(block: pa.Table) -> bool:
    """Whether a CSV file would have some of this text changed, to make it harmless."""
    for column in block.columns:
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if is_text(column.type) and pc.any(_are_harmful(column)).as_py():
            return True
    return False


def write_table(source: SourceTable, keep: np.ndarray, location: Location) -> None:
    """Write the rows of the mask `keep` [id], a block at a time, and whole or not at all.

    A file of text gets each cell as the source spelled it.
    """
    is_sheet = suffix_of(location) in SEPARATORS
    is_json = suffix_of(location) == JSON_LINES
    is_altered = False

    def watched(blocks: Iterator[pa.Table]) -> Iterator[pa.Table]:
        nonlocal is_altered
        for block in blocks:
            is_altered = is_altered or (is_sheet and would_alter(block))
            yield block

    form = Form.JSON if is_json else Form.STORED
    blocks = _kept(source, keep, form, typed=not (is_sheet or is_json))
    try:
        write_blocks(watched(blocks), None, location)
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
        return frame(_kept(source, keep, Form.STORED, typed=True))
    source.columns(())  # which refuses a frame that has been changed since
    return given.iloc[source.store.source_rows(np.flatnonzero(keep))].copy()


def _kept(source: SourceTable, keep: np.ndarray, form: Form, typed: bool) -> Iterator[pa.Table]:
    if not source.provenance.has_columns:
        return _gathered(_keys_and_vectors(source.store.with_mean(None)), keep)
    return _read_ahead(_gathered(source.blocks(None, form, typed), keep))


def _keys_and_vectors(store: Store) -> Iterator[pa.Table]:
    for start, keys in store.key_chunks():
        for first, piece in store.pieces(range(start, start + len(keys))):
            if store.packed:
                piece = np.unpackbits(piece, axis=1, count=store.dimensions).astype(bool)
            vectors = pa.FixedSizeListArray.from_arrays(piece.ravel(), store.dimensions)
            some_keys = texts(keys[first - start :][: len(piece)])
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
