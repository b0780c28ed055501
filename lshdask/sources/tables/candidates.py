"""The columns of a table that could hold its vectors."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from lshdask.core.errors import InputError, listing
from lshdask.sources.tables import cells
from lshdask.sources.tables.cells import Kind
from lshdask.sources.tables.columns import TELLING_ROWS, Column
from lshdask.sources.tables.names import INDEX, KEY, LABEL, TOKENS, VECTOR, places_named, stem

_SERIES_SAMPLE = 50  # the columns of a series that are looked at for numbers
_FEWEST_BESIDE_PROSE = 8  # fewer columns of numbers beside sentences are scores, not dimensions


class Candidate(NamedTuple):
    """One column of whole vectors, or a column for each dimension."""

    name: str  # of the column; `d*` for a series; empty for columns that share no name
    places: list[int]
    fault: str | None = None  # why it cannot be read


def named_by_user(columns: list[Column], wanted: str, key: int | None) -> list[Candidate]:
    """The candidates that `--vector-column` stands for."""
    names = [column.name for column in columns]
    places = [i for i in places_named(names, wanted, "--vector-column") if i != key]
    if not places:
        return []
    if len(places) == 1 and columns[places[0]].kind is not Kind.NUMBER:
        return [whole_vectors(columns, places[0], named=True)]
    lists = [i for i in places if columns[i].kind in (Kind.LIST, Kind.UNREAD)]
    return [whole_vectors(columns, i, named=True) for i in lists] or [Candidate("", places)]


def by_their_form(columns: list[Column], among: Sequence[int]) -> list[Candidate]:
    """Each series of numbered columns, and each column that looks like vectors."""
    found = [Candidate(name, places) for name, places in series(columns, among).items()]
    in_series = {i for candidate in found for i in candidate.places}
    for i in among:
        if i not in in_series and _looks_like_vectors(columns[i]):
            found.append(whole_vectors(columns, i, named=False))
    return found


def _looks_like_vectors(column: Column) -> bool:
    if column.kind in (Kind.LIST, Kind.UNREAD):
        return True
    last_word = re.split(r"[-_. ]", column.name)[-1]
    return bool(VECTOR.fullmatch(last_word)) and column.kind is not Kind.NUMBER


def plain_numbers(columns: list[Column], among: Sequence[int], key_known: bool) -> list[Candidate]:
    """The last resort: all columns of numbers that are not ids or labels, as one candidate."""
    places = [i for i in among if _may_be_dimension(columns[i])]
    describe_text = len(places) < _FEWEST_BESIDE_PROSE and any(c.is_prose for c in columns)
    if not places or describe_text:
        return []
    like_ids = [columns[i].name for i in places if columns[i].numbers_rows]
    mostly_fractions = 2 * sum(bool(columns[i].fractions) for i in places) > len(places)
    if like_ids and mostly_fractions and not key_known and columns[0].rows >= TELLING_ROWS:
        raise InputError(
            f"{listing(like_ids)} could be ids or dimensions; name the keys with --key-column "
            f"('' for none), or the dimensions with --vector-column"
        )
    return [Candidate("", places)]


def _may_be_dimension(column: Column) -> bool:
    if any(name.fullmatch(column.leaf) for name in (KEY, INDEX, LABEL)):
        return False
    return column.is_numeric and not column.is_id


def series(columns: list[Column], among: Sequence[int]) -> dict[str, list[int]]:
    """Numbered columns of numbers by their stem, each series in the order of its numbers."""
    groups = defaultdict(list)
    names = {column.name for column in columns}
    for i in among:
        name = columns[i].name
        if re.search(r"\d", name) and not INDEX.fullmatch(name):
            groups[stem(name)].append(i)
        elif f"{name}.1" in names:  # how pandas tells repeats apart
            groups[f"{name.lower()}.*"].append(i)

    def numbers_in_name(place: int) -> list[str]:
        return [digits.zfill(20) for digits in re.findall(r"\d+", columns[place].name)]

    return {
        name: sorted(places, key=numbers_in_name)
        for name, places in groups.items()
        if sum(columns[i].is_numeric for i in places[:_SERIES_SAMPLE]) > 1
    }


def whole_vectors(columns: list[Column], place: int, named: bool) -> Candidate:
    """The column at `place` as a candidate. `named` is whether the user asked for it."""
    column = columns[place]
    fault = None
    if not column.filled:
        fault = "is empty"
    elif column.kind is not Kind.LIST:
        odd = next((v for v in column.filled if cells.kind_of(v) is not Kind.LIST), None)
        fault = cells.why_unread(odd or column.filled[0])
    elif not named and is_sparse(columns, place):
        fault = "is half of a sparse vector, whose length is not stated; save it as a full list"
    elif not named and TOKENS.fullmatch(column.leaf):
        fault = (
            "seems to hold token numbers; if those are the vectors, name it with --vector-column"
        )
    return Candidate(column.name, [place], fault)


def is_sparse(columns: list[Column], place: int) -> bool:
    """Whether a column is one of a pair such as `indices` and `values`."""
    half = re.fullmatch(r"(.*?)(indices|values|data)", columns[place].name, re.S)
    if not half:
        return False
    others = ("values", "data") if half[2] == "indices" else ("indices",)
    partners = {half[1] + other for other in others}
    return any(c.name in partners and c.lengths == columns[place].lengths for c in columns)


def dimensions_of(columns: list[Column], places: list[int]) -> int:
    """The length of the vectors that these columns give."""
    if holds_whole_vectors(columns, places):
        return columns[places[0]].usual_length or 1
    return len(places)


def holds_whole_vectors(columns: list[Column], places: list[int]) -> bool:
    return len(places) == 1 and columns[places[0]].kind in (Kind.LIST, Kind.UNREAD, Kind.OTHER)
