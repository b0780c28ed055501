"""A store as the source of another."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lshdask.sources import hub, keys
from lshdask.sources.blocks import Block, Origin, Reading
from lshdask.sources.checking import Checked, checked
from lshdask.sources.reading import is_location, read
from lshdask.store.reader import Store, attributes_at


def is_store(source: Any) -> bool:
    return is_location(source) and not hub.is_model(source) and attributes_at(source) is not None


def read_source(source: Any, reading: Reading, metric: str) -> Iterator[Checked]:
    """The rows of any source. A store of ours is read with its keys and its checksums."""
    if not is_store(source):
        return read(source, reading, metric)
    store = Store.open(source)
    blocks = checked(_blocks(store), *keys.given(reading), metric)
    return (block._replace(rounding=store.rounding) for block in blocks)


def _blocks(store: Store) -> Iterator[Block]:
    names, origin = store.keys(), Origin("lshdask store", ("vectors",), "'keys'", store.rows)
    for start, piece in store.pieces(range(store.rows)):
        vectors = np.unpackbits(piece, axis=1, count=store.dimensions) if store.packed else piece
        yield Block(origin, names[start : start + len(piece)].tolist(), vectors)
