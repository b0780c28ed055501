"""The files that hold results (docs/formats.md)."""

import csv
import io
import json
import os
import re
from contextlib import suppress
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lshdask.core.errors import InputError, printable
from lshdask.core.files import Location, absolute, check_writable, locate, remove, replacing
from lshdask.results.tables import FORMAT, TAG, facts_of, with_facts
from lshdask.sources import hub, streams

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


def clear_leftovers(output: Location, in_use: str) -> None:
    """Once `output` is written, remove what killed runs left beside it."""
    fs, folder = locate(checkpoint_folder(output))
    with suppress(OSError):
        for path in fs.ls(folder, detail=False):
            ours = re.search(r"/(score-\w{32}\.npz|store-\w{32}\.zarr)(\.partial-\w+)?$", path)
            if ours and not in_use.endswith(ours[0]):
                remove(fs, path)


def write(table: pd.DataFrame, location: Location) -> None:
    with replacing(location) as file:
        if separator := _TEXT.get(_suffix(location)):
            texts = {name: table[name].map(_cell) for name in ("query", "key") if name in table}
            # The byte-order mark is how a spreadsheet knows UTF-8.
            text = io.TextIOWrapper(file, "utf-8-sig", newline="")
            table.assign(**texts).to_csv(
                text, sep=separator, index=False, quoting=csv.QUOTE_NONNUMERIC
            )
            text.detach()
        else:
            arrow = pa.table({name: pa.array(table[name], from_pandas=True) for name in table})
            metadata = {TAG: json.dumps(facts_of(table))}
            # A dictionary is slow to give up on a column whose values all differ.
            first = arrow.slice(0, 1000)
            repeated = [
                name
                for name in table
                if len(first) and 10 * pc.count_distinct(first[name]).as_py() < len(first)
            ]
            pq.write_table(
                arrow.replace_schema_metadata(metadata),
                file,
                use_dictionary=repeated,
                write_page_checksum=True,
            )


def _cell(key: str) -> str:
    """A key that no spreadsheet runs as a formula, and no terminal as an escape."""
    return "'" * bool(_FORMULA.match(key)) + printable(key)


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


def read_scores(result: Location | pd.DataFrame) -> pd.DataFrame:
    """A whole result of `score`, with its facts."""
    if isinstance(result, pd.DataFrame):
        table, facts, name = result, result.attrs.get(TAG, {}), "the table"
    else:
        facts, name = read_facts(result), str(result)
        fs, path = locate(result)
        try:
            with fs.open(path, "rb") as file:
                table = with_facts(
                    pq.read_table(file, page_checksum_verification=True).to_pandas(), facts
                )
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{result} is damaged: {error}") from None
    if facts.get("command") != "score" or len(table) != facts["rows"] * len(facts["ranges"]):
        raise InputError(f"{name} is not a whole result of `score`")
    return table
