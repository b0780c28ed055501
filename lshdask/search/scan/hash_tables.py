"""`scan`'s hash tables: a row's address in each, and how likely two rows are to share one.

One *hash* is the plane, out of `sides`, on which a row has its largest margin, with that margin's
sign. With one side it is a plain bit. A table's address is made of some `hashes`. The rows are not
centred for this, so the chance that two of them share an address depends on their distance alone.

For a table that no worker can hold, the hash tables come in *rounds*. Those of a round share one
more hash, whose value is the row's *part*. So in a round, each part can be joined by itself.

A pair with a grade needs more tables. In rounds of their own, those would move all the rows for the
sake of a few. So they may instead be *plain*, which is to share no hash, and end the last round.
There the rows that have a grade are set *apart*, in one more part, which meets all the others.
That changes no probability, since an address holds the shared hash wherever its row was put.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import owens_t

from lshdask.cpu.kernels import inlined, kernel
from lshdask.hashing import separation
from lshdask.hashing.families import Family
from lshdask.metrics import Rows
from lshdask.search.codes import u
from lshdask.search.estimator import Question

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
    part_sides: int = 0  # planes of the hash that a round's tables share; 0 if they share none
    per_round: int = 1  # tables
    graded_apart: bool = False  # whether graded rows are set apart, and their extra tables plain

    @property
    def planes(self) -> int:
        """Those that each table has to itself."""
        return self.sides * self.hashes

    @property
    def plain(self) -> "TableShape":
        """The same tables, with no shared hash."""
        return TableShape(self.sides, self.hashes)

    def split(self, tables: tuple[int, ...], grades: Any) -> tuple[Any, Any]:
        """How many of each grade's `tables` have this shape, and how many are plain."""
        every = np.take(tables, grades)
        plain = every - tables[0] if self.graded_apart else 0
        return every - plain, plain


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

    def in_one_part(self, shape: TableShape, rdists: np.ndarray) -> np.ndarray:
        return self._same_part(shape, self._separations(rdists))

    def in_some_bucket(
        self, shape: TableShape, tables: tuple[int, ...], rdists: np.ndarray, grades: np.ndarray
    ) -> np.ndarray:
        """The probability for pairs with these rdists and grades. `tables` [grade] are totals."""
        separations = self._separations(rdists)
        shaped, plain = shape.split(tables, grades)
        in_rounds = in_any(self._in_round(shape, separations), shaped // shape.per_round)
        in_plain_tables = in_any(self._same_own_hashes(shape, separations), plain)
        return in_rounds + (1 - in_rounds) * in_plain_tables

    def shared_buckets(
        self, shape: TableShape, tables: tuple[int, ...], rdists: np.ndarray, grades: np.ndarray
    ) -> np.ndarray:
        """How many buckets each of such pairs is expected to share."""
        separations = self._separations(rdists)
        shaped, plain = shape.split(tables, grades)
        own_hashes = self._same_own_hashes(shape, separations)
        return self._same_part(shape, separations) * own_hashes * shaped + own_hashes * plain

    def least(self, shape: TableShape) -> float:
        """The least probability for a pair in range, in one round."""
        at_threshold = np.clip(self.slope * self.threshold, _LEAST_SEPARATION, 1)
        return float(self._in_round(shape, at_threshold))

    def _separations(self, rdists: np.ndarray) -> np.ndarray:
        return np.minimum(self.slope * np.asarray(rdists, float), 1)

    def _in_round(self, shape: TableShape, separations: np.ndarray) -> np.ndarray:
        own_hashes = self._same_own_hashes(shape, separations)
        return self._same_part(shape, separations) * in_any(own_hashes, shape.per_round)

    def _same_own_hashes(self, shape: TableShape, separations: np.ndarray) -> np.ndarray:
        return self._same_hash(shape.sides, separations) ** shape.hashes

    def _same_part(self, shape: TableShape, separations: np.ndarray) -> np.ndarray:
        if not shape.part_sides:
            return np.ones_like(separations)
        return self._same_hash(shape.part_sides, separations)

    def _same_hash(self, sides: int, separations: np.ndarray) -> np.ndarray:
        if sides == 1:
            return 1 - self.family_type.flip(separations)
        angles = np.arccos(1 - 2 * separations)
        return np.exp(np.interp(angles, np.append(0, _ANGLES), _log_same_winner(sides), right=-99))


def in_any(in_one: np.ndarray | float, trials: np.ndarray | int) -> np.ndarray:
    """The probability of a collision in at least one of some independent trials."""
    return 1 - (1 - np.asarray(in_one)) ** trials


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
    """One draw of some tables: those of one round, or all that share no hash."""

    family: Family  # whose planes are [side, hash, table], and then those of the shared hash
    shape: TableShape
    tables: int
    multipliers: np.ndarray  # uint32 [hash, table], odd; the last line is for the part

    @classmethod
    def drawn(
        cls,
        question: Question,
        shape: TableShape,
        tables: int,
        rows: Rows,
        rng: np.random.Generator,
    ) -> Self:
        planes = tables * shape.planes + shape.part_sides
        family = question.draw(planes, rows, rng, centred=False, rounded=True)
        multipliers = rng.integers(2**32, size=(shape.hashes + 1, tables), dtype=np.uint32) | 1
        return cls(family, shape, tables, multipliers)

    def addresses(self, vectors: np.ndarray) -> np.ndarray:
        """uint16 [row, table]."""
        addresses = np.empty((len(vectors), self.tables), np.uint16)
        for these, margins in self._margins(vectors):
            parts = self._parts(margins)
            _fill_addresses(margins, self.shape.sides, parts, self.multipliers, addresses[these])
        return addresses

    def parts(self, vectors: np.ndarray) -> np.ndarray:
        """uint16 [row]: each is below twice `part_sides`."""
        parts = np.empty(len(vectors), np.uint16)
        for these, margins in self._margins(vectors):
            parts[these] = self._parts(margins)
        return parts

    def _margins(self, vectors: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        planes = self.tables * self.shape.planes + self.shape.part_sides
        step = max(_MARGINS_AT_ONCE // planes, _FEWEST_ROWS_AT_ONCE)
        for start in range(0, len(vectors), step):
            these = slice(start, start + step)
            yield these, self.family.whole_margins(vectors[these])

    def _parts(self, margins: np.ndarray) -> np.ndarray:
        if not self.shape.part_sides:
            return np.zeros(len(margins), np.uint16)
        return _winners(margins, self.tables * self.shape.planes, self.shape.part_sides)


@inlined
def _entry(margin: Any, side: int) -> Any:
    """A margin's size, then its side, then its sign. So the largest entry names the winner."""
    size = np.int32(abs(np.int32(margin)))
    return np.int32(size << _WINNER_BITS | side << 1 | np.int32(margin < 0))


@kernel
def _winners(margins: np.ndarray, first: int, sides: int) -> np.ndarray:
    """uint16 [row]: one hash, of so many planes from the `first` on."""
    winners = np.empty(len(margins), np.uint16)
    for i in range(len(margins)):
        best = np.int32(0)
        for side in range(sides):
            best = max(best, _entry(margins[i, u(first + side)], side))
        winners[i] = best & (2**_WINNER_BITS - 1)
    return winners


@kernel
def _fill_addresses(
    margins: np.ndarray,
    sides: int,
    parts: np.ndarray,
    multipliers: np.ndarray,
    addresses: np.ndarray,
) -> None:
    """An address is the top 16 bits of a random sum of its hashes and its part.

    So two rows with other hashes share one about once in 65,536 times, too seldom to matter.
    """
    hashes, tables = len(multipliers) - 1, multipliers.shape[1]
    best = np.empty(hashes * tables, np.int32)
    sums = np.empty(tables, np.uint32)
    for i in range(len(margins)):
        line = margins[i]
        best.fill(0)
        for side in range(sides):
            first = side * len(best)
            for n in range(len(best)):
                best[u(n)] = max(best[u(n)], _entry(line[u(first + n)], side))
        for table in range(tables):
            sums[table] = parts[i] * multipliers[hashes, table]
        for h in range(hashes):
            for table in range(tables):
                winner = np.uint32(best[u(h * tables + table)] & (2**_WINNER_BITS - 1))
                sums[table] += winner * multipliers[h, table]
        for table in range(tables):
            addresses[i, table] = sums[table] >> 16
