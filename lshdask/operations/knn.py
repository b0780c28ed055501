"""`knn`: the k nearest rows of each row, of the store or of another table.

Identical rows are searched once. A search by `scan` errs most on the rows that are far from all
others, which are the ones that people look at, so those are searched again exactly.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lshdask.core.errors import InputError
from lshdask.methods import best
from lshdask.methods.estimator import Estimator
from lshdask.methods.exact import Exact
from lshdask.operations.audit import nearest_audit
from lshdask.operations.copies import Copies, Groups, find_measured_copies
from lshdask.operations.extremes import LISTED, highest
from lshdask.operations.graphs import NO_ROW, Graph, outlier_factors
from lshdask.operations.nearest import NearestSearch
from lshdask.operations.run import Run
from lshdask.operations.sampling import draw_sample
from lshdask.runtime.joins import cut
from lshdask.runtime.memory import check_client_holds

_CERTAIN = 100  # of the most isolated rows, which the recount tries to make certain
_FIRST_ROUND = 2 * _CERTAIN
_MOST_RECOUNTED = 2048  # in the second round
_ROUND_ROWS = 4096  # that one exact sweep takes
_HIGH_FACTORS = 2 * LISTED  # rows with the highest outlier factors, which are recounted too
_CLIENT_BYTES = 32  # for each row and neighbour: both ends' lines, their merger, and the graph
_STEP = 2**16  # rows at a time, so that no step needs much memory
_STAGE = "Recounting the most isolated"


class Nearest(NamedTuple):
    estimator: Estimator
    graph: Graph  # with a line for each row of the table that asks
    facts: dict[str, Any]


class Knn:
    """The searches of one call, which share the store's cells."""

    def __init__(self, run: Run, k: int, recall: float) -> None:
        store = run.store
        zero_rows = store.unmeasured(run.question.metric)
        self._run = run
        self._k = k
        self._usable = store.rows - len(zero_rows)
        if store.rows > best.MOST_ROWS:
            raise InputError(f"knn takes at most {best.MOST_ROWS:,} rows")
        self._check_k(self._usable if run.other else self._usable - 1)
        lines = store.rows + (run.query_count or 0)
        check_client_holds(_CLIENT_BYTES * k * lines, "ask for a smaller k")
        self._stored = find_measured_copies(store, run.driver, run.question.metric)
        self._groups = Groups.of(self._stored)
        self._search = NearestSearch(run, self._stored.distinct, k, recall)

    def of_rows(self) -> Nearest:
        """Among the store's own rows, of which none is its own neighbour."""
        self._check_k(self._usable - 1)
        return self._find(self._stored)

    def of_queries(self) -> Nearest:
        """For the rows of the run's second table."""
        assert self._run.other is not None
        queries = Copies.none(self._run.other, foreign=True)
        zero_rows = self._run.other.unmeasured(self._run.question.metric)
        return self._find(Copies(queries.originals, queries.distinct.without(zero_rows)))

    def _check_k(self, most: int) -> None:
        if self._k > most:
            are = "are only" if most > 0 else "are"
            raise InputError(
                f"k is {self._k:,}, but there {are} {max(most, 0):,} rows that could be a row's "
                f"neighbours (a row is not its own, and a zero vector has no angle)"
            )

    def _find(self, asking: Copies) -> Nearest:
        queries, question = asking.distinct, self._run.question
        sample = draw_sample(queries.store, question.metric, question.seed)
        sampled = asking.positions(sample.ids)
        estimator, lines, truth = self._search.search(queries, sampled, sample.pilot_size)
        found = _Lines(asking, self._groups, lines)
        certain, recounted = queries.store.rows, 0
        if not isinstance(estimator, Exact):
            certain, recounted = self._recount(found)

        graph = found.graph()  # after the recount, so that the audit is of what the user gets
        audited = sample.ids[sample.audit]
        true_kth = found.expanded(truth[sample.audit], audited).kth
        audit = nearest_audit(true_kth, graph.rdists[audited], self._search.recall)
        facts = {"k": self._k, "audit": audit, "certain": certain, "recounted": recounted}
        return Nearest(estimator, graph, facts | self._run.batch_facts())

    def _recount(self, found: "_Lines") -> tuple[int, int]:
        """Make the outliers' lines exact. Return how many rows are certain, and were recounted.

        A kth distance that `scan` found is never below the true one. So once some exact distances
        are at least all the others, theirs are the most isolated rows.
        """
        queries = found.asking.distinct
        graph = found.graph()
        kth = np.nan_to_num(graph.kth[queries.ids], nan=np.inf)  # where fewer than k were found
        is_exact = np.zeros(len(kth), bool)
        suspects = np.union1d(np.flatnonzero(np.isinf(kth)), highest(kth, _FIRST_ROUND))
        if not queries.foreign:
            factors = outlier_factors(self._run.question.metric, graph)[queries.ids]
            suspects = np.union1d(suspects, highest(np.nan_to_num(factors), _HIGH_FACTORS))
        del graph

        def recount(positions: np.ndarray) -> None:
            for span in cut(0, len(positions), _ROUND_ROWS):
                some = positions[span.start : span.stop]
                found.lines[some] = self._search.exactly(queries, some, _STAGE)
                kth[some] = found.expanded(found.lines[some], queries.ids[some]).kth
                is_exact[some] = True

        recount(suspects)
        bar = np.sort(kth[is_exact])[-_CERTAIN:][0]
        contenders = np.flatnonzero(~is_exact & (kth > bar))
        recount(contenders[highest(kth[contenders], _MOST_RECOUNTED)])
        certain = is_exact & (kth >= kth[~is_exact].max(initial=0))
        return int(queries.multiplicities[certain].sum()), int(is_exact.sum())


@dataclass(frozen=True)
class _Lines:
    """What a search found for the originals of the table that asks."""

    asking: Copies
    groups: Groups  # the store's
    lines: np.ndarray  # [position in `asking.distinct`, k]

    def graph(self) -> Graph:
        """With a line for each of the table's rows."""
        originals, distinct = self.asking
        graph = Graph.empty(len(originals), self.lines.shape[1])
        has_distances = distinct.by_id(np.ones(len(distinct), bool))
        for start in range(0, len(originals), _STEP):
            ids = start + np.flatnonzero(has_distances[originals[start : start + _STEP]])
            some = self.expanded(self.lines[self.asking.positions(ids)], ids)
            graph.neighbours[ids], graph.rdists[ids] = some
        return graph

    def expanded(self, lines: np.ndarray, ids: np.ndarray) -> Graph:
        """The graph of some of the table's rows, from their originals' lines."""
        is_foreign = self.asking.distinct.foreign
        return Graph.of(lines, np.full(len(ids), NO_ROW) if is_foreign else ids, self.groups)
