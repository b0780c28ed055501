"""A row's inclusion probability in `scan`'s vote, over the draw of the planes.

A query reads the h planes with its largest margins and the h with its smallest. Let U and V be
the tail probabilities of the first margin left out on each side. Then (U, V) is
Dirichlet(h + 1, h + 1, planes - 2 h - 1), and given U the h margins beyond it are independent
draws from that tail. So the disagreements are a sum of two binomials, and quadrature over (U, V)
gives their distribution.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy.special import betaincinv, ndtr

from lshdask.hashing.family import Family, grid

_CELLS, ROUGH_CELLS = 512, 128  # of the grid of separations


@lru_cache(maxsize=64)
def inclusion(family_type: type[Family], planes: int, read: int, rough: bool = False) -> np.ndarray:
    """P(at most `limit` of the planes read disagree), indexed [limit, grid cell].

    A rough table is for choosing parameters: it has fewer cells, and fixes U and V.
    """
    half, separations = read // 2, grid(ROUGH_CELLS if rough else _CELLS)
    # U + V and U / (U + V) are independent beta variables.
    totals, total_weights = _beta_nodes(read + 2, planes - read - 1, 1 if rough else 5)
    shares, share_weights = _beta_nodes(half + 1, half + 1, 1 if rough else 3)
    # The counts' generating function, at roots of unity, turns the convolution into a product.
    roots = np.exp(-2j * np.pi * np.arange(half + 1) / (read + 1))[:, None]
    spectrum = np.zeros((half + 1, len(separations)), complex)
    for total, total_weight in zip(totals, total_weights):
        rates = [_flip_rate(family_type, total * share, separations) for share in shares]
        for upper, lower, weight in zip(rates, rates[::-1], share_weights):
            one_each = (1 - upper + upper * roots) * (1 - lower + lower * roots)
            spectrum += total_weight * weight * one_each**half
    table = np.cumsum(np.fft.irfft(spectrum, read + 1, axis=0), axis=0)
    return table.clip(1e-9, 1).astype(np.float32)


def limits(table: np.ndarray, recall: float) -> np.ndarray:
    """For each grid cell, the least limit that picks a row there with probability `recall`."""
    return np.minimum((table < recall).sum(0), len(table) - 1).astype(np.uint8)


def _beta_nodes(a: int, b: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    scores, weights = hermite_e.hermegauss(count)
    return betaincinv(a, b, ndtr(scores)), weights / weights.sum()


def _flip_rate(family_type: type[Family], tail: float, separations: np.ndarray) -> np.ndarray:
    """The flip probability on a plane whose margin is drawn from the given upper tail."""
    nodes, weights = legendre.leggauss(16)
    root = (nodes + 1) / 2  # integrating over the square root tames the far end of the tail
    margins = family_type.margin_at(tail * root**2)
    return (weights * root) @ family_type.flip_given(margins[:, None], separations)
