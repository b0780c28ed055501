"""The interface between hash families and everything that uses their bits.

A family gives each vector a *margin* on each plane. Its sign is the bit; its size says how firmly
the vector holds that bit. Over the draw of the planes, one vector's margins are independent and
symmetric about zero.

How likely two vectors' bits are to differ depends on one number from 0 to 1, their *separation*.
It follows from their rdist and each one's *factors* (shift, along, scale):

    separation = base + (rdist + shift_q + along_q * along_x) * scale_q * scale_x

That one formula lets every family share the same compiled kernels.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from lshdask.cpu.kernels import inlined
from lshdask.hashing.projections import PROJECTIONS

SHIFT, ALONG, SCALE = range(3)  # the columns of factors

_WHOLE_SCALE = 2**12  # so that 16 bits hold margins of up to 8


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
