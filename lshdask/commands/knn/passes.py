"""Find the k nearest of a table's distinct rows, for each of those rows or of some queries."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lshdask.commands.knn.knn_facts import NearestAudit
from lshdask.commands.plan import draw_among
from lshdask.commands.run import Run
from lshdask.cpu import costs
from lshdask.cpu.hardware import one_blas_thread
from lshdask.metrics import Metric
from lshdask.runtime.joins import CrossJoin, Found, Reduction, Side, cut
from lshdask.runtime.rows import PackedRows, RowSet, ScatteredRows
from lshdask.runtime.shards import Method
from lshdask.search import nearest
from lshdask.search.cells.cell_search import CellSearch
from lshdask.search.cells.centroids import (
    NEAREST_CELLS,
    NO_GAPS,
    STEP_SHARES,
    Cells,
    PilotNeighbours,
    choose_gaps,
    short_codes,
)
from lshdask.search.codes import Codes
from lshdask.search.estimator import Estimator
from lshdask.search.exact import can_code
from lshdask.search.nearest import KNearest

_CELL_ROWS_A_SHARD = 64  # fewer would leave many of a strip's lanes empty
_CELL_ROWS_A_NEIGHBOUR = 4  # so that a query's nearest cells hold many times k rows
_TRAINING_ROWS = 32  # for each cell
_ORIGIN_ROWS = 1024
_ROUTING_PASSES = 4  # over all the rows: to train, to assign, and in the two passes
_SPARSE_SHARE = 0.1
_SPARSE_PILOT = 200  # rows that are drawn from that share, since few random ones fall in it
_RARE_PILOT = 64  # likewise, from each of the rare steps of the gap
_TRAINING_STREAM, _SPARSE_STREAM = 11, 12  # of random numbers


@dataclass(frozen=True)
class NearestRows(Reduction[np.ndarray, np.ndarray]):
    """Gives a sorted line of keys (`search/nearest.py`) for each query, whose rows are ids.

    With `mutual`, the queries are the rows themselves, and a pair counts for both of its ends.
    """

    k: int
    mutual: bool = False

    @property
    def sides(self) -> tuple[Side, ...]:
        return (Side.QUERY, Side.ROW) if self.mutual else (Side.QUERY,)

    def empty(self, rows: int) -> np.ndarray:
        return nearest.empty_lines(rows, self.k)

    def add(self, part: np.ndarray, found: Found) -> None:
        nearest.insert_pairs(part, found.own, found.others.ids[found.other], found.pairs.rdist)

    def merge(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        merged = np.empty_like(a)
        # A part that came from a worker is read-only, for which Numba would compile again.
        a, b = (np.require(part, requirements=("C", "A", "W")) for part in (a, b))
        nearest.merge_lines(a, b, merged)
        return merged

    def finish(self, total: np.ndarray) -> np.ndarray:
        return self.merge(*np.split(total, 2)) if self.mutual else total


class Searched(NamedTuple):
    estimator: Estimator
    lines: np.ndarray  # [query, k], as `NearestRows` gives them
    truth: np.ndarray  # the same for the sample, found exactly


class _Pilot(NamedTuple):
    """The positions of the queries that tune a search."""

    rare: np.ndarray  # some from each of the rare steps of the gap
    sparse: np.ndarray  # some of the tenth with the widest radii
    random: np.ndarray
    beyond: tuple[float, ...]  # as in `Gaps`

    @property
    def positions(self) -> np.ndarray:
        return np.concatenate([self.rare, self.sparse, self.random])


@dataclass(frozen=True)
class NearestSearch:
    """Searches `rows`, which are distinct and not zero. A row is not its own neighbour."""

    run: Run
    rows: RowSet
    k: int
    recall: float

    def search(self, queries: RowSet, sample: np.ndarray, pilot_size: int) -> Searched:
        """`sample` has random positions among the queries. Only its first few tune the search."""
        if self._prefers_exact(queries):
            return self._search_exactly(queries, sample)
        visited = NEAREST_CELLS / len(self._cells)
        first_pass = CellSearch(
            self.run.question, 1, self._cells, self._with_self, NO_GAPS, visited
        )
        driver, join = self.run.driver, CrossJoin(queries, self.rows)
        driver.check_memory(first_pass)
        rough = driver.run(join, Method(first_pass), NearestRows(self.k), "Finding each radius")
        radii = nearest.rdists_of(rough[:, -1])
        del rough

        pilot = self._draw_pilot(radii, sample[:pilot_size], audited=sample[pilot_size:])
        checked = np.concatenate([pilot.rare, pilot.sparse, sample])
        truth = self.exactly(queries, checked, "Searching a sample exactly")
        tuned = self._tuned(first_pass, queries, radii, pilot, truth[: len(pilot.positions)])
        if self._is_left_to_us and self._exact_work(queries) < tuned.total_work(len(queries)):
            return self._search_exactly(queries, sample)

        mutual = not queries.foreign
        join = replace(join, query_radii=radii, row_radii=radii if mutual else None)
        lines = driver.run(join, Method(tuned), NearestRows(self.k, mutual), "Searching by cells")
        return Searched(tuned, lines, truth[len(checked) - len(sample) :])

    def audited(self, queries: RowSet) -> tuple[Estimator, np.ndarray, NearestAudit]:
        """A search with its audit, for queries that each stand for themselves."""
        sample = draw_among(np.arange(len(queries)), self.run.question.seed)
        estimator, lines, truth = self.search(queries, sample.ids, sample.pilot_size)
        true_kth = nearest.rdists_of(truth[sample.audit, -1])
        found = nearest.rdists_of(lines[sample.ids[sample.audit]])
        return estimator, lines, NearestAudit.of_nearest(true_kth, found, self.recall)

    def exactly(self, queries: RowSet, positions: np.ndarray, stage: str) -> np.ndarray:
        """The true lines of a few of the queries."""
        scattered = ScatteredRows.of(queries.store, queries.ids[positions], foreign=queries.foreign)
        join = CrossJoin(scattered, self.rows)
        driver = self.run.driver.without_checkpoint()
        return driver.run(join, Method(self._exact), NearestRows(self.k), stage)

    def _search_exactly(self, queries: RowSet, sample: np.ndarray) -> Searched:
        join, method = CrossJoin(queries, self.rows), Method(self._exact)
        self.run.driver.check_memory(self._exact)
        lines = self.run.driver.run(join, method, NearestRows(self.k), "Searching by exact")
        return Searched(self._exact, lines, lines[sample])

    @property
    def _with_self(self) -> int:
        """A method finds a row itself too, which the task then drops."""
        return self.k + 1

    @property
    def _exact(self) -> KNearest:
        return KNearest(self.run.question, 1, self._with_self)

    @property
    def _is_left_to_us(self) -> bool:
        return self.run.options.method == "auto"

    @property
    def _cell_count(self) -> int:
        cell_rows = max(_CELL_ROWS_A_SHARD * self.run.store.shards, _CELL_ROWS_A_NEIGHBOUR * self.k)
        return len(self.rows) // cell_rows

    def _exact_work(self, queries: RowSet) -> float:
        return len(queries) * self._exact.query_work(len(self.rows))

    def _prefers_exact(self, queries: RowSet) -> bool:
        """Whether `exact` was asked for, is the only way, or is surely the quicker."""
        question = self.run.question
        if self.run.options.method == "exact" or not can_code(question.metric, question.dimensions):
            return True
        if self._cell_count <= NEAREST_CELLS or not len(queries):
            return True
        routing = len(self.rows) * costs.cell_search(self._cell_count, 0, question.coded)
        overhead = costs.BRIEF_EXACT_RUN + _ROUTING_PASSES * routing
        return self._is_left_to_us and self._exact_work(queries) < overhead

    @cached_property
    def _cells(self) -> Cells:
        """The workers code a sample of the rows, and one of them trains the centroids."""
        driver, metric = self.run.driver, self.run.question.metric
        driver.progress.stage("Making cells", 1)
        rng = np.random.default_rng([self.run.question.seed, _TRAINING_STREAM])
        drawn = rng.choice(len(self.rows), _TRAINING_ROWS * self._cell_count, replace=False)
        some = ScatteredRows.of(self.rows.store, self.rows.ids[drawn[:_ORIGIN_ROWS]])
        origin = driver.read(some, metric).vectors.mean(0)
        sample = self.rows.take(np.sort(drawn))
        pieces = cut(0, len(sample), -(-len(sample) // self.run.store.shards))
        work = [(sample.packed(piece), metric, origin) for piece in pieces]
        values = np.concatenate(list(driver.cluster.map(_code_values, work)))
        with one_blas_thread():
            return Cells.trained(origin, values[rng.permutation(len(values))], self._cell_count)

    def _draw_pilot(self, radii: np.ndarray, random: np.ndarray, audited: np.ndarray) -> _Pilot:
        rng = np.random.default_rng([self.run.question.seed, _SPARSE_STREAM])

        def drawn(count: int, above: float, up_to: float = np.inf) -> np.ndarray:
            among = np.setdiff1d(np.flatnonzero((radii > above) & (radii <= up_to)), audited)
            return rng.choice(among, min(count, len(among)), replace=False)

        shares = np.array([_SPARSE_SHARE, *STEP_SHARES])
        sparse_beyond, *beyond = np.quantile(radii, 1 - shares, method="lower").tolist()
        sparse = drawn(_SPARSE_PILOT, sparse_beyond)
        rare = [drawn(_RARE_PILOT, *ends) for ends in pairwise([*beyond[1:], np.inf])]
        return _Pilot(np.concatenate(rare), sparse, random, tuple(beyond))

    def _tuned(
        self,
        search: CellSearch,
        queries: RowSet,
        radii: np.ndarray,
        pilot: _Pilot,
        truth: np.ndarray,
    ) -> CellSearch:
        """`truth` has the true lines of the pilot's positions."""
        positions = pilot.positions
        numbers = np.arange(len(positions))
        is_random = numbers >= len(positions) - len(pilot.random)
        kth = nearest.rdists_of(truth[:, -1])
        is_sparse = kth >= np.quantile(kth[is_random], 1 - _SPARSE_SHARE)
        is_sparse &= numbers >= len(pilot.rare)
        codes = self._codes(queries, queries.ids[positions])
        neighbours = self._codes(self.rows, nearest.rows_of(truth).ravel())
        their_radii = (
            None if queries.foreign else radii[queries.positions_of(nearest.rows_of(truth))]
        )
        known = PilotNeighbours(
            codes, neighbours, radii[positions], their_radii, is_random, is_sparse
        )
        with one_blas_thread():
            gaps, visited = choose_gaps(search.cells, known, self.recall, pilot.beyond)
        return replace(search, gaps=gaps, visited=visited)

    def _codes(self, rows: RowSet, ids: np.ndarray) -> Codes:
        some = ScatteredRows.of(rows.store, ids)
        vectors = self.run.driver.read(some, self.run.question.metric).vectors
        return short_codes(vectors, self._cells.origin)


def _code_values(rows: PackedRows, metric: Metric, origin: np.ndarray) -> np.ndarray:
    return short_codes(rows.unpacked().read(metric).rows.vectors, origin).values
