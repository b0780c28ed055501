"""`knn`: the graph of each row's k nearest, and the outliers that are read from it.

Identical rows are searched once. A search by `scan` errs most on the rows that are far from all
others, which are the ones that people look at, so those are searched again exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from lshdask.commands.copies import Copies, Groups, find_measured_copies
from lshdask.commands.knn import KnnRequest
from lshdask.commands.knn.knn_facts import SHOWN_NEIGHBOURS, Hubs, KnnFacts, NearestAudit, Outlier
from lshdask.commands.knn.passes import NearestSearch
from lshdask.commands.plan import draw_sample
from lshdask.commands.run import OpenStore, Run
from lshdask.cpu.kernels import kernel
from lshdask.errors import InputError
from lshdask.results.facts import LISTED, NAMED
from lshdask.runtime.joins import cut
from lshdask.runtime.workers import check_client_holds
from lshdask.search import nearest
from lshdask.search.estimator import Estimator, Question
from lshdask.search.exact import Exact
from lshdask.search.nearest import highest

NO_ROW = -1  # in place of the id of a query that is not a row of the store

_STEP = 2**16  # rows at a time, so that no step needs much memory
_LEAST_REACH = 1e-10  # added to each mean reachability distance, as scikit-learn does

# A row's k nearest are its near-copies if they lie within this share of the median kth distance. In
# a few dimensions any tight cluster does that, so they must also be this many times as dense.
_NEAR_COPY, _DENSER = 0.1, 1e5

# They plainly are if they lie within a third of that share of the sparsest tenth's kth distance.
_PLAINER, _SPARSE_QUANTILE = 1 / 3, 0.9

# A hub is a neighbour of so many times more rows than the mean, and of at least this share of all.
_HUB_FACTOR, _HUB_SHARE = 20, 0.005
_MANY_WITH_HUBS = 0.2  # of the rows, from which the summary speaks of them

_CERTAIN = 100  # of the most isolated rows, which the recount tries to make certain
_FIRST_ROUND = 2 * _CERTAIN
_MOST_RECOUNTED = 2048  # in the second round
_ROUND_ROWS = 4096  # that one exact sweep takes
_HIGH_FACTORS = 2 * LISTED  # rows with the highest outlier factors, which are recounted too
_CLIENT_BYTES = 32  # for each row and neighbour: both ends' lines, their merger, and the graph
_STAGE = "Recounting the most isolated"


class Graph(NamedTuple):
    """Both arrays are [query, k], nearest first. A zero vector's rdists are NaN."""

    neighbours: np.ndarray  # uint32 ids
    rdists: np.ndarray

    @classmethod
    def empty(cls, queries: int, k: int) -> Self:
        return cls(np.zeros((queries, k), np.uint32), np.full((queries, k), np.nan, np.float32))

    @classmethod
    def of(cls, lines: np.ndarray, ids: np.ndarray, groups: Groups) -> Self:
        """From the sorted keys [query, k] of the nearest originals to the nearest rows.

        `ids` has each query's row of the store, or NO_ROW. Its own copies are its nearest.
        """
        graph = cls.empty(*lines.shape)
        originals = cls(nearest.rows_of(lines), nearest.rdists_of(lines))
        _expand(originals, ids.astype(np.int64), groups, graph)
        return graph

    @property
    def kth(self) -> np.ndarray:
        return self.rdists[:, -1]

    def measured(self) -> np.ndarray:
        """The neighbours of the rows that have any."""
        has_none = np.isnan(self.kth)
        return self.neighbours[~has_none] if has_none.any() else self.neighbours

    def in_degrees(self) -> np.ndarray:
        """For each row, how many others have it among their k nearest."""
        degrees = np.zeros(len(self.neighbours), np.int64)
        for start in range(0, len(degrees), _STEP):
            these = slice(start, start + _STEP)
            np.add.at(degrees, self.neighbours[these][~np.isnan(self.kth[these])].ravel(), 1)
        return degrees


def outlier_factors(question: Question, table: Graph, queries: Graph | None = None) -> np.ndarray:
    """The local outlier factor (Breunig et al., 2000) of each of the table's rows, or of queries.

        reach(q, x) = max(distance(q, x), the distance from x to its own kth)
        density(q)  = 1 / the mean of reach(q, x) over q's neighbours x
        factor(q)   = the mean of density(x) over those, divided by density(q)

    A row with k copies or near-copies has a kth distance near 0, and so a huge density, which would
    make every row near it an outlier. Such a row takes the median kth distance instead.
    """
    metric = question.metric
    kth = metric.to_distance(table.kth.astype(np.float64))
    spread_out = kth[table.kth > metric.coincident]
    share = min(_NEAR_COPY, _DENSER ** (-1 / question.dimensions))
    median = _usual_median(spread_out, share) if len(spread_out) else 1
    kth[(kth <= share * median) | (table.kth <= metric.coincident)] = median

    def densities(graph: Graph) -> np.ndarray:
        mean_reach = np.empty(len(graph.kth))
        for start in range(0, len(mean_reach), _STEP):
            these = slice(start, start + _STEP)
            distances = metric.to_distance(graph.rdists[these])
            mean_reach[these] = np.maximum(distances, kth[graph.neighbours[these]]).mean(1)
        return 1 / (mean_reach + _LEAST_REACH)

    of_table = densities(table)
    graph = table if queries is None else queries
    factors = 1 / (of_table if queries is None else densities(queries))
    for start in range(0, len(factors), _STEP):
        these = slice(start, start + _STEP)
        factors[these] *= of_table[graph.neighbours[these]].mean(1)
    return factors


def _usual_median(kth: np.ndarray, share: float) -> float:
    """Near-copies may be most of a table, so the median leaves out the plainest of them."""
    least = _PLAINER * share * np.quantile(kth, _SPARSE_QUANTILE)
    return float(np.median(kth[kth >= least]))


def find_hubs(run: Run, neighbours: np.ndarray) -> Hubs | None:
    """From neighbours [row, k]. None unless hubs matter, and centring could be the cure."""
    if run.question.metric.name != "angle" or run.store.mean:
        return None
    rows, k = neighbours.shape
    in_degrees = np.zeros(run.store.rows, np.int32)
    np.add.at(in_degrees, neighbours.ravel(), np.int32(1))
    is_hub = in_degrees >= max(_HUB_FACTOR * k, _HUB_SHARE * rows)
    share = float(is_hub[neighbours].any(1).mean()) if is_hub.any() else 0
    return Hubs(int(is_hub.sum()), share) if share >= _MANY_WITH_HUBS else None


def percentiles(table: Graph, queries: Graph) -> np.ndarray:
    """For each query, the percentage of the table's rows whose kth distance is at most its own."""
    ranked = np.sort(table.kth[~np.isnan(table.kth)])
    shares = ranked.searchsorted(queries.kth, side="right") / len(ranked)
    return np.where(np.isnan(queries.kth), np.nan, 100 * shares)


@kernel
def _expand(originals: Graph, ids: np.ndarray, groups: Groups, graph: Graph) -> None:
    """Fill each query's line with its own copies, and then with each near original's group."""
    k = graph.neighbours.shape[1]
    for q in range(len(ids)):
        filled = 0
        for j in range(0 if ids[q] == NO_ROW else -1, k):
            is_own_group = j < 0
            rdist = np.float32(0) if is_own_group else originals.rdists[q, j]
            if filled == k or np.isinf(rdist):
                break
            original = groups.originals[ids[q]] if is_own_group else originals.neighbours[q, j]
            start = groups.starts[original]
            for member in groups.members[start : start + groups.sizes[original]]:
                if filled == k:
                    break
                if member != ids[q]:
                    graph.neighbours[q, filled], graph.rdists[q, filled] = member, rdist
                    filled += 1


class Nearest(NamedTuple):
    estimator: Estimator
    graph: Graph  # with a line for each row of the table that asks
    audit: NearestAudit
    certain: int  # of the most isolated rows, how many no other could pass
    recounted: int


def knn(opened: OpenStore, request: KnnRequest) -> pd.DataFrame:
    with opened.running(request) as run:
        searches = Knn(run, request.k, request.recall)
        own = searches.of_rows()
        found = searches.of_queries() if run.other else own
        run.driver.shards.release()
        run.warn_of_zero_rows()
        table = NearestTable.of(run, own.graph, found.graph)
        return run.deliver_by_row(run.facts(found.estimator), table.facts(found), table.blocks())


class Knn:
    """The searches of one call, which share the store's cells."""

    def __init__(self, run: Run, k: int, recall: float) -> None:
        store = run.store
        zero_rows = store.unmeasured(run.question.metric)
        self._run = run
        self._k = k
        self._usable = store.rows - len(zero_rows)
        if store.rows > nearest.MOST_ROWS:
            raise InputError(f"knn takes at most {nearest.MOST_ROWS:,} rows")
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
        audit = NearestAudit.of_nearest(true_kth, graph.rdists[audited], self._search.recall)
        return Nearest(estimator, graph, audit, certain, recounted)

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
            factors = outlier_factors(self._run.question, graph)[queries.ids]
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


@dataclass(frozen=True)
class NearestTable:
    run: Run
    graph: Graph  # of the table that asks
    figures: dict[str, np.ndarray]  # the columns after the lists, with NaN for a zero vector

    @classmethod
    def of(cls, run: Run, own: Graph, asked: Graph) -> Self:
        """`own` is the graph of the store's rows. Without a second table, so is `asked`."""
        figures = {"distance": run.question.ranges.distances(asked.kth)}
        if run.other:
            figures["lof"] = outlier_factors(run.question, own, asked)
            figures["percentile"] = percentiles(own, asked)
        else:
            figures["lof"] = outlier_factors(run.question, own)
            figures["in_degree"] = own.in_degrees()
        return cls(run, asked, figures)

    def blocks(self) -> Iterator[pa.Table]:
        asking = self.run.asking
        for start, keys in asking.key_chunks():
            these = slice(start, start + len(keys))
            has_none = np.isnan(self.graph.kth[these])
            neighbours = self.run.store.source_rows(self.graph.neighbours[these])
            distances = self.run.question.ranges.distances(self.graph.rdists[these])
            columns = {
                "row": asking.source_rows(np.arange(these.start, these.stop)),
                "key": pa.array(keys, pa.large_string()),
                "neighbors": _lists(neighbours, has_none),
                "distances": _lists(distances, has_none),
            }
            for name, values in self.figures.items():
                columns[name] = pa.array(values[these], from_pandas=True)
            yield pa.table(columns)

    def facts(self, found: Nearest) -> KnnFacts:
        distances = self.figures["distance"]
        measured = distances[~np.isnan(distances)]
        return KnnFacts(
            k=self.graph.neighbours.shape[1],
            audit=found.audit,
            certain=found.certain,
            recounted=found.recounted,
            median_distance=float(np.median(measured)) if len(measured) else None,
            isolated=self._highest("distance"),
            outliers=self._highest("lof"),
            neighbor_keys=self._neighbour_keys() if self.run.other else None,
            hubs=None if self.run.other else find_hubs(self.run, self.graph.measured()),
        )

    def _neighbour_keys(self) -> dict[str, str]:
        """By row, the keys of the store's rows that the page shows beside the outlying queries."""
        listed = np.union1d(self._highest_ids("distance", LISTED), self._highest_ids("lof", LISTED))
        ids = np.unique(self.graph.neighbours[listed, :SHOWN_NEIGHBOURS]).astype(np.int64)
        store = self.run.store
        return dict(zip(map(str, store.source_rows(ids)), store.keys_of(ids)))

    def _highest_ids(self, name: str, count: int) -> np.ndarray:
        values = self.figures[name]
        measured = np.flatnonzero(~np.isnan(values))
        return measured[highest(values[measured], count)]

    def _highest(self, name: str) -> list[Outlier]:
        """A few rows with the highest values of a column, each with its nearest row."""
        ids = self._highest_ids(name, NAMED)
        nearest = self.graph.neighbours[ids, 0].astype(np.int64)
        columns = {
            "row": self.run.asking.source_rows(ids).tolist(),
            "key": self.run.asking.keys_of(ids),
            name: self.figures[name][ids].tolist(),
            "nearest_row": self.run.store.source_rows(nearest).tolist(),
            "nearest_key": self.run.store.keys_of(nearest),
        }
        return [Outlier(**dict(zip(columns, record))) for record in zip(*columns.values())]


def _lists(values: np.ndarray, is_empty: np.ndarray) -> pa.Array:
    """A list for each line of values [row, k]."""
    ends = np.cumsum(np.where(is_empty, 0, values.shape[1]))
    return pa.LargeListArray.from_arrays(np.append(0, ends), values[~is_empty].ravel())
