"""What the pilot predicts of `scan`: each row's variance, and the pairs that will be checked."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.hashing import separation
from lshdask.hashing.family import Family
from lshdask.methods.estimator import DENSE
from lshdask.methods.pairwise import Pairwise
from lshdask.methods.scan import curve
from lshdask.methods.scan.density import Gauge
from lshdask.methods.scan.estimator import Scan
from lshdask.methods.scan.thinning import levels_for

# The pilot and the audit are both small, so aim under the error by this over √(its dense rows).
_CAUTION = 2.8
_CELLS = 128  # of a rough inclusion table
INFORMED = 20  # rows of the pilot that must have neighbours for it to speak of them
# `--error` leaves out the rare rows, which are often what users look for. So work counts for more
# by these multiples of the share of rows shown without their neighbours, and of their variance.
_HIDING, _NOISE = 3, 0.5


class Pilot(NamedTuple):
    """Random rows, the true counts of the first few, and a random few of those rows' neighbours."""

    pivots: Rows
    others: np.ndarray  # [query, range], without the query and its copies
    query: np.ndarray  # for each sampled neighbour, in ascending order, whose it is
    neighbours: Rows
    rdist: np.ndarray
    tiles: curve.Survey | None


def _calibration(densities: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """The line from densities to log2 of the true counts, through the denser half of the pilot."""
    dense = (densities >= np.median(densities)) & (counts >= 1)
    if dense.sum() < INFORMED or np.ptp(densities[dense]) < 1:
        return round(float(np.log2(counts + 1).mean() - densities.mean()), 3), 1.0
    slope, intercept = np.polyfit(densities[dense], np.log2(counts[dense]), 1)
    return round(float(intercept), 3), round(float(slope), 3)


def _cells(separations: np.ndarray) -> np.ndarray:
    return np.rint(np.sqrt(separations) * _CELLS).astype(np.intp)


class Model:
    """Predicts error from the pilot's neighbours, and work from the pairs among its pivots.

    Figures for the pilot's rows are flat: [query x ranges + range].
    """

    def __init__(self, scan: Scan, pilot: Pilot, symmetric: bool) -> None:
        question, pivots = scan.question, pilot.pivots
        family = question.draw(512, pivots, np.random.default_rng([question.seed, 1]), centred=True)
        threshold, factors = question.window.most, family.factors(pivots.vectors)
        queries, self.ranges = pilot.others.shape
        self.others = pilot.others.ravel()
        self.counts = (
            pilot.others + np.outer(pivots.copies[:queries], question.ranges.hold_zero)
        ).ravel()
        self.dense = np.flatnonzero(self.counts >= DENSE)
        dense = (self.counts >= DENSE).reshape(pilot.others.shape).sum(0).max()
        self.informed, self.margin = dense >= INFORMED, 1 / (1 + _CAUTION / np.sqrt(max(dense, 1)))

        gauge = Gauge.of(question, pivots)
        densities = gauge.counts(pivots)
        self.calibration = _calibration(densities[:queries], pilot.others.min(1))
        blocks = Pairwise(question.metric, pivots.vectors[:queries], coded=True).blocks(
            pivots.vectors[queries:]
        )
        rdists = np.hstack([block.copy() for _, block, _ in blocks])[:, : len(factors) - queries]
        left, right = factors[:queries, None], factors[queries:]
        # Pairs that look alike are counted together, so trying a variant takes a millisecond.
        cells = [_cells(separation(family, value, left, right)) for value in (threshold, rdists)]
        density = np.minimum(densities[:queries, None], densities[queries:])
        shape = (_CELLS + 1, _CELLS + 1, 2, 128)
        kinds = (*cells, rdists <= threshold, np.rint(2 * density).astype(np.intp))
        found, times = np.unique(np.ravel_multi_index(kinds, shape), return_counts=True)
        self.threshold, self.cell, self.near, doubled = np.unravel_index(found, shape)
        self.density, self.share = doubled / 2, times / rdists.size

        # Each sampled neighbour, once for each range that holds it.
        ends = question.ranges.rdists
        n, r = np.nonzero(
            (pilot.rdist[:, None] >= ends[:, 0]) & (pilot.rdist[:, None] <= ends[:, 1])
        )
        left, right = factors[pilot.query], family.factors(pilot.neighbours.vectors)
        self.their_threshold = _cells(separation(family, threshold, left, right))[n]
        self.their_cell = _cells(separation(family, pilot.rdist, left, right))[n]
        self.owner, self.copies = (
            pilot.query[n] * self.ranges + r,
            pilot.neighbours.copies[n].astype(float),
        )
        self._gauge, self._pilot, self._n, self._densities = gauge, pilot, n, densities
        sampled = np.bincount(self.owner, self.copies, len(self.others))
        self.stands_for = (self.others / np.maximum(sampled, 1))[self.owner] * self.copies
        # In `score`, half of a row's pairs are voted on with the other row's strongest planes.
        self.correlation = _correlations(family, pilot).repeat(self.ranges) / (1 + symmetric)

    def _summed(self, terms: np.ndarray) -> np.ndarray:
        """Over all of each query's neighbours, from terms [setting, sampled neighbour]."""
        places = self.owner + len(self.others) * np.arange(len(terms))[:, None]
        sums = np.bincount(
            places.ravel(), (terms * self.stands_for).ravel(), len(terms) * len(self.others)
        )
        return sums.reshape(len(terms), -1)

    @cached_property
    def _their_density(self) -> np.ndarray:
        pilot = self._pilot
        theirs = self._gauge.counts(pilot.neighbours) - np.log2(pilot.neighbours.copies)
        mine = self._densities - np.log2(pilot.pivots.copies)
        return np.minimum(mine[pilot.query], theirs)[self._n]

    def thinning(self, sampled: int) -> np.ndarray:
        """The variances that thinning adds."""
        if not sampled:
            return np.zeros(len(self.others))
        strides = 2.0 ** levels_for(self._their_density, sampled, self.calibration)
        return self._summed((strides - 1)[None] * self.copies)[0]

    def kept(self, thinnings: list[int]) -> np.ndarray:
        """[kind of pair, thinning]: their share of all pairs, less those that are thinned out."""
        levels = np.array([levels_for(self.density, s, self.calibration) for s in thinnings])
        return (self.share / 2.0**levels).T

    def vote(
        self, table: np.ndarray, recalls: np.ndarray, kept: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """For each recall: the variances, the neighbours missed, and for each thinning the shares
        of all pairs that are checked, and that are checked and near."""
        limits = np.minimum((table < recalls[:, None, None]).sum(1), len(table) - 1)
        chances = table[limits[:, self.their_threshold], self.their_cell]
        odds = 1 / chances - 1
        variances = (
            self._summed(odds * self.copies) + self.correlation * self._summed(np.sqrt(odds)) ** 2
        )
        picked = table[limits[:, self.threshold], self.cell]
        return variances, self._summed(1 - chances), picked @ kept, (picked * self.near) @ kept

    def error(self, variances: np.ndarray) -> np.ndarray:
        """The mean relative error of the dense rows, in the range where it is worst."""
        members = self.dense[:, None] % self.ranges == np.arange(self.ranges)
        weights = members / np.maximum(members.sum(0), 1) / self.counts[self.dense, None]
        roots = np.sqrt(variances[..., self.dense].astype(np.float32))
        return np.sqrt(2 / np.pi) * (roots @ weights.astype(np.float32)).max(-1)

    def lost(self, missed: np.ndarray) -> float:
        """The share of its neighbours that a row with any is expected to miss."""
        some = self.others > 0
        return float((missed[some] / self.others[some]).mean()) if some.any() else 0.0

    def harm(self, missed: np.ndarray, variances: np.ndarray) -> float:
        """The share more work that it would be worth to spare the rare rows these faults."""
        rare = (self.others > 0) & (self.counts < DENSE)
        noise = variances[rare].sum() / (self.others[rare].sum() + INFORMED)
        return _HIDING * self.hidden(missed) + _NOISE * noise

    def hidden(self, missed: np.ndarray) -> float:
        """The share of the rows with a neighbour that are expected to show none."""
        some = self.counts > 1
        lost = missed[some] / np.maximum(self.others[some], 1)
        return float((lost ** (self.counts[some] - 1)).mean()) if some.any() else 0.0


def _correlations(family: Family, pilot: Pilot) -> np.ndarray:
    """For each query, how alike its neighbours fare: 1 if they are all picked or missed as one."""
    correlations = np.zeros(len(pilot.others))
    ends = np.searchsorted(pilot.query, np.arange(len(correlations) + 1))
    dense = np.flatnonzero(pilot.others.max(1) >= DENSE - 1)
    some = np.minimum(ends[:-1, None] + np.arange(8), len(pilot.query) - 1)[dense]
    others: Any = (
        family.margins(pilot.neighbours.vectors[some.ravel()]).reshape(*some.shape, 512)
        if len(pilot.query)
        else []
    )
    for q, margins, theirs in zip(dense, family.margins(pilot.pivots.vectors[dense]), others):
        strong = np.argsort(-np.abs(margins))[:128]
        theirs = theirs[: ends[q + 1] - ends[q], strong]
        flips = (theirs > 0) != (margins[strong] > 0)
        flips = flips[flips.any(1) & ~flips.all(1)]
        if len(flips) > 1:
            alike = np.corrcoef(flips)[~np.eye(len(flips), dtype=bool)]
            # Two normal counts with correlation c both pass a far limit with about this one.
            correlations[q] = max(np.mean(0.3 * alike + 0.7 * alike**3), 0)
    return correlations + 0.01  # the strength of the query's own planes moves them all alike
