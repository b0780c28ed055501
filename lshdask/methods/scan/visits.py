"""The probability with which a query visits a tile.

For each piece of a cell that is the higher of two. The *floor* (floor.py) follows from geometry,
and holds for every pair. The *curve* (curve.py) is fitted to the pilot, and adds the visits that
the mean error needs: its log2 is linear in three features of the query and the piece. A tile has
the highest probability of its pieces, but no more than that of passing its gate (layout.py).
"""

from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu.products import Panel, products
from lshdask.methods.candidates import TILE
from lshdask.methods.directions import Directions, direction_length
from lshdask.methods.estimator import Question
from lshdask.methods.scan import floor
from lshdask.methods.scan.cells import Cells
from lshdask.methods.scan.floor import Cones
from lshdask.methods.scan.layout import Layout

# The curve has three features: the query's cosine with the cell's centroid, its shortfall from the
# piece, and the mean of its own density and the piece's. A fourth is its shortfall at the gate.
COSINE, SHORTFALL, DENSITY, AT_GATE = FEATURES = range(4)
OF_CURVE = slice(AT_GATE)

_FEWEST_HALVINGS = 7  # of the least probability: in a small table, a weight is at most 128
_BLIND_VISITS = 16  # tiles that a query visits, at the least, wherever they are
_LARGEST_SHORTFALL = 16  # in size; beyond it, a visit is as good as hopeless, or certain


def rarest(question: Question) -> int:
    """Halvings of the least probability. A fixed share of all tiles would be quadratic work."""
    tiles = question.rows / TILE
    return max(int(np.log2(tiles / _BLIND_VISITS)), _FEWEST_HALVINGS)


class VisitRule(NamedTuple):
    floor: float  # the least probability of visiting a neighbour's tile
    curve: tuple[float, ...]  # an intercept, and a slope for each of its features; or none
    gated: bool  # whether gates may turn a query away
    rarest: int

    @property
    def certain(self) -> float:
        """The shortfall up to which a visit is certain. A gate and a cell share the misses."""
        return floor.certain_shortfall((1 + self.floor) / 2 if self.gated else self.floor)

    def log2_bounds(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From features [..., feature]: the least and the most that a curve can give."""
        most = np.zeros(features.shape[:-1])
        if self.gated:
            most = self._log2_floor(features[..., AT_GATE])
        return np.minimum(self._log2_floor(features[..., SHORTFALL]), most), most

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        """What a tile is visited with, before that is rounded to a step."""
        logs, most = self.log2_bounds(features)
        if self.curve:
            on_curve = self.curve[0] + features[..., OF_CURVE] @ np.array(self.curve[1:])
            logs = on_curve.clip(logs, most)
        return np.exp2(logs)

    def _log2_floor(self, shortfalls: np.ndarray) -> np.ndarray:
        return (floor.HALVINGS * (self.certain - shortfalls)).clip(-self.rarest, 0)


def features(
    question: Question, layout: Layout, headings: Directions, densities: np.ndarray
) -> np.ndarray:
    """[tile, query, feature] for a few queries, by the tile's piece of the least shortfall.

    A tile that is always visited has no features, and gets zeros.
    """
    cones = Cones.of(headings.radii, question)
    at_gates = _of_pieces(layout.gates, headings, cones)[1]
    found = []
    for number, cells in enumerate(layout.branches):
        cosines, shortfalls = _of_pieces(cells, headings, cones)
        values = np.zeros((len(cells.spans), len(densities), len(FEATURES)), np.float32)
        tiles = np.flatnonzero(cells.skippable)
        piece = _least_short(cells.spans[tiles], shortfalls)
        queries = np.arange(len(densities))
        values[tiles, :, COSINE] = cosines[piece, queries]
        values[tiles, :, SHORTFALL] = shortfalls[piece, queries]
        values[tiles, :, DENSITY] = (cells.densities[piece] + densities) / 2
        has_gate = layout.gates.skippable[number]
        values[tiles, :, AT_GATE] = at_gates[number] if has_gate else -_LARGEST_SHORTFALL
        found.append(values)
    return np.concatenate(found)


def _of_pieces(cells: Cells, headings: Directions, cones: Cones) -> tuple[np.ndarray, np.ndarray]:
    """Cosines and shortfalls, each [piece, query]."""
    dots = products(Panel(headings.values), cells.centroids)[:, : len(headings.radii)]
    cosines = dots[cells.owners] * np.float32(direction_length(headings.values.shape[1]) ** -2)
    formula: Any = floor.shortfall
    shortfalls = formula.py_func(
        cones, cosines, cells.least_cosines[:, None], cells.least_radii[:, None]
    )
    return cosines, shortfalls.clip(max=_LARGEST_SHORTFALL)


def _least_short(spans: np.ndarray, shortfalls: np.ndarray) -> np.ndarray:
    """[tile, query]: the piece of each span from which the query has the least shortfall."""
    starts, stops = spans.T
    best = starts[:, None].repeat(shortfalls.shape[1], axis=1)
    least = shortfalls[starts]
    for later in range(1, (stops - starts).max(initial=0)):
        tiles = np.flatnonzero(starts + later < stops)
        pieces = starts[tiles] + later
        is_less = shortfalls[pieces] < least[tiles]
        best[tiles] = np.where(is_less, pieces[:, None], best[tiles])
        least[tiles] = np.minimum(least[tiles], shortfalls[pieces])
    return best
