"""The files that hold results (docs/formats.md)."""

import csv
import io
import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lshdask.core.errors import InputError, printable
from lshdask.core.files import Location, absolute, check_writable, locate, replacing
from lshdask.results.tables import FORMAT, TAG, asking_rows, facts_of, frame, with_facts
from lshdask.sources import hub, streams
from lshdask.sources.tables.column_types import as_python, is_number, is_text, text_of
from lshdask.sources.tables.records import JSON_TEXT

JSON_LINES = ".jsonl"
SEPARATORS = {".csv": ",", ".tsv": "\t"}

_RECORDS_AT_ONCE = 1024  # that are held as Python's objects
_FORMULA = r"^[\s\pZ]*[-=+@＝＋－＠]"
_NUMBER = r"[-+]?([0-9][0-9.]*|[.,][0-9]+|inf|infinity|nan)(e[-+]?[0-9]+)?%?"
_NO_FORMULA = rf"(?i)^\s*(-|{_NUMBER}([\s,;|]+{_NUMBER})*)\s*$"  # a dash, a number or a vector
# What could steer a terminal or reorder a line. Tabs and line breaks do neither.
_CONTROL = "[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\u202a-\u202e\u2066-\u2069]"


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


def write(table: pd.DataFrame, location: Location) -> None:
    arrow = pa.table({name: pa.array(table[name], from_pandas=True) for name in table})
    write_blocks([arrow], facts_of(table), location)


def write_blocks(
    blocks: Iterable[pa.Table], facts: dict[str, Any] | None, location: Location
) -> pa.Table:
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
            options: dict[str, Any] = {
                "use_dictionary": _repeated(first),
                "write_page_checksum": True,
            }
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


def is_result(source: Location) -> bool:
    if hub.is_model(source):
        return False
    with (
        suppress(InputError, pa.ArrowException, OSError),
        streams.opened(*locate(source)) as stream,
    ):
        parquet = stream.head.startswith(b"PAR1")
        return parquet and TAG.encode() in (pq.read_schema(stream.seekable()).metadata or {})
    return False


def read_facts(location: Location) -> dict[str, Any]:
    fs, path = locate(location)
    if not fs.exists(path):
        raise InputError(f"{location} does not exist")
    try:
        with fs.open(path, "rb") as file:
            facts = json.loads(pq.read_schema(file).metadata[TAG.encode()])
            version = int(facts["format"])
    except (pa.ArrowException, OSError, LookupError, TypeError, ValueError):
        raise InputError(f"{location} is neither a store nor a Parquet result of lshdask") from None
    if version > FORMAT:
        raise InputError(
            f"{location} has result format {version}, newer than this lshdask reads ({FORMAT}); "
            f"upgrade lshdask"
        )
    return facts


def read_scores(result: Location | pd.DataFrame, columns: list[str] | None = None) -> pd.DataFrame:
    """A whole result of `score`, with its facts."""
    if isinstance(result, pd.DataFrame):
        table, facts, name = result, result.attrs.get(TAG, {}), "the table"
    else:
        facts, name = read_facts(result), str(result)
        fs, path = locate(result)
        try:
            with fs.open(path, "rb") as file:
                wanted = columns if facts["command"] == "score" else None
                found = pq.read_table(file, columns=wanted, page_checksum_verification=True)
            table = with_facts(found.to_pandas(), facts)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{result} is damaged: {error}") from None
    if facts.get("command") != "score" or len(table) != asking_rows(facts) * len(facts["ranges"]):
        raise InputError(f"{name} is not a whole result of `score`")
    return table
