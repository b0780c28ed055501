"""Rows of text cells, from CSV or a workbook: which row names the columns, and which are data."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshdask.errors import InputError, quoted, warn
from lshdask.readers.blocks import Empty, Reading
from lshdask.readers.streams import INTEGER, NUMBER, is_fraction
from lshdask.readers.tables.columns import TELLING_ROWS, Column
from lshdask.readers.tables.names import ID, INDEX, KEY, LABEL, VECTOR, are_numbered, distinct
from lshdask.readers.tables.table import Batch
from lshdask.readers.tables.values import Kind, values_in

Row = tuple[int, list[str]]  # a line's number and its cells, of which some are not blank

SAMPLE_CHARACTERS = 100_000
SAMPLE_LEAST_ROWS = 12
PADDING = " \t\xa0\ufeff"

_SAMPLE_MOST_ROWS = 1000
_ENDS_IN_VALUE = re.compile(r"\s-?\d\.\d+$")


class Layout(NamedTuple):
    schema: pa.Schema
    header: list[str] | None  # appending a frame to a file writes these cells again
    first_line: int  # those before it are titles and the header


def sampled(rows: Iterator[Row]) -> list[Row]:
    """Enough of the first rows to find the header in."""
    sample, size = [], 0
    for row in islice(rows, _SAMPLE_MOST_ROWS):
        sample.append(row)
        size += sum(map(len, row[1])) + len(row[1])
        if size > SAMPLE_CHARACTERS and len(sample) >= SAMPLE_LEAST_ROWS:
            break
    return sample


def layout(sample: list[Row], reading: Reading) -> Layout:
    """Only what lies above the header is passed over, so no row of data loses its number."""
    if not sample:
        raise Empty("the file is empty")
    rows = [cells for _, cells in sample]
    place = _header_of_keys(rows[0], reading) if reading.keys_only else _header(rows)
    body = rows if place is None else rows[place + 1 :]
    if not body:
        raise Empty("it is empty but for a header")
    width = Counter(map(len, body)).most_common(1)[0][0]
    are_data = (len(cells) == width or values_in(cells) > 1 for cells in rows)
    start = next(i for i, is_data in enumerate(are_data) if is_data) if place is None else place
    for number, cells in sample[:start]:
        warn(f"line {number} ({quoted(' '.join(cells).strip())}) is not a vector; it was skipped")
    body = [cells for cells in body if len(cells) == width]
    if len(body) > 2 and all(_ENDS_IN_VALUE.search(cells[0]) for cells in body):
        _check_key_is_apart(body[0])
    if place is None:
        header, names = None, _invented_names(body, reading)
    else:
        header = _fitted([cell.strip(PADDING) for cell in rows[place]], body)
        names = distinct(_names(header))
    first_line = sample[start + (place is not None)][0]
    return Layout(pa.schema((name, pa.string()) for name in names), header, first_line)


def _check_key_is_apart(cells: list[str]) -> None:
    if len(cells) > 1 and all(map(NUMBER.fullmatch, map(str.strip, cells[1:]))):
        raise InputError(
            f"keys such as {quoted(cells[0])} seem to end in the vector's first value; "
            f"put the separator after the key as well"
        )


def _header(rows: list[list[str]]) -> int | None:
    """The place of the row that names the columns, among those above the first with numbers."""
    counts = list(map(values_in, rows))
    usual = Counter(filter(None, counts)).most_common(1)[0][0] if any(counts) else 1
    start = next((i for i, count in enumerate(counts) if count >= min(usual, 2)), len(rows))
    if start + 1 < len(rows) and numbers_columns(_names(rows[start]), rows[-1]):
        return start
    data = rows[min(start, len(rows) - 1)]

    def merit(place: int) -> tuple[int, int, int]:
        names = [name for name in _names(rows[place]) if name]
        return _telling_names(names), len(names), -place

    def may_be_header(place: int) -> bool:
        names = _names(rows[place])
        filled = list(filter(None, names))
        if len(data) > 1 and not any(names[1:]):
            return False  # a title, or a key with no vector
        if _telling_names(filled):
            return True
        unnamed = [cell for name, cell in zip(names[1:], data[1:]) if cell.strip() and not name]
        return len(names) >= len(data) - 1 and not unnamed and 2 * len(set(filled)) > len(filled)

    return max(filter(may_be_header, range(start)), key=merit, default=None)


def _telling_names(names: list[str]) -> int:
    """How many cells are such as only a header has."""
    known = [name for name in names if any(usual.fullmatch(name) for usual in (KEY, ID, VECTOR))]
    is_series = len(set(names[-3:])) == 3 and are_numbered(names[-3:])
    return len(known) + is_series


def _header_of_keys(top: list[str], reading: Reading) -> int | None:
    """A table of keys need have no numbers, by which a header is otherwise known."""
    names = _names(top)
    named = any(KEY.fullmatch(name) or ID.fullmatch(name) for name in names)
    if len(names) == 1:
        return 0 if named or names[0] == reading.key_column else None
    is_header = not names[0] or (named and len(names) > 2) or not any(map(NUMBER.fullmatch, names))
    return 0 if is_header else None


def _names(header: list[str]) -> list[str]:
    """Without the comment mark that NumPy puts before them."""
    names = [cell.strip(PADDING) for cell in header]
    return [re.sub(r"^(#|%|//)( +|(?=\D))", "", names[0]), *names[1:]]


def _fitted(header: list[str], body: list[list[str]]) -> list[str]:
    width = len(body[0])
    if len(header) == width - 1:
        # Either each row ends in a separator, or it starts with R's row name, which has no heading.
        return ["", *header] if any(cells[-1].strip() for cells in body) else [*header, ""]
    if len(header) < width or any(header[width:]):
        raise InputError(f"the header has {len(header)} columns, but the rows have {width}")
    return header[:width]


def batch_of(rows: Iterable[Row], layout: Layout) -> Batch:
    """A row with too few or too many cells is a faulty row. An empty cell is null."""
    width = len(layout.schema)
    lines, table, faults = list[int](), list[list[str]](), {}
    for number, cells in rows:
        fitted = (cells + [""] * width)[:width]
        if number < layout.first_line or [cell.strip(PADDING) for cell in fitted] == layout.header:
            continue
        if len(cells) < width or any(map(str.strip, cells[width:])):
            faults[len(table)] = f"has {len(cells)} cells where the others have {width}"
        lines.append(number)
        table.append(fitted)
    columns = [pa.array([cells[i] or None for cells in table], pa.string()) for i in range(width)]
    return Batch(pa.record_batch(columns, schema=layout.schema), np.array(lines), faults)


def _invented_names(rows: list[list[str]], reading: Reading) -> list[str]:
    """Names for the columns of a table that has none, such that its numbers form a series."""
    if reading.keys_only:
        return ["key", *(f"column {i}" for i in range(1, len(rows[0])))]
    columns = [Column.of("", values, typed=False) for values in zip(*rows)]
    kinds = [column.kind for column in columns]
    for i, column in enumerate(columns[1:], 1):
        if column.kind is Kind.TEXT and 4 * column.fractions > len(rows):
            kinds[i] = Kind.NUMBER  # with gaps
    names = [f"#{i}" if kind is Kind.NUMBER else f"column {i}" for i, kind in enumerate(kinds)]
    has_lists = Kind.LIST in kinds
    fractional = 2 * sum(bool(column.fractions) for column in columns) > kinds.count(Kind.NUMBER)
    if kinds[0] is Kind.NUMBER and Kind.TEXT not in kinds:
        if has_lists or first_is_key(rows, reading):
            names[0] = "key"
    elif columns[0].numbers_rows and (fractional or has_lists):
        names[0] = "id"
    if fractional and len(rows) >= TELLING_ROWS and not has_lists and not reading.vector_column:
        _check_no_labels(columns, names, reading)
    return names


def _check_no_labels(columns: list[Column], names: list[str], reading: Reading) -> None:
    """Among fractions, a column of whole numbers may be a label or a count."""
    for i, (column, name) in enumerate(zip(columns, names)):
        varies = len(set(column.filled)) > 1
        is_settled = reading.key_column in (str(i), name) or (i == 0 and reading.key_column == "")
        if name.startswith("#") and not column.fractions and varies and not is_settled:
            raise InputError(
                f"column {i} holds whole numbers, unlike the others, so it could be a label or a "
                f"dimension; list the dimensions with --vector-column, or take all with '#*'"
            )


def numbers_columns(cells: Sequence[str], later: Sequence[str]) -> bool:
    """Whether a row is a header that numbers its columns, as in `word,0,1,2`."""
    labels = [cell for cell in cells if not INTEGER.fullmatch(cell)]
    numbers = [cell for cell in cells if INTEGER.fullmatch(cell)]
    if any(map(NUMBER.fullmatch, labels)) or len(set(numbers)) < max(len(numbers), 2):
        return False
    fractions = any(map(is_fraction, later))
    named = any(name.fullmatch(label) for label in labels for name in (KEY, ID, INDEX, LABEL))
    counted = [[str(i + first) for i in range(len(numbers))] for first in (0, 1)]
    if fractions and named:
        return True
    shuffled = fractions and any(set(numbers) == set(run) for run in counted)
    return len(numbers) > 2 and (shuffled or (named and numbers in counted))


def first_is_key(rows: list[list[str]], reading: Reading) -> bool:
    """Whether the first column of a table with no header holds keys, if they look like numbers."""
    if reading.key_column is not None:
        return reading.key_column != ""
    firsts = [row[0] for row in rows]
    if not all(map(NUMBER.fullmatch, firsts)):
        return True
    if all(len(row) == 1 for row in rows):
        return False
    plain = [first for first in firsts if not re.search(r"[.,]|e-", first)]
    fractions = any(not INTEGER.fullmatch(cell) for row in rows for cell in row[1:])
    if fractions and 2 * len(plain) >= len(firsts) and 2 * len(set(firsts)) > len(firsts):
        return True
    if not fractions and len(firsts) > 2 and numbers_columns(firsts, ["0.5"]):
        return True
    if reading.keys is None and not reading.vector_column:
        _check_not_ids(rows, fractions)
        warn("every column holds numbers, so rows are keyed by number; see --key-column 0")
    return False


def _check_not_ids(rows: list[list[str]], fractions: bool) -> None:
    """Whole numbers that come first may be labels among fractions, or ids among whole numbers."""
    if len(rows) < TELLING_ROWS or not all(INTEGER.fullmatch(row[0]) for row in rows):
        return
    firsts = [float(row[0]) for row in rows]
    all_differ = len(set(firsts)) == len(firsts)
    largest_value = 0 if fractions else max(abs(float(cell)) for row in rows for cell in row[1:])
    stand_apart = firsts == sorted(firsts) or min(firsts) > largest_value
    if len(set(firsts)) > 1 and (fractions or (all_differ and stand_apart)):
        raise InputError(
            "the whole numbers that start each row could be keys or a dimension; say which with "
            "--key-column 0 or --key-column ''"
        )
