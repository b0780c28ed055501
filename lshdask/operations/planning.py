"""Choose the method and its parameters, from a pilot whose true counts are worked out."""

from dataclasses import dataclass

import numpy as np

from lshdask.core.options import Options
from lshdask.cpu import costs
from lshdask.cpu.blas import one_blas_thread
from lshdask.methods.crowding import CrowdHasher
from lshdask.methods.estimator import PILOT, Estimator, Goal, Question
from lshdask.methods.exact import Exact
from lshdask.methods.registry import configure, is_default_method, rivals
from lshdask.operations.copies import Copies
from lshdask.operations.run import Run
from lshdask.operations.sampling import Sample, draw_sample
from lshdask.operations.survey import SampleSurvey
from lshdask.runtime.digests import digest
from lshdask.runtime.joins import CrossJoin
from lshdask.runtime.memory import rows_held, table_room
from lshdask.runtime.rows import ScatteredRows
from lshdask.runtime.shards import Method

_WORTH_ITS_ERROR = 1.5  # times as quick as `exact`, which an estimate must be for `auto` to take it
_FEWEST_PIVOTS = 5  # with fewer, nothing can be tuned


@dataclass(frozen=True)
class Needs:
    """What an operation asks of its method. Unless a `recall` is given, that is `--error`."""

    queries: int | None  # about how many there will be; None for a self-join
    recall: float | None = None
    audited: bool = True  # whether all of the sample is to be counted, and not only the pilot


@dataclass(frozen=True)
class Plan:
    estimators: tuple[Estimator, ...]  # any of which meets the needs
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


def make_plan(
    run: Run, estimator: Estimator, copies: Copies, needs: Needs, sample: Sample | None = None
) -> Plan:
    """Count a sample exactly against `copies.distinct`, and tune the method on its pilot.

    If the run's checkpoint has this plan, it is taken from there. The sample is of the table that
    asks, and by default it is drawn from all of that.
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
    if not needs.audited:
        sampled = sampled.first(sample.pilot_size)
    join = CrossJoin(sampled, copies.distinct)
    untuned = Method(estimator, pivots)

    if checkpoint is None:
        estimators, truth, crowds = _tune(run, untuned, join, sample, needs)
    else:
        key = digest(estimator, pivots, join, sample, needs, run.options)
        saved = checkpoint.load_plan(key, question)
        estimators, truth, crowds = saved or _tune(run, untuned, join, sample, needs)
        checkpoint.keep_plan(key, estimators, truth, crowds)
    return Plan(tuple(estimators), pivots, crowds, sample, sampled, truth)


def _tune(
    run: Run, untuned: Method, join: CrossJoin, sample: Sample, needs: Needs
) -> tuple[list[Estimator], np.ndarray, np.ndarray | None]:
    """The tuned methods, the true counts of the join's queries, and the grades of its rows."""
    driver, options, metric = run.driver.without_checkpoint(), run.options, run.question.metric
    estimator, pivots, _ = untuned
    assert pivots is not None
    assert isinstance(join.queries, ScatteredRows)
    memory = driver.cluster.worker_memory()
    room = table_room(memory), rows_held(run.question.row_bytes, memory)
    goal = Goal(options, needs.queries, needs.recall, *room)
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
        counts_a_few = not needs.audited and needs.recall is None
        if counts_a_few and _is_left_to_us(options):
            estimators += rivals(run.question, pilot, goal)
    return estimators, surveyed.truth, crowds


def _is_left_to_us(options: Options) -> bool:
    return options.method == "auto" and not options.expert
