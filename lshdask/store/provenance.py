"""Where a store's rows came from and how they were read, and a second table that is read alike.

The *provenance* lets their other columns be read later, and the *precedent* lets a second table be
read in the same way. Both are in the attributes of the array `vectors`, not of the group. They may
name thousands of columns, and the group's attributes travel with every task.
"""

import ast
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from msgspec import convert

from lshdask.errors import InputError, listing, redact, warn
from lshdask.files import Json, absolute, locate
from lshdask.options import READING_OPTIONS
from lshdask.readers import models
from lshdask.readers.blocks import SPLIT, UNKNOWN, Block, Origin, Precedent, Reading
from lshdask.readers.checking import Checked, checked, looks_packed, why_angles_mislead
from lshdask.readers.reading import describe, explained, given_keys, is_location, read
from lshdask.readers.tables.names import are_numbered, folded, is_unnamed
from lshdask.store import reader
from lshdask.store.reader import Store, attributes_at

_PRECEDENT = "lshdask_read"
_NAME = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_IN_WORDS = re.compile(rf", (?:vectors from ((?:{_NAME}|, | to )+), )?keys from (?:({_NAME})|.*)$")
_NUMBERED = re.compile(r"(\D*)(\d+)(\D*)")

_PROVENANCE = "lshdask_source"
_RECORDED = tuple(name for name in READING_OPTIONS if name != "skip_invalid")

_TELLING_BYTES = 32  # fewer whole numbers may well have been typed by hand


def precedent_of_reading(origin: Origin, reading: Reading) -> Precedent:
    """What to record of a source that has just been read."""
    first = reading.precedent or Precedent()
    key_column = origin.key_column or None
    if reading.key_column == "":
        key_column = ""
    return Precedent(
        vectors=origin.vectors,
        picked=bool(reading.vector_column) or first.picked,
        rivals=origin.rivals,
        tensor=reading.tensor or first.tensor,
        key_column=key_column,
        encoding=reading.encoding or first.encoding,
    )


@dataclass(frozen=True)
class Provenance:
    source: Any  # a location, or an object of this process; None if it cannot be read again
    reading: Reading
    has_columns: bool  # whether it is a table, and not just vectors with keys
    stamp: str | None = None  # of its files, from before they were read


def provenance_of_reading(
    source: object, reading: Reading, has_columns: bool, stamp: str | None
) -> Provenance:
    """Of a source that has just been read."""
    if not has_columns and not is_location(source):
        source = None  # so that it is not kept in memory for nothing
    if is_location(source) and not models.is_model(source):
        source = absolute(source)
    # Given keys are not read again. But their file is no part of a folder that holds it.
    if is_location(reading.keys):
        reading = replace(reading, keys=absolute(reading.keys), key_column=None)
    elif reading.keys is not None:
        reading = replace(reading, keys=[])
    return Provenance(source, reading, has_columns, stamp)


def provenance_of_copy(original: Store, limit: int | None) -> Provenance:
    """Of a store that is made from another."""
    inherited = provenance_of(original)
    if original.about.skipped:  # the copy numbers its rows without those
        return replace(inherited, source=None)
    limits = [rows for rows in (limit, inherited.reading.limit) if rows]
    return replace(inherited, reading=replace(inherited.reading, limit=min(limits, default=None)))


def as_attributes(precedent: Precedent, provenance: Provenance) -> Json:
    reading = {name: getattr(provenance.reading, name) for name in _RECORDED}
    if isinstance(reading["keys"], str):
        reading["keys"] = redact(reading["keys"])
    record = {
        "location": redact(provenance.source) if isinstance(provenance.source, str) else None,
        "reading": reading,
        "has_columns": provenance.has_columns,
        "stamp": provenance.stamp,
    }
    return {_PRECEDENT: asdict(precedent), _PROVENANCE: record}


def precedent_of(store: Store) -> Precedent:
    return _recorded(store)[0]


def provenance_of(store: Store) -> Provenance:
    return _recorded(store)[1]


def _recorded(store: Store) -> tuple[Precedent, Provenance]:
    fs, root = locate(store.url)
    precedent = provenance = None
    with suppress(FileNotFoundError, KeyError, TypeError, ValueError):
        attributes = json.loads(fs.cat_file(f"{root}/vectors/{reader.METADATA}"))["attributes"]
        precedent = convert(attributes[_PRECEDENT], Precedent)
        record = attributes[_PROVENANCE]
        reading = Reading(**{n: value for n, value in record["reading"].items() if n in _RECORDED})
        provenance = Provenance(record["location"], reading, record["has_columns"], record["stamp"])
    return _upgraded(store, precedent, provenance)


def _upgraded(
    store: Store, precedent: Precedent | None, provenance: Provenance | None
) -> tuple[Precedent, Provenance]:
    """What a store of an earlier release does not record, as far as its description tells."""
    precedent = precedent or _from_words(store.about.read or "", store.dimensions)
    if provenance is None:
        keys: list[str] | None = None if precedent.key_column else []
        reading = Reading(keys=keys, encoding=precedent.encoding, precedent=precedent)
        provenance = Provenance(store.about.source, reading, has_columns=True)
    return precedent, provenance


def _from_words(read: str, dimensions: int) -> Precedent:
    """From a text such as "…, vectors from 'd0' to 'd7', keys from 'id'"."""
    words = _IN_WORDS.search(read)
    if not words or read.startswith("lshdask store"):
        return Precedent()
    vectors = words[1] or ""
    names = [ast.literal_eval(name) for name in re.findall(_NAME, vectors)]
    if " to " in re.sub(_NAME, "", vectors):
        names = _series_between(names[0], names[-1], dimensions)
    key_column = ast.literal_eval(words[2]) if words[2] else None
    return Precedent(vectors=tuple(names), picked=True, key_column=key_column or None)


def _series_between(first: str, last: str, dimensions: int) -> list[str]:
    """All names from `d0` to `d7`; or just the two, where those between cannot be known."""
    if parts := _NUMBERED.fullmatch(first):
        before, digits, after = parts.groups()
        numbers = range(int(digits), int(digits) + dimensions)
        names = [f"{before}{number:0{len(digits)}}{after}" for number in numbers]
        if names[-1] == last:
            return names
    return [first, UNKNOWN, last]


def is_store(source: Any) -> bool:
    return is_location(source) and not models.is_model(source) and attributes_at(source) is not None


def read_source(source: Any, reading: Reading, metric: str) -> Iterator[Checked]:
    """The rows of any source. A store of ours is read with its keys and its checksums."""
    if not is_store(source):
        return read(source, reading, metric)
    return explained(_rows(Store.open(source).with_mean(None), reading, metric), source, reading)


def reading_like(store: Store, given: Reading, flag: str = "queries") -> Reading:
    """How to read a second table that is to be compared with `store`.

    Wherever `given` is silent, the table is read from the columns and the tensor that the
    store's source was read from, if it has them. Messages about it name the flags of its `flag`.
    The result equals `given`, as only what the user asked for is compared.
    """
    may_be_bytes = store.about.metric_named or why_angles_mislead(store.first_vectors())
    return replace(
        given,
        precedent=precedent_of(store),
        refuses_bytes=not may_be_bytes,
        flag_prefix=f"--{flag}-",
    )


def check_alike(store: Store, other: Store) -> None:
    """Refuse a second store whose vectors do not line up with those of `store`."""
    try:
        _check_alike(precedent_of(store), precedent_of(other))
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
        _check_alike(reading.precedent, precedent_of(store))
    given, reading = given_keys(reading)
    for block in checked(_blocks(store), given, reading, metric):
        yield block._replace(rounding=store.about.rounding)


def _blocks(store: Store) -> Iterator[Block]:
    names = store.keys()
    origin = Origin("lshdask store", ("vectors",), "'keys'", store.rows)
    for start, piece in store.pieces(range(store.rows)):
        vectors = np.unpackbits(piece, axis=1, count=store.dimensions) if store.packed else piece
        yield Block(origin, names[start : start + len(piece)].tolist(), vectors)


def check_dimensions(dimensions: int, store: Store, flag: str = "queries") -> None:
    if dimensions == store.dimensions:
        return
    if flag == "after":
        raise InputError(
            f"BEFORE has {store.dimensions} dimensions and AFTER {dimensions}, so they have no "
            f"regions in common; if they have the same keys, --by-key compares their neighbours"
        )
    raise InputError(
        f"the queries have {dimensions} dimensions, but the store has {store.dimensions}"
    )


def check_holds_bits(store: Store) -> None:
    """Refuse the Hamming distance for stored bytes, which only an ingest takes as packed bits."""
    if store.packed:
        return
    vectors = store.first_vectors()
    if looks_packed(vectors):
        raise InputError(
            f"the store of {store.about.source} holds bytes as numbers; if they are packed "
            f"bits, ingest them again with --metric hamming"
        )


def check_same_zero_point(queries: np.ndarray, store: Store) -> None:
    """Refuse the angle between unsigned bytes and signed vectors, whose zeros differ."""
    if queries.size < _TELLING_BYTES:
        return
    are_whole = (queries == np.rint(queries)).all()
    are_unsigned_bytes = are_whole and queries.min() >= 0 and 128 <= queries.max() <= 255
    are_dense = np.mean(queries == 0) < 0.5  # unlike counts of words
    if are_unsigned_bytes and are_dense and store.first_vectors().min() < 0:
        raise InputError(
            "the queries are unsigned bytes, but the source has negative values, so their angles "
            "mislead. If they are quantised, subtract their zero point (128 for uint8); if they "
            "are meant as they are, divide them by 255"
        )
