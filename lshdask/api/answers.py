"""The calls that ask about a few queries: from a checked request to its table."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from lshdask.api.delivery import hand_over, labelled, labels_of
from lshdask.api.lookup import Lookup, Resolved
from lshdask.api.requests import QuerySource, Request, question_on
from lshdask.core.errors import InputError, printable
from lshdask.core.options import Options, Ranges
from lshdask.core.progress import Progress
from lshdask.methods.estimator import Estimator
from lshdask.methods.nearest import firsts, k_nearest
from lshdask.operations.queries import is_itself
from lshdask.operations.run import Run
from lshdask.operations.sampling import draw_sample
from lshdask.operations.scoring import Shown
from lshdask.results import facts, tables
from lshdask.runtime.rows import RowSet, ScatteredRows
from lshdask.store.reader import Store

_TYPICAL = 301  # random rows whose median is taken
_ENOUGH = 20  # neighbours within a random sample that pin a distance down
_FEWEST_NEAREST = 10  # that a search of a random part of a large table looks for
_LARGE = 2**19  # rows, from which that saves much


def count(request: Request, lookup: Lookup, source: QuerySource) -> pd.DataFrame:
    ranges = request.run.question.ranges
    resolved = _resolve(request, lookup, source)
    if request.carrier.names and resolved.queries.foreign:
        raise InputError(
            "these queries are vectors and not rows of the source, so they have none of its "
            "columns; `score --queries` carries the columns of a table of queries"
        )
    with request.progress:
        estimator, others, half_width = request.searcher.count(request.run, resolved.queries)
    counts_itself = not (request.exclude_self or resolved.queries.foreign)
    shown = Shown.around(others, half_width, known=ranges.hold_zero * counts_itself)
    values = np.full((3, len(resolved.rows), len(ranges)), np.nan)
    values[:, resolved.usable] = shown
    table = tables.counts(resolved.rows, resolved.keys, ranges, *values)
    counts = _deliver(request, table, "count", estimator)
    labels = labels_of(source.queries)
    if labels is None:
        return counts
    return labelled(counts, labels.take(resolved.asked.repeat(len(ranges))))


def profile(request: Request, lookup: Lookup, source: QuerySource) -> pd.DataFrame:
    table = count(request, lookup, source)
    return table.drop(columns="range_min").rename(columns={"range_max": "distance"})


def in_range(
    request: Request, lookup: Lookup, source: QuerySource, recall: float, k: int | None
) -> pd.DataFrame:
    """The neighbours in the request's range, or the first k of them."""
    request = request.for_recall("neighbors", recall)
    resolved = _resolve(request, lookup, source)
    with request.progress:
        estimator, pairs = request.searcher.in_range(request.run, resolved.queries, recall)
    table = _neighbour_table(request, lookup, resolved, pairs, k)
    return _deliver(request, table, "neighbors", estimator)


def nearest(request: Request, lookup: Lookup, source: QuerySource, k: int) -> pd.DataFrame:
    if request.run.options.method == "scan":
        raise InputError("the k nearest are always found exactly; scan needs a range")
    exact = request.for_recall("neighbors", recall=1)
    resolved = _resolve(request, lookup, source)
    with_itself = k + 1 if request.exclude_self else k
    with request.progress:
        pairs = request.searcher.nearest(exact.run, resolved.queries, with_itself)
    table = _neighbour_table(request, lookup, resolved, pairs, k)
    return _deliver(request, table, "neighbors", exact.run.exact.estimator)


def typical_distance(request: Request, count: int) -> float:
    """The median distance from a row to its count-th nearest, in the request's metric."""
    store, metric = request.run.store, request.run.question.metric
    ids = draw_sample(store, metric, seed=0).ids
    if not len(ids):
        raise InputError("every vector is zero, so none has an angle")
    sample = ScatteredRows.of(store, ids).read(metric)
    typical = sample.take(slice(_TYPICAL))
    count_in_sample = round(count * len(ids) / store.rows)
    if count_in_sample >= _ENOUGH:
        found = k_nearest(metric, sample, typical, count_in_sample)
        queries, rdists = found.query, found.rdist
    else:
        exact = Options(method="exact")
        quiet = replace(request.run.driver.without_checkpoint(), progress=Progress(False))
        run = Run(store, question_on(store, Ranges.everything(metric), exact), exact, quiet)
        among, k = _part_to_search(store, count)
        pairs = request.searcher.nearest(run, typical, k, among)
        queries, rdists = pairs["row"], pairs["rdist"]
    farthest_of_each = np.flatnonzero(np.diff(queries, append=-1))
    return float(f"{metric.to_distance(np.median(rdists[farthest_of_each])):.3g}")


def _part_to_search(store: Store, count: int) -> tuple[RowSet | None, int]:
    """Random rows and a k, such that the kth nearest of those is about the count-th of all.

    Among a share s of the rows, the kth nearest has a median rank of about (k - 1/3) / s in all.
    """
    if store.rows < _LARGE or count <= _FEWEST_NEAREST:
        return None, count
    share = (_FEWEST_NEAREST - 1 / 3) / count
    is_searched = np.random.default_rng(0).random(store.rows, np.float32) < share
    return RowSet.all(store).take(is_searched), _FEWEST_NEAREST


def _resolve(request: Request, lookup: Lookup, source: QuerySource) -> Resolved:
    resolved = lookup.resolve(source, request.run.question.metric)
    if resolved.read:
        request.progress.announce(printable(f"Read queries: {resolved.read}"))
    if resolved.queries.foreign:
        request.check_no_self_is_excluded()
    zero_keys = np.delete(resolved.keys, resolved.usable)
    facts.warn_of_zeros(zero_keys, len(zero_keys))
    request.carrier.read(request.source)
    return resolved


def _neighbour_table(
    request: Request, lookup: Lookup, resolved: Resolved, pairs: np.ndarray, k: int | None
) -> pa.Table:
    if request.exclude_self:
        pairs = pairs[~is_itself(pairs, resolved.queries)]
    pairs = pairs[firsts(pairs["row"], k=k)]
    query = resolved.usable[pairs["row"]]
    columns = {
        "query": tables.texts(resolved.keys[query]),
        "key": tables.texts(lookup.keys[pairs["other"]]),
        "row": lookup.store.source_rows(pairs["other"]),
        "distance": tables.distances(request.run.question.ranges, pairs["rdist"]),
        "query_row": resolved.rows[query],
    }
    return pa.table(columns)


def _deliver(request: Request, table: pa.Table, command: str, estimator: Estimator) -> pd.DataFrame:
    run = request.run
    made = facts.common(command, run.store, estimator, run.options, request.exclude_self)
    return hand_over(request, made, [table])
