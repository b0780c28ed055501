"""A count's 95% interval."""

import numpy as np

from lshdask.methods.estimator import DENSE
from lshdask.methods.median_of_means import Estimates

_NORMAL = 1.96
_SHARED = 0.02  # a typical correlation between two neighbours' chances; calibration corrects it
_HASHED = 0.05  # a typical variance, for each neighbour, that hashing alone leaves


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
