"""Which tiles a query visits, and with what probability.

log2 p is linear in three features of the query and the tile: the cosine between the query's
direction and the tile's nearest centre; their separation at the threshold, which says how far from
the query's direction a neighbour may lie; and their mean density. The pilot fits that *curve*.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lshdask.core.simd import kernel
from lshdask.core.products import Panel, products
from lshdask.methods.scan.cells import Cells, direction_length

STEPS = 8  # probabilities to a halving
RAREST = 7  # halvings: a visit's weight is at most 128
SKIPPED = 255  # in place of a step

_UNIT = 24  # probabilities are whole numbers over 2 ** _UNIT
_UNITS = (16 - np.arange(256) % STEPS) << _UNIT - 4 >> np.arange(256) // STEPS
WEIGHTS = np.float32(2**_UNIT / np.maximum(_UNITS, 1))  # 1 / p at each step
_TILES = 32  # whose features are worked out at once


class Visitors(NamedTuple):
    """Some queries, as the curve sees them."""

    panel: Panel
    factors: np.ndarray  # [factor, query]
    densities: np.ndarray

    @classmethod
    def of(cls, directions: np.ndarray, factors: np.ndarray, densities: np.ndarray) -> "Visitors":
        return cls(Panel.of(directions), np.ascontiguousarray(factors.T), densities)


def features(
    cells: Cells, visitors: Visitors, base: float, threshold: float, first: int = 0
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield some tiles from `first` on, and their features [tile, feature, query]."""
    scale = np.float32(direction_length(cells.centres.shape[1]) ** -2)
    step = max(min(_TILES, 2**16 // len(visitors.densities)), 4)
    for start in range(first, len(cells.spans), step):
        these = slice(start, start + step)
        spans = cells.spans[these]
        low = int(spans[0, 0])
        dots = products(visitors.panel, cells.centres[low : max(spans[:, 1].max(), low)])
        out = np.empty((len(spans), 3, len(visitors.densities)), np.float32)
        tiles = spans - low, cells.factors[these], cells.densities[these]
        _fill(dots, scale, *tiles, *visitors[1:], np.float32(base), np.float32(threshold), out)
        yield these, out


def draw(
    cells: Cells,
    curve: tuple[float, ...],
    found: Iterator[tuple[slice, np.ndarray]],
    copies: np.ndarray,
    phases: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Set steps[tile, query] to the step of its probability if it is visited, or else SKIPPED.

    A query adds up its tiles' probabilities from a random phase, and visits a tile whenever the sum
    passes a whole number. Each is visited as often as by independent draws, but more evenly.
    """
    slopes, sums = np.float32(curve[1:]) * -STEPS, np.int32(phases % 2**_UNIT)
    starts = np.float32(0.5 - STEPS * (curve[0] + np.log2(copies)))
    for these, values in found:
        _draw(values, cells.spans[these], slopes, starts, sums, steps[these])


@kernel
def _fill(
    dots: np.ndarray,
    scale: float,
    spans: np.ndarray,
    tile_factors: np.ndarray,
    tile_densities: np.ndarray,
    factors: np.ndarray,
    densities: np.ndarray,
    base: float,
    threshold: float,
    out: np.ndarray,
) -> None:
    best = np.empty(len(densities), np.int16)
    shifts, alongs, scales = factors[0], factors[1], factors[2]
    for t in range(len(spans)):
        best.fill(-(2**15))
        for cell in range(spans[t, 0], spans[t, 1]):
            line = dots[cell]
            for q in range(len(best)):
                best[q] = max(best[q], line[q])
        cosines, separations, means = out[t, 0], out[t, 1], out[t, 2]
        along, size, density = tile_factors[t, 1], tile_factors[t, 2], tile_densities[t]
        for q in range(len(best)):
            cosines[q] = np.float32(best[q]) * scale
        for q in range(len(best)):
            value = base + (threshold + shifts[q] + alongs[q] * along) * scales[q] * size
            separations[q] = min(max(value, np.float32(0)), np.float32(1))
        for q in range(len(best)):
            means[q] = (densities[q] + density) * np.float32(0.5)


@kernel
def _draw(
    values: np.ndarray,
    spans: np.ndarray,
    slopes: np.ndarray,
    starts: np.ndarray,
    sums: np.ndarray,
    steps: np.ndarray,
) -> None:
    a, b, c = slopes[0], slopes[1], slopes[2]
    for t in range(len(spans)):
        cosines, separations, means, out = values[t, 0], values[t, 1], values[t, 2], steps[t]
        last = np.float32(STEPS * RAREST * (spans[t, 1] > spans[t, 0]))
        for q in range(len(sums)):
            position = starts[q] + a * cosines[q] + b * separations[q] + c * means[q]
            step = np.int32(min(max(position, np.float32(0)), last))
            units = np.int32(np.int32(16 - (step & STEPS - 1)) << _UNIT - 4) >> np.int32(step >> 3)
            total = np.int32(sums[q] + units)
            out[q] = step if total >= 2**_UNIT else SKIPPED
            sums[q] = total & 2**_UNIT - 1
