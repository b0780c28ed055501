"""Topics are the communities of the graph of nearest neighbours, by Leiden (Traag et al., 2019).

A crowd of near-copies would be a community of its own, as its rows have only each other for
neighbours. So a row and its near-copies are one *node*, and the graph joins the nodes.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from graspologic_native import leiden_csr
from scipy.sparse import csr_array

from lshdask.commands.dedupe.dropping import NO_ROW, find_drops
from lshdask.commands.default_range import typical_distance
from lshdask.commands.knn.knn_facts import NearestAudit
from lshdask.commands.knn.passes import NearestSearch
from lshdask.commands.plan import draw_sample
from lshdask.commands.run import Run
from lshdask.errors import InputError
from lshdask.metrics import Metric, Ranges, Rows
from lshdask.options import Listing
from lshdask.runtime.joins import cut
from lshdask.runtime.rows import RowSet, ScatteredRows
from lshdask.runtime.workers import check_client_holds
from lshdask.search import nearest
from lshdask.search.estimator import Estimator
from lshdask.search.exact import Pairwise

NONE = -1  # in place of a node or a topic
FEWEST_NODES = 10
RESOLUTION = 1.5  # of modularity; a higher one gives more and smaller communities

_NEIGHBOURS = 15
_CYCLES = 2  # of the Leiden algorithm, each of which starts from the last one's communities
_CLIENT_BYTES = 100  # for each node and neighbour: the search's lines, the graph, and Leiden's copy

# Near-copies lie within a share of the typical distance to the kth neighbour. Where most rows are
# near-copies that distance is tiny, so the radius is at least a share of the table's scale.
_SHARE_OF_KTH, _SHARE_OF_SCALE = 0.25, 0.01
_SCALE_ROWS = 500
_BLOCK_ROWS = 1000

_TRIALS = 10  # of resolutions, for a number of topics
_ABOUT = 1.1  # the factor within which a number of topics is near enough
_LARGEST_STEP = 8  # the factor between the resolutions of two trials
_USUAL_SHARE = 0.99  # of a table's rows; a query that is more isolated than those is unlike it


def distances_between(metric: Metric, queries: Rows, rows: Rows) -> np.ndarray:
    """[query, row]"""
    rdists = Pairwise(metric, queries.vectors, coded=False).matrix(rows.vectors)
    return metric.to_distance(rdists.clip(0))


def scale_of(metric: Metric, sample: Rows) -> float:
    """The median distance between two rows of a table."""
    some = sample.take(slice(None, None, len(sample.ids) // _SCALE_ROWS + 1)).contiguous()
    return float(np.median(distances_between(metric, some, some))) if len(some.ids) else 0.0


def are_unlike(rdists: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """From some queries' rdists to their nearest row of a table, and its rows' to each other."""
    return rdists > np.quantile(usual, _USUAL_SHARE, method="higher")


@dataclass(frozen=True)
class NodeGraph:
    node_of: np.ndarray  # [row], or NONE for a zero vector
    neighbours: np.ndarray  # [node, k]; where too few were found, the node itself fills its line

    @classmethod
    def of_sample(cls, metric: Metric, rows: Rows, background: Rows) -> Self | None:
        """For the findings of `score`: of a few thousand rows, or None if they make too few nodes.

        The `background` are those of them that show which distances are usual.
        """
        some = background.take(slice(None, None, len(background.ids) // _SCALE_ROWS + 1))
        apart = np.sort(distances_between(metric, some.contiguous(), background))
        kth = np.median(apart[:, _neighbours_among(len(background.ids))])
        radius = _near_copy_radius(kth, scale_of(metric, background))

        leaders = np.full(len(rows.ids), NONE)
        for block in cut(0, len(leaders), _BLOCK_ROWS):
            queries = rows.take(slice(block.start, block.stop))
            for row, is_near in zip(block, distances_between(metric, queries, rows) <= radius):
                if leaders[row] == NONE:
                    leaders[is_near & (leaders == NONE)] = row
                    leaders[row] = row
        ids, node_of = np.unique(leaders, return_inverse=True)
        if len(ids) < FEWEST_NODES:
            return None
        nodes = rows.take(ids)
        found = nearest.k_nearest(metric, nodes, nodes, _neighbours_among(len(ids)) + 1)
        return cls(node_of, found.row.reshape(len(ids), -1)[:, 1:])

    @property
    def nodes(self) -> int:
        return len(self.neighbours)

    @cached_property
    def edges(self) -> csr_array:
        """Symmetric, [node, node]. Nodes that are each other's neighbours have a weight of 2."""
        is_another = self.neighbours != np.arange(self.nodes)[:, None]
        starts = np.append(0, is_another.sum(1).cumsum())
        ends = self.neighbours[is_another].astype(np.int32)
        directed = csr_array((np.ones(len(ends), np.int8), ends, starts), (self.nodes,) * 2)
        return directed + directed.T

    def communities(self, seed: int, resolution: float = RESOLUTION) -> np.ndarray:
        """[node], numbered from 0."""
        edges = self.edges
        _, by_node = leiden_csr(
            edges.indptr.astype(np.int64, copy=False),
            edges.indices.astype(np.int32, copy=False),
            edges.data.astype(np.float64),
            self.nodes,
            resolution=resolution,
            iterations=_CYCLES,
            seed=seed,
        )
        labels = np.fromiter(map(by_node.__getitem__, range(self.nodes)), np.int64)
        return np.unique(labels, return_inverse=True)[1]

    def about_so_many(self, wanted: int, seed: int) -> np.ndarray:
        """The communities whose number is nearest to the one that is wanted.

        That number grows about as the resolution does. No resolution joins the parts of a graph
        that no edge connects, so there can be too many at any.
        """
        resolution, too_low, too_high = RESOLUTION, 0.0, math.inf
        best, least_miss = np.empty(0), math.inf
        for _ in range(_TRIALS):
            found = self.communities(seed, resolution)
            factor = wanted / (found.max() + 1)
            miss = max(factor, 1 / factor)
            if miss < least_miss:
                best, least_miss = found, miss
            if miss <= _ABOUT:
                break
            too_low, too_high = (resolution, too_high) if factor > 1 else (too_low, resolution)
            if too_low and too_high < math.inf:
                resolution = math.sqrt(too_low * too_high)
            else:
                resolution *= np.clip(factor**2, 1 / _LARGEST_STEP, _LARGEST_STEP)
        return best

    def numbered_by_size(self, topics: np.ndarray) -> np.ndarray:
        """The same topics [node], with 0 for the one that has the most rows."""
        sizes = np.bincount(topics[self.node_of[self.node_of != NONE]])
        ranks = np.argsort(np.argsort(-sizes, kind="stable"))
        return ranks[topics]

    def of_rows(self, of_nodes: np.ndarray) -> np.ndarray:
        """From a value for each node to one for each row, with NONE for a zero vector."""
        return np.where(self.node_of == NONE, NONE, of_nodes[self.node_of])

    def centrality(
        self, topics: np.ndarray, voters: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """[node] how many nodes of its own topic, among the `voters`, have it as a neighbour."""
        neighbours = self.neighbours[voters]
        is_alike = topics[neighbours] == topics[voters, None]
        return np.bincount(neighbours[is_alike], minlength=self.nodes)


class SearchedGraph(NamedTuple):
    """The graph of a whole store, and the search that found it."""

    graph: NodeGraph
    search: NearestSearch  # whose `rows` has the first row of each node
    nearest_rdists: np.ndarray  # [node] to its nearest other
    radius: float  # of near-copies
    estimator: Estimator
    audit: NearestAudit

    @classmethod
    def of(cls, run: Run, recall: float) -> Self:
        run = replace(run, second=None)
        store, metric = run.store, run.question.metric
        if store.rows > nearest.MOST_ROWS:
            raise InputError(f"topics can be found in at most {nearest.MOST_ROWS:,} rows")
        _check_enough(store.rows - len(store.unmeasured(metric)))
        check_client_holds(_CLIENT_BYTES * _NEIGHBOURS * store.rows, "take a sample of the rows")

        leaders, radius = _leaders(run, recall)
        ids = np.flatnonzero(leaders == np.arange(store.rows))
        _check_enough(len(ids))
        nodes = RowSet.of(store, ids)
        search = NearestSearch(run, nodes, _neighbours_among(len(ids)), recall)
        estimator, lines, audit = search.audited(nodes)

        node_of = np.where(leaders == NONE, NONE, nodes.positions_of(leaders)).astype(np.int32)
        neighbours = np.repeat(np.arange(len(ids), dtype=np.int32)[:, None], search.k, axis=1)
        is_found = lines != nearest.EMPTY
        neighbours[is_found] = node_of[nearest.rows_of(lines[is_found])]
        graph = NodeGraph(node_of, neighbours)
        return cls(graph, search, nearest.rdists_of(lines[:, 0]), radius, estimator, audit)


def _leaders(run: Run, recall: float) -> tuple[np.ndarray, float]:
    """[id] the first row of its node, or NONE; and the radius within which that lies."""
    store, metric = run.store, run.question.metric
    sample = ScatteredRows.of(store, draw_sample(store, metric, run.question.seed).ids)
    kth = typical_distance(run, _neighbours_among(store.rows) + 1)
    radius = _near_copy_radius(kth, scale_of(metric, run.driver.read(sample, metric)))

    within, ids = run.with_ranges(Ranges(metric, ((0.0, radius),))), np.arange(store.rows)
    kept_by = find_drops(within, ids, recall, Listing.max_pairs).drops.kept_by
    run.driver.shards.release()
    leaders = np.where(kept_by == NO_ROW, ids, kept_by)
    leaders[store.unmeasured(metric)] = NONE
    return leaders, radius


def _near_copy_radius(kth: float, scale: float) -> float:
    return float(f"{max(_SHARE_OF_KTH * kth, _SHARE_OF_SCALE * scale):.3g}")


def _neighbours_among(nodes: int) -> int:
    """In a small table there are fewer, or they would reach across its topics."""
    return min(_NEIGHBOURS, math.isqrt(nodes), nodes - 1)


def _check_enough(nodes: int) -> None:
    if nodes < FEWEST_NODES:
        raise InputError(
            f"grouping needs at least {FEWEST_NODES} rows that differ, and there are {nodes}; "
            f"near-copies count once, and zero vectors not at all"
        )
