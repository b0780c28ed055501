"""Choose the method and its parameters, from a pilot whose true counts are worked out."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from distributed import Future

from lshdask.core.blas import one_blas_thread
from lshdask.core.errors import warn
from lshdask.core.metrics import Metric, Rows
from lshdask.core.options import Options
from lshdask.core.progress import Progress
from lshdask.engine import probes, tasks
from lshdask.engine.cluster import result
from lshdask.engine.copies import Copies
from lshdask.engine.fanout import Shards, Work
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
    pivots: Future
    queries: Future  # the sampled rows' vectors: the pivots, unless they are of another table


def draw_sample(store: Store, metric: Metric, seed: int, among: np.ndarray | None = None) -> Sample:
    """Random rows of those that have a distance, or of those marked in `among`."""
    zeros = store.unmeasured(metric) if among is None else np.flatnonzero(among == 0)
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


def take_pivots(
    shards: Shards, question: Question, copies: Copies | None, sample: Sample | None = None
) -> Future:
    ids = (sample or draw_sample(shards.store, question.metric, question.seed)).ids
    ids = ids if copies is None else copies.originals[ids].astype(np.int64)
    counts = np.ones(len(ids)) if copies is None else copies.counts[ids]
    return shards.cluster.submit(tasks.take, shards.store, question.metric, ids, counts)


def make_plan(
    shards: Shards,
    estimator: Estimator,
    options: Options,
    progress: Progress,
    *,
    audited: bool,
    copies: Copies | None = None,
    other: Store | None = None,
    sample: Sample | None = None,
    recall: float | None = None,
    skipping: bool = True,
) -> Plan:
    """The sample is of the store's rows, or of an `other`'s. Without `skipping`, no cells."""
    question, submit = estimator.question, shards.cluster.submit
    sample = sample or draw_sample(other or shards.store, question.metric, question.seed)
    stored = len(draw_sample(shards.store, question.metric, 0).ids) if other else len(sample.ids)
    tunable = tunes(estimator, options) and sample.pilot > 1 and stored > 4
    if isinstance(estimator, Scan):
        estimator = replace(estimator, recall=recall or estimator.recall)
        estimator = for_pilot(estimator) if tunable and skipping else estimator
    if not (tunable and isinstance(estimator, Bucketed)):
        shards.check(estimator)
    queries = pivots = take_pivots(shards, question, copies, None if other else sample)
    if other:
        ones = np.ones(len(sample.ids))
        queries = submit(tasks.take, other, question.metric, sample.ids, ones, True)
    counted = queries if audited else submit(Rows.take, queries, slice(sample.pilot))
    few = max(min(_FEW, -(-2 * _FEW // question.shards)), 3) if tunable else 0
    arguments, counts = (pivots, counted, sample.pilot, few), copies and copies.counts
    work = Work(
        estimator, probes.survey, shards.each(), lambda _: arguments, pivots, counts, tables=False
    )
    progress.stage("Counting a sample exactly", question.shards)
    surveys = {}
    for batch, survey in shards.results(work):
        surveys[batch.shard] = survey
        progress.advance(1)
    truth = np.sum([survey.sums[0, :, :, 0] for survey in surveys.values()], 0) / ONE
    if not tunable:
        return Plan((estimator,), sample, truth, pivots, queries)
    ordered = [surveys[shard] for shard in sorted(surveys)]
    pilot = _pilot(result(pivots), result(queries), truth[: sample.pilot], ordered)
    room = table_room(shards.cluster.worker_memory())
    with one_blas_thread():
        if isinstance(estimator, Bucketed):
            tuned = paper.tune(estimator, options, pilot, room)
            if tuned.error > options.wanted:
                _warn_of_shortfall(tuned, options)
            return Plan((tuned.method,), sample, truth, pivots, queries)
        assert isinstance(estimator, Scan)
        once = audited and not other
        found: list[Estimator] = [tune(estimator, options, pilot, symmetric=once, recall=recall)]
        if options.method == "auto" and not (options.expert or audited or recall):
            rival = paper.tune(LshCount.configure(question, options), options, pilot, room)
            found += [] if rival.shortfall else [rival.method]
    return Plan(tuple(found), sample, truth, pivots, queries)


def _warn_of_shortfall(tuned: paper.Tuned, options: Options) -> None:
    limits = "the workers' memory" + " and the options given" * bool(options.expert)
    warn(
        f"within {limits}, {tuned.method.name} can reach an error of about {tuned.error:.1%}, not "
        f"the {options.wanted:.1%} wanted; --method scan would meet it"
    )


def _pilot(pivots: Rows, queries: Rows, others: np.ndarray, surveys: list[probes.Survey]) -> Pilot:
    sample = joined(survey.sample for survey in surveys)
    neighbours = Rows(*map(np.concatenate, zip(*(survey.neighbours for survey in surveys))))
    kept = firsts(sample.query, sample.weight, k=_FEW)
    tiles = [survey.tiles for survey in surveys if survey.tiles]
    return Pilot(
        tasks.keep(pivots),
        tasks.keep(queries.take(slice(len(others)))),
        others,
        sample.query[kept],
        neighbours.take(kept),
        sample.rdist[kept],
        curve.Survey.joined(tiles) if tiles else None,
    )
