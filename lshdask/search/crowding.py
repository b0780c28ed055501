"""Rows with many copies or near-copies. Those hash alike, so to miss one may be to miss them all.

Such a row gets a *grade* above 0, and a method then takes more care over its pairs. A pair's grade
is the higher of its two rows'.

Near-copies show in hash collisions. A row's *crowding* is the number of other rows that share its
address in any of a few draws of many bits. These planes serve nothing else, so a grade does not
depend on any draw that is weighed.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lshdask.cpu.kernels import inlined, kernel
from lshdask.hashing import separation
from lshdask.hashing.families import Family
from lshdask.metrics import Rows
from lshdask.search.estimator import Question

GRADES = 3
DRAWS = 8
MANY_COPIES = 8

# What gives a row the grades 1 and 2.
_LEAST_COPIES = (MANY_COPIES, 64)
_LEAST_CROWDING = (4, 32)
_SURELY_CROWDED = _LEAST_CROWDING[-1]

_SPARE_BITS = 8  # beyond those that number the rows, so that unlike rows seldom share an address
# Those bits are enough where one of them differs this often at the threshold, as at 45° and wider.
_USUAL_FLIP, _LEAST_FLIP = 0.25, 0.01
_MOST_BITS = 64
_PLANES_A_BIT = 4  # so that two draws share a quarter of their planes at most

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
    """DRAWS addresses for each row. Each is of a random few of the bits on some planes."""

    family: Family
    masks: np.ndarray  # uint64 [draw, word]: the planes that an address is made of
    multipliers: np.ndarray  # uint64 [word], odd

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
        planes = -(-_PLANES_A_BIT * bits // 64) * 64
        is_used = rng.permuted(np.tile(np.arange(planes) < bits, (DRAWS, 1)), axis=1)
        multipliers = rng.integers(2**64, size=planes // 64, dtype=np.uint64) | 1
        family = question.draw(planes, pivots, rng, centred=True, rounded=True)
        return cls(family, np.packbits(is_used, axis=1).view(np.uint64), multipliers)

    def addresses(self, vectors: np.ndarray) -> np.ndarray:
        """uint32 [draw, row]: a hash of each address."""
        addresses = np.empty((DRAWS, len(vectors)), np.uint32)
        for start in range(0, len(vectors), _AT_ONCE):
            these = slice(start, start + _AT_ONCE)
            signs = self.family.whole_margins(vectors[these]) >= 0
            words = np.packbits(signs, axis=1).view(np.uint64)
            used = words.T & self.masks[:, :, None]  # [draw, word, row]
            used ^= used >> np.uint64(32)  # a product's high bits hardly depend on a word's own
            addresses[:, these] = (used * self.multipliers[:, None]).sum(1) >> np.uint64(32)
        return addresses


def grades_of_crowds(addresses: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """uint8 [row], from the addresses [draw, row] of all of a table's distinct rows."""
    rows = addresses.shape[1]
    positions, copies = np.arange(rows, dtype=np.uint64), copies.astype(np.int32)
    others = np.zeros(rows, np.int32)
    for draw, drawn in enumerate(addresses):
        keys = drawn.astype(np.uint64) << 32 | positions
        keys.sort()
        _add_others(keys, addresses[:draw], copies, others)
    grades = np.searchsorted(_LEAST_CROWDING, others, side="right").astype(np.uint8)
    return np.maximum(grades, _grades_of_copies(copies))


def _grades_of_copies(copies: np.ndarray) -> np.ndarray:
    return np.searchsorted(_LEAST_COPIES, copies, side="right").astype(np.uint8)


@kernel
def _add_others(
    keys: np.ndarray, earlier: np.ndarray, copies: np.ndarray, others: np.ndarray
) -> None:
    """Add to others[row] those that share its address for the first time, until it has enough.

    `keys` are address << 32 | row, sorted. `earlier` [draw, row] are the addresses before these.
    """
    shift = np.uint64(32)
    start = 0
    for stop in range(1, len(keys) + 1):
        if stop < len(keys) and keys[stop] >> shift == keys[start] >> shift:
            continue
        if stop - start == 1:
            start = stop
            continue
        is_large = stop - start > _SURELY_CROWDED
        for i in range(start, stop):
            row = np.uint32(keys[i])
            if is_large or others[row] >= _SURELY_CROWDED:
                others[row] = _SURELY_CROWDED
                continue
            for j in range(start, stop):
                other = np.uint32(keys[j])
                if other != row and not _have_met(earlier, row, other):
                    others[row] += copies[other]
        start = stop


@inlined
def _have_met(addresses: np.ndarray, row: Any, other: Any) -> bool:
    have_met = False
    for draw in range(len(addresses)):
        have_met |= addresses[draw, row] == addresses[draw, other]
    return have_met
