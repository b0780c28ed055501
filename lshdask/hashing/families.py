"""The interface of hash families, and a family for each metric.

A family gives each vector a *margin* on each plane. Its sign is the bit; its size says how firmly
the vector holds that bit. Over the draw of the planes, one vector's margins are independent and
symmetric about zero.

How likely two vectors' bits are to differ depends on one number from 0 to 1, their *separation*.
It follows from their rdist and each one's *factors* (shift, along, scale):

    separation = base + (rdist + shift_q + along_q * along_x) * scale_q * scale_x

That one formula lets every family share the same compiled kernels.

For angles a bit is the side of a random hyperplane (Charikar's SimHash). For Euclidean distance it
is the parity of floor((a·x + b) / w), after Datar and others. For Hamming and Manhattan distances
it is a single bit of the vector, or of its unary code.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from lshdask.cpu.kernels import inlined, kernel
from lshdask.hashing.projections import PROJECTIONS, BytePlanes, Dense

SHIFT, ALONG, SCALE = range(3)  # the columns of factors

_WHOLE_SCALE = 2**12  # so that 16 bits hold margins of up to 8

# The share of the mean direction that centring leaves in. With none, a row that lies along the
# mean would have no direction left to hash.
_LEFT = 0.03
_WORTH_ROUNDING = 64  # dimensions
_RUNGS = 257  # of the ladder of alongs, at even steps of the angle to the mean

RADII_PER_CELL = 3.0  # a row at the threshold then flips 27% of the bits, like one at 48°
_FAR_CELLS = 2**12  # within which float32 places a row to about a thousandth of a cell
_CELLS = range(-7, 8, 2)  # the odd cells within 7 standard deviations, at a distance up to w


@dataclass(frozen=True)
class Draw:
    """What is needed to draw one set of planes."""

    name: str
    dimensions: int
    planes: int
    threshold: float  # the largest rdist that counts as near
    centred: bool = False  # whether to take the rows' shared direction out before hashing
    rounded: bool = False  # whether margins may be off by a hundredth, as only large ones are read


class Family(ABC):
    """One draw of planes, fitted to the rows of a shard."""

    base: ClassVar[float] = 0.0
    directed: ClassVar[bool] = True  # whether a larger margin makes a flip less likely

    @abstractmethod
    def __init__(self, draw: Draw, rows: np.ndarray, rng: np.random.Generator) -> None: ...

    @abstractmethod
    def margins(self, vectors: np.ndarray) -> np.ndarray:
        """float32, one row a vector and one column a plane."""

    @abstractmethod
    def factors(self, vectors: np.ndarray) -> np.ndarray:
        """float32 (shift, along, scale) for each vector."""

    def whole_margins(self, vectors: np.ndarray) -> np.ndarray:
        """int16 margins with the same signs, each vector's on a scale of its own."""
        return np.floor(self.margins(vectors) * _WHOLE_SCALE).astype(np.int16)

    @abstractmethod
    def factor_ladder(self) -> np.ndarray:
        """The factors of two or more made-up rows, in small steps from the least along to the most.

        A pair of real rows is no more separated than the rungs on either side of them are.
        """

    @staticmethod
    @abstractmethod
    def flip(separation: np.ndarray) -> np.ndarray:
        """The probability that a bit differs."""

    @staticmethod
    @abstractmethod
    def flip_given(margin: np.ndarray, separation: np.ndarray) -> np.ndarray:
        """The probability that a bit differs, given the query's positive margin."""

    @staticmethod
    def margin_at(tail: np.ndarray) -> np.ndarray:
        """The margin that is exceeded with probability `tail`; here, uniform on ±1/2."""
        return 0.5 - tail


class Projected(Family):
    """A family that starts from Gaussian projections, or a fast stand-in for them."""

    def __init__(self, draw: Draw, rows: np.ndarray, rng: np.random.Generator) -> None:
        self.project = PROJECTIONS[draw.name](draw.dimensions, draw.planes, rng)
        spread = rows[:: len(rows) // 4096 + 1]
        self.mean = spread.sum(0, dtype=np.float64) / max(len(spread), 1)


def factors_of(count: int, *, shift: Any = 0, along: Any = 0, scale: Any) -> np.ndarray:
    factors = np.empty((count, 3), np.float32)
    factors[:, SHIFT], factors[:, ALONG], factors[:, SCALE] = shift, along, scale
    return factors


def grid(cells: int) -> np.ndarray:
    """Separations at which probabilities are tabulated: even steps in the square root.

    Flip probabilities start off like the square root, so linear interpolation is good there.
    """
    return np.linspace(0, 1, cells + 1) ** 2


@inlined
def grid_position(
    base: float, rdist: float, queries: np.ndarray, q: int, rows: np.ndarray, x: int
) -> Any:
    """Where on the grid, from 0 to under 1, the factors queries[q] and rows[x] put an rdist."""
    shifted = rdist + queries[q, SHIFT] + queries[q, ALONG] * rows[x, ALONG]
    separation = base + shifted * queries[q, SCALE] * rows[x, SCALE]
    return np.sqrt(min(max(separation, np.float32(0)), np.float32(0.999999)))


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


class _Sampled(Family):
    """Separation is the share of the code's bits that differ.

    A sampled bit has no firmness of its own. Each plane gets a random size and sign instead, which
    makes the margins symmetric and independent of which bit was sampled.
    """

    directed = False

    def __init__(self, draw: Draw, rows: np.ndarray, rng: np.random.Generator) -> None:
        self.sizes = rng.uniform(-0.5, 0.5, draw.planes).astype(np.float32)

    def signed(self, bits: np.ndarray) -> np.ndarray:
        margins = np.multiply(bits, 2 * self.sizes, order="C")
        return np.subtract(margins, self.sizes, out=margins)

    @staticmethod
    def flip(separation: np.ndarray) -> np.ndarray:
        return separation

    @staticmethod
    def flip_given(margin: np.ndarray, separation: np.ndarray) -> np.ndarray:
        return separation + 0 * margin


class BitSampling(_Sampled):
    """Coordinates are drawn with replacement, so each differs with probability distance / d."""

    def __init__(self, draw: Draw, rows: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__(draw, rows, rng)
        self.dimensions = draw.dimensions
        self.bytes, bit = np.divmod(rng.integers(draw.dimensions, size=draw.planes), 8)
        self.masks = (128 >> bit).astype(np.uint8)

    def margins(self, vectors: np.ndarray) -> np.ndarray:
        return self.signed(vectors.view(np.uint8).take(self.bytes, 1) & self.masks != 0)

    def factors(self, vectors: np.ndarray) -> np.ndarray:
        return factors_of(len(vectors), scale=self.dimensions**-0.5)

    def factor_ladder(self) -> np.ndarray:
        return factors_of(2, scale=self.dimensions**-0.5)


class UnarySampling(_Sampled):
    """A bit of the unary code is the test x[k] > c, so the code itself is never built.

    Cuts fall uniformly along the edges of the rows' bounding box. They separate two rows with
    probability distance / (the sum of the edges), for whole numbers and fractions alike.
    """

    def __init__(self, draw: Draw, rows: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__(draw, rows, rng)
        self.low, self.high = rows.min(0), rows.max(0)
        edges = self.high.astype(np.float64) - self.low
        self.length = edges.sum() or 1.0
        shares = edges / self.length if edges.any() else None
        self.axes = rng.choice(len(edges), draw.planes, p=shares)
        self.cuts = self.low[self.axes] + rng.random(draw.planes) * edges[self.axes]

    def margins(self, vectors: np.ndarray) -> np.ndarray:
        return self.signed(vectors.take(self.axes, 1) > self.cuts)

    def factors(self, vectors: np.ndarray) -> np.ndarray:
        # A query outside the box is this much farther from every row than the cuts can see.
        outside = np.zeros(len(vectors))
        for start in range(0, len(vectors), 4096):
            block = vectors[start : start + 4096]
            outside[start : start + 4096] = np.abs(block - block.clip(self.low, self.high)).sum(1)
        return factors_of(len(vectors), shift=-outside, scale=self.length**-0.5)

    def factor_ladder(self) -> np.ndarray:
        return factors_of(2, scale=self.length**-0.5)
