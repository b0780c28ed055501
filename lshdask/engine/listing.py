"""`pairs`: a sweep that keeps the pairs that it meets, rather than count them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from lshdask.core.errors import InputError
from lshdask.core.metrics import Rows
from lshdask.engine import probes
from lshdask.engine.audit import recall_audit
from lshdask.engine.checkpoint import State
from lshdask.engine.copies import Copies, find_copies
from lshdask.engine.fanout import Work
from lshdask.engine.ordering import in_order
from lshdask.engine.plan import (
    Plan,
    Sample,
    draw_sample,
    exact_is_enough,
    make_plan,
    quickest,
    take_pivots,
)
from lshdask.engine.scoring import Run
from lshdask.engine.sweeps import Sweep
from lshdask.engine.tasks import LISTED
from lshdask.methods.estimator import Estimator
from lshdask.methods.exact import Exact
from lshdask.methods.registry import configure

_CROWD = 4096  # neighbours beyond which one cluster's pairs could overfill a task
_GLANCE, _MANY = 48, 1e9  # rows that are looked at first, where there could be so many pairs
_STEP = 2**20  # pairs at a time


class Wish(NamedTuple):
    recall: float
    most: int  # pairs


class Listed(NamedTuple):
    estimator: Estimator
    pairs: Callable[[], Iterator[np.ndarray]]  # of type LISTED, in order
    facts: dict[str, Any]


def pairs(run: Run, wish: Wish) -> Listed:
    shards, question, _, checkpoint, progress, other = run
    assert checkpoint
    store, copies = shards.store, find_copies(shards.store, shards.cluster, progress)
    copies.counts[store.unmeasured(question.metric)] = 0
    repeated = np.flatnonzero((copies.counts > 1) & question.ranges.hold_zero & (not other))
    sizes = copies.counts[repeated].astype(np.int64)
    if (identical := int((sizes * (sizes - 1) // 2).sum())) > wish.most:
        raise InputError(
            f"identical rows alone make {identical:,} pairs, more than --max-pairs "
            f"({wish.most:,}); `dedupe` removes them without listing them"
        )
    sample = draw_sample(other or store, question.metric, question.seed)
    state, facts = sweep_pairs(run, wish, copies, sample, identical, skipping=False)

    mine = Copies.none(other.rows) if other else copies
    found, total = np.zeros(len(mine.counts)), identical
    for some in checkpoint.pairs(state):
        left, right = mine.counts[some["row"]].astype(np.int64), copies.counts[some["other"]]
        total += int((left * right).sum())
        found += np.bincount(some["row"], right, len(found))
        found += 0 if other else np.bincount(some["other"], left, len(found))
    ids = mine.originals[sample.ids[sample.pilot :]]
    known = (mine.counts[ids] - 1.0) * question.ranges.hold_zero
    audit = recall_audit(state.truth[sample.pilot :, 0] + known, found[ids] + known, wish.recall)

    def every() -> Iterator[np.ndarray]:
        selves = np.zeros(len(repeated), LISTED)
        selves["row"] = selves["other"] = repeated
        members = _Members.of(mine), _Members.of(copies)
        for some in chain([selves], checkpoint.pairs(state)):
            yield from _with_copies(some, *members, ordered=not other)

    def ordered() -> Iterator[np.ndarray]:
        return in_order(every(), range(len(found)), checkpoint.folder)

    return Listed(state.estimator, ordered, facts | {"pairs": total, "audit": audit})


def sweep_pairs(
    run: Run, wish: Wish, copies: Copies, sample: Sample, identical: int, skipping: bool
) -> tuple[State, dict[str, Any]]:
    """Save the pairs of the rows that have `copies` in the run's checkpoint."""
    shards, question, options, checkpoint, progress, other = run
    assert checkpoint
    asked, state = run.asked(copies, once=True), checkpoint.load()
    rows, queries = int(copies.counts.sum()), other.rows if other else None
    asking = queries or rows / 2

    def planned(estimator: Estimator, sample: Sample, caution: float) -> Plan:
        """Refuses a range whose pairs are too many, by so many standard errors."""
        given: dict[str, Any] = {"copies": copies, "other": other, "sample": sample}
        given |= {"audited": True, "recall": wish.recall, "skipping": skipping}
        plan = make_plan(shards, estimator, options, progress, **given)
        counts = plan.truth[:, 0] if len(plan.truth) else np.zeros(1)
        found, error = asking * counts.mean(), asking * counts.std() / len(counts) ** 0.5
        if identical + found - caution * error > wish.most:
            fit = _fitting(run, plan, copies, (wish.most - identical) / found)
            raise InputError(
                f"about {float(f'{identical + found:.2g}'):,.0f} pairs are in this range, more "
                f"than --max-pairs ({wish.most:,}); {fit}"
            )
        return plan

    if state:
        truth = state.truth
        pivots = take_pivots(shards, question, copies, None if other else sample)
    else:
        distinct, exact = max(int(np.count_nonzero(copies.counts)), 1), Exact(question, 1)
        smaller = replace(question, rows=distinct, shard_rows=min(distinct, question.shard_rows))
        if asking * rows > max(wish.most, _MANY):  # then the pilot itself may be long
            planned(exact, Sample(sample.ids[:_GLANCE], 0), caution=3)
        enough = exact_is_enough(smaller, options, queries)
        plan = planned(exact if enough else configure(question, options), sample, caution=0)
        pivots, truth = plan.pivots, plan.truth
    most = truth.max(initial=0)
    densest = max(truth.sum() / max(len(truth), 1), most * (most > _CROWD), 1)
    sweep = Sweep(shards, asked, copies.counts, densest)
    state = state or sweep.start(quickest(plan, options, queries), truth)
    facts = {"batches": len(state.done), "batches_resumed": int(state.done.sum())}
    sweep.run(state, pivots, checkpoint, progress, "Listing pairs", warm=skipping)
    checkpoint.save(state, now=True)
    return state, facts


def _fitting(run: Run, plan: Plan, copies: Copies, share: float) -> str:
    """Advice on a range that holds somewhat less than this share of the pairs."""
    shards, question, metric = run.shards, run.question, run.question.metric
    some = slice(max(int(5e6 / plan.truth.mean()), 24))
    queries = shards.cluster.submit(Rows.take, plan.queries, some)
    exact, each = Exact(question, 1), shards.each()
    work = Work(exact, probes.histogram, each, lambda _: (queries,), copies=copies.counts)
    within = np.cumsum(np.sum([found for _, found in shards.results(work)], 0))
    edge = probes.BIN_STARTS[np.argmax(within > 0.7 * share * within[-1])]
    least, most = question.ranges.spans[0][0], float(metric.to_distance(np.float64(edge)))
    if most <= least:
        return "no range would fit, so raise it, or use `dedupe`"
    unit = 10 ** (np.floor(np.log10(most)) - 2)
    span = f"{least:g}:" * bool(least) + f"{np.ceil(most / unit - 1) * unit:.3g}"
    return f"--{'angle' if metric.name == 'angle' else 'radius'} {span} would fit"


class _Members(NamedTuple):
    """The rows that each original stands for."""

    counts: np.ndarray
    starts: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, copies: Copies) -> "_Members":
        sizes = np.bincount(copies.originals, minlength=len(copies.originals))
        return cls(sizes, sizes.cumsum() - sizes, np.argsort(copies.originals, kind="stable"))


def _with_copies(
    found: np.ndarray, left: _Members, right: _Members, ordered: bool
) -> Iterator[np.ndarray]:
    """Each pair of originals as the pairs of all their copies."""
    sizes = left.counts[found["row"]] * right.counts[found["other"]]
    yield found[sizes == 1]
    found, sizes = found[sizes > 1], sizes[sizes > 1]
    ends, total = sizes.cumsum(), sizes.sum()
    for start in range(0, total, _STEP):
        places = np.arange(start, min(start + _STEP, total))
        which = ends.searchsorted(places, "right")
        some = found[which]
        i, j = np.divmod(places - (ends - sizes)[which], right.counts[some["other"]])
        a, b = left.rows[left.starts[some["row"]] + i], right.rows[right.starts[some["other"]] + j]
        wanted = (some["row"] != some["other"]) | (a < b) | (not ordered)
        some["row"], some["other"] = (np.minimum(a, b), np.maximum(a, b)) if ordered else (a, b)
        yield some[wanted]
