"""Dense neighbourhoods need only a sample: `scan` checks 1 in 2 ** level of their candidates.

A row's level comes from how many pivots (random rows of the store) are its neighbours. A pair
takes the lower of its two levels, so a sparse row never loses a neighbour to a dense one. Levels
do not depend on the planes or on which candidates are skipped, so the weights stay unbiased.
"""

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.core.simd import kernel
from lshdask.methods.estimator import BLOCK, ONE, Question, credit
from lshdask.methods.exact import Exact

PIVOTS = 1000
LEVELS = 7  # down to one row in each 64-bit word

# _EVERY[level] has a bit at each multiple of 2 ** level.
_EVERY = np.array([sum(1 << i for i in range(0, 64, 2**k)) for k in range(LEVELS)], np.uint64)


def least_counts(question: Question, rows: Rows, pivots: Rows) -> np.ndarray:
    """A cautious guess at each row's count in its emptiest range."""
    exact, rdists = Exact(question, 1), question.ranges.rdists
    sums = np.zeros((len(rows.ids), len(rdists), 2), np.int64)
    for start in range(0, len(rows.ids), BLOCK):
        for near in exact.pairs(None, pivots, rows.take(slice(start, start + BLOCK))):
            credit(sums[start:], near.query, near.rdist, near.weight, rdists)
    hits = sums[:, :, 0].min(1) / ONE
    return np.maximum(hits - 1.5 * np.sqrt(hits), 0) * question.rows / len(pivots.ids)


def levels_for(counts: np.ndarray, sampled: int) -> np.ndarray:
    """The levels that leave each row about `sampled` neighbours or more; 0 means no thinning."""
    if not sampled:
        return np.zeros(len(counts), np.uint8)
    return np.log2(np.maximum(counts / sampled, 1)).clip(max=LEVELS - 1).astype(np.uint8)


@kernel
def fill_masks(levels: np.ndarray, masks: np.ndarray) -> None:
    """Set masks[2 ** level + phase] to the rows of a tile that a query of that level may check.

    Row x is kept if x = phase modulo 2 ** (the lower of the two levels).
    """
    words = masks.shape[1]
    exempt = np.zeros((LEVELS + 1, words), np.uint64)  # the rows below each level
    for x in range(len(levels)):
        exempt[levels[x] + 1, x >> 6] |= np.uint64(1) << np.uint64(x & 63)
    for level in range(1, LEVELS + 1):
        for w in range(words):
            exempt[level, w] |= exempt[level - 1, w]
    for w in range(words):
        masks[1, w] = exempt[LEVELS, w]
    for level in range(1, LEVELS):
        half = 1 << level - 1
        for phase in range(2 * half):
            kept = _EVERY[level] << np.uint64(phase)
            for w in range(words):
                masks[2 * half + phase, w] = masks[half + phase % half, w] & (
                    exempt[level, w] | kept
                )
