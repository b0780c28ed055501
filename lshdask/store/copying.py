"""A store as the source of another, and as the model for reading a second table."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lshdask.core.errors import InputError, listing, warn
from lshdask.sources import hub
from lshdask.sources.blocks import SPLIT, UNKNOWN, Block, Origin, Precedent, Reading
from lshdask.sources.checking import Checked, checked
from lshdask.sources.plausibility import JUDGED_ROWS, why_angles_mislead
from lshdask.sources.reading import describe, explained, given_keys, is_location, read
from lshdask.sources.tables.names import are_numbered, folded, is_unnamed
from lshdask.store import precedents
from lshdask.store.reader import Store, attributes_at


def is_store(source: Any) -> bool:
    return is_location(source) and not hub.is_model(source) and attributes_at(source) is not None


def read_source(source: Any, reading: Reading, metric: str) -> Iterator[Checked]:
    """The rows of any source. A store of ours is read with its keys and its checksums."""
    if not is_store(source):
        return read(source, reading, metric)
    return explained(_rows(Store.open(source), reading, metric), source, reading)


def reading_like(store: Store, given: Reading, flag: str = "queries") -> Reading:
    """How to read a second table that is to be compared with `store`.

    Wherever `given` is silent, the table is read from the columns and the tensor that the
    store's source was read from, if it has them. Messages about it name the flags of its `flag`.
    The result equals `given`, as only what the user asked for is compared.
    """
    may_be_bytes = store.attributes.get("metric_named") or why_angles_mislead(
        store.take(np.arange(min(store.rows, JUDGED_ROWS)))
    )
    return replace(
        given,
        precedent=precedents.of_store(store),
        refuses_bytes=not may_be_bytes,
        flag_prefix=f"--{flag}-",
    )


def check_alike(store: Store, other: Store) -> None:
    """Refuse a second store whose vectors do not line up with those of `store`."""
    try:
        _check_alike(precedents.of_store(store), precedents.of_store(other))
    except InputError as error:
        raise InputError(f"{describe(other.url)}: {error}") from None


def _check_alike(first: Precedent, second: Precedent) -> None:
    if is_unnamed(first.vectors) or is_unnamed(second.vectors):
        return
    ours, theirs = list(map(folded, first.vectors)), list(map(folded, second.vectors))
    if UNKNOWN in ours + theirs:
        ours, theirs = [ours[0], ours[-1]], [theirs[0], theirs[-1]]
    if ours == theirs:
        return
    shown = [listing(n for n in table.vectors if n != UNKNOWN) for table in (first, second)]
    both = f"the source's vectors are from {shown[0]}, and this store's from {shown[1]}"
    if min(len(ours), len(theirs)) > 1:
        if set(ours) & set(theirs) or not (are_numbered(ours) or are_numbered(theirs)):
            raise InputError(
                f"{both}, so the dimensions differ in name or in order; give the table that it "
                f"was made from, or ingest that with its columns in the source's order"
            )
    elif second.vectors[0] in (first.rivals or ()) and not SPLIT.fullmatch(theirs[0]):
        # Each store's column was settled when it was made, so this may be meant.
        warn(f"{both}, which the source has too; they may be from different models")


def _rows(store: Store, reading: Reading, metric: str) -> Iterator[Checked]:
    if reading.precedent:
        _check_alike(reading.precedent, precedents.of_store(store))
    given, reading = given_keys(reading)
    for block in checked(_blocks(store), given, reading, metric):
        yield block._replace(rounding=store.rounding)


def _blocks(store: Store) -> Iterator[Block]:
    names = store.keys()
    origin = Origin("lshdask store", ("vectors",), "'keys'", store.rows)
    for start, piece in store.pieces(range(store.rows)):
        vectors = np.unpackbits(piece, axis=1, count=store.dimensions) if store.packed else piece
        yield Block(origin, names[start : start + len(piece)].tolist(), vectors)
