"""`dedupe`: in source order, a row is dropped when an earlier kept row is in range.

A crowd of n rows has n² / 2 pairs, so crowds go first, without a list of their pairs. A row with no
earlier one in range, a *leader*, is surely kept, and so all in its range are surely dropped.
"""

from typing import Any, NamedTuple

import numpy as np

from lshdask.core.simd import kernel
from lshdask.engine import probes, tasks
from lshdask.engine.copies import Copies, find_copies, row_numbers
from lshdask.engine.fanout import Work
from lshdask.engine.listing import Wish, sweep_pairs
from lshdask.engine.ordering import in_order
from lshdask.engine.plan import draw_sample, work_of
from lshdask.engine.scoring import Run
from lshdask.methods.estimator import Estimator
from lshdask.methods.exact import Exact

KEPT = -1  # in place of the row that another is dropped for
_PROBED = 256  # random rows that look for crowds
_ROUNDS = 24
_PAIR_WORK = 200  # nanoseconds to find, send and sort a pair
_BRIEF = 5e8  # nanoseconds that are not worth saving


class Deduplicated(NamedTuple):
    estimator: Estimator
    kept_by: np.ndarray
    rdists: np.ndarray
    facts: dict[str, Any]


def dedupe(run: Run, wish: Wish) -> Deduplicated:
    shards, question, _, checkpoint, progress, _ = run
    assert checkpoint
    store, copies = shards.store, find_copies(shards.store, shards.cluster, progress)
    zeros = store.unmeasured(question.metric)
    present = (copies.counts > 0).astype(np.uint8)
    present[zeros] = 0
    kept_by, rdists = np.full(store.rows, KEPT), np.zeros(store.rows, np.float32)
    _drop_crowds(run, wish, present, kept_by, rdists)

    sample = draw_sample(store, question.metric, question.seed, present)
    left = Copies(row_numbers(store.rows), present)
    state, facts = sweep_pairs(run, wish, left, sample, 0, skipping=True)
    for some in in_order(checkpoint.pairs(state), range(store.rows), checkpoint.folder):
        _greedy(*(some[name].copy() for name in ("row", "other", "rdist")), kept_by, rdists)

    kept = present & (kept_by == KEPT)
    ids = draw_sample(store, question.metric, question.seed + 1, kept).ids
    missed = int((_earliest(run, ids, present, kept)[1] < ids).sum())
    audit = {"rows": len(ids), "missed": missed, "missed_share": missed / max(len(ids), 1)}

    copied = copies.counts == 0
    copied[zeros] = False
    originals = copies.originals[copied]
    kept_by[copied] = np.where(kept_by[originals] == KEPT, originals, kept_by[originals])
    rdists[copied], dropped = rdists[originals], int((kept_by != KEPT).sum())
    facts |= {"kept": store.rows - dropped, "dropped": dropped, "identical": len(originals)}
    return Deduplicated(state.estimator, kept_by, rdists, facts | {"audit": audit})


def _drop_crowds(
    run: Run, wish: Wish, present: np.ndarray, kept_by: np.ndarray, rdists: np.ndarray
) -> None:
    shards, question, loaded = run.shards, run.question, present.copy()
    exact = Exact(question, 1)
    cost = max(2 * work_of(exact, _PROBED), _BRIEF)
    run.progress.stage("Dropping crowds", None)
    for _ in range(_ROUNDS):
        ids = draw_sample(shards.store, question.metric, question.seed, present).ids[:_PROBED]
        counts, firsts = _earliest(run, ids, loaded, present)
        crowded, each = counts**2 >= (rows := int(present.sum())), rows / max(len(ids), 1) / 2
        if counts[crowded].sum() * each < min(cost / _PAIR_WORK, wish.most / 2):
            return
        leaders, ids = list[np.ndarray](), np.unique(np.minimum(ids, firsts)[crowded])
        while len(ids):
            firsts = _earliest(run, ids, loaded, present)[1]
            leaders.append(ids[firsts > ids])
            ids = np.unique(firsts[firsts < ids])
        queries, dropped = _queries(run, np.unique(np.concatenate(leaders))), 0
        work = Work(exact, probes.followers, shards.each(), _always(queries), copies=loaded)
        for _, found in shards.results(work):
            ids, theirs, apart = (column[present[found[0]] > 0] for column in found)
            present[ids], kept_by[ids], rdists[ids] = 0, theirs, apart
            dropped += len(ids)
        run.progress.advance(dropped)
        saved = dropped * counts[crowded].mean() * _PAIR_WORK
        if saved < cost and counts.sum() * each < wish.most / 2:
            return


def _always(*arguments: Any) -> Any:
    return lambda _: arguments


def _queries(run: Run, ids: np.ndarray) -> Any:
    store, metric = run.shards.store, run.question.metric
    return run.shards.cluster.submit(tasks.take, store, metric, ids, np.ones(len(ids)))


def _earliest(
    run: Run, ids: np.ndarray, loaded: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, how many of those `present` are in its range, and the first of them."""
    shards, queries = run.shards, _queries(run, ids)

    def arguments(batch: Any) -> tuple:
        span = shards.store.shard(batch.shard)
        return queries, np.packbits(present[span.start : span.stop])

    work = Work(Exact(run.question, 1), probes.earliest, shards.each(), arguments, copies=loaded)
    found = np.array([found for _, found in shards.results(work)])
    return found[:, 0].sum(0), found[:, 1].min(0)


@kernel
def _greedy(
    rows: np.ndarray, others: np.ndarray, apart: np.ndarray, kept_by: np.ndarray, rdists: np.ndarray
) -> None:
    """Pairs come in the order of their earlier row, whose fate is therefore settled."""
    for i in range(len(rows)):
        if kept_by[rows[i]] == KEPT and kept_by[others[i]] == KEPT:
            kept_by[others[i]], rdists[others[i]] = rows[i], apart[i]
