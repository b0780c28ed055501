"""Open a result, from a Parquet file or a frame, and bring one of an earlier release up to date."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import asdict
from functools import cached_property
from typing import Any, TypeVar

import msgspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from lshdask.errors import InputError, listing
from lshdask.files import Json, locate
from lshdask.options import Location, Options
from lshdask.readers import models, streams
from lshdask.results.excerpts import JUDGED_RECORDS, text_column
from lshdask.results.facts import FORMAT, LISTED, NAMED, Facts
from lshdask.store.reader import Store

TAG = "lshdask"  # under which the facts are kept, in a file's metadata and a frame's `attrs`
BLOCK_RECORDS = 2**16

_Struct = TypeVar("_Struct", bound=msgspec.Struct)
_MAY_BE_NULL = ("kept_row", "against_row")  # so that their type does not depend on whether any is


class Result:
    """Read a block at a time. Only single columns of numbers are ever held whole.

    A result of `score` has a record for each row and range, and the others are read as if they had
    one range. An *id* is a place among the records of one range. For `score` that is also the
    row's number in the store.
    """

    def __init__(self, source: Location | pd.DataFrame, store: Location | None = None) -> None:
        """`store` is where its vectors may still be. By default, it is the one that it names."""
        self.source = source
        if isinstance(source, pd.DataFrame):
            self.name, stored = "the table", deepcopy(source.attrs.get(TAG))
            if not stored:
                raise InputError("the table is not a result of lshdask")
            self.source = pd.DataFrame(source)  # without the facts, which each slice would copy
            self._records, self.names = len(source), list(source.columns)
        else:
            self.name, stored = str(source), _stored_facts(source)
            with self._opened() as file:
                self._records, self.names = file.metadata.num_rows, file.schema_arrow.names
        self.command: str = stored.get("command", "")
        self._ranges = len(stored["ranges"]) if self.command == "score" else 1
        self.json = _upgraded(stored, self)
        self.store_location = store or self.json.get("store")

    def __len__(self) -> int:
        """The records of one range."""
        return self._records // self._ranges

    @cached_property
    def facts(self) -> Facts:
        return self.facts_as(Facts)

    def facts_as(self, kind: type[_Struct]) -> _Struct:
        try:
            return msgspec.convert(self.json, kind)
        except msgspec.ValidationError as error:
            raise InputError(f"the facts of {self.name} are damaged: {error}") from None

    def check_whole(self, records: int, columns: Sequence[str]) -> None:
        """Refuse a result that was filtered, or that was streamed to a file and so is empty."""
        problem = f"{self.name} is not a whole result of `{self.command}`"
        if self._records != records:
            raise InputError(f"{problem}: it has {self._records:,} of the {records:,} records")
        if missing := [name for name in columns if name not in self.names]:
            raise InputError(f"{problem}: it lacks the columns {listing(missing)}")

    def store(self) -> Store | None:
        """The store that holds these very rows, if there still is one."""
        if not self.store_location or self.facts.queries:
            return None
        try:
            store = Store.open(self.store_location)
            _ = store.zero_rows  # which reads a list that may be damaged
        except (InputError, OSError):
            return None
        is_its_own = store.fingerprint == self.facts.fingerprint
        return store.with_mean(self.facts.mean) if is_its_own else None

    def verify(self) -> None:
        """Raise an InputError if any of it is damaged."""
        for _ in self.blocks(None):
            pass

    def blocks(
        self, columns: list[str] | None, range_index: int = 0, ids: np.ndarray | None = None
    ) -> Iterator[tuple[int, pa.Table]]:
        """The records of one range, as (first id, block); perhaps only blocks with some `ids`."""
        wanted = None if ids is None else ids * self._ranges + range_index
        for start, block in self._record_blocks(columns, wanted):
            first = -((range_index - start) // self._ranges)
            places = np.arange(first * self._ranges + range_index - start, len(block), self._ranges)
            yield first, block if self._ranges == 1 else block.take(places)

    def numbers(self, column: str, range_index: int = 0) -> np.ndarray:
        """float64 [id]: one column of one range, with NaN for a null."""
        values = np.empty(len(self))
        for first, block in self.blocks([column], range_index):
            values[first : first + len(block)] = block[column].cast(pa.float64()).to_numpy()
        return values

    def pieces(
        self, ids: np.ndarray, columns: list[str] | None, range_index: int = 0
    ) -> Iterator[tuple[slice, pa.Table]]:
        """The records of some ascending ids, as (a slice of `ids`, its records)."""
        for first, block in self.blocks(columns, range_index, ids):
            start, stop = ids.searchsorted([first, first + len(block)])
            yield slice(start, stop), block.take(ids[start:stop] - first)

    def take(self, ids: np.ndarray, columns: list[str] | None, range_index: int = 0) -> pa.Table:
        """The records of a few rows, in the order of `ids`."""
        if not len(self):
            return pa.table({name: [] for name in columns or self.names})
        # The first is read in any case, so that even no ids give a table with the columns.
        ascending, places = np.unique(np.append(0, ids).astype(np.int64), return_inverse=True)
        found = [records for _, records in self.pieces(ascending, columns, range_index)]
        return pa.concat_tables(found, promote_options="permissive").take(places[1:])

    def _record_blocks(
        self, columns: list[str] | None, wanted: np.ndarray | None
    ) -> Iterator[tuple[int, pa.Table]]:
        """(first position, block). What lies far from the ascending `wanted` is passed over."""

        def is_wanted(start: int, stop: int) -> bool:
            return wanted is None or bool(wanted.searchsorted(start) < wanted.searchsorted(stop))

        if isinstance(self.source, pd.DataFrame):
            for start in range(0, self._records, BLOCK_RECORDS):
                if is_wanted(start, start + BLOCK_RECORDS):
                    block = self.source.iloc[start : start + BLOCK_RECORDS]
                    yield start, pa.Table.from_pandas(block, columns=columns, preserve_index=False)
            return
        with self._opened() as file:
            stop = 0
            for group in range(file.num_row_groups):
                start, stop = stop, stop + file.metadata.row_group(group).num_rows
                batches = file.iter_batches(BLOCK_RECORDS, [group], columns)
                while is_wanted(start, stop) and (batch := next(batches, None)) is not None:
                    yield start, pa.Table.from_batches([batch])
                    start += len(batch)

    @contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        fs, path = locate(self.source)
        try:
            with fs.open(path, "rb") as file:
                yield pq.ParquetFile(file, pre_buffer=False, page_checksum_verification=True)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{self.name} is damaged: {error}") from None


def is_result(source: Location) -> bool:
    if models.is_model(source):
        return False
    with (
        suppress(InputError, pa.ArrowException, OSError),
        streams.opened(*locate(source)) as stream,
    ):
        parquet = stream.head.startswith(b"PAR1")
        return parquet and TAG.encode() in (pq.read_schema(stream.seekable()).metadata or {})
    return False


def _stored_facts(location: Location) -> Json:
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


def _upgraded(facts: Json, result: Result) -> Json:
    """With the fields that earlier releases did not write. No other code knows of releases."""
    if "text_column" in facts or "method" not in facts:  # a night's changes have no such facts
        return facts
    added: Json = dict.fromkeys(("read", "store", "range_chosen_for", "cluster"))
    added |= {"timings": {}, "batches": 0, "batches_resumed": 0, "columns": []}
    if result.command == "score":
        added |= {"top": None, "recounted": 0, "distinct": None, "fetched": 0, "advice": None}
    facts = added | facts
    audit = facts.get("audit", {})
    if "options" not in facts:
        method = "auto" if facts["method"] in ("scan", "exact") else facts["method"]
        given = Options(method=method, error=audit.get("wanted"), seed=facts["seed"])
        facts["options"] = asdict(given) | {"error": given.wanted}

    facts["text_column"] = "key"
    if facts["columns"] and len(result) and "key" in result.names:
        carried = [name for name in facts["columns"] if name in result.names]
        first = np.arange(min(len(result), JUDGED_RECORDS))
        facts["text_column"] = text_column(result.take(first, ["key", *carried]))

    if result.command in ("score", "sample"):
        audit.setdefault("floor", None)
        for figures in (audit, *audit["ranges"]):
            figures |= {"bands": [], "worst_band": None} | figures
    if result.command == "score":
        stored = facts.get("counts") or [{} for _ in facts["ranges"]]
        facts["counts"] = [
            spread if "tied" in spread else _spread_of(result, index) | spread
            for index, spread in enumerate(stored)
        ]
    if result.command == "dedupe":
        audit |= {"wanted": 0.95, "met": True} | audit
        for example in facts["examples"]:
            example |= {"row": None, "kept_row": None} | example
        if "against" in facts:
            facts["against"].setdefault("method", "scan")
    return facts


def _spread_of(result: Result, range_index: int) -> Json:
    """One of a score's `counts`, from its records."""
    counts = result.numbers("count", range_index)
    ids = np.flatnonzero(~np.isnan(counts))
    spread: Json = {"median": float(np.median(counts[ids])) if len(ids) else None, "certain": None}
    spread["tied"] = int(np.count_nonzero(counts < counts[ids].min(initial=np.inf) + 0.5))
    for end, sign, most in (("densest", -1, LISTED), ("sparsest", 1, NAMED)):
        extremes = ids[np.argsort(sign * counts[ids], kind="stable")[:most]]
        records = result.take(extremes, ["row", "key", "count"], range_index).to_pylist()
        spread[end] = [[record["key"], record["count"]] for record in records[:NAMED]]
        spread[f"{end}_rows"] = [record["row"] for record in records]
    return spread


def frame(blocks: Iterable[pa.Table]) -> pd.DataFrame:
    """Whole numbers stay whole where some are null, which pandas would make floats of."""
    table = pa.concat_tables(blocks)
    found = table.to_pandas(ignore_metadata=True)
    for name, column in zip(table.column_names, table.columns):
        if pa.types.is_integer(column.type) and (column.null_count or name in _MAY_BE_NULL):
            found[name] = column.to_pandas(types_mapper=_nullable)
    return found


def _nullable(kind: pa.DataType) -> Any:
    """The type that pandas has for such integers with nulls among them."""
    name = "Int" if pa.types.is_signed_integer(kind) else "UInt"
    return pd.api.types.pandas_dtype(f"{name}{kind.bit_width}")
