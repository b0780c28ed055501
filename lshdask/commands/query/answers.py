"""`count`, `neighbors` and `profile`: queries that the client holds, against every shard."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from lshdask.commands.copies import Copies
from lshdask.commands.default_range import typical_distance, with_default_range
from lshdask.commands.pair_lists import in_rounds, is_itself, neighbour_list
from lshdask.commands.plan import Plan, exact_is_enough, goal_of, make_plan
from lshdask.commands.query import NEAREST, Asking, CountRequest, NeighborsRequest, ProfileRequest
from lshdask.commands.query.lookup import Lookup, Resolved
from lshdask.commands.run import OpenStore, Run, labelled, labels_of, warn_of_zeros
from lshdask.commands.score.counts import Calibration, Counts, count_records, estimate
from lshdask.commands.score.score_facts import Shown
from lshdask.errors import InputError, printable
from lshdask.methods import configure
from lshdask.metrics import Ranges, Rows
from lshdask.readers.checking import check_ranges
from lshdask.results.facts import CommandFacts
from lshdask.results.writing import texts
from lshdask.runtime.joins import CrossJoin
from lshdask.runtime.shards import Method
from lshdask.runtime.workers import check_client
from lshdask.search.estimator import Estimator, Goal, Question
from lshdask.search.exact import Exact
from lshdask.search.intervals import median_of_means
from lshdask.search.nearest import KNearest, firsts

_MOST_PLANS = 8
_FEW_QUERIES, _MANY_QUERIES = 2**14, 2**17
_PROFILE_STEPS = 36


@dataclass
class _Remembered:
    plan: Plan
    calibrations: dict[Estimator, Calibration] = field(default_factory=dict)


class Searcher:
    """Answers queries on one store. It remembers its keys and plans, so asking again is quick."""

    def __init__(self, opened: OpenStore) -> None:
        self.lookup = Lookup(opened.store)
        self._opened = opened
        self._remembered: dict[tuple[Question, Goal], _Remembered] = {}

    def count(self, request: CountRequest) -> pd.DataFrame:
        with self._opened.running(request) as run:
            resolved = self._resolve(run, request)
            run = run if request.has_range else with_default_range(run)
            return self._count_table(run, request, resolved)

    def profile(self, request: ProfileRequest) -> pd.DataFrame:
        with self._opened.running(request) as run:
            resolved = self._resolve(run, request)
            run = run.with_ranges(_profile_ranges(run, request))
            table = self._count_table(run, request, resolved)
        return table.drop(columns="range_min").rename(columns={"range_max": "distance"})

    def neighbors(self, request: NeighborsRequest) -> pd.DataFrame:
        with self._opened.running(request) as run:
            resolved, rows = self._resolve(run, request), self._every_row.distinct
            queries, k = resolved.queries, request.k
            if request.has_range:
                method, _ = self._choose(run, len(queries.ids), request.recall)
                pairs = neighbour_list(run, method, queries, rows, k=None)
            else:
                method, k = run.exact, k or NEAREST
                with_itself = k + 1 if request.exclude_self else k
                nearest = Method(KNearest(run.question, 1, with_itself))
                pairs = neighbour_list(run, nearest, queries, rows, with_itself)
            if request.exclude_self:
                pairs = pairs[~is_itself(pairs, queries)]
            records = self._neighbour_records(run, resolved, pairs[firsts(pairs["row"], k=k)])
            return run.deliver(run.facts(method.estimator), CommandFacts(), [records])

    def _resolve(self, run: Run, request: Asking) -> Resolved:
        resolved = self.lookup.resolve(request, run.question.metric)
        if resolved.read:
            run.driver.progress.announce(printable(f"Read queries: {resolved.read}"))
        if resolved.queries.foreign:
            request.check_no_self_is_excluded()
        zero_keys = np.delete(resolved.keys, resolved.usable)
        warn_of_zeros(zero_keys, len(zero_keys))
        return resolved

    def _neighbour_records(self, run: Run, resolved: Resolved, pairs: np.ndarray) -> pa.Table:
        query = resolved.usable[pairs["row"]]
        columns = {
            "query": texts(resolved.keys[query]),
            "key": texts(self.lookup.keys[pairs["other"]]),
            "row": run.store.source_rows(pairs["other"]),
            "distance": run.question.ranges.distances(pairs["rdist"]),
            "query_row": resolved.rows[query],
        }
        return pa.table(columns)

    def _count_table(self, run: Run, request: Asking, resolved: Resolved) -> pd.DataFrame:
        ranges, queries = run.question.ranges, resolved.queries
        if request.carried and queries.foreign:
            raise InputError(
                "these queries are vectors and not rows of the source, so they have none of its "
                "columns; `score --queries` carries the columns of a table of queries"
            )
        estimator, others, half_width = self._counts(run, queries)
        counts_itself = not (request.exclude_self or queries.foreign)
        values = np.full((3, len(resolved.rows), len(ranges)), np.nan)
        values[:, resolved.usable] = Shown.around(
            others, half_width, ranges.hold_zero * counts_itself
        )
        records = count_records(resolved.rows, resolved.keys, ranges, Shown(*values))
        table = run.deliver(run.facts(estimator), CommandFacts(), [records])
        labels = labels_of(request.queries)
        if labels is None:
            return table
        return labelled(table, labels.take(resolved.asked.repeat(len(ranges))))

    def _counts(self, run: Run, queries: Rows) -> tuple[Estimator, np.ndarray, np.ndarray]:
        """Counts and their half-widths, each [query, range], without the queries themselves."""
        method, remembered = self._choose(run, len(queries.ids), recall=None)
        estimator = method.estimator
        sums = self._sums(run, method, queries)
        if remembered is None or isinstance(estimator, Exact):
            count = median_of_means(sums).count
            return estimator, count, np.zeros_like(count)
        if estimator not in remembered.calibrations:
            plan = remembered.plan
            pilot = run.driver.read(plan.sampled, run.question.metric)
            estimates = median_of_means(self._sums(run, method, pilot))
            remembered.calibrations[estimator] = Calibration(estimates, plan.truth)
        return estimator, *estimate(estimator, sums, remembered.calibrations[estimator])

    @cached_property
    def _every_row(self) -> Copies:
        return Copies.none(self._opened.store)

    def _choose(
        self, run: Run, queries: int, recall: float | None
    ) -> tuple[Method, _Remembered | None]:
        untuned = configure(run.question, run.options)
        check_client(untuned, queries)
        if exact_is_enough(run.question, run.options, queries):
            return run.exact, None
        # Like numbers of queries share a plan, so a count seldom depends on the others' number.
        goal = goal_of(run, _FEW_QUERIES if queries <= _FEW_QUERIES else _MANY_QUERIES, recall)
        key = run.question, goal
        if key not in self._remembered:
            plan = make_plan(run, untuned, self._every_row, goal, audited=False)
            self._remembered[key] = _Remembered(plan)
            if len(self._remembered) > _MOST_PLANS:
                del self._remembered[next(iter(self._remembered))]
        remembered = self._remembered[key]
        return remembered.plan.method(run.options, queries), remembered

    def _sums(self, run: Run, method: Method, queries: Rows) -> np.ndarray:
        counts = Counts.by(method.estimator)
        sums = [counts.finish(counts.empty(0))]
        for _, some in in_rounds(method, queries):
            join = CrossJoin(some, self._every_row.distinct)
            sums.append(
                run.driver.run(join, method, counts, f"Searching by {method.estimator.name}")
            )
        return np.concatenate(sums, axis=1)


def _profile_ranges(run: Run, request: ProfileRequest) -> Ranges:
    """By default, even steps up to 90°, or to the distance that holds half the rows."""
    metric, distances = run.question.metric, request.distances
    if distances is None:
        most = 90 if metric.name == "angle" else typical_distance(run, run.store.rows // 2)
        distances = np.linspace(0, most, _PROFILE_STEPS + 1)[1:]
    ends = np.ravel(distances).tolist()  # type: ignore[arg-type]
    angle, radius = (ends, None) if metric.name == "angle" else (None, ends)
    ranges = Ranges.parse(metric, angle, None, radius)
    check_ranges(ranges, run.store.about.rounding)
    return ranges
