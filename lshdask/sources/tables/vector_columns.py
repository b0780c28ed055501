"""Which columns hold the vectors.

Evidence is tried from the strongest down, and the first that fits any candidate decides. If it
fits several, the table is refused.
"""

from collections.abc import Callable
from typing import Any

from lshdask.core.errors import InputError, listing, quoted, warn
from lshdask.sources.blocks import HOW_TO_EMBED, NoVectors, Reading
from lshdask.sources.tables import candidates, second_table
from lshdask.sources.tables.candidates import Candidate
from lshdask.sources.tables.cells import Kind
from lshdask.sources.tables.columns import Column
from lshdask.sources.tables.names import TOKENS, VECTOR, VECTOR_WORD, leaf, places_named


def choose(columns: list[Column], reading: Reading) -> list[int]:
    """The place of one column of lists, or those of a column for each dimension."""
    first = reading.precedent
    if first is None:
        return _best(columns, _candidates(columns, reading)).places
    if not reading.vector_column and (same := second_table.same_columns(columns, first)):
        return same
    own = _best(columns, _candidates(columns, reading)).places
    return second_table.lined_up(columns, own, rivals(columns, own), reading)


def rivals(columns: list[Column], chosen: list[int]) -> tuple[str, ...]:
    """The names of other vectors of the same length, which could be mistaken for those chosen."""
    dimensions = candidates.dimensions_of(columns, chosen)
    rest = sorted(set(range(len(columns))) - set(chosen))
    return tuple(
        candidate.name
        for candidate in candidates.by_their_form(columns, rest)
        if not candidate.fault and candidates.dimensions_of(columns, candidate.places) == dimensions
    )


def _candidates(columns: list[Column], reading: Reading) -> list[Candidate]:
    names = [column.name for column in columns]
    key = None
    if reading.key_column:
        key = places_named(names, reading.key_column, "--key-column")[0]
    elif reading.key_column is None and not reading.vector_column:
        key = second_table.same_key(columns, reading)
    if reading.vector_column:
        found = candidates.named_by_user(columns, reading.vector_column, key)
    else:
        rest = [i for i in range(len(columns)) if i != key and not columns[i].aside]
        key_known = key is not None or reading.key_column is not None
        found = candidates.by_their_form(columns, rest)
        found = found or candidates.plain_numbers(columns, rest, key_known)
    if not found:
        raise NoVectors(
            f"found no vectors in the columns {listing(names)}; see --vector-column. {HOW_TO_EMBED}"
        )
    return found


def _best(columns: list[Column], found: list[Candidate]) -> Candidate:
    best = _strongest(columns, found)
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


def _strongest(columns: list[Column], found: list[Candidate]) -> list[Candidate]:
    """The candidates that the strongest evidence fits."""

    def is_regular(candidate: Candidate) -> bool:
        return not TOKENS.fullmatch(candidate.name) and not columns[candidate.places[0]].is_ragged

    dense = [c for c in found if not candidates.is_sparse(columns, c.places[0])] or found
    evidence: list[Callable[[Candidate], Any]] = [
        lambda candidate: VECTOR.fullmatch(leaf(candidate.name)),
        lambda candidate: VECTOR_WORD.search(candidate.name),
    ]
    best = next(filter(None, (list(filter(fits, dense)) for fits in evidence)), dense)
    return best if len(best) == 1 else list(filter(is_regular, best)) or best
