"""The top of the tree of centroids, which all the shards of a sorted table share.

A *branch* is the rows whose direction from the table's mean is nearest to one centroid. A table
that is sorted by branch has only a few in each shard, so a query can pass over most of a shard
after a few comparisons.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import xxhash

from lshdask.methods.directions import directions
from lshdask.methods.k_means import nearest_centroids, train_centroids

_ROUNDS = 8  # of training, which cost little beside the copy that is sorted by its result


@dataclass(frozen=True)
class Branches:
    fingerprint: str  # by which it is compared, and named in a checkpoint
    origin: np.ndarray = field(compare=False, repr=False)
    centroids: np.ndarray = field(compare=False, repr=False)  # int8 [branch, dimension]

    @classmethod
    def trained(cls, sample: np.ndarray, count: int) -> Self:
        """Up to `count` branches, from the vectors of some rows in random order."""
        origin = sample.mean(0)
        centroids = train_centroids(directions(sample, origin).values, count, rounds=_ROUNDS)
        return cls(
            xxhash.xxh3_128_hexdigest(origin.tobytes() + centroids.tobytes()), origin, centroids
        )

    def of(self, vectors: np.ndarray) -> np.ndarray:
        """Each row's branch."""
        return nearest_centroids(directions(vectors, self.origin).values, self.centroids)
