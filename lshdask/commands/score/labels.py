"""`score --by`: each row's count among the rows that have its label.

Each common label has its own plan, audit and recounts. Rare labels are counted exactly.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lshdask.commands.by_label import bundles_of, common_groups, copied, in_blocks
from lshdask.commands.plan import Sample, draw_sample
from lshdask.commands.run import Run
from lshdask.commands.score.counts import Checks, Counts, Scores, score_rows
from lshdask.commands.score.score_facts import Label
from lshdask.cpu.hardware import one_blas_thread
from lshdask.readers.tables.table import text_of
from lshdask.results.source_columns import Labels
from lshdask.runtime.rows import RowSet
from lshdask.search.estimator import EVERYTHING, credit
from lshdask.search.exact import Exact
from lshdask.search.intervals import median_of_means
from lshdask.store.reader import Store

_LISTED_LABELS = 100  # the most common, of which the facts have figures


class _Scored(NamedTuple):
    """One common label."""

    label: int
    ids: np.ndarray  # of its rows in the whole store
    scores: Scores  # whose ids are positions in `ids`
    error: float | None


def score_by(
    run: Run, labelled: Labels, top: int | None, itself: bool
) -> tuple[Scores, list[Label]]:
    """The scores, and the figures of the most common labels."""
    labels = labelled.numbers
    count = np.zeros((run.store.rows, len(run.question.ranges)))
    half_width = np.zeros_like(count)
    copies = np.zeros(run.store.rows, np.int64)  # a rare label's are in `count`, as neighbours

    bundles = bundles_of(run.store, labels)
    for some, stores in copied(run, bundles):
        work = [(run.exact.estimator, store, labels[ids]) for ids, store in zip(some, stores)]
        run.driver.progress.stage("Scoring the rare labels by exact", len(work))
        for ids, found in zip(some, run.driver.cluster.map(_count_exactly, work)):
            count[ids] = found
            run.driver.progress.advance(1)

    common = []
    for some, stores in copied(run, common_groups(labels)):
        for ids, store in zip(some, stores):
            scores = score_rows(run.on(store), top)
            count[ids] = scores.count
            half_width[ids] = scores.half_width
            copies[ids] = scores.copies
            error = scores.audit(store, run.options.wanted, itself=True).error
            common.append(_Scored(int(labels[ids[0]]), ids, scores, error))
    count[run.store.unmeasured(run.question.metric)] = np.nan

    estimated = [each for each in common if not isinstance(each.scores.estimator, Exact)]
    sample, truth = _audited_rows(run, labels, count, estimated)
    checks = _checks(count + np.outer(copies, run.question.ranges.hold_zero), estimated)
    estimator = run.exact.estimator
    if estimated:
        largest = max(estimated, key=lambda each: len(each.ids))
        estimator = replace(largest.scores.estimator, question=run.question)
    scores = Scores(estimator, count, half_width, copies, sample, truth, checks, None, {})
    return scores, _listed(labelled, scores.shown(slice(None), itself).count[:, 0], common)


@one_blas_thread()
def _count_exactly(exact: Exact, bundle: Store, labels: np.ndarray) -> np.ndarray:
    """[row, range]: for each row of a bundle, the others in range that have its label."""
    loaded = RowSet.all(bundle).read(exact.question.metric)
    labels = labels[loaded.positions]
    counts = Counts.by(exact)
    sums = counts.empty(bundle.rows)
    for members in in_blocks(labels):
        rows, part = loaded.rows.take(members), counts.empty(len(members))
        own = labels[members]
        for pairs in exact.own_pairs(None, rows, EVERYTHING):
            alike = pairs.take(own[pairs.query] == own[pairs.row])
            for to_rows in (False, True):
                credit(part[:, 0], alike, to_rows, rows.copies, counts.rdists)
        sums[loaded.positions[members]] = part
    return median_of_means(counts.finish(sums)).count


def _audited_rows(
    run: Run, labels: np.ndarray, count: np.ndarray, estimated: list[_Scored]
) -> tuple[Sample, np.ndarray]:
    """Random rows of the whole table that tuned nothing, and their true counts.

    Where a drawn row has an estimate, one that its label's own audit counted takes its place. The
    others were counted exactly, so their counts are their truth.
    """
    drawn = draw_sample(run.store, run.question.metric, run.question.seed)
    ids = drawn.ids[drawn.audit]
    is_exact = ~np.isin(labels[ids], [each.label for each in estimated])
    all_ids, truths = [ids[is_exact]], [count[ids[is_exact]]]
    for each in estimated:
        wanted = np.count_nonzero(labels[ids] == each.label)
        own = each.scores.sample
        all_ids.append(each.ids[own.ids[own.audit][:wanted]])
        truths.append(each.scores.truth[own.audit][:wanted])
    return Sample(np.concatenate(all_ids), pilot_size=0), np.concatenate(truths)


def _checks(count: np.ndarray, estimated: list[_Scored]) -> Checks:
    """The checks of all the labels as one. `count` [row, range] includes each row's copies.

    If a label's c densest rows are certain, none of its others is above the least of those c. The
    exact counts that reach the highest such bar are therefore the table's densest.
    """
    is_exact = ~np.isnan(count[:, 0])
    bars = np.zeros(count.shape[1])
    for each in estimated:
        recounted = each.scores.checks.recounted
        is_exact[each.ids] = recounted
        for r, certain in enumerate(each.scores.checks.certain):
            densest = np.sort(count[each.ids[recounted], r])[::-1][:certain]
            bars[r] = max(bars[r], densest[-1] if len(densest) else np.inf)
    certain_rows = (count[is_exact] >= bars).sum(0).tolist()
    return Checks(is_exact if estimated else None, certain_rows)


def _listed(labels: Labels, counts: np.ndarray, common: list[_Scored]) -> list[Label]:
    """From the `counts` [id] of the first range, and the labels that had a run of their own."""
    sizes = np.bincount(labels.numbers)
    own_runs = {each.label: (each.scores.estimator.name, each.error) for each in common}
    listed = []
    for number in np.argsort(-sizes, kind="stable")[:_LISTED_LABELS].tolist():
        counted = counts[(labels.numbers == number) & ~np.isnan(counts)]
        median = float(np.median(counted)) if len(counted) else None
        value = text_of(labels.values[number].as_py())
        method, error = own_runs.get(number, ("exact", None))
        listed.append(Label(value, int(sizes[number]), median, method, error))
    return listed
