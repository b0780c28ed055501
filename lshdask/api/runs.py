"""The calls on a whole table: from a checked request, through an operation, to its result."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lshdask.api import answers, updates
from lshdask.api.requests import Listing, QuerySource, Request
from lshdask.api.running import deliver, running
from lshdask.core.errors import InputError, redact, warn
from lshdask.core.files import Location
from lshdask.operations import labelled, pairing, scoring
from lshdask.operations.knn import Knn, Nearest
from lshdask.operations.listing import PAIR
from lshdask.operations.run import Run
from lshdask.operations.scoring import Scores
from lshdask.operations.updating import NoUpdate
from lshdask.results import facts, files, nearest, sparse, tables
from lshdask.results.by_column import Labels
from lshdask.runtime.driver import SweepTotals

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


def score(
    request: Request,
    source: QuerySource,
    previous: Location | pd.DataFrame | None,
    previous_store: Location | None,
) -> pd.DataFrame:
    if previous is None and previous_store is not None:
        raise InputError("--previous-store needs --previous, the result that was made from it")
    if previous is not None and source.queries is not None:
        raise InputError("--previous updates a store's own counts, so it cannot take --queries")
    earlier = None if previous is None else files.read_scores(previous, ["row", "count", "high"])
    with running(request, source) as run:
        if run.other:
            request.check_no_self_is_excluded()
        with request.progress:
            if earlier is None:
                scores = scoring.score(run)
            else:
                scores = _updated(request, run, earlier, previous_store)
        itself = not (request.exclude_self or run.other)
        made = facts.of_scores(run, scores, itself)
        typical = partial(answers.typical_distance, request)
        made["advice"] = None if run.other else facts.advice(scores, typical)
        blocks = tables.scores(run.asking, scores, itself)
        return deliver(request, run, "score", scores.estimator, made, blocks)


def score_by(request: Request, column: str) -> pd.DataFrame:
    labels = Labels.read(request.source, column)
    with running(request, None) as run:
        with request.progress:
            scores = labelled.score_by(run, labels.numbers, request.destination.new_store)
        itself = not request.exclude_self
        made = facts.of_scores(run, scores, itself)
        made |= labels.facts(scores.shown(slice(None), itself).count[:, 0], made["labels"])
        blocks = tables.scores(run.store, scores, itself)
        return deliver(request, run, "score", scores.estimator, made, blocks)


def pairs(request: Request, source: QuerySource, listing: Listing) -> pd.DataFrame:
    request = request.for_recall("pairs", listing.recall)
    with running(request, source, lists_pairs=True) as run:
        paired = _paired(run, listing)
        blocks = tables.pairs(run.asking, run.store, run.question.ranges, paired.in_order())
        return deliver(request, run, "pairs", paired.estimator, paired.facts, blocks)


def graph(
    request: Request, source: QuerySource, listing: Listing, include_self: bool
) -> "csr_matrix":
    request = request.for_recall("graph", listing.recall)
    with running(request, source, lists_pairs=True) as run:
        found = np.concatenate([np.empty(0, PAIR), *_paired(run, listing).in_order()])
        rows = run.asking.source_rows(found["row"])
        columns = run.store.source_rows(found["other"])
        distances = tables.distances(run.question.ranges, found["rdist"])
        if not run.other:  # each pair was listed once
            rows, columns = np.concatenate([rows, columns]), np.concatenate([columns, rows])
            distances = np.tile(distances, 2)
        order = np.lexsort((distances, rows))
        return sparse.matrix(run, rows[order], columns[order], distances[order], include_self)


def knn(request: Request, source: QuerySource, k: int, recall: float) -> pd.DataFrame:
    request = request.for_recall("knn", recall)
    with running(request, source) as run:
        with request.progress:
            searches = Knn(run, k, recall)
            own = searches.of_rows()
            found = searches.of_queries() if run.other else own
        _finish_knn(run, found)
        table = nearest.NearestTable.of(run, own.graph, found.graph)
        made = found.facts | table.facts()
        return deliver(request, run, "knn", found.estimator, made, table.blocks())


def knn_graph(
    request: Request, source: QuerySource, k: int, recall: float, include_self: bool
) -> "csr_matrix":
    request = request.for_recall("graph", recall)
    with running(request, source) as run:
        with request.progress:
            searches = Knn(run, k, recall)
            found = searches.of_queries() if run.other else searches.of_rows()
        _finish_knn(run, found)
        measured = np.flatnonzero(~np.isnan(found.graph.kth))
        rows = run.asking.source_rows(measured).repeat(k)
        columns = run.store.source_rows(found.graph.neighbours[measured].ravel())
        distances = tables.distances(run.question.ranges, found.graph.rdists[measured].ravel())
        return sparse.matrix(run, rows, columns, distances, include_self)


def _finish_knn(run: Run, found: Nearest) -> None:
    run.driver.shards.release()
    facts.warn_of_zero_rows(run.asking, run.question.metric)
    facts.warn_of_shortfalls(found.facts["audit"])


def _updated(request: Request, run: Run, table: pd.DataFrame, store: Location | None) -> Scores:
    """An update of the earlier result; or, with a warning that says why, a full run."""
    try:
        return updates.update(run, table, store, request.exclude_self)
    except NoUpdate as error:
        reason = str(error)
    # This is outside the `except` block, whose traceback would keep the update's arrays alive.
    warn(f"scoring in full: {reason}")
    afresh = replace(run, driver=replace(run.driver, totals=SweepTotals()))
    scores = scoring.score(afresh)
    return replace(scores, facts=scores.facts | {"full": redact(reason)})


def _paired(run: Run, listing: Listing) -> pairing.Paired:
    with run.driver.progress:
        paired = pairing.pairs(run, listing.recall, listing.max_pairs)
    facts.warn_of_zero_rows(run.asking, run.question.metric)
    facts.warn_of_shortfalls(paired.facts["audit"])
    return paired
