"""Which of a table's columns hold the vectors, and which the keys.

Evidence is tried from the strongest down, and the first that fits any column decides. If it fits
several, the table is refused.

A second table, such as the queries, is read from the same columns as the first. Vectors from two
models, or dimensions in two orders, give counts that look sound and are not. So columns are matched
by name, and by position only where there are no names to go by.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from lshdask.errors import InputError, listing, quoted, warn
from lshdask.readers.blocks import HOW_TO_EMBED, UNKNOWN, NoVectors, Precedent, Reading
from lshdask.readers.tables import values
from lshdask.readers.tables.columns import TELLING_ROWS, Column
from lshdask.readers.tables.names import (
    ID,
    INDEX,
    KEY,
    LABEL,
    TOKENS,
    VECTOR,
    VECTOR_WORD,
    are_numbered,
    folded,
    is_unnamed,
    last_step,
    places_named,
    stem,
)
from lshdask.readers.tables.values import Kind

_SERIES_SAMPLE = 50  # the columns of a series that are looked at for numbers
_FEWEST_BESIDE_PROSE = 8  # fewer columns of numbers beside sentences are scores, not dimensions


class Candidate(NamedTuple):
    """One column of whole vectors, or a column for each dimension."""

    name: str  # of the column; `d*` for a series; empty for columns that share no name
    places: list[int]
    fault: str | None = None  # why it cannot be read


def vector_places(columns: list[Column], reading: Reading) -> list[int]:
    """The place of one column of lists, or those of a column for each dimension."""
    first = reading.precedent
    if first and not reading.vector_column and (same := _same_columns(columns, first)):
        return same
    own = _best(columns, _candidates(columns, reading)).places
    return _lined_up(columns, own, reading) if first else own


def rivals(columns: list[Column], chosen: list[int]) -> tuple[str, ...]:
    """The names of other vectors of the same length, which could be mistaken for those chosen."""
    dimensions = dimensions_of(columns, chosen)
    rest = sorted(set(range(len(columns))) - set(chosen))
    return tuple(
        candidate.name
        for candidate in _by_their_form(columns, rest)
        if not candidate.fault and dimensions_of(columns, candidate.places) == dimensions
    )


def _candidates(columns: list[Column], reading: Reading) -> list[Candidate]:
    names = [column.name for column in columns]
    key = None
    if reading.key_column:
        key = places_named(names, reading.key_column, "--key-column")[0]
    elif reading.key_column is None and not reading.vector_column:
        key = _same_key(columns, reading)
    if reading.vector_column:
        found = _named_by_user(columns, reading.vector_column, key)
    else:
        rest = [i for i in range(len(columns)) if i != key and not columns[i].aside]
        key_known = key is not None or reading.key_column is not None
        found = _by_their_form(columns, rest)
        found = found or _plain_numbers(columns, rest, key_known)
    if not found:
        raise NoVectors(
            f"found no vectors in the columns {listing(names)}; see --vector-column. {HOW_TO_EMBED}"
        )
    return found


def _best(columns: list[Column], found: list[Candidate]) -> Candidate:
    best = _likeliest_vectors(columns, found)
    if len(best) > 1:
        faults = "".join(f". {quoted(c.name)} {c.fault}" for c in best[:5] if c.fault)
        raise InputError(
            f"the vectors could be in any of the columns {listing(c.name for c in best)}; "
            f"name one with --vector-column{faults}"
        )
    winner = best[0]
    others = [candidate for candidate in found if candidate is not winner]
    if winner.fault:
        message = f"the column {quoted(winner.name)} {winner.fault}"
        if others:
            names = listing(other.name for other in others)
            message += f". The other candidates for --vector-column are {names}"
        raise InputError(message)
    if unread := [c.name for c in others if columns[c.places[0]].kind is Kind.UNREAD]:
        warn(f"the vectors are from {quoted(winner.name)}; {listing(unread)} cannot be read")
    return winner


def _likeliest_vectors(columns: list[Column], found: list[Candidate]) -> list[Candidate]:
    """The candidates that the strongest evidence fits."""

    def is_regular(candidate: Candidate) -> bool:
        return not TOKENS.fullmatch(candidate.name) and not columns[candidate.places[0]].is_ragged

    dense = [c for c in found if not _is_sparse(columns, c.places[0])] or found
    evidence: list[Callable[[Candidate], Any]] = [
        lambda candidate: VECTOR.fullmatch(last_step(candidate.name)),
        lambda candidate: VECTOR_WORD.search(candidate.name),
    ]
    best = next(filter(None, (list(filter(fits, dense)) for fits in evidence)), dense)
    return best if len(best) == 1 else list(filter(is_regular, best)) or best


def _named_by_user(columns: list[Column], wanted: str, key: int | None) -> list[Candidate]:
    """The candidates that `--vector-column` stands for."""
    names = [column.name for column in columns]
    places = [i for i in places_named(names, wanted, "--vector-column") if i != key]
    if not places:
        return []
    if len(places) == 1 and columns[places[0]].kind is not Kind.NUMBER:
        return [_whole_vectors(columns, places[0], named=True)]
    lists = [i for i in places if columns[i].kind in (Kind.LIST, Kind.UNREAD)]
    return [_whole_vectors(columns, i, named=True) for i in lists] or [Candidate("", places)]


def _by_their_form(columns: list[Column], among: Sequence[int]) -> list[Candidate]:
    """Each series of numbered columns, and each column that looks like vectors."""
    found = [Candidate(name, places) for name, places in _series(columns, among).items()]
    in_series = {i for candidate in found for i in candidate.places}
    for i in among:
        if i not in in_series and _looks_like_vectors(columns[i]):
            found.append(_whole_vectors(columns, i, named=False))
    return found


def _looks_like_vectors(column: Column) -> bool:
    if column.kind in (Kind.LIST, Kind.UNREAD):
        return True
    last_word = re.split(r"[-_. ]", column.name)[-1]
    return bool(VECTOR.fullmatch(last_word)) and column.kind is not Kind.NUMBER


def _plain_numbers(columns: list[Column], among: Sequence[int], key_known: bool) -> list[Candidate]:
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


def _series(columns: list[Column], among: Sequence[int]) -> dict[str, list[int]]:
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


def _whole_vectors(columns: list[Column], place: int, named: bool) -> Candidate:
    """The column at `place` as a candidate. `named` is whether the user asked for it."""
    column = columns[place]
    fault = None
    if not column.filled:
        fault = "is empty"
    elif column.kind is not Kind.LIST:
        odd = next((v for v in column.filled if values.kind_of(v) is not Kind.LIST), None)
        fault = values.why_unread(odd or column.filled[0])
    elif not named and _is_sparse(columns, place):
        fault = "is half of a sparse vector, whose length is not stated; save it as a full list"
    elif not named and TOKENS.fullmatch(column.leaf):
        fault = (
            "seems to hold token numbers; if those are the vectors, name it with --vector-column"
        )
    return Candidate(column.name, [place], fault)


def _is_sparse(columns: list[Column], place: int) -> bool:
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


def key_place(columns: list[Column], vector: list[int], reading: Reading) -> int | None:
    """The place of the keys, given those of the vectors; None if rows are keyed by number."""
    names = [column.name for column in columns]
    if reading.key_column:
        return places_named(names, reading.key_column, "--key-column")[0]
    if reading.key_column is not None or reading.keys is not None:
        return None
    if reading.precedent and reading.precedent.key_column == "":
        return None
    taken = set(vector)
    same = _same_key(columns, reading)
    if same is not None and same not in taken:
        return same
    scalars = {
        i: column
        for i, column in enumerate(columns)
        if i not in taken and not column.aside and column.kind in (Kind.TEXT, Kind.NUMBER)
    }
    found = _likeliest_keys(scalars)
    if len(found) > 1:
        raise InputError(
            f"the keys could be in any of the columns {listing(names[i] for i in found)}; "
            f"name one with --key-column"
        )
    if len(vector) > 1:
        _warn_of_numbers_left_out([c for i, c in scalars.items() if i not in found])
    return found[0] if found else None


def _likeliest_keys(scalars: dict[int, Column]) -> list[int]:
    """The places of the columns that the strongest evidence fits.

    A key should tell rows apart, so first come the columns whose values vary: by a key's name, by
    an id's name, and then any text. The same follow for columns whose values repeat.
    """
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


def _places(columns: list[Column], names: Sequence[str]) -> list[int | None]:
    """Each name's column. Case and spaces around it count only where they tell columns apart."""
    exact = {column.name: i for i, column in enumerate(columns)}
    loose = {folded(column.name): i for i, column in enumerate(columns)}
    return [exact.get(name, loose.get(folded(name))) for name in names]


def _same_key(columns: list[Column], reading: Reading) -> int | None:
    """The place of the first table's key column, if this table has it."""
    if not reading.precedent or not reading.precedent.key_column:
        return None
    place = _places(columns, [reading.precedent.key_column])[0]
    if place is None or columns[place].kind is Kind.LIST:
        return None
    return place


def _same_columns(columns: list[Column], first: Precedent) -> list[int]:
    """The places of the first table's vector columns, or none if this table lacks one."""
    places = [place for place in _places(columns, first.vectors) if place is not None]
    if len(set(places)) < len(first.vectors) or not places:
        return []
    if len(places) == 1 and columns[places[0]].kind is not Kind.NUMBER:
        return _best(columns, [_whole_vectors(columns, places[0], named=True)]).places
    if not any(columns[place].is_numeric for place in places):
        return []
    if first.picked:
        return places
    in_longer = any(
        set(other) > set(places) for other in _series(columns, range(len(columns))).values()
    )
    return [] if in_longer or is_unnamed(first.vectors) else places


def _lined_up(columns: list[Column], own: list[int], reading: Reading) -> list[int]:
    """The columns that a second table would use by itself, in the order of the first table's."""
    first = reading.precedent
    assert first
    names = [columns[i].name for i in own]
    if sorted(map(folded, names)) == sorted(map(folded, first.vectors)):
        order = _places([columns[i] for i in own], first.vectors)
        return [own[i] for i in order if i is not None] if len(set(order)) == len(own) else own
    if "," in str(reading.vector_column):  # a list of names states its order
        return own
    if len(own) > 1 and not is_unnamed(names):
        if UNKNOWN in first.vectors:
            raise InputError(
                f"the source's dimensions run from {quoted(first.vectors[0])} to "
                f"{quoted(first.vectors[-1])}, and these from {quoted(names[0])} to "
                f"{quoted(names[-1])}, but the store does not record those between; ingest the "
                f"source again, or list the columns in its order with --vector-column"
            )
        _check_overlap(first.vectors, names)
    if not reading.vector_column:
        _check_other_names(first, names, rivals(columns, own))
    elif names[0] in (first.rivals or ()):
        warn(
            f"the source's vectors are from {listing(first.vectors)}, and these from "
            f"{listing(names)}, which the source has too; they may be from different models"
        )
    return own


def _check_other_names(first: Precedent, names: Sequence[str], rivals: Sequence[str]) -> None:
    """Refuse vectors of another name than the first table's, if they may be of another kind."""
    both = (
        f"the source's vectors are from {listing(first.vectors)}, and these from {listing(names)}"
    )
    way_out = "if they belong together, name the columns with --vector-column"
    label = names[0] if len(names) == 1 else stem(names[0])
    if label in (first.rivals or ()):
        raise InputError(f"{both}, which the source has too; {way_out}")
    if is_unnamed(names) or is_unnamed(first.vectors):
        return
    if others := [*(first.rivals or ()), *rivals]:
        raise InputError(f"{both}, and there are also vectors in {listing(others)}; {way_out}")
    if not are_numbered(names) and not are_numbered(first.vectors):
        raise InputError(f"{both}, so the order of the dimensions is not known; {way_out}")
    if first.rivals is None and len(names) == len(first.vectors) == 1:
        raise InputError(f"{both}, and the store does not record if it had both; {way_out}")


def _check_overlap(first: Sequence[str], second: Sequence[str]) -> None:
    """Refuse two sets of dimensions that share some names but not all."""
    ours, theirs = set(map(folded, first)), set(map(folded, second))
    if ours == theirs or ours.isdisjoint(theirs):
        return
    only_first = [name for name in first if folded(name) not in theirs]
    only_second = [name for name in second if folded(name) not in ours]
    raise InputError(
        f"its dimensions match the source's only in part (only in the source: "
        f"{listing(only_first)}; only here: {listing(only_second)}); list its columns in the "
        f"source's order with --vector-column"
    )
