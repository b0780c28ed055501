"""Choose the gaps: the cheapest at which a pilot's true neighbours are met often enough."""

from typing import NamedTuple

import numpy as np

from lshdask.methods.codes import Codes
from lshdask.methods.knn.cells import Cells, Gaps

# A gap widens where a radius is among the largest of these shares. The first is more than the
# sparsest tenth, as radii are only rough. The others are too rare to show among random rows.
STEP_SHARES = (0.15, 0.04, 0.01, 0.0025)

_CAUTION = 2.0  # standard errors of the pilot's recall, by which it must pass what is wanted
_ROUNDING_LOSS = 0.002  # the share of the neighbours that are met, but lost to their codes
_SPARSE_MISSES = 2  # times the share of misses that is allowed overall, for the sparsest rows
_STRETCHES = (1, 1.15, 1.3, 1.5)  # of the second step's gap over the first's, which are tried
_WIDEST = 2.0  # no two cosines differ by more


class PilotNeighbours(NamedTuple):
    """Some queries and their true neighbours."""

    queries: Codes
    neighbours: Codes  # [query * k + j]
    radii: np.ndarray  # [query]
    neighbours_radii: np.ndarray | None  # [query, j]; None unless the rows are queries too
    is_random: np.ndarray  # [query] whether it was drawn at random
    is_sparse: np.ndarray  # [query] whether it was drawn from the sparsest tenth


class _Needs(NamedTuple):
    """The gap with which each of the pilot's pairs [query, j] meets, from either end."""

    pilot: PilotNeighbours
    forth: np.ndarray
    back: np.ndarray | None  # None unless the rows are queries too

    def as_multiples_of(self, gaps: Gaps) -> np.ndarray:
        needed = self.forth / gaps.of(self.pilot.radii)[:, None]
        if self.pilot.neighbours_radii is None:
            return needed
        return np.minimum(needed, self.back / gaps.of(self.pilot.neighbours_radii))

    def left_by(self, gaps: Gaps) -> np.ndarray:
        """What the queries need, where their neighbours do not come to them with these gaps."""
        if self.pilot.neighbours_radii is None:
            return self.forth
        return np.where(self.back <= gaps.of(self.pilot.neighbours_radii), 0, self.forth)


def choose_gaps(
    cells: Cells, pilot: PilotNeighbours, recall: float, beyond: tuple[float, ...]
) -> tuple[Gaps, float]:
    """The gaps, and the share of the rows that a query then meets, on average.

    `beyond` has the radii of the STEP_SHARES. Where the rows are queries too, a pair is met if
    either of them visits the other.
    """
    k = len(pilot.neighbours.values) // len(pilot.queries.values)
    forth = _gaps_needed(cells, pilot.queries, cells.of(pilot.neighbours).reshape(-1, k))
    back = None
    if pilot.neighbours_radii is not None:
        homes = cells.of(pilot.queries).repeat(k)[:, None]
        back = _gaps_needed(cells, pilot.neighbours, homes).reshape(-1, k)
    needs = _Needs(pilot, forth, back)
    misses = max(1 - recall - _ROUNDING_LOSS, (1 - recall) / 2)

    tried = [_two_steps(needs, misses, stretch, beyond[0]) for stretch in _STRETCHES]
    gaps = min(tried, key=lambda trial: _share_visited(cells, pilot, trial))
    # Rows of small topics lie in the rare steps. A mean over all rows would hide their misses.
    steps = np.searchsorted(beyond, pilot.radii)
    for step, radius in enumerate(beyond[1:], start=2):
        gap = _least_gap(needs.left_by(gaps)[steps == step], misses, caution=0)
        gaps = Gaps((*gaps.sizes, max(gap, gaps.sizes[-1])), (*gaps.beyond, radius))
    return gaps, _share_visited(cells, pilot, gaps)


def _two_steps(needs: _Needs, misses: float, stretch: float, radius: float) -> Gaps:
    """The least gaps in the ratio 1 : stretch that serve both random rows and sparse ones."""
    needed = needs.as_multiples_of(Gaps((1, stretch), (radius,)))
    overall = _least_gap(needed[needs.pilot.is_random], misses, _CAUTION)
    # Most of these were drawn for a large radius, which a row also gets if its nearest cells
    # serve it badly. So they are harder than the sparse rows at large, and need no margin.
    sparse = _least_gap(needed[needs.pilot.is_sparse], _SPARSE_MISSES * misses, caution=0)
    usual = max(overall, sparse)
    return Gaps((usual, stretch * usual), (radius,))


def _share_visited(cells: Cells, pilot: PilotNeighbours, gaps: Gaps) -> float:
    random = Codes(*(column[pilot.is_random] for column in pilot.queries))
    visitors = np.bitwise_count(cells.visits(random, gaps.of(pilot.radii[pilot.is_random]))).sum(1)
    return float((visitors * cells.shares).sum() / len(random.values))


def _gaps_needed(cells: Cells, queries: Codes, targets: np.ndarray) -> np.ndarray:
    """[query, j]: the least gap with which the query visits the cell targets[query, j]."""
    needed = np.empty(targets.shape)
    for first, routes in cells.routes(queries):
        these = slice(first, first + len(routes.mean))
        dots = np.take_along_axis(routes.dots, targets[these], axis=1)
        gaps = (routes.mean[:, None] - dots) / np.maximum(routes.scales[:, None], 1)
        needed[these] = np.where(dots >= routes.nearest[:, None], 0, gaps)
    return needed


def _least_gap(needed: np.ndarray, misses: float, caution: float) -> float:
    """The least gap at which the share missed, plus so many standard errors, is within `misses`.

    A query's neighbours tend to be missed together, so the standard error is over the queries.
    The last gap that is tried misses nothing, so one is always found.
    """
    if not len(needed):
        return 0.0
    # With no miss seen, the rule of three still allows 3 / n.
    if caution and misses * needed.size < 3:
        return _WIDEST
    for gap in np.unique(np.quantile(needed, np.linspace(1 - misses, 1, 101), method="higher")):
        missed = (needed > gap).mean(1)
        if missed.mean() + caution * missed.std() / np.sqrt(len(missed)) <= misses:
            break
    return float(gap)
