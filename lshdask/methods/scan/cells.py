"""Some rows grouped by direction into cells, so that neighbours lie in few tiles."""

from typing import NamedTuple

import numpy as np

from lshdask.cpu.products import Panel, products
from lshdask.methods.candidates import TILE
from lshdask.methods.directions import Directions, direction_length
from lshdask.methods.estimator import Question
from lshdask.methods.k_means import Clustering, k_means, stable_order
from lshdask.methods.scan.floor import Cones

CELL = 512  # rows, on average; smaller cells cost more to make and route, and save few visits

_TRIAL_SHORTFALL = 1.0  # a typical one, up to which queries visit


class Cells(NamedTuple):
    """What decides the visits to some consecutive tiles.

    A cell's rows are in the order of their cosines with its centroid. A *piece* is those of them
    that share a tile, so only one of a cell's pieces has to allow for its worst row.

    After the cells come the *strays*, which are too far from their centroids to be found through
    them, and then any heavy rows. Tiles that hold any of these have no pieces, and are always
    visited.
    """

    centroids: np.ndarray  # int8 [cell, dimension]
    owners: np.ndarray  # [piece] its cell
    least_cosines: np.ndarray  # [piece] of its rows, with the centroid
    least_radii: np.ndarray  # [piece] of its rows, from the origin
    densities: np.ndarray  # [piece] the mean of some rows'
    spans: np.ndarray  # [tile] its first piece, and one past its last

    @property
    def skippable(self) -> np.ndarray:
        return self.spans[:, 1] > self.spans[:, 0]


class Grouped(NamedTuple):
    """Rows in the order of their cells."""

    order: np.ndarray  # the row at each position
    cells: Cells  # whose densities are yet to be set
    starts: np.ndarray  # [piece + 1] the position of each one's first row


def group(
    question: Question,
    headings: Directions,
    grades: np.ndarray,
    trial: np.ndarray,
    rng: np.random.Generator,
) -> Grouped:
    """Group rows by their directions. `trial` has those of a few typical queries."""
    clustering = k_means(headings.values, max(len(grades) // CELL, 1), rng)
    cell_count = len(clustering.centroids)
    worst_first = ascending(clustering.cosines)

    # Sections sort the rows: one for each cell, one for the strays, and one for each heavy grade.
    is_stray = _strays(question, headings, clustering, worst_first, trial)
    sections = np.where(is_stray, cell_count, clustering.cells)
    sections = np.where(grades > 0, cell_count + grades.astype(np.int64), sections)
    # Every other cell starts with its best row, so that two cells' worst share a tile.
    is_reversed = sections[worst_first] % 2 == 1
    order = np.concatenate([worst_first[~is_reversed], worst_first[is_reversed][::-1]])
    order = order[stable_order(sections[order])]

    in_cells = np.count_nonzero(sections < cell_count)
    skippable = order[: in_cells if in_cells == len(order) else in_cells // TILE * TILE]
    starts_piece = np.diff(sections[skippable], prepend=-1) > 0
    starts_piece[::TILE] = True
    starts = np.flatnonzero(starts_piece)
    edges = starts.searchsorted(np.arange(0, len(order) + TILE, TILE))
    cells = Cells(
        clustering.centroids,
        owners=sections[skippable[starts]],
        least_cosines=np.minimum.reduceat(clustering.cosines[skippable], starts).astype(np.float32),
        least_radii=np.minimum.reduceat(headings.radii[skippable], starts),
        densities=np.zeros(len(starts), np.float32),
        spans=np.column_stack([edges[:-1], edges[1:]]),
    )
    return Grouped(order, cells, np.append(starts, len(skippable)))


def ascending(cosines: np.ndarray) -> np.ndarray:
    """An order of rising cosines, to 16 bits. Unlike a plain sort's, it is alike on every CPU."""
    return stable_order(np.rint((cosines.clip(-1, 1) + 1) * (2**15 - 1)).astype(np.uint16))


def _strays(
    question: Question,
    headings: Directions,
    clustering: Clustering,
    worst_first: np.ndarray,
    trial: np.ndarray,
) -> np.ndarray:
    """Which rows to take out of their cells, and have every query visit.

    A cell's worst row sets how many queries must visit all of its rows. Taking out the worst m
    costs m visits of a row for each query, and saves a share of the visits to the rest.
    """
    visiting = _share_visiting(
        question, headings, clustering.centroids, trial, clustering.cosines[worst_first]
    )
    by_cell = stable_order(clustering.cells[worst_first])
    order, visiting = worst_first[by_cell], visiting[by_cell]  # by cell, from its worst row on
    sizes = np.bincount(clustering.cells)
    starts = sizes.cumsum() - sizes
    worse_rows = np.arange(len(order)) - starts.repeat(sizes)

    # A visit to a cell takes in the other rows of its tiles too.
    rows_visited = sizes.repeat(sizes) - worse_rows + TILE / 2
    cost_if_worst = worse_rows + rows_visited * visiting
    is_cheapest = cost_if_worst == np.minimum.reduceat(cost_if_worst, starts).repeat(sizes)
    taken_out = np.minimum.reduceat(np.where(is_cheapest, worse_rows, len(order)), starts)

    strays = np.empty(len(order), bool)
    strays[order] = worse_rows < taken_out.repeat(sizes)
    return strays


def _share_visiting(
    question: Question,
    headings: Directions,
    centroids: np.ndarray,
    trial: np.ndarray,
    least_cosines: np.ndarray,
) -> np.ndarray:
    """The share of the trial's queries that would visit a cell with each of these least cosines."""
    dots = products(Panel(centroids), trial)[:, : len(centroids)]
    cosines = np.sort(dots, axis=None) / direction_length(centroids.shape[1]) ** 2

    radius = np.median(headings.radii, keepdims=True)
    cone = Cones.of(radius, question)
    cos_phi = np.maximum(cone.inner / radius + cone.outer * radius, 0)
    needed = cos_phi * least_cosines - _TRIAL_SHORTFALL / cone.sharpness
    return 1 - cosines.searchsorted(needed) / len(cosines)
