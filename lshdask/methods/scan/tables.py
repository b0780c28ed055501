"""`scan`'s hash tables: a row's address in each, and how likely two rows are to share one.

One *hash* is the plane, out of `sides`, on which a row has its largest margin, with that margin's
sign. With one side it is a plain bit. A table's address is made of some `hashes`. The rows are not
centred for this, so the chance that two of them share an address depends on their distance alone.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy.special import owens_t

from lshdask.core.metrics import Rows
from lshdask.cpu.kernels import kernel
from lshdask.hashing import separation
from lshdask.hashing.family import Family
from lshdask.methods.candidates import u
from lshdask.methods.estimator import Question

_WINNER_BITS = 10  # which hold a side's number and a sign
_MARGINS_AT_ONCE = 2**17  # so that they stay in cache
_FEWEST_ROWS_AT_ONCE = 64  # which share the cost of fetching the planes

# Rounding to bytes blurs the smallest angles, so no threshold is taken to be under about 12°.
_LEAST_SEPARATION = 0.01

# The grids of `_same_winner`. Its results are good to about 0.3% of their value.
_ANGLES = np.radians(np.arange(4, 125, 4))
_MARGIN_STEP, _NOISE_STEP = 0.2, 0.3
_MARGINS = np.arange(_MARGIN_STEP / 2, 6, _MARGIN_STEP)[:, None]
_NOISES = np.arange(-4.8, 6, _NOISE_STEP)


class TableShape(NamedTuple):
    sides: int  # planes that compete in one hash
    hashes: int  # in an address; with none, all rows are in one bucket

    @property
    def planes(self) -> int:
        return self.sides * self.hashes


ONE_BUCKET = TableShape(sides=1, hashes=0)


class Collisions(NamedTuple):
    """Says how likely two rows are to share a bucket, from their rdist."""

    family_type: type[Family]
    threshold: float  # the largest rdist in range
    slope: float  # of the separation; without centring, that is in proportion to the rdist

    @classmethod
    def of(cls, question: Question, family: Family, rows: Rows) -> Self:
        """`family` is not centred, and `rows` are any that it was fitted to."""
        factors = family.factors(rows.vectors[:1])
        threshold = float(question.window.most)
        at_threshold = float(separation(family, threshold, factors, factors)[0])
        return cls(type(family), threshold, at_threshold / max(threshold, 1e-30))

    def in_one_table(self, shape: TableShape, rdists: np.ndarray) -> np.ndarray:
        return self._at(shape, np.minimum(self.slope * np.asarray(rdists, float), 1))

    def least(self, shape: TableShape) -> float:
        """The least probability for a pair in range, in one table."""
        at_threshold = np.clip(self.slope * self.threshold, _LEAST_SEPARATION, 1)
        return float(self._at(shape, at_threshold))

    def _at(self, shape: TableShape, separations: np.ndarray) -> np.ndarray:
        if shape.sides == 1:
            return (1 - self.family_type.flip(separations)) ** shape.hashes
        angles = np.arccos(1 - 2 * separations)
        logs = np.interp(angles, np.append(0, _ANGLES), _log_same_winner(shape.sides), right=-99)
        return np.exp(shape.hashes * logs)


def in_any_table(in_one: np.ndarray | float, tables: np.ndarray | int) -> np.ndarray:
    """The probability of sharing a bucket in at least one of some independent tables."""
    return 1 - (1 - np.asarray(in_one)) ** tables


@cache
def _log_same_winner(sides: int) -> np.ndarray:
    """log P(two rows have the same hash), at an angle of 0 and at each of _ANGLES.

    On one Gaussian plane, two rows at the angle θ have the margins a and b = a cos θ + z sin θ, for
    independent standard normal a and z. That plane wins for both if each other plane has smaller
    margins for both. Any plane may be the winner, with either sign, so

        P = 2 sides E[ F(a, b) ^ (sides - 1), where a > 0 and b > 0 ]

    with F(a, b) = P(|A| < a and |B| < b), for another plane's margins A and B.
    """
    weights, both_smaller = _winner_integrand()
    probabilities = 2 * sides * (weights * both_smaller ** (sides - 1)).sum((1, 2))
    return np.append(0, np.log(probabilities.clip(1e-30, 1)))


@cache
def _winner_integrand() -> tuple[np.ndarray, np.ndarray]:
    """The weights [a, z] of the quadrature, and F [angle, a, z]."""
    cosine, sine = np.cos(_ANGLES)[:, None, None], np.sin(_ANGLES)[:, None, None]
    a = _MARGINS
    b = np.maximum(a * cosine + _NOISES * sine, 1e-9)  # where F is 0
    # The region is a parallelogram, and Owen's T gives the mass that lies beyond half of a side.
    beyond = sum(
        owens_t(own, (other + sign * cosine * own) / (own * sine))
        for own, other in ((a, b), (b, a))
        for sign in (-1, 1)
    )
    density = np.exp(-(a**2 + _NOISES**2) / 2) / (2 * np.pi)
    return density * _MARGIN_STEP * _NOISE_STEP, np.clip(1 - 2 * beyond, 0, 1)


class Hasher(NamedTuple):
    """One draw of the tables."""

    family: Family  # whose planes are [side, hash, table]
    shape: TableShape
    tables: int
    multipliers: np.ndarray  # uint32 [hash, table], odd

    @classmethod
    def drawn(
        cls,
        question: Question,
        shape: TableShape,
        tables: int,
        rows: Rows,
        rng: np.random.Generator,
    ) -> Self:
        family = question.draw(tables * shape.planes, rows, rng, centred=False, rounded=True)
        multipliers = rng.integers(2**32, size=(shape.hashes, tables), dtype=np.uint32) | 1
        return cls(family, shape, tables, multipliers)

    def fill(self, vectors: np.ndarray, addresses: np.ndarray) -> None:
        """Set the first `tables` columns of uint16 addresses[row, table]."""
        step = max(_MARGINS_AT_ONCE // (self.tables * self.shape.planes), _FEWEST_ROWS_AT_ONCE)
        for start in range(0, len(vectors), step):
            these = slice(start, start + step)
            margins = self.family.whole_margins(vectors[these])
            _fill_addresses(margins, self.shape.sides, self.multipliers, addresses[these])


@kernel
def _fill_addresses(
    margins: np.ndarray, sides: int, multipliers: np.ndarray, addresses: np.ndarray
) -> None:
    """An address is the top 16 bits of a random sum of its hashes.

    So two rows with other hashes share one about once in 65,536 times, too seldom to matter.
    """
    hashes, tables = multipliers.shape
    best = np.empty(hashes * tables, np.int32)  # a margin's size, then its side, then its sign
    sums = np.empty(tables, np.uint32)
    for i in range(len(margins)):
        line = margins[i]
        best.fill(0)
        for side in range(sides):
            first = side * len(best)
            for n in range(len(best)):
                margin = np.int32(line[u(first + n)])
                key = np.int32(abs(margin) << _WINNER_BITS | side << 1 | np.int32(margin < 0))
                best[u(n)] = max(best[u(n)], key)
        sums.fill(0)
        for h in range(hashes):
            for table in range(tables):
                winner = np.uint32(best[u(h * tables + table)] & (2**_WINNER_BITS - 1))
                sums[table] += winner * multipliers[h, table]
        for table in range(tables):
            addresses[i, table] = sums[table] >> 16
