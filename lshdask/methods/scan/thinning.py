"""Dense neighbourhoods need only a sample, so `scan` meets 1 in 2 ** level of their pairs.

A row's level comes from its rough count. A pair takes the lower of its two levels, so a sparse row
never loses a neighbour to a dense one. Each row also draws a random *lot*, and a pair meets only if
the lowest `level` bits of their lots agree. Each level thus halves the buckets, and the votes.
"""

from typing import NamedTuple

import numpy as np

from lshdask.methods.crowding import MANY_COPIES

LEVELS = 9  # so a lot is one byte

_MOST_RAISED = 2  # times a rough count, by its calibration
_CHANCE_PIVOTS = 2  # that a sparse row may have in range by chance


class Thinning(NamedTuple):
    sampled: int  # about how many neighbours a dense row is left with; 0 for no thinning
    calibration: tuple[float, ...]  # the line that turns a density into log2 of a count
    rows_a_pivot: float  # the rows that each pivot stands for

    def levels(self, densities: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """uint8, for rows with these densities that stand for so many identical rows each."""
        if not self.sampled:
            return np.zeros(densities.shape, np.uint8)
        intercept, slope = self.calibration
        calibrated = np.exp2(intercept + slope * densities)
        # The line is fitted to dense rows. It must not make a sparse row look dense.
        credible = _MOST_RAISED * np.exp2(densities) - _CHANCE_PIVOTS * self.rows_a_pivot
        # A row's copies are all sampled by one draw, so it must be a smaller part of any count.
        strides = np.minimum(calibrated, credible) / (self.sampled * copies)
        levels = np.log2(strides.clip(1, 2 ** (LEVELS - 1))).astype(np.uint8)
        return np.where(copies < MANY_COPIES, levels, 0)
