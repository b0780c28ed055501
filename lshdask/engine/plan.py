"""Choose the method and its parameters, from a pilot whose true counts are worked out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from distributed import Future

from lshdask.core.blas import one_blas_thread
from lshdask.core.errors import warn
from lshdask.core.metrics import Metric, Rows
from lshdask.core.options import Options
from lshdask.core.progress import Progress
from lshdask.engine import tasks
from lshdask.engine.copies import Copies
from lshdask.engine.fanout import Shards, Work, result
from lshdask.engine.memory import table_room
from lshdask.methods.estimator import ONE, PILOT, PIVOTS, Estimator, Question
from lshdask.methods.exact import Exact
from lshdask.methods.nearest import firsts, joined
from lshdask.methods.paper import tuning as paper
from lshdask.methods.paper.lsh_count import LshCount
from lshdask.methods.paper.tables import Bucketed
from lshdask.methods.pilot import Pilot
from lshdask.methods.registry import configure, tunes
from lshdask.methods.scan import curve
from lshdask.methods.scan.estimator import Scan
from lshdask.methods.scan.tuning import for_pilot, tune
from lshdask.store.reader import Store

_FEW = 24  # neighbours that are looked at for each of the pilot's rows
_BRIEF = 3e8  # nanoseconds of exact work that no plan could much improve on


class Sample(NamedTuple):
    ids: np.ndarray
    pilot: int  # the first so many are the pilot's, and the rest the audit's


@dataclass(frozen=True)
class Plan:
    estimators: tuple[Estimator, ...]  # any of which meets the error
    sample: Sample
    truth: np.ndarray  # [sampled row, range], without the rows themselves and their copies
    pivots: Future  # the sampled rows' vectors


def draw_sample(store: Store, metric: Metric, seed: int) -> Sample:
    zeros = store.zero_rows if metric.name == "angle" else np.empty(0, np.int64)
    usable = store.rows - len(zeros)
    ranks = np.random.default_rng([seed, 0]).choice(usable, min(PIVOTS, usable), replace=False)
    ids = ranks + np.searchsorted(zeros - np.arange(len(zeros)), ranks, side="right")
    return Sample(ids, len(ids) * PILOT // PIVOTS)


def work_of(estimator: Estimator, queries: int | None) -> float:
    """Counted nanoseconds for that many queries, or for `score`."""
    question = estimator.question
    each = (
        estimator.groups * question.shards * estimator.query_work(question.rows // question.shards)
    )
    built = estimator.groups * question.rows * estimator.hash_work()
    if queries is not None:
        return built + queries * each
    return built + question.rows * each / (2 if estimator.symmetric else 1)


def exact_is_enough(question: Question, options: Options, queries: int | None) -> bool:
    """Whether `auto` can tell without a pilot that `exact` is the quicker."""
    if options.method != "auto" or options.expert:
        return options.method == "exact"
    exact = Exact(question, 1)
    overhead = work_of(exact, PILOT) + question.rows * configure(question, options).hash_work() / 2
    return work_of(exact, queries) < _BRIEF + 2 * overhead


def quickest(plan: Plan, options: Options, queries: int | None) -> Estimator:
    """What `auto` takes. An estimate must be clearly quicker to be worth its error."""
    best = min(plan.estimators, key=lambda estimator: work_of(estimator, queries))
    exact, free = Exact(best.question, 1), options.method == "auto" and not options.expert
    return exact if free and work_of(exact, queries) < 1.5 * work_of(best, queries) else best


def take_pivots(shards: Shards, metric: Metric, sample: Sample, copies: Copies | None) -> Future:
    ids = sample.ids if copies is None else copies.originals[sample.ids]
    counts = np.ones(len(ids)) if copies is None else copies.counts[ids]
    return shards.submit(tasks.take, shards.store, metric, ids, counts)


def make_plan(
    shards: Shards,
    estimator: Estimator,
    options: Options,
    progress: Progress,
    *,
    scoring: bool,
    copies: Copies | None = None,
    recall: float | None = None,
) -> Plan:
    question = estimator.question
    sample = draw_sample(shards.store, question.metric, question.seed)
    tunable = tunes(estimator, options) and sample.pilot > 1
    estimator = for_pilot(estimator) if isinstance(estimator, Scan) and tunable else estimator
    if not (tunable and isinstance(estimator, Bucketed)):
        shards.check(estimator)
    pivots = take_pivots(shards, question.metric, sample, copies)
    few = max(min(_FEW, -(-2 * _FEW // question.shards)), 3) if tunable else 0
    counted = len(sample.ids) if scoring else sample.pilot
    batches = [[(shard, (pivots, counted, sample.pilot, few))] for shard in range(question.shards)]
    work = Work(estimator, tasks.survey, batches, pivots, copies and copies.counts, tables=False)
    progress.stage("Counting a sample exactly", question.shards)
    surveys = {}
    for shard, survey in shards.fan_out(work):
        surveys[shard] = survey
        progress.advance(1)
    truth = np.sum([survey.sums[0, :, :, 0] for survey in surveys.values()], 0) / ONE
    if not tunable:
        return Plan((estimator,), sample, truth, pivots)
    pilot = _pilot(result(pivots), truth[: sample.pilot], [surveys[s] for s in sorted(surveys)])
    room = table_room(shards.cluster.worker_memory())
    with one_blas_thread():
        if isinstance(estimator, Bucketed):
            tuned = paper.tune(estimator, options, pilot, room)
            if tuned.error > options.wanted:
                _warn_of_shortfall(tuned, options)
            return Plan((tuned.method,), sample, truth, pivots)
        assert isinstance(estimator, Scan)
        found: list[Estimator] = [tune(estimator, options, pilot, symmetric=scoring, recall=recall)]
        if options.method == "auto" and not (options.expert or scoring or recall):
            rival = paper.tune(LshCount.configure(question, options), options, pilot, room)
            found += [] if rival.shortfall else [rival.method]
    return Plan(tuple(found), sample, truth, pivots)


def _warn_of_shortfall(tuned: paper.Tuned, options: Options) -> None:
    limits = "the workers' memory" + " and the options given" * bool(options.expert)
    warn(
        f"within {limits}, {tuned.method.name} can reach an error of about {tuned.error:.1%}, not "
        f"the {options.wanted:.1%} wanted; --method scan would meet it"
    )


def _pilot(pivots: Rows, others: np.ndarray, surveys: list[tasks.Survey]) -> Pilot:
    sample = joined(survey.sample for survey in surveys)
    neighbours = Rows(*map(np.concatenate, zip(*(survey.neighbours for survey in surveys))))
    kept = firsts(sample.query, sample.weight, k=_FEW)
    tiles = [survey.tiles for survey in surveys if survey.tiles]
    return Pilot(
        tasks.keep(pivots),
        tasks.keep(pivots.take(slice(len(others)))),
        others,
        sample.query[kept],
        neighbours.take(kept),
        sample.rdist[kept],
        curve.Survey.joined(tiles) if tiles else None,
    )
