"""A shard's layout: a tree of centroids, with branches at the top and cells below them.

A query must pass a branch's *gate*, which is a comparison with the branch's centroid, before it is
compared with that branch's cells. The *trunk* comes last and has no gate. It holds the heavy rows,
small branches, and the rows that would part-fill a branch's last tile, which are those that fit it
worst. Unless the store is sorted by branch, it holds all.
"""

from typing import NamedTuple

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.methods.candidates import TILE
from lshdask.methods.density import RoughCounter
from lshdask.methods.directions import Directions, directions
from lshdask.methods.estimator import Question
from lshdask.methods.k_means import nearest_centroids, own_cosines, stable_order
from lshdask.methods.scan import repeats
from lshdask.methods.scan.cells import Cells, Grouped, ascending, group

_FEWEST_TILES = 4  # of a branch that is worth a gate
_TRIAL_QUERIES = 128  # pivots that show how often a cell would be visited
_DENSITY_ROWS = 4  # of a piece, whose rough counts stand for it


class Layout(NamedTuple):
    order: np.ndarray  # the shard's row at each position
    origin: np.ndarray  # the table's mean, from which directions are taken
    gates: Cells  # with a cell, a piece and a "tile" for each branch; the trunk's is always visited
    branches: list[Cells]  # each has a whole number of tiles, but for the trunk

    @property
    def first_tiles(self) -> list[int]:
        """Of each branch."""
        return np.cumsum([0] + [len(cells.spans) for cells in self.branches[:-1]]).tolist()


def arrange(
    question: Question, rows: Rows, pivots: Rows, alongs: np.ndarray, rng: np.random.Generator
) -> Layout:
    """Lay out a shard. Within a tile, rows are in the order of their `alongs`, for the vote."""
    origin = question.branches.origin if question.branches else pivots.vectors.mean(0)
    headings = directions(rows.vectors, origin)
    grades = repeats.grades(rows.copies)
    gates, members = _branch_out(question, headings, grades)
    trial = directions(pivots.vectors, origin).values
    counter = RoughCounter.of(question, pivots)

    orders, branches = [], []
    for number, these in enumerate(members):
        visitors = trial
        if gates.skippable[number]:  # then only the queries nearest to it get to its cells
            visitors = trial[np.argsort(trial @ -gates.centroids[number].astype(np.int32))]
        some = headings if len(members) == 1 else headings.take(these)
        grouped = group(question, some, grades[these], visitors[:_TRIAL_QUERIES], rng)
        orders.append(these[grouped.order])
        densities = _densities(rows, orders[-1], grouped, counter)
        branches.append(grouped.cells._replace(densities=densities))
    return Layout(_sorted_in_tiles(np.concatenate(orders), alongs), origin, gates, branches)


def _branch_out(
    question: Question, headings: Directions, grades: np.ndarray
) -> tuple[Cells, list[np.ndarray]]:
    """The gates, and the rows of each branch."""
    in_trunk = np.ones(len(grades), bool)
    centroids, least_cosines, members = [], [], []
    if question.branches:
        shared = question.branches.centroids
        nearest = nearest_centroids(headings.values, shared)
        cosines = own_cosines(headings.values, nearest, shared)
        light = np.flatnonzero(grades == 0)
        ends = np.bincount(nearest[light]).cumsum()
        for number, these in enumerate(np.split(light[stable_order(nearest[light])], ends[:-1])):
            if len(these) >= _FEWEST_TILES * TILE:
                left_over = len(these) % TILE
                these = np.sort(these[ascending(cosines[these])[left_over:]])
                in_trunk[these] = False
                centroids.append(shared[number])
                least_cosines.append(cosines[these].min())
                members.append(these)

    # Each gate is drawn as a tile with one piece is. The trunk has none, so is always visited.
    spans = [(number, number + 1) for number in range(len(members))]
    least_radii = [headings.radii[these].min() for these in members]
    if in_trunk.any():
        spans.append((len(members), len(members)))
        members.append(np.flatnonzero(in_trunk))
    gates = Cells(
        centroids=np.array(centroids, np.int8).reshape(-1, headings.values.shape[1]),
        owners=np.arange(len(centroids)),
        least_cosines=np.array(least_cosines, np.float32),
        least_radii=np.array(least_radii, np.float32),
        densities=np.zeros(len(centroids), np.float32),
        spans=np.array(spans, np.int64),
    )
    return gates, members


def _densities(
    rows: Rows, order: np.ndarray, grouped: Grouped, counter: RoughCounter
) -> np.ndarray:
    """Each piece's mean density, from a few of its rows. `order` has the row at each place."""
    evenly = (np.arange(_DENSITY_ROWS) + 0.5) / _DENSITY_ROWS
    sizes = np.diff(grouped.starts)
    positions = grouped.starts[:-1, None] + (sizes[:, None] * evenly).astype(int)
    some = order[positions]
    return counter.counts(rows.take(some.ravel())).reshape(some.shape).mean(1)


def _sorted_in_tiles(order: np.ndarray, alongs: np.ndarray) -> np.ndarray:
    # A row's position breaks ties, so that every CPU's sort gives the same order.
    by_tile = np.pad(alongs[order], (0, -len(order) % TILE), constant_values=np.inf)
    within = np.argsort(by_tile.reshape(-1, TILE), axis=1, kind="stable")
    positions = (within + np.arange(0, len(by_tile), TILE)[:, None]).ravel()
    return order[positions[: len(order)]].astype(np.int32)
