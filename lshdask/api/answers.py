"""A checked request, and the answers to those that ask about a few queries."""

import time
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lshdask.api.queries import Asked, Lookup
from lshdask.core.errors import InputError
from lshdask.core.files import Location
from lshdask.core.metrics import FOREIGN, Metric
from lshdask.core.options import Options, Ranges
from lshdask.core.progress import Progress
from lshdask.engine.plan import draw_sample
from lshdask.engine.queries import Queries
from lshdask.hashing import family_name
from lshdask.methods.estimator import Estimator, Question
from lshdask.methods.nearest import firsts, k_nearest
from lshdask.results import facts, files, tables
from lshdask.sources.blocks import Reading
from lshdask.store.reader import Store

_TYPICAL = 101  # random rows whose median is taken
_ENOUGH = 20  # neighbours within a random sample that pin a distance down


@dataclass(frozen=True)
class Request:
    lookup: Lookup
    engine: Queries
    question: Question
    options: Options
    reading: Reading  # of any queries that are vectors
    exclude_self: bool
    output: Location | None
    progress: Progress
    # These are for commands on a whole table.
    queries: Any
    checkpoint: Location | None
    stream: bool
    ingest: float  # seconds
    started: float = field(default_factory=time.perf_counter)

    def resolve(self, queries: object, file: Location | None) -> Asked:
        asked = self.lookup.resolve(queries, file, self.question.metric, self.reading)
        zeros = np.delete(asked.keys, asked.usable)
        facts.warn_of_zeros(zeros, len(zeros))
        return asked

    def deliver(self, table: pd.DataFrame, command: str, estimator: Estimator) -> pd.DataFrame:
        made = facts.common(command, self.lookup.store, estimator, self.options, self.exclude_self)
        tables.with_facts(table, made)
        if self.output is not None:
            files.write(table, self.output)
        return table


def question_on(store: Store, ranges: Ranges, options: Options) -> Question:
    family = family_name(ranges.metric.name, options.family, store.dimensions)
    return Question(ranges, store.dimensions, store.rows, store.shard_rows, family, options.seed)


def count(request: Request, queries: object, file: Location | None) -> pd.DataFrame:
    asked, question = request.resolve(queries, file), request.question
    with request.progress as progress:
        estimator, *found = request.engine.count(question, request.options, asked.queries, progress)
    itself = question.ranges.hold_zero & (not request.exclude_self)
    values = np.full((3, len(asked.rows), len(question.ranges)), np.nan)
    values[:, asked.usable] = np.add(found, np.outer(asked.queries.ids != FOREIGN, itself))
    table = tables.frame([tables.counts(asked.rows, asked.keys, question.ranges, *values)])
    return request.deliver(table, "count", estimator)


def neighbours(
    request: Request,
    queries: object,
    file: Location | None,
    *,
    k: int | None,
    recall: float,
    nearest: bool,
) -> pd.DataFrame:
    question, lookup = request.question, request.lookup
    options = recall_options("neighbors", question.ranges, recall, request.options)
    if nearest and request.options.method == "scan":
        raise InputError("the k nearest are always found exactly; scan needs a range")
    options = replace(options, method="exact") if nearest else options
    asked, most = (
        request.resolve(queries, file),
        k + request.exclude_self if k and nearest else None,
    )
    with request.progress as progress:
        estimator, pairs = request.engine.neighbours(
            question, options, asked.queries, progress, recall=recall, k=most
        )
    if request.exclude_self:
        pairs = pairs.take(pairs.row != asked.queries.ids[pairs.query])
    pairs = pairs.take(firsts(pairs.query, k=k))
    query = asked.usable[pairs.query]
    columns = {
        "query": asked.keys[query],
        "key": lookup.keys[pairs.row],
        "row": lookup.store.source_rows(pairs.row.astype(np.int64)),
        "distance": tables.distances(question.ranges, pairs.rdist),
        "query_row": asked.rows[query],
    }
    return request.deliver(pd.DataFrame(columns), "neighbors", estimator)


def recall_options(command: str, ranges: Ranges, recall: float, options: Options) -> Options:
    if len(ranges) > 1:
        raise InputError(f"{command} takes one range; the distances tell the smaller ones apart")
    if not isinstance(recall, Real) or not 0 < recall <= 1:
        raise InputError(f"recall must be above 0 and at most 1, not {recall!r}")
    if options.method not in ("auto", "scan", "exact") or options.groups not in (None, 1):
        raise InputError("only auto, scan and exact, with one group, can promise a recall")
    return replace(options, method="exact") if recall == 1 else options


def typical_distance(engine: Queries, metric: Metric, count: int) -> float:
    """The median distance from a row to its count-th nearest."""
    store, exact = engine.shards.store, Options(method="exact")
    ids = draw_sample(store, metric, 0).ids
    if not len(ids):
        raise InputError("every vector is zero, so none has an angle")
    sample = metric.prepare(store.take(ids), ids, store.dimensions)
    asked, within = sample.take(slice(_TYPICAL)), round(count * len(ids) / store.rows)
    if within >= _ENOUGH:
        pairs = k_nearest(metric, sample, asked, within)
    else:
        question = question_on(store, Ranges.everything(metric), exact)
        _, pairs = engine.neighbours(question, exact, asked, Progress(False), recall=1, k=count)
    last = np.flatnonzero(np.diff(pairs.query, append=-1))
    return float(f"{metric.to_distance(np.median(pairs.rdist[last])):.3g}")
