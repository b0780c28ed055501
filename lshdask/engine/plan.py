"""Choose the method and its parameters, from a pilot whose true counts are worked out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from distributed import Future

from lshdask.core.blas import one_blas_thread
from lshdask.core.metrics import Metric, Rows
from lshdask.core.options import Options
from lshdask.core.progress import Progress
from lshdask.engine import tasks
from lshdask.engine.fanout import Shards, Work, result
from lshdask.methods.estimator import ONE, Estimator, Question
from lshdask.methods.exact import Exact
from lshdask.methods.nearest import firsts, joined
from lshdask.methods.registry import configure
from lshdask.methods.scan.estimator import Scan
from lshdask.methods.scan.thinning import PIVOTS
from lshdask.methods.scan.tuning import Pilot, tune
from lshdask.store.reader import Store

# The pivots are counted exactly. So many of them tune the parameters and calibrate the
# intervals; the audit measures both on the others.
PILOT = 400
_FEW = 24  # neighbours that are looked at for each of the pilot's rows
_BRIEF = 3e8  # nanoseconds of exact work that no plan could much improve on


class Sample(NamedTuple):
    ids: np.ndarray
    pilot: int  # the first so many are the pilot's, and the rest the audit's


@dataclass(frozen=True)
class Plan:
    estimator: Estimator
    sample: Sample
    truth: np.ndarray  # [sampled row, range], without the rows themselves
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


def quicker(scan: Estimator, options: Options, queries: int | None) -> Estimator:
    """What `auto` takes. An estimate must be clearly quicker to be worth its error."""
    exact = Exact(scan.question, 1)
    free = options.method == "auto" and not options.expert
    return exact if free and work_of(exact, queries) < 1.5 * work_of(scan, queries) else scan


def make_plan(
    shards: Shards,
    estimator: Estimator,
    options: Options,
    progress: Progress,
    *,
    audited: bool,
    recall: float | None = None,
) -> Plan:
    question, exact = estimator.question, Exact(estimator.question, 1)
    shards.check(estimator)
    sample = draw_sample(shards.store, question.metric, question.seed)
    pivots = shards.submit(tasks.take, shards.store, question.metric, sample.ids)
    tunable = isinstance(estimator, Scan) and sample.pilot > 1
    few = max(min(_FEW, -(-2 * _FEW // question.shards)), 3) if tunable else 0
    parts = [(slice(0, sample.pilot), few)]
    parts += [(slice(sample.pilot, len(sample.ids)), 0)] if audited else []

    batches = [
        [((shard, which), (pivots, which, n)) for which, n in parts]
        for shard in range(question.shards)
    ]
    sums, surveys = np.zeros((parts[-1][0].stop, len(question.ranges)), np.int64), {}
    progress.stage("Counting a sample exactly", question.shards * len(parts))
    for (shard, which), survey in shards.fan_out(Work(exact, tasks.survey, batches)):
        sums[which] += survey.sums[0, :, :, 0]
        if which.start == 0:
            surveys[shard] = survey
        progress.advance(1)
    truth = sums / ONE
    if tunable:
        assert isinstance(estimator, Scan)
        counts = truth[: sample.pilot] + question.ranges.hold_zero
        pilot = _pilot(result(pivots), counts, [surveys[shard] for shard in sorted(surveys)])
        with one_blas_thread():
            estimator = tune(estimator, options, pilot, recall)
    return Plan(estimator, sample, truth, pivots)


def _pilot(pivots: Rows, counts: np.ndarray, surveys: list[tasks.Survey]) -> Pilot:
    sample = joined(survey.sample for survey in surveys)
    neighbours = Rows(*map(np.concatenate, zip(*(survey.neighbours for survey in surveys))))
    kept = firsts(sample.query, sample.weight, k=_FEW)
    return Pilot(
        tasks.keep(pivots), counts, sample.query[kept], neighbours.take(kept), sample.rdist[kept]
    )
