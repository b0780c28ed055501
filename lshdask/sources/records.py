"""JSON Lines: an object on each line."""

import json
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import numpy as np

from lshdask.errors import InputError
from lshdask.sources import columns
from lshdask.sources.blocks import Block, Reading, block_rows, check_shape
from lshdask.sources.columns import Kind
from lshdask.sources.decoding import lines
from lshdask.sources.keys import as_text

_NUMBERS = {int, float, bool}


def parsed(line: str) -> dict[str, Any] | None:
    with suppress(ValueError, RecursionError):
        record = json.loads(line)
        return record if isinstance(record, dict) else None
    return None


def _kind(value: Any) -> Kind:
    if isinstance(value, list):
        return Kind.LIST if value and type(value[0]) in _NUMBERS else Kind.OTHER
    if isinstance(value, str):
        return Kind.TEXT
    return Kind.NUMBER if type(value) in (int, float) else Kind.OTHER


def read(pieces: Iterator[bytes], reading: Reading) -> Iterator[Block]:
    records = ((n, parsed(line)) for n, line in enumerate(lines(pieces), 1) if line.strip())
    sample = list(islice(records, 20))
    kinds: dict[str, Kind] = {}
    for _, record in sample:
        for name, value in (record or {}).items():
            if kinds.get(name, Kind.OTHER) is Kind.OTHER or isinstance(value, str):
                kinds[name] = _kind(value)
    names = list(kinds)
    key, vector = columns.choose(names, list(kinds.values()), reading)
    fields = [names[i] for i in vector]

    def values(record: dict[str, Any]) -> list[Any]:
        found = [record.get(name) for name in fields]
        return found[0] if isinstance(found[0], list) else found

    widths = [len(values(record)) for _, record in sample if record]
    dimensions = max(widths, key=widths.count)
    check_shape((0, dimensions))
    every = chain(sample, records)
    while batch := list(islice(every, block_rows(dimensions) // 8 + 1)):
        vectors, keys, faults = np.zeros((len(batch), dimensions)), [], {}
        for i, (number, record) in enumerate(batch):
            keys.append(as_text(record.get(names[key], "")) if record and key is not None else "")
            row = values(record or {})
            if record is None:
                faults[i] = "is not a JSON object, so the file may be cut off"
            elif key is not None and names[key] not in record:
                faults[i] = f"has no field {names[key]!r}"
            elif not set(map(type, row)) <= _NUMBERS:
                faults[i] = "holds a value that is missing or not a number"
            elif len(row) != dimensions:
                faults[i] = f"has {len(row)} values where the others have {dimensions}"
            else:
                try:
                    vectors[i] = row
                except OverflowError:
                    raise InputError(f"line {number} holds a number too large to use") from None
        yield Block(None if key is None else keys, vectors, [n for n, _ in batch], faults)
