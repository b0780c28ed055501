"""An update: each count is the earlier one, plus the rows that came in range, less those that left.

Every term is unbiased and each update has its own draws, so their variances add.
"""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lshdask.core.errors import InputError
from lshdask.engine.copies import Copies, digests_of, originals_among
from lshdask.engine.memory import check_client
from lshdask.engine.plan import exact_is_enough, make_plan, quickest
from lshdask.engine.scoring import Run, Scores, estimates
from lshdask.engine.sweeps import Sweep
from lshdask.engine.tasks import Asked
from lshdask.methods.estimator import PIVOTS, Estimator
from lshdask.methods.exact import Exact
from lshdask.methods.intervals import normal_reaches
from lshdask.methods.median_of_means import Estimates, median_of_means
from lshdask.methods.registry import configure
from lshdask.store.reader import Store

_STEP = 0.25  # of the counts below zero that are carried on


class NoUpdate(Exception):
    """Why the run must be a full one."""


class Earlier(NamedTuple):
    """An earlier result. Counts and reaches are [row, range], and leave out the row itself."""

    store: Store
    count: np.ndarray  # type: ignore[assignment]
    reach: np.ndarray
    name: str  # which tells it from any other result


class _Match(NamedTuple):
    """Two stores' rows, matched by their vectors. Each vector is known by its first row."""

    copies: Copies
    places: np.ndarray  # for each of today's rows, an earlier row with its vector; or -1
    before: np.ndarray  # for each of today's vectors, how many earlier rows had it
    gone: np.ndarray  # for each earlier vector that no row has today, how many had it
    lost: np.ndarray  # for each earlier vector, how many fewer rows have it today

    @classmethod
    def of(cls, today: np.ndarray, earlier: np.ndarray) -> "_Match":
        rows, originals = today.shape[1], originals_among(np.hstack([today, earlier]))
        copies, theirs = Copies.of(originals[:rows]), originals[rows:]
        counts = np.bincount(theirs, minlength=len(originals)).astype(np.int32)
        places, stayed = np.full(rows, -1), np.flatnonzero(theirs < rows)
        places[theirs[stayed]] = stayed
        lost, shrunk = counts[rows:].copy(), np.flatnonzero(counts[:rows] > copies.counts)
        lost[places[shrunk]] = (counts[:rows] - copies.counts)[shrunk]
        return cls(copies, places, counts[:rows], counts[rows:], lost)


def update(run: Run, earlier: Earlier) -> Scores:
    shards, question, options, _, progress, _ = run
    store, started = shards.store, time.perf_counter()
    estimator = configure(question, options)
    if not estimator.symmetric:
        raise NoUpdate(f"{estimator.name} cannot update a result")
    check_client(estimator, 4 * store.rows)
    today = digests_of(store, shards.cluster, progress)
    try:
        same = earlier.store.fingerprint == store.fingerprint
        match = _Match.of(
            today, today if same else digests_of(earlier.store, shards.cluster, progress)
        )
    except InputError as error:
        raise NoUpdate(str(error)) from None
    del today
    copies, places = match.copies, match.places
    gains, gone = copies.counts - match.before, np.flatnonzero(match.gone)
    added, removed = int(gains.clip(0).sum()), int(match.lost.sum())
    distinct, afresh = np.count_nonzero(copies.counts), (copies.counts > 0) & (places < 0)

    def check_cost() -> int:
        """A full run meets each pair once, and unless it is exact, with half of the effort."""
        asking = len(gone) + np.count_nonzero(afresh | (gains != 0))
        if asking * (2 if options.method == "exact" else 4) >= distinct:
            raise NoUpdate(f"with {added:,} rows added and {removed:,} removed, that is as cheap")
        return int(asking)

    asking = check_cost()
    rng = np.random.default_rng([options.seed, 5, *f"{earlier.name} {store.fingerprint}".encode()])
    question = replace(question, seed=int(rng.integers(2**62)))
    options = replace(options, error=options.wanted / 2)
    run = run._replace(question=question, options=options)
    exact = not asking or exact_is_enough(question, options, asking)
    estimator = Exact(question, 1) if exact else configure(question, options)
    plan = make_plan(shards, estimator, options, progress, audited=True, copies=copies)
    estimator, planned = quickest(plan, options, 2 * asking), time.perf_counter()
    exact, states = isinstance(estimator, Exact), []

    def swept(method: Estimator, asked: Asked, stage: str) -> np.ndarray:
        sweep = Sweep(shards, asked, copies.counts)
        saved = run.checkpoint and run.checkpoint.of(earlier.name, stage, question=question)
        state = (saved and saved.load()) or sweep.start(method, plan.truth)
        states.append((len(state.done), int(state.done.sum())))
        sweep.run(state, plan.pivots, saved, progress, stage, warm=True)
        return state.sums

    count = earlier.count[places] - np.outer(match.before - 1, question.ranges.hold_zero)
    reach = earlier.reach[places]
    if removed and not (exact and not reach.any()):
        # This looks at a sample of its own, and so not at the draws whose outcome it would keep.
        ids, times = np.unique(_some(match.lost, rng), return_counts=True)
        asked = Asked(earlier.store, ids, np.ones_like(ids), times, counted=False, foreign=True)
        near = median_of_means(swept(Exact(question, 1), asked, "Sampling the rows that left"))
        share = (near.count * removed / times.sum() / (count.clip(0) + 10)).max(1)
        chance = 2 * removed / earlier.store.rows + (3 * share) ** 2
        afresh |= (copies.counts > 0) & (rng.random(store.rows) < chance)
        check_cost()
    pilot = copies.originals[plan.sample.ids[: plan.sample.pilot]]
    afresh[pilot] |= not exact  # which calibrates the intervals of all that are counted afresh

    left = match.gone[gone]
    asked = Asked(earlier.store, gone, left, -left, counted=False, foreign=True)
    sums = swept(estimator, asked, "Subtracting the rows that left")
    ids = np.flatnonzero(afresh | (gains != 0))
    both = swept(estimator, Asked(store, ids, copies.counts[ids], gains[ids]), "Adding new rows")
    change: Estimates = median_of_means(sums + both[:, : store.rows])
    count, reach = count + change.count, np.hypot(reach, normal_reaches(change))
    # A row that only gained or lost copies was counted too, and so keeps that count.
    fresh = store.rows + np.arange(len(ids))
    known = fresh[ids.searchsorted(pilot[: 0 if exact else None])], plan.truth[: plan.sample.pilot]
    count[ids], reach[ids] = estimates(estimator, both, fresh, *known)
    # Counts below zero are stored apart. Rounding them at random keeps them few, and unbiased.
    below = count < 0
    count[below] = np.floor(count[below] / _STEP + rng.random(below.sum())) * _STEP

    recounted = int(np.minimum(match.before, copies.counts)[ids].sum())
    reused, (batches, resumed) = store.rows - added - recounted, np.sum(states, 0).tolist()
    facts = {
        "distinct": int(distinct),
        "update": {"added": added, "removed": removed, "reused": reused, "recounted": recounted},
        "batches": batches,
        "batches_resumed": resumed,
        "timings": {"plan": planned - started, "count": time.perf_counter() - planned},
    }
    count[copies.originals[store.unmeasured(question.metric)]] = np.nan
    rows, others = copies.originals, copies.counts[copies.originals] - 1
    return Scores(estimator, count[rows], reach[rows], others, plan.sample, plan.truth, facts)


def _some(lost: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    rows = np.arange(len(lost)).repeat(lost)
    return rng.choice(rows, min(PIVOTS, len(rows)), replace=False)
