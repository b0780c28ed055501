"""`count` and `neighbors`: some queries, which the client holds, against every shard."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.methods.estimator import Estimator, Question
from lshdask.methods.exact import Exact
from lshdask.methods.median_of_means import median_of_means
from lshdask.methods.nearest import KNearest, firsts, remeasured
from lshdask.methods.registry import configure
from lshdask.operations.copies import Copies
from lshdask.operations.counting import Counts
from lshdask.operations.listing import PAIR
from lshdask.operations.planning import Needs, Plan, exact_is_enough, make_plan
from lshdask.operations.run import Run
from lshdask.operations.scoring import Calibration, estimate
from lshdask.runtime.joins import CrossJoin
from lshdask.runtime.memory import check_client
from lshdask.runtime.records import Records
from lshdask.runtime.reductions import Found, Reduction
from lshdask.runtime.rows import RowSet
from lshdask.runtime.shards import Method
from lshdask.store.reader import Store

_ROUND_BYTES = 2**28  # of queries on the cluster at once
_MOST_PLANS = 8
_FEW_QUERIES, _MANY_QUERIES = 2**14, 2**17


@dataclass(frozen=True)
class NeighbourList(Reduction[Records, np.ndarray]):
    """An array of type PAIR, whose `row` is the query's position, and whose `other` is an id."""

    question: Question
    first_query: int = 0  # the position of the task's first query

    per_row = False

    def narrowed(self, queries: range, shards: list[int]) -> "NeighbourList":
        return NeighbourList(self.question, queries.start)

    def empty(self, rows: int) -> Records:
        return Records()

    def add(self, part: Records, found: Found) -> None:
        pairs = remeasured(self.question.window, found.pairs, found.queries, found.shard.rows)
        records = np.empty(len(pairs.query), PAIR)
        records["row"] = self.first_query + found.query_positions[pairs.query]
        records["other"] = found.shard.rows.ids[pairs.row]
        records["rdist"] = pairs.rdist
        part.append(records)

    def merge(self, a: Records, b: Records) -> Records:
        return a + b

    def finish(self, total: Records) -> np.ndarray:
        return np.concatenate([np.empty(0, PAIR), *total])


@dataclass
class _Remembered:
    plan: Plan
    calibrations: dict[Estimator, Calibration] = field(default_factory=dict)


class Searcher:
    """Answers queries on one store, and remembers its plans, so that asking again is quick."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._remembered: dict[Any, _Remembered] = {}

    def count(self, run: Run, queries: Rows) -> tuple[Estimator, np.ndarray, np.ndarray]:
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

    def in_range(self, run: Run, queries: Rows, recall: float) -> tuple[Estimator, np.ndarray]:
        """Each query's neighbours in turn, nearest first, as `NeighbourList` gives them."""
        method, _ = self._choose(run, len(queries.ids), recall)
        return method.estimator, _neighbours(run, method, queries, self._every_row.distinct, k=None)

    def nearest(self, run: Run, queries: Rows, k: int, among: RowSet | None = None) -> np.ndarray:
        """The same for each query's k nearest, of all rows or of some. They are found exactly."""
        rows = self._every_row.distinct if among is None else among
        return _neighbours(run, Method(KNearest(run.question, 1, k)), queries, rows, k)

    @cached_property
    def _every_row(self) -> Copies:
        return Copies.none(self._store)

    def _choose(
        self, run: Run, queries: int, recall: float | None
    ) -> tuple[Method, _Remembered | None]:
        untuned = configure(run.question, run.options)
        check_client(untuned, queries)
        if exact_is_enough(run.question, run.options, queries):
            return run.exact, None
        # Like numbers of queries share a plan, so a count seldom depends on the others' number.
        needs = Needs(_FEW_QUERIES if queries <= _FEW_QUERIES else _MANY_QUERIES, recall, False)
        key = run.question, run.options, needs
        if key not in self._remembered:
            plan = make_plan(run, untuned, self._every_row, needs)
            self._remembered[key] = _Remembered(plan)
            if len(self._remembered) > _MOST_PLANS:
                del self._remembered[next(iter(self._remembered))]
        remembered = self._remembered[key]
        return remembered.plan.method(run.options, queries), remembered

    def _sums(self, run: Run, method: Method, queries: Rows) -> np.ndarray:
        counts = Counts.by(method.estimator)
        sums = [counts.finish(counts.empty(0))]
        for _, some in _rounds(method, queries):
            join = CrossJoin(some, self._every_row.distinct)
            sums.append(run.driver.run(join, method, counts, _stage(method)))
        return np.concatenate(sums, axis=1)


def _neighbours(run: Run, method: Method, queries: Rows, rows: RowSet, k: int | None) -> np.ndarray:
    found = [np.empty(0, PAIR)]
    for first, some in _rounds(method, queries):
        join = CrossJoin(some, rows, reflexive=True)
        records = run.driver.run(join, method, NeighbourList(run.question), _stage(method))
        records["row"] += first
        found.append(records)
    pairs = np.concatenate(found)
    # Among rows at the same distance, the query itself comes first.
    is_another = ~is_itself(pairs, queries)
    return pairs[firsts(pairs["row"], pairs["rdist"], is_another, pairs["other"], k=k)]


def is_itself(pairs: np.ndarray, queries: Rows) -> np.ndarray:
    """For each pair that `NeighbourList` gives, whether the neighbour is the query's own row."""
    if queries.foreign:
        return np.zeros(len(pairs), bool)
    return pairs["other"] == queries.ids[pairs["row"]]


def _rounds(method: Method, queries: Rows) -> Iterator[tuple[int, Rows]]:
    """The queries in runs of whole blocks that the cluster can hold, each with its start."""
    block = method.estimator.block
    step = max(_ROUND_BYTES // (block * method.estimator.question.row_bytes), 1) * block
    for first in range(0, len(queries.ids), step):
        yield first, queries.take(slice(first, first + step))


def _stage(method: Method) -> str:
    return f"Searching by {method.estimator.name}"
