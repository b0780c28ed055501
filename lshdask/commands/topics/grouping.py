"""`topics`: a topic for each row or query, and what the rows of each topic are like."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from lshdask.commands.knn.outliers import find_hubs
from lshdask.commands.plan import draw_among
from lshdask.commands.run import OpenStore, Run
from lshdask.commands.topics import TopicsRequest
from lshdask.commands.topics.communities import (
    NONE,
    SearchedGraph,
    are_unlike,
    distances_between,
)
from lshdask.commands.topics.topics_facts import Description, Topic, TopicsFacts, TypicalRow
from lshdask.errors import InputError
from lshdask.results.source_columns import SourceColumns, shared_values
from lshdask.results.writing import texts
from lshdask.runtime.joins import cut
from lshdask.runtime.rows import RowSet, ScatteredRows
from lshdask.search import nearest
from lshdask.store.reader import Store

MOST_DESCRIBED = 200  # topics, the largest, that the facts and the page list

_TYPICAL = 3  # rows of each topic
_TOO_MANY = 1.2  # times the topics that are wanted, beyond which the nearest are joined
_VOTING_ROWS = 2**14  # at a time


class Assigned(NamedTuple):
    """For each row of a table."""

    topics: np.ndarray  # or NONE
    merits: np.ndarray  # the higher, the more typical the row is of its topic

    def typical(self) -> dict[int, np.ndarray]:
        """By topic, the ids of its few most typical rows."""
        ids = nearest.firsts(self.topics, -self.merits, k=_TYPICAL)
        topics, starts = np.unique(self.topics[ids], return_index=True)
        return dict(zip(topics.tolist(), np.split(ids, starts[1:])))

    def described(
        self, topics: list[int], store: Store, columns: SourceColumns | None
    ) -> list[Description]:
        """Some of the topics, each with the values in the columns that its rows share."""
        typical = self.typical()
        ids = np.concatenate([np.empty(0, np.int64), *(typical[topic] for topic in topics)])
        rows = store.source_rows(ids).tolist()
        values = columns.as_text(rows) if columns else {}
        named = (
            TypicalRow(row, key, values.get(str(row), {}))
            for row, key in zip(rows, store.keys_of(ids))
        )

        def sample_of(ids: np.ndarray) -> pa.Table:
            assert columns
            return columns.of_rows(store.source_rows(draw_among(ids, seed=0).ids))

        of_the_table = sample_of(np.arange(store.rows)) if columns else None
        descriptions = []
        for topic in topics:
            shared = []
            if of_the_table is not None:
                own = sample_of(np.flatnonzero(self.topics == topic))
                shared = shared_values(own, of_the_table, own.column_names)
            descriptions.append(Description([next(named) for _ in typical[topic]], shared))
        return descriptions


def merits_of(node_of: np.ndarray, centrality: np.ndarray) -> np.ndarray:
    """[row] its node's centrality. Only the first of some near-copies gets that."""
    merits = np.full(len(node_of), -1)
    nodes, firsts = np.unique(node_of, return_index=True)
    merits[firsts] = centrality[nodes]
    return merits


def topics(opened: OpenStore, request: TopicsRequest) -> pd.DataFrame:
    with opened.running(request) as run:
        found = SearchedGraph.of(run, request.recall)
        graph, estimator, audit = found.graph, found.estimator, found.audit
        if run.other:
            queries = RowSet.all(run.other, foreign=True)
            queries = queries.without(run.other.unmeasured(run.question.metric))
            estimator, lines, audit = found.search.audited(queries)
        run.driver.shards.release()

        of_nodes = graph.numbered_by_size(_communities(run, found, request.n))
        own = graph.of_rows(of_nodes)
        sizes = np.bincount(own[own != NONE])
        if run.other:
            assigned = _of_queries(found, of_nodes, queries, lines)
        else:
            assigned = Assigned(own, merits_of(graph.node_of, graph.centrality(of_nodes)))

        facts = TopicsFacts(
            topic_count=len(sizes),
            without_topic=int(np.count_nonzero(assigned.topics == NONE)),
            near_copies=int(sizes.sum()) - graph.nodes,
            near_copy_radius=found.radius,
            topics=_listed(run, assigned),
            audit=audit,
            hubs=find_hubs(run, graph.neighbours),
        )
        run.warn_of_zero_rows()
        blocks = _blocks(run.asking, assigned.topics, sizes)
        return run.deliver_by_row(run.facts(estimator), facts, blocks)


def _communities(run: Run, found: SearchedGraph, wanted: int | None) -> np.ndarray:
    """[node]"""
    graph, seed, metric = found.graph, run.question.seed, run.question.metric
    if wanted is None:
        return graph.communities(seed)
    if wanted > graph.nodes:
        raise InputError(f"n is {wanted:,}, but only {graph.nodes:,} of the rows differ")
    of_nodes = graph.about_so_many(wanted, seed)
    if of_nodes.max() + 1 <= _TOO_MANY * wanted:
        return of_nodes

    # The graph is in more parts than that. Ward's method joins those whose centres are nearest.
    from scipy.cluster.hierarchy import cut_tree, linkage

    central = nearest.firsts(of_nodes, -graph.centrality(of_nodes), k=1)
    centres = run.driver.read(ScatteredRows.of(run.store, found.search.rows.ids[central]), metric)
    apart = distances_between(metric, centres, centres)[np.triu_indices(len(central), 1)]
    return cut_tree(linkage(apart, "ward"), wanted)[of_nodes, 0]


def _of_queries(
    found: SearchedGraph, of_nodes: np.ndarray, queries: RowSet, lines: np.ndarray
) -> Assigned:
    """A query's neighbours vote, the jth with a weight of 1 / j. A near-copy has the only vote."""
    metric = found.estimator.question.metric
    assigned = Assigned(np.full(queries.store.rows, NONE), np.zeros(queries.store.rows))
    nearest_rdists = nearest.rdists_of(lines[:, 0])
    alike = np.flatnonzero(~are_unlike(nearest_rdists, found.nearest_rdists))
    for block in cut(0, len(alike), _VOTING_ROWS):
        these = alike[block.start : block.stop]
        is_found = lines[these] != nearest.EMPTY
        rows = np.where(is_found, nearest.rows_of(lines[these]), 0)
        candidates = of_nodes[found.graph.node_of[rows]]
        weights = is_found / np.arange(1, lines.shape[1] + 1)
        votes = np.einsum("qij,qj->qi", candidates[:, :, None] == candidates[:, None], weights)
        is_near_copy = nearest_rdists[these] <= metric.to_rdist(found.radius)
        winners = np.arange(len(these)), np.where(is_near_copy, 0, votes.argmax(1))
        assigned.topics[queries.ids[these]] = candidates[winners]
        assigned.merits[queries.ids[these]] = votes[winners]
    return assigned


def _listed(run: Run, assigned: Assigned) -> list[Topic]:
    sizes = np.bincount(assigned.topics[assigned.topics != NONE])
    largest = nearest.highest(sizes, MOST_DESCRIBED)
    largest = largest[sizes[largest] > 0].tolist()
    described = assigned.described(largest, run.asking, run.columns)
    return [Topic(topic, int(sizes[topic]), about) for topic, about in zip(largest, described)]


def _blocks(store: Store, of_rows: np.ndarray, sizes: np.ndarray) -> Iterator[pa.Table]:
    for start, keys in store.key_chunks():
        ids = np.arange(start, start + len(keys))
        has_none = of_rows[ids] == NONE
        columns = {
            "row": store.source_rows(ids),
            "key": texts(keys),
            "topic": pa.array(of_rows[ids], pa.int64(), mask=has_none),
            "topic_rows": pa.array(sizes[of_rows[ids]], mask=has_none),
        }
        yield pa.table(columns)
