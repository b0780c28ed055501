"""What the 1,000 pivots show of a table: each row's rough count, and the error of a run.

A row's *rough count* sets its budget. Few of the pivots are its neighbours, so those just outside
count too, for less. The guess depends on neither the planes nor the lots, so the Horvitz–Thompson
weights stay unbiased. Its log2 is the row's *density*.
"""

from typing import NamedTuple

import numpy as np

from lshdask.cpu.kernels import kernel
from lshdask.metrics import Rows
from lshdask.search.estimator import DENSE, PILOT, PIVOTS, Pilot, Question
from lshdask.search.exact import Exact, Pairwise

_COMPARED = 256  # pivots that are compared with the rest, to learn how rdists are spread
_LEAST_SHARE = 2e-4  # of pairs in range that the pivots can resolve
_MOST_SHARE = 1 / 16
_DOUBLINGS = 3  # of that share, over which the growth of pairs with the rdist is measured
# Times the threshold's rdist. Where clusters lie far apart, the many pivots beyond this would make
# a lone row look dense, however little each one weighed.
_FARTHEST = 1.5
_LEAST_COUNT = 8
_MOST_HALVINGS = 60  # of a weight, which keeps it a normal float32
_EXPONENT_BIAS, _MANTISSA_BITS = 127, 23  # of float32

INFORMED = 20  # rows of the pilot that must have neighbours for it to speak of them
MEAN_ABSOLUTE_NORMAL = np.sqrt(2 / np.pi)  # E|z|, for a standard normal z

# The pilot and the audit are both small, so aim under the error by this over √(its dense rows).
_CAUTION = 2.8


class RoughCounter(NamedTuple):
    pivots: Pairwise
    ids: np.ndarray  # the pivots', in ascending order
    least: float  # the rdists of the emptiest range
    most: float
    decay: float  # halvings of a pivot's weight, for each unit of rdist beyond that
    rows: int  # in the store

    @classmethod
    def of(cls, question: Question, pivots: Rows) -> "RoughCounter":
        """Weights fall twice as fast as pairs grow commoner, so they sum to twice the count."""
        some = Pairwise(question.metric, pivots.vectors[:_COMPARED], coded=True)
        rdists = np.sort(some.matrix(pivots.vectors[_COMPARED:]), axis=None)
        rdists = rdists[np.isfinite(rdists)]

        ranges = question.ranges.rdists
        pairs_in_range = np.diff(np.searchsorted(rdists, ranges))
        least, most = ranges[pairs_in_range.argmin()].tolist()

        near, far = 0, 0
        if len(rdists):
            share = np.searchsorted(rdists, most) / len(rdists)
            share = min(max(share, _LEAST_SHARE), _MOST_SHARE)
            near, far = np.quantile(rdists, [share, 2**_DOUBLINGS * share])
        decay = 2 * _DOUBLINGS / max(far - near, 1e-3 * most, 1e-30)

        everyone = Pairwise(question.metric, pivots.vectors, coded=True)
        return cls(everyone, np.sort(pivots.ids), least, most, decay, question.rows)

    def counts(self, rows: Rows) -> np.ndarray:
        """Each row's density: log2 of its rough count, which is at least _LEAST_COUNT."""
        sums = np.zeros(len(rows.ids), np.float32)
        least = np.float32(self.least or -np.inf)  # a rough rdist can fall below 0
        most, decay = np.float32(self.most), np.float32(self.decay)
        for first, block, _ in self.pivots.blocks(rows.vectors):
            _add_weights(block, least, most, decay, sums[first : first + block.shape[1]])
        if not self.least and not rows.foreign:  # a pivot is not its own neighbour
            nearest = self.ids.searchsorted(rows.ids) % len(self.ids)
            sums[self.ids[nearest] == rows.ids] -= 1
        counts = sums / 2 * self.rows / len(self.ids)
        return np.log2(np.maximum(counts, _LEAST_COUNT), dtype=np.float32)


def rough_count_work(question: Question) -> float:
    """Rough nanoseconds for one row's rough count."""
    return Exact(question, 1).query_work(PIVOTS)


@kernel
def _add_weights(
    block: np.ndarray, least: float, most: float, decay: float, sums: np.ndarray
) -> None:
    """From rdists block[pivot, x], add each pivot's weight to sums[x].

    That is 0 below `least`, 1 up to `most`, and about 2 ** (-decay (rdist - most)) beyond,
    as far as _FARTHEST times `most`.
    """
    patterns = np.empty(len(sums), np.int32)
    weights = patterns.view(np.float32)
    farthest = np.float32(_FARTHEST) * most
    for pivot in range(len(block)):
        for x in range(len(sums)):
            value = block[pivot, x]
            halvings = min(max((value - most) * decay, np.float32(0)), np.float32(_MOST_HALVINGS))
            # Writing a number into a float's exponent gives about 2 to its power.
            exponent = np.float32(_EXPONENT_BIAS) - halvings
            pattern = np.int32(exponent * np.float32(2**_MANTISSA_BITS))
            patterns[x] = pattern if least <= value <= farthest else 0
        for x in range(len(sums)):
            sums[x] += weights[x]


class Prediction:
    """The pilot, arranged for predicting errors.

    Each of its queries has a *count* in each range. Arrays over counts are flat, and indexed by
    query x ranges + range. Arrays over *sampled neighbours* have each of the pilot's neighbours
    once for each range that holds it.
    """

    def __init__(self, question: Question, pilot: Pilot) -> None:
        self.ranges = pilot.others.shape[1]
        self.others = pilot.others.ravel()  # without the query and its copies
        counts = pilot.others + np.outer(pilot.queries.copies, question.ranges.hold_zero)
        self.counts = counts.ravel()
        self.dense = np.flatnonzero(self.counts >= DENSE)

        dense_rows = (counts >= DENSE).sum(0).max()
        self.informed = dense_rows >= INFORMED
        self.lacking = max(1 - dense_rows / INFORMED, 0)  # the share of those that it needs
        self.safety_factor = 1 / (1 + _CAUTION / np.sqrt(max(dense_rows, 1)))

        self.counter = RoughCounter.of(question, pilot.pivots)
        self.densities = self.counter.counts(pilot.queries)
        self.calibration = _calibration(self.densities, pilot.others.min(1))

        # The other pivots stand for all the rows.
        self.rest = pilot.pivots.take(slice(len(pilot.pivots.ids) * PILOT // PIVOTS, None))
        pairwise = Pairwise(question.metric, pilot.queries.vectors, coded=True)
        self.rdists = pairwise.matrix(self.rest.vectors)  # [query, other pivot]

        least, most = question.ranges.rdists.T
        inside = (pilot.rdist[:, None] >= least) & (pilot.rdist[:, None] <= most)
        # For each sampled neighbour: its place in the pilot, the count that it is part of, its
        # copies, and how many of that count's neighbours it stands for.
        self.neighbour, its_range = np.nonzero(inside)
        self.owner = pilot.query[self.neighbour] * self.ranges + its_range
        self.copies = pilot.neighbours.copies[self.neighbour].astype(float)
        sampled = np.bincount(self.owner, self.copies, len(self.others))
        self.stands_for = (self.others / np.maximum(sampled, 1))[self.owner] * self.copies

    def summed(self, terms: np.ndarray) -> np.ndarray:
        """Sums [setting, count] over all neighbours, from terms [setting, sampled neighbour]."""
        settings, counts = len(terms), len(self.others)
        places = self.owner + counts * np.arange(settings)[:, None]
        sums = np.bincount(places.ravel(), (terms * self.stands_for).ravel(), settings * counts)
        return sums.reshape(settings, counts)

    def error(self, variances: np.ndarray) -> np.ndarray:
        """From variances [..., count], the dense rows' mean relative error in the worst range."""
        in_range = self.dense[:, None] % self.ranges == np.arange(self.ranges)
        # A product with these takes each range's mean of deviation / count.
        weights = in_range / np.maximum(in_range.sum(0), 1) / self.counts[self.dense, None]
        deviations = np.sqrt(variances[..., self.dense].astype(np.float32))
        return MEAN_ABSOLUTE_NORMAL * (deviations @ weights.astype(np.float32)).max(-1)


def _calibration(densities: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """(intercept, slope) from densities to log2 of the true counts, for the pilot's denser half."""
    dense = (densities >= np.median(densities)) & (counts >= 1)
    if dense.sum() < INFORMED or np.ptp(densities[dense]) < 1:  # too little to fit a slope to
        slope, intercept = 1.0, np.log2(counts + 1).mean() - densities.mean()
    else:
        slope, intercept = np.polyfit(densities[dense], np.log2(counts[dense]), 1)
    return round(float(intercept), 3), round(float(slope), 3)
