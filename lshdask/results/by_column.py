"""What a column of the source says about the rows: their order of preference, or their labels."""

import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshdask.core.errors import InputError, quoted
from lshdask.sources.tables.column_types import is_text, text_of
from lshdask.sources.text.numbers import NUMBER, decimal_point, parse_slowly, with_point
from lshdask.store.cell_types import GAPS
from lshdask.store.source_table import SourceTable

_DIRECTIONS = {"highest": "descending", "lowest": "ascending"}
# Such as $5, 12 kg, 1 200 and 1/2/2024, whose order as text is not that of their values.
_LIKE_NUMBER = re.compile(r"\W{0,3}\d[\d\s.,'/]*+\D{0,8}")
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
        if pa.types.is_dictionary(values.type):
            # An ordered category, such as low < medium < high, has its order in its numbers.
            values = values.indices if values.type.ordered else values.dictionary_decode()
        if is_text(values.type):
            values = _by_number_if_numeric(values, self.column)
        order = pc.array_sort_indices(values, order=_DIRECTIONS[self.direction])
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
        if pa.types.is_dictionary(values.type):
            values = values.dictionary_decode()
        if pa.types.is_floating(values.type):
            values = pc.add(values, 0.0)  # so that -0.0 is 0.0
        encoded = values.dictionary_encode(null_encoding="encode")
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


def _by_number_if_numeric(texts: pa.Array, column: str) -> pa.Array:
    """For text that is mostly numbers, each cell's rank among them; otherwise the text itself."""
    encoded = pc.utf8_trim_whitespace(texts).dictionary_encode()
    cells = encoded.dictionary.to_pylist()
    counts = np.bincount(encoded.indices.drop_null(), minlength=len(cells))
    filled = {cell: count for cell, count in zip(cells, counts) if cell.lower() not in GAPS}
    numeric = [cell for cell in filled if NUMBER.fullmatch(cell) or _LIKE_NUMBER.fullmatch(cell)]
    if not numeric or 2 * sum(filled[cell] for cell in numeric) < sum(filled.values()):
        return texts
    about = f"--prefer ranks {quoted(column)} by number, but"
    try:
        point = decimal_point(numeric)
    except InputError as error:
        raise InputError(f"{about} {error}") from None
    for cell in filled:
        if fault := parse_slowly([cell], point, np.empty(1)):
            raise InputError(f"{about} a cell {fault}; mend it, or leave it empty")
    numbers = {cell: Decimal(with_point(cell)) for cell in filled}  # which holds long ids exactly
    in_order = sorted({number for number in numbers.values() if not number.is_nan()})
    ranks = {number: rank for rank, number in enumerate(in_order)}
    of_cells = [ranks.get(numbers[cell]) if cell in numbers else None for cell in cells]
    return pa.array(of_cells, pa.int64()).take(encoded.indices)


def _single_values(source: SourceTable, column: str, flag: str) -> pa.Array:
    """A column in one array, with null for NaN."""
    values = source.columns([column]).unify_dictionaries()[0]
    if pa.types.is_nested(values.type):
        raise InputError(
            f"{flag} needs a column of single values, but {quoted(column)} holds {values.type}"
        )
    if isinstance(values.type, pa.BaseExtensionType):  # such as UUIDs
        values = values.cast(values.type.storage_type)
    if pa.types.is_null(values.type) or pa.types.is_string(values.type):
        values = values.cast(pa.large_string())
    if pa.types.is_floating(values.type):
        values = values.cast(pa.float64())
        values = pc.if_else(pc.is_nan(values), None, values)
    return values.combine_chunks()
