"""`score`, from its request to its result: a full run, an update, or a run within labels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec import structs

from lshdask.commands.default_range import TYPICAL_COUNT, typical_distance, with_default_range
from lshdask.commands.run import OpenStore, Run
from lshdask.commands.score import ScoreRequest
from lshdask.commands.score.counts import Scores, count_records, score_rows
from lshdask.commands.score.labels import score_by
from lshdask.commands.score.score_facts import BelowZero, ScoreFacts, ScoreResult, Spread
from lshdask.commands.score.update import NoUpdate, update
from lshdask.errors import redact, warn
from lshdask.metrics import Ranges
from lshdask.results.facts import LISTED, NAMED, Facts
from lshdask.results.source_columns import Labels
from lshdask.runtime.driver import SweepTotals
from lshdask.search.nearest import highest
from lshdask.store.reader import Store

_STEP = 2**18  # rows at a time
_FEWEST_FOR_ADVICE = 20  # rows
_CROWDED = 0.75  # of the table, in the range of a row to which "nearly everything is a neighbour"


def score(opened: OpenStore, request: ScoreRequest) -> pd.DataFrame:
    previous = None
    if request.previous is not None:
        previous = ScoreResult(request.previous, request.previous_store)
    with opened.running(request) as run:
        if not request.has_range:
            run = _with_earlier_ranges(run, previous) or with_default_range(run)
        if previous is not None:
            scores, facts, own = _updated(run, request, previous)
        elif request.by:
            labels = Labels.read(opened.source, request.by)
            scores, listed = score_by(run, labels, request.top, _counts_itself(run, request))
            facts, own = _described(run, request, scores)
            own = structs.replace(own, by=request.by, label_count=len(labels.values), labels=listed)
        else:
            scores = score_rows(run, request.top)
            facts, own = _described(run, request, scores)
        run.warn_of_zero_rows()
        return run.deliver_by_row(facts, own, _blocks(run, scores, _counts_itself(run, request)))


def _counts_itself(run: Run, request: ScoreRequest) -> bool:
    return not (request.exclude_self or run.other)


def _with_earlier_ranges(run: Run, previous: ScoreResult | None) -> Run | None:
    if previous is None or previous.facts.metric != run.question.metric.name:
        return None
    spans = tuple((least, most) for least, most in previous.facts.ranges)
    return run.with_ranges(Ranges(run.question.metric, spans, previous.facts.range_chosen_for))


def _updated(
    run: Run, request: ScoreRequest, previous: ScoreResult
) -> tuple[Scores, Facts, ScoreFacts]:
    """An update of the earlier result; or, with a warning that says why, a full run."""
    mean, updating = previous.facts.mean, run
    if mean and run.store.mean and len(mean) == run.store.dimensions:
        updating = replace(run, store=run.store.with_mean(mean))  # or else every row would differ
    try:
        scores, changed = update(updating, previous, request.exclude_self, request.top)
    except NoUpdate as error:
        reason = str(error)
    else:
        facts, own = _described(updating, request, scores)
        if facts.is_exact:  # exact changes to estimates are still estimates
            then = previous.facts
            facts = structs.replace(facts, method=then.method, parameters=then.parameters)
        return (
            scores,
            facts,
            structs.replace(own, update=changed, updates=previous.score.updates + 1),
        )
    # This is outside the `except` block, whose traceback would keep the update's arrays alive.
    warn(f"scoring in full: {reason}")
    run = replace(run, driver=replace(run.driver, totals=SweepTotals()))
    scores = score_rows(run, request.top)
    facts, own = _described(run, request, scores)
    return scores, facts, structs.replace(own, full=redact(reason))


def _described(run: Run, request: ScoreRequest, scores: Scores) -> tuple[Facts, ScoreFacts]:
    itself, (recounted, certain) = _counts_itself(run, request), scores.checks
    each_range = zip(_each_range(scores, itself), certain)
    below = np.flatnonzero(scores.count.ravel() < 0)
    own = ScoreFacts(
        audit=scores.audit(run.asking, run.options.wanted, itself),
        counts=[_spread(run.asking, counts, recounted, sure) for counts, sure in each_range],
        top=request.top,
        recounted=0 if recounted is None else int(recounted.sum()),
        distinct=scores.distinct,
        fetched=run.driver.totals.fetched,
        advice=None if run.other or request.by else _advice(run, scores),
    )
    if len(below):
        own.below_zero = BelowZero(below.tolist(), scores.count.ravel()[below].tolist())
    return structs.replace(run.facts(scores.estimator), timings=scores.timings), own


def _blocks(run: Run, scores: Scores, itself: bool) -> Iterator[pa.Table]:
    for start, keys in run.asking.key_chunks():
        rows = run.asking.source_rows(np.arange(start, start + len(keys)))
        shown = scores.shown(slice(start, start + len(keys)), itself)
        yield count_records(rows, keys, run.question.ranges, shown)


def _each_range(scores: Scores, itself: bool) -> Iterator[np.ndarray]:
    """The counts [row] as they are shown."""
    for column, near in zip(scores.count.T, scores.estimator.question.ranges.hold_zero):
        counts = column.clip(0).astype(np.float32)
        counts += near * scores.copies
        yield counts + np.float32(near and itself)


def _spread(store: Store, counts: np.ndarray, recounted: np.ndarray | None, certain: int) -> Spread:
    """If rows were `recounted`, the densest are among those."""

    def extremes(sign: int, among: np.ndarray, most: int) -> np.ndarray:
        rows = np.empty(0, np.int64)
        for start in range(0, len(counts), _STEP):
            rows = np.concatenate([rows, start + np.flatnonzero(among[start : start + _STEP])])
            rows = rows[highest(sign * counts[rows], most)]
        return rows

    def named(rows: np.ndarray) -> list[tuple[str, float]]:
        return list(zip(store.keys_of(rows), counts[rows].tolist()))

    is_counted = counts >= 0
    densest = extremes(1, is_counted if recounted is None else recounted, LISTED)
    sparsest = extremes(-1, is_counted, NAMED)
    counted = counts[is_counted]
    return Spread(
        median=float(np.median(counted, overwrite_input=True)) if len(counted) else None,
        densest=named(densest[:NAMED]),
        sparsest=named(sparsest),
        tied=int((counted < counted.min(initial=np.inf) + 0.5).sum()),
        densest_rows=store.source_rows(densest).tolist(),
        sparsest_rows=store.source_rows(sparsest).tolist(),
        certain=certain,
    )


def _advice(run: Run, scores: Scores) -> str | None:
    """A better range, if none of those asked for tells the rows apart."""
    rows = int(np.count_nonzero(~np.isnan(scores.count[:, 0])))
    if rows < _FEWEST_FOR_ADVICE:
        return None
    tallies = [
        [(others <= 0).sum(), (others + 1 >= _CROWDED * rows).sum()]
        for others in _each_range(scores, itself=False)
    ]
    mostly_alone, mostly_crowded = (np.array(tallies) >= rows / 2).T
    if not (mostly_alone | mostly_crowded).all():
        return None
    wanted = int(np.clip(rows // 10, 2, TYPICAL_COUNT))
    threshold = typical_distance(run, wanted)
    if threshold == 0:
        return f"Most rows have {wanted} or more copies, which count in any range."
    finding = "Nearly everything is a neighbour" if mostly_crowded.all() else "Most rows are alone"
    flag = "--angle" if run.question.metric.name == "angle" else "--radius"
    return (
        f"{finding} in this range. A typical row has {wanted} neighbours at {flag} {threshold:g}."
    )
