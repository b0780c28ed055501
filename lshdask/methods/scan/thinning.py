"""Dense neighbourhoods need only a sample: `scan` checks 1 in 2 ** level of their candidates.

A row's level comes from its rough count. A pair takes the lower of its two levels, so a sparse row
never loses a neighbour to a dense one.
"""

import numpy as np

from lshdask.cpu.kernels import inlined
from lshdask.cpu.simd import aligned
from lshdask.methods.candidates import TILE, WORDS
from lshdask.methods.estimator import DENSE

LEVELS = 9  # down to two rows of a tile
_MOST_RAISED = 1  # doublings of a rough count, by its calibration

# A mask for every level and phase would be as large as a tile's bits. So a phase is cut in two
# halves of so many bits, and a row must be in the masks of both.
_HALF = 4


def levels_for(densities: np.ndarray, sampled: int, calibration: tuple[float, ...]) -> np.ndarray:
    """The levels that leave each row about `sampled` neighbours or more; 0 means no thinning.

    `calibration` is the line that turns a density into log2 of a count.
    """
    if not sampled:
        return np.zeros(len(densities), np.uint8)
    calibrated = calibration[0] + calibration[1] * densities
    # The line is fitted to dense rows. It must not make a sparse row look dense.
    counts = np.minimum(calibrated, densities + _MOST_RAISED)
    counts = np.where(densities > np.log2(DENSE), counts, 0)
    return (counts - np.log2(sampled)).clip(0, LEVELS - 1).astype(np.uint8)


def thinning_masks(levels: np.ndarray) -> np.ndarray:
    """uint64 [tile, line, word], from the levels of the rows in tile order; see `mask_lines`.

    Row x is kept if x = phase modulo 2 ** (the lower of its own level and the query's).
    """
    tiles = -(-len(levels) // TILE)
    padded = np.pad(levels, (0, tiles * TILE - len(levels))).reshape(tiles, TILE)
    exists = _packed(np.arange(tiles * TILE).reshape(tiles, TILE) < len(levels))
    bits = _HALF if levels.any() else 0
    masks = aligned((tiles, 2 << bits, 2, WORDS), np.uint64)  # [tile, 2 ** level + phase, half]
    masks[:, :2] = exists[:, None, None]
    for half in range(2):
        for level in range(bits):
            bit = _HALF * half + level
            is_thinned = _packed(padded > bit)[:, None]
            has_bit = _packed(np.arange(TILE) >> bit & 1)
            size = 2**level
            before = masks[:, size : 2 * size, half]
            masks[:, 2 * size : 3 * size, half] = before & ~(is_thinned & has_bit)
            masks[:, 3 * size : 4 * size, half] = before & ~(is_thinned & ~has_bit)
    return masks.reshape(tiles, -1, WORDS)


def can_thin(masks: np.ndarray) -> bool:
    """A shard with no dense row has only the masks of level 0."""
    return masks.shape[1] == 4 << _HALF


@inlined
def mask_lines(level: int, phase: int) -> tuple[int, int]:
    """The two lines of a tile's masks that a row must be in, to be checked by such a query."""
    low_stride = 1 << min(level, _HALF)
    high_stride = 1 << max(level - _HALF, 0)
    low = low_stride + (phase & (low_stride - 1))
    high = high_stride + (phase >> _HALF & (high_stride - 1))
    return 2 * low, 2 * high + 1


def _packed(flags: np.ndarray) -> np.ndarray:
    return np.packbits(flags, axis=-1, bitorder="little").view(np.uint64)
