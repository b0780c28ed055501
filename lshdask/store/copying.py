"""A store as the source of another."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lshdask import sources
from lshdask.sources import keys
from lshdask.sources.blocks import Block, Checked, Reading, checked
from lshdask.store.reader import Store, attributes_at


def read_source(source: Any, reading: Reading, metric: str) -> Iterator[Checked]:
    """Like `sources.read`, but a store of ours is read with its keys and its checksums."""
    if not sources.is_location(source) or sources.is_hub(source) or attributes_at(source) is None:
        return sources.read(source, reading, metric)
    given = keys.listed(reading.keys, reading.encoding)
    return checked(_blocks(Store.open(source)), given, reading, metric)


def _blocks(store: Store) -> Iterator[Block]:
    names = store.keys()
    for start, piece in store.pieces(range(store.rows)):
        vectors = np.unpackbits(piece, axis=1, count=store.dimensions) if store.packed else piece
        yield Block(names[start : start + len(piece)].tolist(), vectors)
