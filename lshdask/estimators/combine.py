"""From sums over all shards to a count and its 95% interval."""

from typing import NamedTuple

import numpy as np

from lshdask.estimators.base import ONE
from lshdask.estimators.tuning import DENSE

_NORMAL = 1.96
_SHARED = 0.02  # a typical correlation between two neighbours' chances; calibration corrects it
_HASHED = 0.05  # a typical variance, for each neighbour, that hashing alone leaves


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


def intervals(
    estimates: Estimates, pilot: Estimates, truth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Low and high ends, as wide as the pilot's rows, whose `truth` is known, show they must be.

    The variance treats neighbours as found independently, but a tight cluster is found or missed as
    one. So it gives only the shape, and the width is calibrated (split conformal prediction), for
    sparse and dense rows apart, and never below that of a normal interval.
    """
    low, high = np.empty_like(estimates.count), np.empty_like(estimates.count)
    for r in range(truth.shape[1]):
        count, known = estimates.count[:, r], pilot.count[:, r]
        # Finding nothing does not show that there is nothing: allow for one unseen neighbour.
        found = known > 0
        unseen = np.median(pilot.variance[found, r] / known[found]) if found.any() else 0.0
        if not unseen and (known != truth[:, r]).any():
            unseen = 1.0
        spread = _spread(count, estimates.variance[:, r] + unseen)
        known_spread = _spread(known, pilot.variance[:, r] + unseen)
        scores = np.abs(known - truth[:, r]) / np.maximum(known_spread, 1e-12)
        sparse, dense = (
            _width(scores[(known >= DENSE) == side], _width(scores, 0)) for side in (False, True)
        )
        reach = np.where(count >= DENSE, dense, sparse) * spread
        low[:, r], high[:, r] = np.maximum(count - reach, 0), count + reach
    return low, high


def _spread(count: np.ndarray, variance: np.ndarray) -> np.ndarray:
    # Beyond a point, variance comes from sampling the candidates, which neighbours do not share.
    return np.sqrt(variance + _SHARED * count * np.minimum(variance, _HASHED * count))


def _width(scores: np.ndarray, pooled: float) -> float:
    if len(scores) < 20:  # too few to have a 95th percentile of their own
        return max(_NORMAL, scores.max(initial=pooled))
    return max(_NORMAL, np.sort(scores)[int(np.ceil(0.95 * (len(scores) + 1))) - 1])
