"""The source's own columns: carried in a result, shared by some rows, or as an order or labels."""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Struct

from lshdask.errors import InputError, listing, quoted
from lshdask.readers.streams import (
    NUMBER,
    POINTED_THOUSANDS,
    decimal_point,
    parse_slowly,
    with_point,
)
from lshdask.readers.tables.table import is_text, text_of
from lshdask.results.excerpts import JUDGED_RECORDS, text_column
from lshdask.results.facts import share_text
from lshdask.store.reader import Store
from lshdask.store.source_table import GAPS, SourceTable

OTHER = "other_"  # before the names that belong to the second row of a pair

_STEP = 2**16  # records that are joined at once, as a row's columns may be wide
_MOST_SHOWN = 500  # characters of a value that the facts keep
_LARGE = {pa.string(): pa.large_string(), pa.binary(): pa.large_binary()}

_LEAST_SHARING = 5  # fewer share a value by chance
_LEAST_SHARE = 0.5
_LEAST_ODDS_RATIO = 4  # of having the value, between these rows and the whole table
_MOST_VALUES = 2
_LONGEST_VALUE = 60  # characters

_DIRECTIONS = {"highest": "descending", "lowest": "ascending"}
_DIGIT, _DIGITS = re.compile(r"\d"), re.compile(r"\d+")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d.*")

_Meaning = TypeVar("_Meaning", Decimal, datetime, str)


class SourceColumns:
    """Some columns of a store's source, in memory, from which any rows can be taken."""

    def __init__(self, table: SourceTable, names: Sequence[str]) -> None:
        self._store: Store = table.store
        columns = table.columns(names)
        self._schema = columns.schema
        # Rows are taken quickly only from one array, which over 2 GB needs 64-bit offsets.
        large = [field.with_type(_LARGE.get(field.type, field.type)) for field in self._schema]
        self._columns = columns.cast(pa.schema(large)).combine_chunks()

    def of_rows(self, rows: np.ndarray) -> pa.Table:
        """`rows` are positions in the source, as a result has them."""
        return self._columns.take(self._store.ids_of(rows)).cast(self._schema)

    def text_column(self) -> str:
        """Which of these columns, or the key, best shows what a row is."""
        _, keys = next(self._store.key_chunks([0]))
        keys = pa.array(keys[:JUDGED_RECORDS], pa.large_string())
        return text_column(self._columns.slice(0, len(keys)).add_column(0, "key", keys))

    def as_text(self, rows: Iterable[int]) -> dict[str, dict[str, str | None]]:
        """{row: {column: the start of its value}}, as JSON can hold it."""
        wanted = sorted(set(rows))
        records = self.of_rows(np.array(wanted, np.int64)).to_pylist()
        return {
            str(row): {name: _start_of(value) for name, value in record.items()}
            for row, record in zip(wanted, records)
        }


def joined(
    blocks: Iterable[pa.Table], of_row: SourceColumns, of_other_row: SourceColumns | None
) -> Iterator[pa.Table]:
    """Each block with the columns of its `row`, and then with those of any `other_row`."""
    for block in blocks:
        for start in range(0, max(len(block), 1), _STEP):
            records = block.slice(start, _STEP)
            records = _beside(records, of_row, "")
            yield _beside(records, of_other_row, OTHER) if of_other_row else records


def _beside(records: pa.Table, source: SourceColumns, prefix: str) -> pa.Table:
    found = source.of_rows(records[f"{prefix}row"].to_numpy())
    for name, column in zip(found.column_names, found.columns):
        records = records.append_column(prefix + name, column)
    return records


def _start_of(value: Any) -> str | None:
    text = text_of(value)
    return text and text[:_MOST_SHOWN]


class SharedValue(Struct):
    column: str
    value: str | None  # as text, whatever the column's type
    share: float  # of the rows
    share_of_table: float

    @property
    def text(self) -> str:
        return f"{share_text(self.share)} with {self.column} = {_value_text(self.value)}"


def shared_values(
    records: pa.Table, of_the_table: pa.Table, columns: list[str]
) -> list[SharedValue]:
    """The values that most set `records` apart from a random sample `of_the_table`."""
    if len(records) < _LEAST_SHARING:
        return []
    found = []
    for name in columns:
        try:
            own, others = (table[name].cast(pa.large_string()) for table in (records, of_the_table))
        except pa.ArrowException:  # lists, structs and bytes are not labels
            continue
        tally = pc.value_counts(own)
        commonest = int(tally.field("counts").to_numpy().argmax())
        value = tally.field("values")[commonest].as_py()
        shared = SharedValue(name, value, _share(own, value), _share(others, value))
        if _stands_out(shared, len(records)):
            found.append(shared)
    found.sort(key=lambda shared: shared.share_of_table - shared.share)
    return found[:_MOST_VALUES]


def _value_text(value: str | None) -> str:
    if value is None:
        return "null"
    if len(value) > _LONGEST_VALUE:
        return value[:_LONGEST_VALUE] + "…"
    return value or "''"


def _share(values: pa.ChunkedArray, value: str | None) -> float:
    return rows_with(values, value) / len(values)


def rows_with(values: pa.ChunkedArray, value: str | None) -> int:
    """How many of a column's values are this one, as text."""
    texts = values.cast(pa.large_string())
    is_equal = pc.is_null(texts) if value is None else pc.equal(texts, value)
    return pc.sum(is_equal, min_count=0).as_py()


def _stands_out(shared: SharedValue, rows: int) -> bool:
    """One row more is taken to lack the value, so that a few rows do not give infinite odds."""
    odds = shared.share / (1 - shared.share + 1 / rows)
    is_unusual = odds * (1 - shared.share_of_table) >= _LEAST_ODDS_RATIO * shared.share_of_table
    return shared.share >= _LEAST_SHARE and is_unusual


def preferred_order(source: SourceTable, column: str, direction: str) -> np.ndarray:
    """The store's ids, the best first. Ties go to the earlier row, and nulls last."""
    values = _single_values(source, column, "--prefer")
    try:
        ranks = _in_their_order(values)
    except InputError as error:
        raise InputError(f"--prefer cannot rank {quoted(column)}: {error}") from None
    order = pc.array_sort_indices(ranks, order=_DIRECTIONS[direction])
    return order.to_numpy().astype(np.int64)


class Labels(NamedTuple):
    """The rows with the same value in a column have the same label. So have those with a null."""

    numbers: np.ndarray  # [id]
    values: pa.Array  # [number]

    @classmethod
    def read(cls, source: SourceTable, column: str) -> Self:
        values = _single_values(source, column, "--by")
        if pa.types.is_floating(values.type):  # in a CSV file, versions 1.1 and 1.10 are two labels
            values = _single_values(source, column, "--by", typed=False)
        if pa.types.is_floating(values.type):
            values = pc.add(values, 0.0)  # so that -0.0 is 0.0
        encoded = _decoded(values).dictionary_encode(null_encoding="encode")
        return cls(encoded.indices.to_numpy(), encoded.dictionary)


def _in_their_order(values: pa.ChunkedArray) -> pa.Array:
    """Something that sorts as people would sort these values."""
    decoded = _decoded(values)
    if pa.types.is_dictionary(values.type) and values.type.ordered:
        return pc.index_in(decoded, pa.array(_category_order(values), decoded.type))
    if not is_text(decoded.type):
        return decoded
    encoded = pc.utf8_trim_whitespace(decoded).dictionary_encode()
    cells = encoded.dictionary.to_pylist()
    counts = np.bincount(encoded.indices.drop_null(), minlength=len(cells))
    filled = {cell: count for cell, count in zip(cells, counts) if cell.lower() not in GAPS}
    ranks = _ranks_by_meaning(filled)
    of_cells = [ranks.get(cell) for cell in cells]
    return pa.array(of_cells, pa.int64()).take(encoded.indices)


def _category_order(values: pa.ChunkedArray) -> list[Any]:
    """The one order, such as low < medium < high, that the categories of every part are in."""
    sorter: TopologicalSorter = TopologicalSorter()
    for categories in {tuple(chunk.dictionary.to_pylist()) for chunk in values.chunks}:
        for category in categories:
            sorter.add(category)
        for lower, higher in pairwise(categories):
            sorter.add(higher, lower)
    advice = "give all parts the same categories"
    try:
        sorter.prepare()
    except ValueError:
        raise InputError(f"its parts put the categories in other orders; {advice}") from None
    order = []
    while lowest := sorter.get_ready():
        if len(lowest) > 1:
            raise InputError(f"no part gives the order of {listing(map(str, lowest))}; {advice}")
        order.append(lowest[0])
        sorter.done(lowest[0])
    return order


def _ranks_by_meaning(counts: dict[str, int]) -> dict[str, int]:
    """By the number, time or word that each text stands for. `counts` has how often it occurs."""

    def is_mostly(pattern: re.Pattern[str]) -> bool:
        matching = sum(count for cell, count in counts.items() if pattern.fullmatch(cell))
        return 2 * matching >= max(sum(counts.values()), 1)

    if is_mostly(NUMBER):
        return _ranked(_numbers(list(counts)))
    if is_mostly(_ISO_DATE):
        return _ranked({cell: _time(cell) for cell in counts})
    # The alphabet puts doc-09 before doc-10, but not v9 before v10, nor 9/2024 before 1/2025.
    numbered = [cell for cell in counts if _DIGIT.search(cell)]
    shapes = {_DIGIT.sub("0", cell) for cell in numbered}
    is_one_series = len(shapes) == 1 and len(_DIGITS.findall(numbered[0])) == 1
    if 2 * len(numbered) > len(counts) > 1 and not is_one_series:
        raise InputError(
            f"the alphabet may not give the order of {listing(numbered[:2])}; save numbers with "
            f"no unit, and dates as 2024-01-15"
        )
    return _ranked({cell: cell for cell in counts})


def _ranked(meanings: dict[str, _Meaning]) -> dict[str, int]:
    """Cells that mean the same share a rank."""
    ranks = {meaning: rank for rank, meaning in enumerate(sorted(set(meanings.values())))}
    return {cell: ranks[meaning] for cell, meaning in meanings.items()}


def _numbers(cells: list[str]) -> dict[str, Decimal]:
    point = decimal_point(cells)
    for cell in cells:
        if fault := parse_slowly([cell], point, np.empty(1)):
            raise InputError(f"a cell {fault}; mend it, or leave it empty")
    pointed = [cell for cell in cells if "." in cell]
    if 0 < len(pointed) < len(cells) and all(map(POINTED_THOUSANDS.fullmatch, pointed)):
        raise InputError(
            f"the point in {quoted(pointed[0])} could be a decimal mark or a thousands separator; "
            f"save the numbers with no separators"
        )
    numbers = {cell: Decimal(with_point(cell)) for cell in cells}  # which holds long ids exactly
    return {cell: number for cell, number in numbers.items() if not number.is_nan()}


def _time(cell: str) -> datetime:
    try:
        time = datetime.fromisoformat(cell.removesuffix(" UTC"))
    except ValueError:
        raise InputError(f"{quoted(cell)} is not a date; mend it, or leave it empty") from None
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def _decoded(values: pa.ChunkedArray) -> pa.Array:
    """In one array, with categories as their values."""
    kind = values.type.value_type if pa.types.is_dictionary(values.type) else values.type
    return values.cast(pa.large_string() if is_text(kind) else kind).combine_chunks()


def _single_values(
    source: SourceTable, column: str, flag: str, typed: bool = True
) -> pa.ChunkedArray:
    """A column, with null for NaN."""
    values = source.columns([column], typed)[0]
    if pa.types.is_nested(values.type):
        raise InputError(
            f"{flag} needs a column of single values, but {quoted(column)} holds {values.type}"
        )
    if isinstance(values.type, pa.BaseExtensionType):  # such as UUIDs
        values = values.cast(values.type.storage_type)
    if pa.types.is_null(values.type):
        values = values.cast(pa.large_string())
    if pa.types.is_floating(values.type):
        values = values.cast(pa.float64())
        values = pc.if_else(pc.is_nan(values), None, values)
    return values
