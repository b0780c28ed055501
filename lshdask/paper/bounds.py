"""The paper's guarantees, as numbers. They hold for the worst data, so they are very cautious.

Angles are in degrees. `hamming` is a distance d, meaning 0 to d, or a list of distances.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from lshdask.errors import InputError

__all__ = [
    "Budget",
    "collision_probability",
    "joint_collision_probability",
    "lsh_count",
    "multi_probe",
]


class Budget(NamedTuple):
    """Values for the options of the same names: totals over all the groups."""

    tables: int
    samples: int
    groups: int


def distance_probability(flip: Any, bits: int, distances: Iterable[int]) -> Any:
    """Eq. 1, summed over `distances`, for bits that each differ with probability `flip`."""
    return sum(float(math.comb(bits, i)) * flip**i * (1 - flip) ** (bits - i) for i in distances)


def collision_probability(angle: float, *, bits: int, hamming: int | Iterable[int]) -> float:
    """p(x): how likely a row at `angle` is to land at one of these distances in one table.

    >>> round(collision_probability(60, bits=20, hamming=2), 4)
    0.0176
    """
    _check(0 <= angle <= 180, f"angle must be from 0 to 180, not {angle}")
    return float(distance_probability(angle / 180, bits, _distances(hamming, bits)))


def joint_collision_probability(
    query_x: float, query_y: float, x_y: float, *, bits: int, hamming: int | Iterable[int]
) -> float:
    """Theorem 6: how likely rows x and y are both to land there, from the three angles."""
    both, only_y = (query_x + query_y - x_y) / 360, (query_y + x_y - query_x) / 360
    only_x, neither = (query_x + x_y - query_y) / 360, 1 - (query_x + query_y + x_y) / 360
    _check(
        min(both, only_x, only_y, neither) > -1e-12,
        f"no three vectors are {query_x}, {query_y} and {x_y} degrees apart",
    )
    distances = _distances(hamming, bits)
    return math.fsum(
        math.comb(bits, i) * math.comb(bits - i, b - i) * math.comb(bits - b, a - i)
        * both**i * only_y ** (b - i) * only_x ** (a - i) * neither ** (bits - a - b + i)
        for a in distances
        for b in distances
        for i in range(max(0, a + b - bits), min(a, b) + 1)
    )  # fmt: skip


def lsh_count(
    *,
    epsilon: float,
    delta: float,
    angle: float | tuple[float, float],
    bits: int,
    hamming: int | Iterable[int],
    pool: float,
    count: float,
) -> Budget:
    """Theorem 1: enough for LSH Count to be within 1 ± epsilon, with probability 1 - delta.

    `pool` is the expected number of rows at those distances in one table, E C_q(I), and `count`
    the least true count that the guarantee is to cover.

    >>> lsh_count(epsilon=0.5, delta=0.25, angle=60, bits=20, hamming=5, pool=4e4, count=400)
    Budget(tables=108, samples=13459, groups=1)
    """
    _check(pool > 0 and count > 0, "pool and count must be positive")
    groups, distances = _groups(epsilon, delta, failure=1 / 4), _distances(hamming, bits)
    # p(x) need not be monotonic, or even have one peak, when distances are left out.
    nearest, farthest = angle if isinstance(angle, tuple) else (0, angle)
    angles = np.linspace(nearest, farthest, 257).tolist()
    least = min(collision_probability(a, bits=bits, hamming=distances) for a in angles)
    _check(least > 0, "some rows in this range can never land at these Hamming distances")
    tables = math.ceil(8 / (epsilon**2 * least))
    samples = math.ceil(8 * (1 + epsilon**2) * pool / (epsilon**2 * count * least))
    return Budget(groups * tables, groups * samples, groups)


def multi_probe(*, epsilon: float, delta: float, probability: float, buckets: int) -> Budget:
    """Theorem 2: enough for Multi-Probe Count to be within 1 ± epsilon, with probability 1 - delta.

    `probability` is the least chance that a neighbour lies in the `buckets` probed in one table.
    """
    _check(0 < probability <= 1, f"probability must be above 0 and at most 1, not {probability}")
    groups = _groups(epsilon, delta, failure=1 / 8)
    tables = groups * math.ceil(8 / (epsilon**2 * probability))
    return Budget(tables, tables * buckets, groups)


def _groups(epsilon: float, delta: float, failure: float) -> int:
    """The fewest groups, odd, of which half or more fail with probability at most delta."""
    _check(epsilon > 0, f"epsilon must be positive, not {epsilon}")
    _check(1e-50 <= delta < 1, f"delta must be from 1e-50 to below 1, not {delta}")
    groups = 1
    while distance_probability(failure, groups, range(groups // 2 + 1, groups + 1)) > delta:
        groups += 2
    return groups


def _distances(hamming: int | Iterable[int], bits: int) -> list[int]:
    distances = sorted(set(hamming if isinstance(hamming, Iterable) else range(hamming + 1)))
    fits = bool(distances) and distances[0] >= 0 and distances[-1] <= bits
    _check(fits, f"Hamming distances must be from 0 to bits ({bits})")
    return distances


def _check(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)
