"""Choose the method and its parameters, from a sample whose true counts are worked out."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lshdask.commands.copies import Copies
from lshdask.commands.run import Run
from lshdask.cpu import costs
from lshdask.cpu.hardware import one_blas_thread
from lshdask.cpu.simd import scrambled
from lshdask.methods import configure, is_default_method, rivals
from lshdask.metrics import Metric, Rows
from lshdask.options import Options
from lshdask.runtime.checkpoint import digest
from lshdask.runtime.joins import CrossJoin, Found, Reduction
from lshdask.runtime.rows import RowSet, ScatteredRows
from lshdask.runtime.shards import Method
from lshdask.runtime.workers import rows_held, table_room
from lshdask.search.crowding import CrowdHasher, grades_of_crowds
from lshdask.search.estimator import (
    ONE,
    PILOT,
    PIVOTS,
    Estimator,
    Goal,
    Pairs,
    Pilot,
    Question,
    credit,
)
from lshdask.search.exact import Exact
from lshdask.search.nearest import firsts, joined, remeasured
from lshdask.store.reader import Store

SAMPLED = 24  # neighbours that are looked at for each of the pilot's rows

_SURVEY_STREAM = 3  # of random numbers
_ID_BITS = 44

_WORTH_ITS_ERROR = 1.5  # times as quick as `exact`, which an estimate must be for `auto` to take it
_FEWEST_PIVOTS = 5  # with fewer, nothing can be tuned


class Sample(NamedTuple):
    """Up to PIVOTS random rows. The first are the pilot, which tunes the method.

    The rest tune nothing, so they can audit the run.
    """

    ids: np.ndarray
    pilot_size: int

    @property
    def pilot(self) -> slice:
        return slice(self.pilot_size)

    @property
    def audit(self) -> slice:
        return slice(self.pilot_size, None)


def draw_sample(store: Store, metric: Metric, seed: int) -> Sample:
    """Of a store's rows that have a distance: zero vectors have no angle."""
    left_out = store.unmeasured(metric)
    ranks = _draw_ranks(store.rows - len(left_out), seed)
    usable_before_each = left_out - np.arange(len(left_out))
    return _sample(ranks + np.searchsorted(usable_before_each, ranks, side="right"))


def draw_among(ids: np.ndarray, seed: int) -> Sample:
    return _sample(ids[_draw_ranks(len(ids), seed)].astype(np.int64))


def _draw_ranks(population: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng([seed, 0])
    return rng.choice(population, min(PIVOTS, population), replace=False)


def _sample(ids: np.ndarray) -> Sample:
    return Sample(ids, len(ids) * PILOT // PIVOTS)


class Sampled(NamedTuple):
    """A random few of each pilot row's neighbours: those with the smallest random priorities."""

    query: np.ndarray  # in ascending order
    priority: np.ndarray
    rdist: np.ndarray
    neighbours: Rows


def _both(a: Sampled | None, b: Sampled | None) -> Sampled | None:
    """The best of two samples from different rows."""
    if a is None or b is None:
        return a or b
    query, priority, rdist = map(np.concatenate, zip(a[:3], b[:3]))
    neighbours = Rows.joined([a.neighbours, b.neighbours])
    kept = firsts(query, priority, neighbours.ids, k=SAMPLED)
    return Sampled(query[kept], priority[kept], rdist[kept], neighbours.take(kept))


class Surveyed(NamedTuple):
    sums: np.ndarray  # [query, range], in units of 1 / ONE
    sampled: Sampled | None
    hashed: list[tuple[np.ndarray, np.ndarray]]  # runs of rows: their ids, and their addresses

    @property
    def truth(self) -> np.ndarray:
        """[query, range], without the queries themselves and their copies."""
        return self.sums / ONE

    def crowds(self, rows: RowSet) -> np.ndarray:
        """uint8 [id]: the grades of the rows that were swept, and 0 for the others."""
        crowds = np.zeros(rows.store.rows, np.uint8)
        if self.hashed:
            ids, addresses = map(np.hstack, zip(*self.hashed))
            crowds[ids] = grades_of_crowds(addresses, rows.by_id(rows.multiplicities)[ids])
        return crowds

    def pilot(self, pivots: Rows, queries: Rows, crowds: np.ndarray | None) -> Pilot:
        """What tuning needs. `queries` are the pilot's rows."""
        none = Pairs.empty(0)
        sampled = self.sampled or Sampled(
            none.query, none.weight, none.rdist, pivots.take(none.row)
        )
        others = self.truth[: len(queries.ids)]
        return Pilot(
            pivots, queries, others, sampled.query, sampled.neighbours, sampled.rdist, crowds
        )


@dataclass(frozen=True)
class SampleSurvey(Reduction[Any, Surveyed]):
    """The queries must all be in one block. The result does not depend on the shards."""

    question: Question
    queries: int
    pilot_size: int  # how many of them are looked into; 0 if there is nothing to tune
    crowding: CrowdHasher | None  # by which to hash the rows, if their crowds are wanted

    per_row = False

    def empty(self, rows: int) -> "_Surveyor":
        return _Surveyor(self)

    def add(self, part: "_Surveyor", found: Found) -> None:
        part.add(found)

    def sealed(self, part: "_Surveyor") -> "_Surveyor":
        part.leave_shard()
        return part

    def merge(self, a: "_Surveyor", b: "_Surveyor") -> "_Surveyor":
        merged = _Surveyor(self)
        merged.sums = a.sums + b.sums
        merged.sampled = _both(a.sampled, b.sampled)
        merged.hashed = a.hashed + b.hashed
        return merged

    def finish(self, total: "_Surveyor") -> Surveyed:
        return Surveyed(total.sums[..., 0], total.sampled, total.hashed)


class _Surveyor:
    """Goes through the pairs of one shard after another.

    It samples each pilot row's neighbours as a reservoir does: each gets a random priority, and
    those with the smallest are kept.
    """

    def __init__(self, survey: SampleSurvey) -> None:
        self._survey = survey
        self.sums = np.zeros((survey.queries, len(survey.question.ranges), 2), np.int64)
        self.sampled: Sampled | None = None  # from the shards that it has left
        self.hashed: list[tuple[np.ndarray, np.ndarray]] = []  # likewise
        self._found: Found | None = None  # the last on the present shard
        self._candidates: list[Pairs] = []  # on that shard; their weights are their priorities
        self._bar = np.full(survey.pilot_size, np.inf)  # that a new priority must not be over

    def add(self, found: Found) -> None:
        question, pilot_size, rows = (
            self._survey.question,
            self._survey.pilot_size,
            found.shard.rows,
        )
        credit(self.sums, found.pairs, False, rows.copies, question.ranges.rdists)
        if self._found and self._found.shard is not found.shard:
            self.leave_shard()
        self._found = found
        if not pilot_size:
            return
        # `exact` gives pairs in the order of their queries.
        pairs = found.pairs.take(slice(np.searchsorted(found.pairs.query, pilot_size)))
        names = pairs.query.astype(np.int64) << _ID_BITS | rows.ids[pairs.row]
        pairs.weight[:] = scrambled(question.seed, names, _SURVEY_STREAM)
        self._candidates.append(pairs.take(pairs.weight <= self._bar[pairs.query]))
        if sum(len(each.query) for each in self._candidates) > 2 * SAMPLED * pilot_size:
            self._lower_the_bar()

    def leave_shard(self) -> None:
        """Copy the vectors of the present shard's best candidates, and hash its rows."""
        if self._found:
            queries, rows = self._found.queries, self._found.shard.rows
            if self._candidates:
                best = remeasured(self._survey.question.window, self._best(), queries, rows)
                sampled = Sampled(best.query, best.weight, best.rdist, rows.take(best.row))
                self.sampled = _both(self.sampled, sampled)
            if self._survey.crowding:
                addresses = self._survey.crowding.addresses(rows.vectors)
                self.hashed.append((rows.ids.copy(), addresses))
        self._found, self._candidates = None, []

    def _best(self) -> Pairs:
        """Each query's candidates of the smallest priorities, in order."""
        candidates = joined(self._candidates)
        return candidates.take(
            firsts(candidates.query, candidates.weight, candidates.row, k=SAMPLED)
        )

    def _lower_the_bar(self) -> None:
        best = self._best()
        self._candidates = [best]
        counts = np.bincount(best.query, minlength=len(self._bar))
        last = counts.cumsum() - 1
        full = counts == SAMPLED
        self._bar[full] = best.weight[last[full]]


@dataclass(frozen=True)
class Plan:
    estimators: tuple[Estimator, ...]  # any of which meets the goal
    pivots: ScatteredRows  # random rows of the store
    crowds: np.ndarray | None  # as in `Fitting`
    sample: Sample  # of the table that asks
    sampled: ScatteredRows  # those of the sample that were counted
    truth: np.ndarray  # [sampled row, range], without the rows themselves and their copies

    def method(self, options: Options, queries: int | None) -> Method:
        """The quickest for so many queries, or with None for a self-join."""
        best = min(self.estimators, key=lambda estimator: estimator.total_work(queries))
        exact = Exact(best.question, groups=1)
        barely_quicker = exact.total_work(queries) < _WORTH_ITS_ERROR * best.total_work(queries)
        if isinstance(best, Exact) or (_is_left_to_us(options) and barely_quicker):
            return Method(exact)
        return Method(best, self.pivots, self.crowds)


def exact_is_enough(question: Question, options: Options, queries: int | None) -> bool:
    """Whether `exact` was asked for, or `auto` can tell without a pilot that it is the quicker."""
    if not _is_left_to_us(options):
        return options.method == "exact"
    exact = Exact(question, groups=1)
    hashing = question.rows * configure(question, options).hash_work() / 2
    overhead = exact.total_work(PILOT) + hashing
    return exact.total_work(queries) < costs.BRIEF_EXACT_RUN + 2 * overhead


def starting_point(run: Run, queries: int | None) -> Estimator:
    """The untuned method to plan with."""
    if exact_is_enough(run.question, run.options, queries):
        return run.exact.estimator
    return configure(run.question, run.options)


def goal_of(run: Run, queries: int | None, recall: float | None = None) -> Goal:
    """For about so many queries, or with None a self-join. With no `recall`, the aim is --error."""
    memory = run.driver.cluster.worker_memory()
    room = table_room(memory), rows_held(run.question.row_bytes, memory)
    return Goal(run.options, queries, recall, *room)


def make_plan(
    run: Run,
    estimator: Estimator,
    copies: Copies,
    goal: Goal,
    sample: Sample | None = None,
    audited: bool = True,
) -> Plan:
    """Count a sample exactly against `copies.distinct`, and tune the method on its pilot.

    If the run's checkpoint has this plan, it is taken from there. The sample is of the table that
    asks, and by default it is drawn from all of that. Unless the run is to be `audited`, only
    the pilot is counted.
    """
    question, checkpoint = run.question, run.driver.checkpoint
    if is_default_method(estimator) and run.driver.cluster.compile_beside():
        run.driver.progress.note("Compiling the kernels for this CPU; later runs will not have to")
    sample = sample or draw_sample(run.asking, question.metric, question.seed)
    if run.other:
        pivots = copies.scattered(draw_sample(run.store, question.metric, question.seed).ids)
        sampled = ScatteredRows.of(run.other, sample.ids, foreign=True)
    else:
        pivots = sampled = copies.scattered(sample.ids)
    if not audited:
        sampled = sampled.first(sample.pilot_size)
    join = CrossJoin(sampled, copies.distinct)
    untuned = Method(estimator, pivots)

    if checkpoint is None:
        estimators, truth, crowds = _tune(run, untuned, join, sample, goal, audited)
    else:
        key = digest(estimator, pivots, join, sample, goal.queries, goal.recall, run.options)
        saved = checkpoint.load_plan(key, question)
        estimators, truth, crowds = saved or _tune(run, untuned, join, sample, goal, audited)
        checkpoint.keep_plan(key, estimators, truth, crowds)
    return Plan(tuple(estimators), pivots, crowds, sample, sampled, truth)


def _tune(
    run: Run, untuned: Method, join: CrossJoin, sample: Sample, goal: Goal, audited: bool
) -> tuple[list[Estimator], np.ndarray, np.ndarray | None]:
    """The tuned methods, the true counts of the join's queries, and the grades of its rows."""
    driver, options, metric = run.driver.without_checkpoint(), run.options, run.question.metric
    estimator, pivots, _ = untuned
    assert pivots is not None
    assert isinstance(join.queries, ScatteredRows)
    has_rows = sample.pilot_size > 1 and len(pivots) >= _FEWEST_PIVOTS
    tunable = has_rows and estimator.tunes(options)
    estimator = estimator.for_pilot(goal)
    if not (tunable and estimator.fits_itself):
        driver.check_memory(estimator)

    crowding = None
    if estimator.guards_crowds and len(pivots):
        crowding = CrowdHasher.drawn(run.question, driver.read(pivots, metric))
    pilot_size = sample.pilot_size if tunable else 0
    survey = SampleSurvey(run.question, join.query_count, pilot_size, crowding)
    surveyed = driver.run(join, run.exact, survey, "Counting a sample exactly")
    crowds = surveyed.crowds(join.rows) if crowding else None
    if not tunable:
        return [estimator], surveyed.truth, crowds

    pilot_rows = driver.read(join.queries, metric).take(sample.pilot)
    pilot = surveyed.pilot(driver.read(pivots, metric), pilot_rows, crowds)
    with one_blas_thread():
        estimators = [estimator.tuned(pilot, goal)]
        counts_a_few = not audited and goal.recall is None
        if counts_a_few and _is_left_to_us(options):
            estimators += rivals(run.question, pilot, goal)
    return estimators, surveyed.truth, crowds


def _is_left_to_us(options: Options) -> bool:
    return options.method == "auto" and not options.expert
