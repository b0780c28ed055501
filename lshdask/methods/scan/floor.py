"""The floor: a least probability of visiting a neighbour's tile, which follows from geometry alone.

All angles here are seen from the table's mean, the *origin*. Let a row x have the cosine h with its
cell's centroid c, and let a query q lie at the angle φ from x, in a random direction. In d
dimensions, q's cosine with c is then close to normal:

    cos(q, c) ~ Normal(h cos φ, sin² φ / d)

Each piece of a cell (cells.py) records the least h of its rows, and the range limits φ. So a query
whose cosine with c falls short of h cos φ by z of those deviations can hardly be near any of those
rows. That z is the query's *shortfall*. A tile is visited for certain up to some shortfall, and
beyond it with a probability that halves HALVINGS times with each further deviation.
"""

from bisect import bisect_left
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from lshdask.cpu.kernels import inlined
from lshdask.methods.estimator import Question

# A steeper fall would save visits, but give larger weights to the neighbours that lie just beyond.
HALVINGS = 2.0

_ROUNDING = 0.008  # the deviation of a cosine that is worked out in bytes
_SHORTFALLS = np.arange(-40, 10, 0.005)  # among which `certain_shortfall` looks


class Cones(NamedTuple):
    """For each query, the cone from the origin that holds all the points in its range.

    A point at the radius R, and the distance r from a query at the radius Q, is at the angle
    cos φ = (Q² - r²) / (2 Q R) + R / (2 Q). That is widest for R = √(Q² - r²), where the cone
    touches the ball around the query.
    """

    tangent: np.ndarray  # √(Q² - r²); or nearly 0, if the ball holds the origin
    over_tangent: np.ndarray  # 1 / tangent
    inner: np.ndarray  # (Q² - r²) / (2 Q)
    outer: np.ndarray  # 1 / (2 Q)
    sharpness: np.ndarray  # 1 / the deviation of the query's cosine with a neighbour's centroid

    @classmethod
    def of(cls, radii: np.ndarray, question: Question) -> "Cones":
        radii = radii.astype(np.float64)
        threshold = float(question.window.most)  # r²
        excess = radii**2 - threshold
        tangent = np.sqrt(excess.clip(1e-30))
        sine_squared = (threshold / radii**2).clip(max=1)
        deviation = np.sqrt(sine_squared / question.dimensions + _ROUNDING**2)
        inner = (excess / (2 * radii)).clip(-1e30)  # finite in float32, even at the origin
        columns = tangent, 1 / tangent, inner, 1 / (2 * radii), 1 / deviation
        return cls(*(column.astype(np.float32) for column in columns))


@inlined
def shortfall(cone: Any, cosine: Any, least_cosine: Any, least_radius: Any) -> Any:
    """A query's shortfall from a piece, from its five numbers of `Cones` and its cosine.

    The piece's rows have at least `least_cosine` with the centroid, and at least `least_radius`.
    NumPy can run this too, on arrays.
    """
    tangent, over_tangent, inner, outer, sharpness = cone
    radius = np.maximum(tangent, least_radius)
    over_radius = np.minimum(over_tangent, np.float32(1) / least_radius)
    cos_phi = np.maximum(inner * over_radius + outer * radius, np.float32(-1))
    # Past a right angle, the worst row is the one that is nearest to the centroid.
    expected = np.minimum(cos_phi * least_cosine, cos_phi)
    return (expected - cosine) * sharpness


def visit_probability(certain: float) -> float:
    """How likely a tile is to be visited for a standard normal shortfall z:

    P = Φ(z₀) + E[2 ** (-HALVINGS (z - z₀)); z > z₀], where z₀ is `certain`.
    """
    rate = HALVINGS * np.log(2)
    beyond = np.exp(rate * certain + rate**2 / 2) * ndtr(-certain - rate)
    return float(ndtr(certain) + beyond)


@cache
def certain_shortfall(floor: float) -> float:
    """The shortfall up to which visits must be certain, for `visit_probability` to be `floor`."""
    return float(_SHORTFALLS[bisect_left(_SHORTFALLS, floor, key=visit_probability)])
