"""What a column of the source says about the rows: their order of preference, or their labels."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshdask.core.errors import InputError, listing, quoted
from lshdask.sources.tables.column_types import is_text, text_of
from lshdask.sources.text.numbers import (
    NUMBER,
    POINTED_THOUSANDS,
    decimal_point,
    parse_slowly,
    with_point,
)
from lshdask.store.cell_types import GAPS
from lshdask.store.source_table import SourceTable

_DIRECTIONS = {"highest": "descending", "lowest": "ascending"}
_DIGIT, _DIGITS = re.compile(r"\d"), re.compile(r"\d+")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d.*")
_LISTED_LABELS = 100  # the most common, of which the facts have figures


def checked_column(flag: str, name: object) -> str:
    if not (isinstance(name, str) and name):
        raise InputError(f"{flag} takes the name of one column, not {name!r}")
    return name


@dataclass(frozen=True)
class Preference:
    """Which of some duplicates survives: the one with the highest or the lowest value."""

    column: str
    direction: str

    @classmethod
    def parse(cls, text: object) -> Self:
        """From COLUMN, COLUMN:highest or COLUMN:lowest."""
        name = checked_column("--prefer", text)
        column, _, direction = name.rpartition(":")
        if column and direction in _DIRECTIONS:
            return cls(column, direction)
        return cls(name, "highest")

    def order(self, source: SourceTable) -> np.ndarray:
        """The store's ids, the best first. Ties go to the earlier row, and nulls last."""
        values = _single_values(source, self.column, "--prefer")
        try:
            ranks = _in_their_order(values)
        except InputError as error:
            raise InputError(f"--prefer cannot rank {quoted(self.column)}: {error}") from None
        order = pc.array_sort_indices(ranks, order=_DIRECTIONS[self.direction])
        return order.to_numpy().astype(np.int64)


@dataclass(frozen=True)
class Labels:
    """The rows with the same value in a column have the same label. So have those with a null."""

    column: str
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
        return cls(column, encoded.indices.to_numpy(), encoded.dictionary)

    def facts(self, counts: np.ndarray, scored: list[dict[str, Any]]) -> dict[str, Any]:
        """From the `counts` [id] of the first range, and the labels that had a run of their own."""
        sizes = np.bincount(self.numbers)
        own_runs = {each["label"]: each for each in scored}
        listed = []
        for number in np.argsort(-sizes, kind="stable")[:_LISTED_LABELS].tolist():
            counted = counts[(self.numbers == number) & ~np.isnan(counts)]
            run = own_runs.get(number, {"method": "exact", "error": None})
            listed.append(
                {
                    "value": text_of(self.values[number].as_py()),
                    "rows": int(sizes[number]),
                    "median": float(np.median(counted)) if len(counted) else None,
                    "method": run["method"],
                    "error": run["error"],
                }
            )
        return {"by": self.column, "label_count": len(sizes), "labels": listed}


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
    meanings = _meanings(filled)
    ranks = {meaning: rank for rank, meaning in enumerate(sorted(set(meanings.values())))}
    of_cells = [ranks[meanings[cell]] if cell in meanings else None for cell in cells]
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


def _meanings(counts: dict[str, int]) -> dict[str, Any]:
    """The number, time or word that each text stands for. `counts` has how often it occurs."""

    def is_mostly(pattern: re.Pattern[str]) -> bool:
        matching = sum(count for cell, count in counts.items() if pattern.fullmatch(cell))
        return 2 * matching >= max(sum(counts.values()), 1)

    if is_mostly(NUMBER):
        return _numbers(list(counts))
    if is_mostly(_ISO_DATE):
        return {cell: _time(cell) for cell in counts}
    # The alphabet puts doc-09 before doc-10, but not v9 before v10, nor 9/2024 before 1/2025.
    numbered = [cell for cell in counts if _DIGIT.search(cell)]
    shapes = {_DIGIT.sub("0", cell) for cell in numbered}
    is_one_series = len(shapes) == 1 and len(_DIGITS.findall(numbered[0])) == 1
    if 2 * len(numbered) > len(counts) > 1 and not is_one_series:
        raise InputError(
            f"the alphabet may not give the order of {listing(numbered[:2])}; save numbers with "
            f"no unit, and dates as 2024-01-15"
        )
    return {cell: cell for cell in counts}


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
