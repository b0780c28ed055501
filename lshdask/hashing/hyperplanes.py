"""Angles: the side of a random hyperplane (Charikar's SimHash)."""

import numpy as np
from scipy.special import ndtr, ndtri

from lshdask.hashing.byte_planes import BytePlanes
from lshdask.hashing.family import Draw, Projected, factors_of
from lshdask.hashing.projections import Dense

# The share of the mean direction that centring leaves in. With none, a row that lies along the
# mean would have no direction left to hash.
_LEFT = 0.03
_WORTH_ROUNDING = 64  # dimensions
_RUNGS = 257  # of the ladder of alongs, at even steps of the angle to the mean


def rounds_to_bytes(projection: str, dimensions: int) -> bool:
    """Whether a draw that may be rounded is."""
    return projection == "dense" and dimensions >= _WORTH_ROUNDING


class Hyperplanes(Projected):
    """Separation is (1 - cos θ) / 2, for the angle θ that remains after centring."""

    base = 0.5

    def __init__(self, draw: Draw, rows: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__(draw, rows, rng)
        length = np.linalg.norm(self.mean)
        usable = draw.centred and length > 1e-6
        self.centre = (self.mean / length if usable else 0 * self.mean).astype(np.float32)
        self.bytes = None
        if draw.rounded and rounds_to_bytes(draw.name, draw.dimensions):
            assert isinstance(self.project, Dense)
            self.bytes = BytePlanes(self.project.planes, self.centre, 1 - _LEFT, rng)

    def whole_margins(self, vectors: np.ndarray) -> np.ndarray:
        if self.bytes:
            return self.bytes.dots(vectors)[0]
        return super().whole_margins(vectors)

    def margins(self, vectors: np.ndarray) -> np.ndarray:
        if self.bytes:
            return self.bytes(vectors)
        alongs = vectors @ self.centre
        shared = np.multiply.outer(alongs * np.float32(1 - _LEFT), self.centre)
        rest = np.subtract(vectors, shared, out=shared)
        rest /= np.sqrt(1 - np.float32(1 - _LEFT**2) * alongs**2)[:, None]  # to length 1
        return self.project(rest)

    def factors(self, vectors: np.ndarray) -> np.ndarray:
        # BLAS would round by the CPU, and by a row's place in the block. Rows are sorted by these,
        # and every worker must sort them alike.
        return _factors(np.einsum("ij,j->i", vectors, self.centre))

    def factor_ladder(self) -> np.ndarray:
        return _factors(np.sin(np.linspace(-np.pi / 2, np.pi / 2, _RUNGS)))

    @staticmethod
    def flip(separation: np.ndarray) -> np.ndarray:
        """θ / π."""
        return np.arccos(1 - 2 * separation) / np.pi

    @staticmethod
    def flip_given(margin: np.ndarray, separation: np.ndarray) -> np.ndarray:
        """Φ(-r cot θ): Theorem 5."""
        sine = 2 * np.sqrt(np.maximum(separation * (1 - separation), 1e-24))
        return ndtr(-margin * (1 - 2 * separation) / sine)

    @staticmethod
    def margin_at(tail: np.ndarray) -> np.ndarray:
        return -ndtri(tail)


def _factors(alongs: np.ndarray) -> np.ndarray:
    """After centring, cos θ = (1 - rdist / 2 - a b) / sqrt((1 - a²)(1 - b²))."""
    a = alongs.astype(np.float64) * np.sqrt(1 - _LEFT**2)
    return factors_of(len(a), shift=-2, along=np.sqrt(2) * a, scale=0.5 / np.sqrt(1 - a * a))
