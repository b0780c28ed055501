"""Rows with many copies or near-copies. Those hash alike, so to miss one may be to miss them all.

Such a row gets a *grade* above 0, and a method then takes more care over its pairs. A pair's grade
is the higher of its two rows'.

Near-copies show in hash collisions. A row's *crowding* is the mean number of other rows that share
its address, over a few draws of many bits. These planes serve nothing else, so a grade does not
depend on any draw that is weighed.
"""

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.cpu.kernels import kernel
from lshdask.hashing.family import Family
from lshdask.methods.estimator import Question

GRADES = 3
DRAWS = 8
MANY_COPIES = 8

# What gives a row the grades 1 and 2.
_LEAST_COPIES = (MANY_COPIES, 64)
_LEAST_CROWDING = (0.5, 4)
_ADDRESS_BITS = 32  # that are drawn each time
_SPARE_BITS = 8  # beyond those that number the rows, so that unlike rows seldom share an address

_AT_ONCE = 1024  # rows, which stay in cache while they are hashed
_CROWDING_STREAM = 4  # of random numbers


def grades_of(rows: Rows, crowds: np.ndarray | None) -> np.ndarray:
    """uint8 [row]. `crowds` [id] are the `grades_of_crowds` of the store's rows.

    Of another table's rows, only the identical copies are known.
    """
    if crowds is None or rows.foreign:
        return _grades_of_copies(rows.copies)
    return crowds[rows.ids]


def draw_planes(question: Question, pivots: Rows) -> Family:
    rng = np.random.default_rng([question.seed, _CROWDING_STREAM])
    return question.draw(DRAWS * _ADDRESS_BITS, pivots, rng, centred=True, rounded=True)


def addresses_of(family: Family, vectors: np.ndarray) -> np.ndarray:
    """uint32 [draw, row], by the family that `draw_planes` gives."""
    addresses = np.empty((DRAWS, len(vectors)), np.uint32)
    for start in range(0, len(vectors), _AT_ONCE):
        these = slice(start, start + _AT_ONCE)
        bits = family.whole_margins(vectors[these]) >= 0
        addresses[:, these] = np.packbits(bits, axis=1).view("<u4").T
    return addresses


def grades_of_crowds(addresses: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """uint8 [row], from the addresses [draw, row] of all of a table's distinct rows."""
    rows = addresses.shape[1]
    bits = min(round(np.log2(max(rows, 1))) + _SPARE_BITS, _ADDRESS_BITS)
    positions, copies = np.arange(rows, dtype=np.uint64), copies.astype(np.int32)
    others = np.zeros(rows, np.float32)
    for drawn in addresses:
        keys = (drawn >> (_ADDRESS_BITS - bits)).astype(np.uint64) << 32 | positions
        keys.sort()
        _add_others(keys, copies, others)
    grades = np.searchsorted(_LEAST_CROWDING, others / DRAWS, side="right").astype(np.uint8)
    return np.maximum(grades, _grades_of_copies(copies))


def _grades_of_copies(copies: np.ndarray) -> np.ndarray:
    return np.searchsorted(_LEAST_COPIES, copies, side="right").astype(np.uint8)


@kernel
def _add_others(keys: np.ndarray, copies: np.ndarray, others: np.ndarray) -> None:
    """Add to others[row] those that share its address. `keys` are address << 32 | row, sorted."""
    shift = np.uint64(32)
    start = 0
    for stop in range(1, len(keys) + 1):
        if stop < len(keys) and keys[stop] >> shift == keys[start] >> shift:
            continue
        if stop - start > 1:
            total = 0
            for i in range(start, stop):
                total += copies[np.uint32(keys[i])]
            for i in range(start, stop):
                others[np.uint32(keys[i])] += total - copies[np.uint32(keys[i])]
        start = stop
