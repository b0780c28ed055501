"""Euclidean distance: the parity of floor((a·x + b) / w), after Datar and others."""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from lshdask.cpu.kernels import kernel
from lshdask.hashing.family import Draw, Projected, factors_of

RADII_PER_CELL = 3.0  # a row at the threshold then flips 27% of the bits, like one at 48°
_FAR_CELLS = 2**12  # within which float32 places a row to about a thousandth of a cell
_CELLS = range(-7, 8, 2)  # the odd cells within 7 standard deviations, at a distance up to w


class Parity(Projected):
    """Separation is (distance / w)². A margin is the way to the nearer cell wall, in cells."""

    def __init__(self, draw: Draw, rows: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__(draw, rows, rng)
        self.width = RADII_PER_CELL * np.sqrt(draw.threshold) or 1.0
        # Offsets span two cells, so that both parities are equally likely.
        self.offsets = rng.uniform(0, 2, draw.planes).astype(np.float32)

    def margins(self, vectors: np.ndarray) -> np.ndarray:
        # Far from the origin, float32 projections would lose the digits that tell rows apart.
        origin = self.mean.astype(np.float32)
        moved = (vectors - origin) / np.float32(self.width)
        cells = self.project(moved)
        # They lose them too for a row that lies very many cells from the mean.
        is_far = np.einsum("ij,ij->i", moved, moved) > _FAR_CELLS**2
        if is_far.any():
            cells[is_far] = (vectors[is_far].astype(float) - origin) / self.width @ self._planes % 2
        _fold(cells, self.offsets)
        return cells

    @cached_property
    def _planes(self) -> np.ndarray:
        """The projection as a float64 matrix [value, plane]."""
        return self.project(np.eye(len(self.mean), dtype=np.float32)).astype(float)

    def factors(self, vectors: np.ndarray) -> np.ndarray:
        return factors_of(len(vectors), scale=1 / self.width)

    def factor_ladder(self) -> np.ndarray:
        return factors_of(2, scale=1 / self.width)

    @staticmethod
    def flip(separation: np.ndarray) -> np.ndarray:
        """The mean of a triangle wave of period 2 w, at a normal offset."""
        sigma = np.sqrt(np.maximum(separation, 1e-24))

        def ramp(start: int) -> np.ndarray:  # E max(offset - start, 0)
            z = start / sigma
            return sigma * np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - start * ndtr(-z)

        return 2 * ramp(0) + 4 * sum((-1) ** k * ramp(k) for k in range(1, 9))

    @staticmethod
    def flip_given(margin: np.ndarray, separation: np.ndarray) -> np.ndarray:
        sigma = np.sqrt(np.maximum(separation, 1e-24))
        cells = [ndtr((k + 1 - margin) / sigma) - ndtr((k - margin) / sigma) for k in _CELLS]
        return np.sum(cells, 0)


@kernel
def _fold(cells: np.ndarray, offsets: np.ndarray) -> None:
    """Turn positions into a triangle wave: positive in even cells, negative in odd ones."""
    half, two = np.float32(0.5), np.float32(2)
    for i in range(cells.shape[0]):
        for j in range(cells.shape[1]):
            position = cells[i, j] + offsets[j] - half
            cells[i, j] = half - abs(position - two * np.floor(position * half + half))
