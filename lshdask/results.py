"""Tables of results, and the files that hold them (docs/formats.md)."""

import csv
import io
import json
import os
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from lshdask.errors import InputError, printable
from lshdask.files import Location, absolute, check_writable, locate, remove, replacing
from lshdask.options import Ranges
from lshdask.sources import hub, streams
from lshdask.sources.reading import is_location

FORMAT = 1
_TAG = "lshdask"
_FORMULA = re.compile(r"\s*[-=+@＝＋－＠]")
_TEXT = {".csv": ",", ".tsv": "\t"}


def counts_table(rows: np.ndarray, keys: Any, ranges: Ranges, *values: np.ndarray) -> pd.DataFrame:
    """A record for each row and range, from count, low and high, each [row, range]."""
    least, most = np.tile(np.array(ranges.spans), (len(rows), 1)).T
    columns = {"row": rows.repeat(len(ranges)), "key": np.asarray(keys, object).repeat(len(ranges))}
    columns |= {name: value.ravel() for name, value in zip(("count", "low", "high"), values)}
    return pd.DataFrame(columns | {"range_min": least, "range_max": most}, copy=False)


def facts_of(table: pd.DataFrame) -> dict[str, Any]:
    return table.attrs[_TAG]


def with_facts(table: pd.DataFrame, facts: dict[str, Any]) -> pd.DataFrame:
    table.attrs[_TAG] = {"format": FORMAT} | facts
    return table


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
            metadata = {_TAG: json.dumps(facts_of(table))}
            repeated = ["range_min", "range_max", "change"]
            pq.write_table(
                arrow.replace_schema_metadata(metadata),
                file,
                use_dictionary=repeated,
                write_page_checksum=True,
            )


def _cell(key: str) -> str:
    """A key that no spreadsheet runs as a formula, and no terminal as an escape."""
    return "'" * bool(_FORMULA.match(key)) + printable(key)


def is_result(source: Any) -> bool:
    if not is_location(source) or hub.is_model(source):
        return False
    with (
        suppress(InputError, pa.ArrowException, OSError),
        streams.opened(*locate(source)) as stream,
    ):
        parquet = stream.head.startswith(b"PAR1")
        return parquet and _TAG.encode() in (pq.read_schema(stream.seekable()).metadata or {})
    return False


def read_facts(location: Location) -> dict[str, Any]:
    fs, path = locate(location)
    if not fs.exists(path):
        raise InputError(f"{location} does not exist")
    try:
        with fs.open(path, "rb") as file:
            facts = json.loads(pq.read_schema(file).metadata[_TAG.encode()])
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
        table, facts, name = result, result.attrs.get(_TAG, {}), "the table"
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
