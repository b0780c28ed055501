"""A rough count for each row, from its distances to the pivots, which sets its budget.

Few of a thousand pivots are a row's neighbours, so those just outside count too, for less. The
guess depends on neither the planes nor the lots, so the Horvitz–Thompson weights stay
unbiased. Its log2 is the row's *density*.
"""

from typing import NamedTuple

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.cpu.kernels import kernel
from lshdask.methods.estimator import PIVOTS, Question
from lshdask.methods.exact import Exact
from lshdask.methods.pairwise import Pairwise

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
