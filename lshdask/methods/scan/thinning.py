"""Dense neighbourhoods need only a sample: `scan` checks 1 in 2 ** level of their candidates.

A row's level comes from its rough count. A pair takes the lower of its two levels, so a sparse row
never loses a neighbour to a dense one.
"""

import numpy as np

from lshdask.core.simd import kernel

LEVELS = 7  # down to one row in each 64-bit word

# _EVERY[level] has a bit at each multiple of 2 ** level.
_EVERY = np.array([sum(1 << i for i in range(0, 64, 2**k)) for k in range(LEVELS)], np.uint64)


def levels_for(densities: np.ndarray, sampled: int) -> np.ndarray:
    """The levels that leave each row about `sampled` neighbours or more; 0 means no thinning."""
    if not sampled:
        return np.zeros(len(densities), np.uint8)
    return (densities - np.log2(sampled)).clip(0, LEVELS - 1).astype(np.uint8)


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
