"""Which column holds the keys.

Evidence is tried from the strongest down, and the first that fits any column decides. If it fits
several, the table is refused.
"""

from collections.abc import Callable
from typing import Any

from lshdask.core.errors import InputError, listing, warn
from lshdask.sources.blocks import Reading
from lshdask.sources.tables import second_table
from lshdask.sources.tables.cells import Kind
from lshdask.sources.tables.columns import Column
from lshdask.sources.tables.names import ID, INDEX, KEY, LABEL, places_named


def choose(columns: list[Column], vector: list[int], reading: Reading) -> int | None:
    """The place of the keys, given those of the vectors; None if rows are keyed by number."""
    names = [column.name for column in columns]
    if reading.key_column:
        return places_named(names, reading.key_column, "--key-column")[0]
    if reading.key_column is not None or reading.keys is not None:
        return None
    if reading.precedent and reading.precedent.key_column == "":
        return None
    taken = set(vector)
    same = second_table.same_key(columns, reading)
    if same is not None and same not in taken:
        return same
    scalars = {
        i: column
        for i, column in enumerate(columns)
        if i not in taken and not column.aside and column.kind in (Kind.TEXT, Kind.NUMBER)
    }
    found = _strongest(scalars)
    if len(found) > 1:
        raise InputError(
            f"the keys could be in any of the columns {listing(names[i] for i in found)}; "
            f"name one with --key-column"
        )
    if len(vector) > 1:
        _warn_of_numbers_left_out([c for i, c in scalars.items() if i not in found])
    return found[0] if found else None


def _strongest(scalars: dict[int, Column]) -> list[int]:
    """The places of the columns that the strongest evidence fits."""
    beside_vectors = {i: column for i, column in scalars.items() if not column.nested}
    some_text_varies = any(_is_text(c) and _varies(c) for c in beside_vectors.values())
    evidence: list[Callable[[Column], Any]] = [
        lambda c: KEY.fullmatch(c.leaf) and _varies(c),
        lambda c: c.leaf == "custom_id" and _varies(c),  # beside the service's own ids
        lambda c: c.leaf.lower() in ("id", "_id") and _varies(c),
        lambda c: c.is_id and c.variety == 1,
        lambda c: c.is_id and _varies(c),
        lambda c: _is_text(c) and some_text_varies,
        lambda c: KEY.fullmatch(c.leaf),
        lambda c: INDEX.fullmatch(c.leaf) and _varies(c) and not _counts_rows(c),
        lambda c: c.leaf == "custom_id",
        lambda c: c.is_id,
        lambda c: c.kind is Kind.TEXT or c.leaf.lower() in ("label", "labels"),
        lambda c: INDEX.fullmatch(c.leaf),
    ]
    for fits in evidence:
        if found := [i for i, column in beside_vectors.items() if fits(column)]:
            return found
    return [i for i, column in scalars.items() if any(map(ID.fullmatch, column.name.split(".")))]


def _varies(column: Column) -> bool:
    return column.variety > 0.5


def _is_text(column: Column) -> bool:
    return column.kind is Kind.TEXT and not LABEL.fullmatch(column.leaf)


def _counts_rows(column: Column) -> bool:
    """An index with no name that counts from 0 says no more than the row numbers do."""
    named = column.leaf.lower() in ("index", "idx", "row")
    return column.counts_rows and not named


def _warn_of_numbers_left_out(unused: list[Column]) -> None:
    numbers = [column.name for column in unused if column.kind is Kind.NUMBER]
    if left := [name for name in numbers if not INDEX.fullmatch(name) and not ID.fullmatch(name)]:
        warn(f"the columns {listing(left)} were left out of the vectors; see --vector-column")
