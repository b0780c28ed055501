"""From sums over all shards to a count."""

from typing import NamedTuple

import numpy as np

from lshdask.methods.estimator import ONE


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
