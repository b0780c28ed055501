"""From sums over all shards to a count, and the half-width of its 95% interval."""

from typing import NamedTuple

import numpy as np

from lshdask.search.estimator import DENSE, ONE

_NORMAL = 1.96  # the standard deviations that hold 95% of a normal variable
_COVERAGE = 0.95
_BAND_EDGES = (DENSE, 100, 1000)  # counts; each band between them is calibrated apart
_BAND_COVERAGES = (0.93, 0.95, 0.95, 0.95)  # in the first, rows with no neighbour make up the rest
_SEVERAL = 3  # neighbours found, which then speak for any that were not
_FEWEST_SCORES = 20  # that have a 95th percentile of their own
_CONVINCING_SCORES = 40  # beyond so many, an interval may be narrower than a normal one
_CORRELATION = 0.02  # typical, between two neighbours' inclusions; calibration corrects it
_HASHING_VARIANCE = 0.05  # typical, for each neighbour, of what hashing alone leaves


class Estimates(NamedTuple):
    """Each [query, range]. They leave out the query itself."""

    count: np.ndarray  # type: ignore[assignment]
    variance: np.ndarray

    def take(self, which: slice | np.ndarray) -> "Estimates":
        return Estimates(self.count[which], self.variance[which])


def median_of_means(sums: np.ndarray) -> Estimates:
    """Combine sums[group, query, range], already added over shards.

    A median taken on each shard would pull sparse counts towards zero, since most groups find
    nothing on any one shard.
    """
    counts, variances = sums[..., 0] / ONE, sums[..., 1] / ONE
    return Estimates(np.median(counts, axis=0), variances.mean(0) / len(sums))


def half_widths(estimates: Estimates, pilot: Estimates, truth: np.ndarray) -> np.ndarray:
    """[query, range], as wide as the pilot's estimates and their `truth` show that they must be.

    The variance takes neighbours to be found independently, but a tight cluster fares alike. So it
    gives only the shape, and the width is calibrated (split conformal prediction), for each decade
    of counts apart.
    """
    found = np.empty_like(estimates.count)
    for r in range(truth.shape[1]):
        found[:, r] = _in_one_range(_column(estimates, r), _column(pilot, r), truth[:, r])
    return found


def normal_half_widths(estimates: Estimates) -> np.ndarray:
    """The same with no pilot to go by, for changes of either sign."""
    return _NORMAL * _deviation(np.abs(estimates.count), estimates.variance)


def _column(estimates: Estimates, r: int) -> Estimates:
    return Estimates(estimates.count[:, r], estimates.variance[:, r])


def _in_one_range(estimates: Estimates, pilot: Estimates, truth: np.ndarray) -> np.ndarray:
    unseen = _unseen_variance(pilot, truth)
    # A conformal score is a pilot row's error, in its own standard deviations.
    pilot_deviations = _deviation(pilot.count, pilot.variance + unseen)
    scores = np.abs(pilot.count - truth) / np.maximum(pilot_deviations, 1e-12)
    # A row with no neighbour is never wrong, and would make the others' intervals too narrow.
    telling = truth > 0
    scores, bands = scores[telling], _band(pilot.count[telling])

    pooled = _multiplier(scores, _COVERAGE, fallback=0)
    multipliers = np.array(
        [
            _multiplier(scores[bands == band], coverage, fallback=pooled)
            for band, coverage in enumerate(_BAND_COVERAGES)
        ]
    )
    deviations = _deviation(estimates.count, estimates.variance + unseen)
    normal_shaped = multipliers[_band(estimates.count)] * deviations
    # Neighbours are missed whole. A small variance is about the chance of having missed one.
    may_lack_one = (estimates.variance > 1 - _COVERAGE) & (estimates.count >= _SEVERAL)
    return np.where(may_lack_one, normal_shaped.clip(1), normal_shaped)


def _band(counts: np.ndarray) -> np.ndarray:
    return np.searchsorted(_BAND_EDGES, counts, side="right")


def _unseen_variance(pilot: Estimates, truth: np.ndarray) -> float:
    """Finding nothing does not show that there is nothing, so allow for one unseen neighbour."""
    found = pilot.count > 0
    typical = np.median(pilot.variance[found] / pilot.count[found]) if found.any() else 0.0
    if typical:
        return float(typical)
    is_exact = (pilot.count == truth).all()
    return 0.0 if is_exact else 1.0


def _deviation(count: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A count's standard deviation, with a typical covariance between its neighbours."""
    # Beyond a point, variance comes from sampling the candidates, which neighbours do not share.
    shareable = np.minimum(variance, _HASHING_VARIANCE * count)
    return np.sqrt(variance + _CORRELATION * count * shareable)


def _multiplier(scores: np.ndarray, coverage: float, fallback: float) -> float:
    """The standard deviations that hold a new row's error with the probability `coverage`."""
    if len(scores) < _FEWEST_SCORES:
        return max(_NORMAL, scores.max(initial=fallback))
    rank = int(np.ceil(coverage * (len(scores) + 1)))
    # The more rows agree that the variance is too high, the further below a normal interval.
    least = _NORMAL * min(1, (_CONVINCING_SCORES / len(scores)) ** 0.5)
    return max(least, np.sort(scores)[rank - 1])
