"""The limit of the vote, for each query and each few rows of a tile, by one look-up.

A limit follows from the separation that a row x would have if it lay at the threshold:

    base + (threshold + shift_q + along_q * along_x) * scale_q * scale_x

A row's scale follows from its along, so a query's limit is a function of that one number. It is
worked out at a few *knots*, which are rows from the shard's least along to its largest. A tile is
sorted by along, and each *octet* of 8 rows takes the larger limit of the two knots that enclose it.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from lshdask.cpu.kernels import kernel
from lshdask.cpu.simd import LOOKED_UP, realigned, reduce_aligned
from lshdask.hashing.family import ALONG, SCALE, SHIFT
from lshdask.methods.candidates import TILE, u

KNOTS = LOOKED_UP
OCTET = 8

_ZERO = np.float32(0)
_SAMPLED = 2048  # about so many rows show how the alongs are spread


class Knots(NamedTuple):
    factors: np.ndarray  # [factor, knot]
    enclosing: np.ndarray  # uint8 [tile, lower or upper, octet]: a knot

    @classmethod
    def of(cls, factors: np.ndarray) -> Self:
        """From the factors [position, factor] of a shard's rows."""
        alongs = np.ascontiguousarray(factors[:, ALONG])
        knots = factors[_knot_rows(alongs)]
        padded = np.pad(alongs, (0, -len(alongs) % TILE), "edge")
        octets = padded.reshape(-1, OCTET).T.copy()  # so that reducing them is quick
        lower = knots[:, ALONG].searchsorted(octets.min(0), side="right") - 1
        upper = knots[:, ALONG].searchsorted(octets.max(0))
        by_tile = [ends.reshape(-1, TILE // OCTET) for ends in (lower, upper)]
        return cls(knots.T.copy(), realigned(np.stack(by_tile, axis=1).astype(np.uint8)))

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_aligned(self)


def _knot_rows(alongs: np.ndarray) -> np.ndarray:
    """KNOTS rows in ascending order: close where rows are many, but nowhere far apart."""
    some = np.arange(0, len(alongs), len(alongs) // _SAMPLED + 1)
    some = np.concatenate([[alongs.argmin()], some[np.argsort(alongs[some])], [alongs.argmax()]])
    values = alongs[some].astype(np.float64)
    # Even steps in rank would give quantiles, and even steps in value a grid. Their sum does both.
    by_rank = np.linspace(0, 1, len(some))
    by_value = (values - values[0]) / (np.ptp(values) or 1)
    progress = by_rank + by_value
    return some[progress.searchsorted(np.linspace(0, progress[-1], KNOTS))]


class VoteRule(NamedTuple):
    """How many planes may disagree, and how likely a row then is to pass."""

    base: np.float32  # the family's, in the formula for separations
    threshold: np.float32  # the largest rdist in range
    limits: np.ndarray  # [grade, place] those allowed, at even steps of the threshold's separation
    inclusion: np.ndarray  # [limit, grid cell] the probability of passing


@kernel
def fill_limits(
    rule: VoteRule, knots: np.ndarray, factors: np.ndarray, grades: np.ndarray, out: np.ndarray
) -> None:
    """Set out[a tile's grade, query, knot], from the queries' factors and grades."""
    base, threshold, limits, _ = rule
    top = np.float32(limits.shape[1] - 1)
    origin = base * top + np.float32(0.999)  # so that truncating rounds a place up
    for tile_grade in range(len(out)):
        for q in range(len(factors)):
            grade = u(max(np.int64(grades[q]), tile_grade))
            shifted, along = threshold + factors[q, SHIFT], factors[q, ALONG]
            scale = factors[q, SCALE] * top
            for k in range(KNOTS):
                place = origin + (shifted + along * knots[ALONG, k]) * scale * knots[SCALE, k]
                out[tile_grade, q, k] = limits[grade, u(np.int32(min(max(place, _ZERO), top)))]
