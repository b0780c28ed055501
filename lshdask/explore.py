"""Neighbours as a table, and the distance at which a typical row has so many."""

from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from lshdask.engine.queries import Queries
from lshdask.errors import InputError
from lshdask.estimators.base import Pairs, Question
from lshdask.estimators.nearest import firsts, k_nearest
from lshdask.lookup import Asked, Lookup
from lshdask.metrics import Rows
from lshdask.options import Options, Ranges
from lshdask.progress import Progress

_TYPICAL = 101  # random rows whose median is taken
_ENOUGH = 20  # neighbours within a random sample that pin a distance down


def neighbour_options(ranges: Ranges, recall: float, nearest: bool, options: Options) -> Options:
    if len(ranges) > 1:
        raise InputError("neighbors takes one range; the distances tell the smaller ones apart")
    if not isinstance(recall, Real) or not 0 < recall <= 1:
        raise InputError(f"recall must be above 0 and at most 1, not {recall!r}")
    if options.method not in ("auto", "scan", "exact") or options.groups not in (None, 1):
        raise InputError("only auto, scan and exact, with one group, can promise a recall")
    if nearest and options.method == "scan":
        raise InputError("the k nearest are always found exactly; scan needs a range")
    return replace(options, method="exact") if nearest or recall == 1 else options


def neighbours_table(
    lookup: Lookup, asked: Asked, pairs: Pairs, ranges: Ranges, k: int | None, exclude_self: bool
) -> pd.DataFrame:
    if exclude_self:
        pairs = pairs.take(pairs.row != asked.queries.ids[pairs.query])
    pairs = pairs.take(firsts(pairs.query, k=k))
    # A row on the rim is inside; rounding must not report it a hair beyond.
    distances = ranges.metric.to_distance(pairs.gap.astype(np.float64)).clip(*ranges.spans[0])
    query = asked.usable[pairs.query]
    columns = {"query": asked.keys[query], "key": lookup.keys[pairs.row]}
    columns |= {"row": lookup.store.source_rows(pairs.row.astype(np.int64)), "distance": distances}
    return pd.DataFrame(columns | {"query_row": asked.rows[query]})


def typical_distance(queries: Queries, question: Question, sample: Rows, count: int) -> float:
    """The median distance from a row to its count-th nearest, given random rows of the store."""
    if not len(sample.ids):
        raise InputError("every vector is zero, so none has an angle")
    asked, within = sample.take(slice(_TYPICAL)), round(count * len(sample.ids) / question.rows)
    if within >= _ENOUGH:
        pairs = k_nearest(question.metric, sample, asked, within)
    else:
        exact = Options(method="exact")
        _, pairs = queries.neighbours(question, exact, asked, Progress(False), recall=1, k=count)
    last = np.flatnonzero(np.diff(pairs.query, append=-1))
    return float(f"{question.metric.to_distance(np.median(pairs.gap[last])):.3g}")
