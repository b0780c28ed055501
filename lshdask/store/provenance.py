"""Where a store's rows came from, kept so that their other columns can be read later.

The record lies beside the precedent, in the attributes of the array `vectors`.
"""

import json
from dataclasses import dataclass, replace
from typing import Any

from lshdask.core.errors import redact
from lshdask.core.files import absolute, locate
from lshdask.sources import hub
from lshdask.sources.blocks import READING_OPTIONS, Reading
from lshdask.sources.reading import is_location
from lshdask.store import layout, precedents
from lshdask.store.reader import Store

_ATTRIBUTE = "lshdask_source"
_RECORDED = tuple(name for name in READING_OPTIONS if name != "skip_invalid")


@dataclass(frozen=True)
class Provenance:
    source: Any  # a location, or an object of this process; None if it cannot be read again
    reading: Reading
    has_columns: bool  # whether it is a table, and not just vectors with keys
    stamp: str | None = None  # of its files, from before they were read


def of_reading(
    source: object, reading: Reading, has_columns: bool, stamp: str | None
) -> Provenance:
    """Of a source that has just been read."""
    if not has_columns and not is_location(source):
        source = None  # so that it is not kept in memory for nothing
    if is_location(source) and not hub.is_model(source):
        source = absolute(source)
    # Given keys are not read again. But their file is no part of a folder that holds it.
    if is_location(reading.keys):
        reading = replace(reading, keys=absolute(reading.keys), key_column=None)
    elif reading.keys is not None:
        reading = replace(reading, keys=[])
    return Provenance(source, reading, has_columns, stamp)


def of_copy(original: Store, limit: int | None) -> Provenance:
    """Of a store that is made from another."""
    inherited = of_store(original)
    if original.attributes["skipped"]:  # the copy numbers its rows without those
        return replace(inherited, source=None)
    limits = [rows for rows in (limit, inherited.reading.limit) if rows]
    return replace(inherited, reading=replace(inherited.reading, limit=min(limits, default=None)))


def as_attributes(provenance: Provenance) -> dict[str, Any]:
    reading = {name: getattr(provenance.reading, name) for name in _RECORDED}
    if isinstance(reading["keys"], str):
        reading["keys"] = redact(reading["keys"])
    if reading["limit"] is not None:
        reading["limit"] = int(reading["limit"])  # which may be one of NumPy's
    record = {
        "location": redact(provenance.source) if isinstance(provenance.source, str) else None,
        "reading": reading,
        "has_columns": provenance.has_columns,
        "stamp": provenance.stamp,
    }
    return {_ATTRIBUTE: record}


def of_store(store: Store) -> Provenance:
    """What the store records. One of an earlier release has only its source's name, as typed."""
    fs, root = locate(store.url)
    try:
        metadata = json.loads(fs.cat_file(f"{root}/vectors/{layout.METADATA}"))
        record = metadata["attributes"][_ATTRIBUTE]
        reading = Reading(**{n: value for n, value in record["reading"].items() if n in _RECORDED})
        return Provenance(record["location"], reading, record["has_columns"], record["stamp"])
    except (FileNotFoundError, KeyError, TypeError, ValueError):
        precedent = precedents.of_store(store)
        keys: list[str] | None = None if precedent.key_column else []
        reading = Reading(keys=keys, encoding=precedent.encoding, precedent=precedent)
        return Provenance(store.attributes["source"], reading, has_columns=True)
