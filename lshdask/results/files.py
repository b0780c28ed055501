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
from lshdask.sources.tables.column_types import text_of

_FORMULA = re.compile(r"\s*[-=+@＝＋－＠]")
_TEXT = {".csv": ",", ".tsv": "\t"}


def _suffix(location: Location) -> str:
    return os.path.splitext(os.fspath(location))[1].lower()


def check_output(location: Location) -> None:
    """Refuse, before any work, an output that could not be written."""
    if _suffix(location) not in (".parquet", ".pq", *_TEXT):
        raise InputError(f"the output {location} must end in .parquet, .csv or .tsv")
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
        if separator := _TEXT.get(_suffix(location)):
            _write_text(file, chain([first], rest), separator)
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
        header = list(map(_cell, block.column_names)) if number == 0 else False
        table.to_csv(text, sep=separator, index=False, header=header, quoting=csv.QUOTE_NONNUMERIC)
    text.detach()


def _as_cells(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    """Numbers, truth values and times as they are, and all else as harmless text."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type):
        return column
    values = map(text_of, column.to_pylist())
    return pa.array([value and _cell(value) for value in values], pa.large_string())


def first_altered(block: pa.Table, location: Location) -> str | None:
    """A text that writing these records there would change, to make it harmless."""
    if _suffix(location) not in _TEXT:
        return None
    columns = (column for column in block.columns if not pa.types.is_primitive(column.type))
    values = chain.from_iterable(column.to_pylist() for column in columns)
    altered = (value for value in values if isinstance(value, str) and _cell(value) != value)
    return next(altered, None)


def _cell(text: str) -> str:
    """Text that no spreadsheet runs as a formula, and no terminal as an escape."""
    return "'" * bool(_FORMULA.match(text)) + printable(text)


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
