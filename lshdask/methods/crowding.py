"""Rows with many copies or near-copies. Those hash alike, so to miss one may be to miss them all.

Such a row gets a *grade* above 0, and a method then takes more care over its pairs. A pair's grade
is the higher of its two rows'.

Near-copies show in hash collisions. A row's *crowding* is the mean number of other rows that share
its address, over a few draws of many bits. These planes serve nothing else, so a grade does not
depend on any draw that is weighed.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.cpu.kernels import kernel
from lshdask.hashing import separation
from lshdask.hashing.family import Family
from lshdask.methods.estimator import Question

GRADES = 3
DRAWS = 8
MANY_COPIES = 8

# What gives a row the grades 1 and 2.
_LEAST_COPIES = (MANY_COPIES, 64)
_LEAST_CROWDING = (0.5, 4)

_SPARE_BITS = 8  # beyond those that number the rows, so that unlike rows seldom share an address
# Those bits are enough where one of them differs this often at the threshold, as at 45° and wider.
_USUAL_FLIP, _LEAST_FLIP = 0.25, 0.01
_MOST_BITS = 64
_FIBONACCI = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ / the golden ratio, for multiplicative hashing

_AT_ONCE = 1024  # rows, which stay in cache while they are hashed
_CROWDING_STREAM = 4  # of random numbers


def grades_of(rows: Rows, crowds: np.ndarray | None) -> np.ndarray:
    """uint8 [row]. `crowds` [id] are the `grades_of_crowds` of the store's rows.

    Of another table's rows, only the identical copies are known.
    """
    if crowds is None or rows.foreign:
        return _grades_of_copies(rows.copies)
    return crowds[rows.ids]


@dataclass(frozen=True)
class CrowdHasher:
    """DRAWS addresses for each row, of so many `bits`."""

    family: Family
    bits: int

    @classmethod
    def drawn(cls, question: Question, pivots: Rows) -> Self:
        """How near a near-copy is goes by the threshold, so a narrow range takes more bits."""
        rng = np.random.default_rng([question.seed, _CROWDING_STREAM])
        trial = question.draw(DRAWS, pivots, rng, centred=True)
        factors = trial.factors(pivots.vectors)
        separations = separation(trial, question.window.most, factors, factors[::-1])
        flip = np.clip(trial.flip(np.median(separations)), _LEAST_FLIP, _USUAL_FLIP)
        usual_bits = np.log2(question.rows) + _SPARE_BITS
        bits = min(round(usual_bits * np.log1p(-_USUAL_FLIP) / np.log1p(-flip)), _MOST_BITS)
        planes = DRAWS * 8 * _word(bits).itemsize
        return cls(question.draw(planes, pivots, rng, centred=True, rounded=True), bits)

    def addresses(self, vectors: np.ndarray) -> np.ndarray:
        """uint32 [draw, row]: a hash of each address."""
        addresses = np.empty((DRAWS, len(vectors)), np.uint32)
        mask = np.uint64(2**self.bits - 1)
        for start in range(0, len(vectors), _AT_ONCE):
            these = slice(start, start + _AT_ONCE)
            signs = self.family.whole_margins(vectors[these]) >= 0
            words = np.packbits(signs, axis=1).view(_word(self.bits))
            addresses[:, these] = ((words & mask) * _FIBONACCI >> np.uint64(32)).T
        return addresses


def _word(bits: int) -> np.dtype:
    return np.dtype("<u4" if bits <= 32 else "<u8")


def grades_of_crowds(addresses: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """uint8 [row], from the addresses [draw, row] of all of a table's distinct rows."""
    rows = addresses.shape[1]
    positions, copies = np.arange(rows, dtype=np.uint64), copies.astype(np.int32)
    others = np.zeros(rows, np.float32)
    for drawn in addresses:
        keys = drawn.astype(np.uint64) << 32 | positions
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
