"""`Index.graph`: the distances of `pairs` or `knn`, as scikit-learn takes a precomputed graph."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np

from lshdask.commands.knn.outliers import Knn
from lshdask.commands.pair_lists import PAIR
from lshdask.commands.pairs.pairing import find_pairs
from lshdask.commands.run import OpenStore, Run, warn_of_shortfalls
from lshdask.errors import InputError
from lshdask.options import Listing, Resumable, WithQueries, whole

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# Rows, columns and rdists, in the order of the rows, and within each, nearest first.
_Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class GraphRequest(Listing, Resumable, WithQueries):
    command = "graph"

    k: Annotated[int | None, whole] = None
    include_self: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.include_self and self.queries is not None:
            raise InputError("include_self is for the store's own rows, so it cannot take queries")
        if self.k and self.has_range:
            raise InputError("a graph is of the k nearest or of a range; give one, not both")

    @property
    def needs_range(self) -> bool:
        return self.k is None


def graph(opened: OpenStore, request: GraphRequest) -> "csr_matrix":
    """A row that was skipped, or has no angle, has an empty line, even with `include_self`."""
    from scipy.sparse import csr_matrix

    with opened.running(request) as run:
        rows, columns, rdists = _nearest(run, request) if request.k else _in_range(run, request)
        run.warn_of_zero_rows()
        distances = run.question.ranges.distances(rdists)
        if request.include_self:
            unmeasured = run.store.unmeasured(run.question.metric)
            diagonal = np.delete(np.arange(run.store.rows), unmeasured)
            places = rows.searchsorted(diagonal)
            rows, columns = np.insert(rows, places, diagonal), np.insert(columns, places, diagonal)
            distances = np.insert(distances, places, 0)

        shape = tuple(side.rows + side.about.skipped for side in (run.asking, run.store))
        sizes = np.bincount(run.asking.source_rows(rows), minlength=shape[0])
        starts = np.concatenate([[0], sizes.cumsum()])
        return csr_matrix((distances, run.store.source_rows(columns), starts), shape)


def _in_range(run: Run, request: GraphRequest) -> _Entries:
    paired = find_pairs(run, request.recall, request.max_pairs)
    warn_of_shortfalls(paired.facts.shortfalls())
    found = np.concatenate([np.empty(0, PAIR), *paired.in_order()])
    rows, columns, rdists = found["row"], found["other"], found["rdist"]
    if not run.other:  # each pair was listed once
        rows, columns = np.concatenate([rows, columns]), np.concatenate([columns, rows])
        rdists = np.tile(rdists, 2)
    order = np.lexsort((rdists, rows))
    return rows[order], columns[order], rdists[order]


def _nearest(run: Run, request: GraphRequest) -> _Entries:
    assert request.k
    searches = Knn(run, request.k, request.recall)
    found = searches.of_queries() if run.other else searches.of_rows()
    run.driver.shards.release()
    warn_of_shortfalls(found.audit.shortfalls())
    measured = np.flatnonzero(~np.isnan(found.graph.kth))
    neighbours, rdists = (column[measured].ravel() for column in found.graph)
    return measured.repeat(request.k), neighbours.astype(np.int64), rdists
