"""`score` on a very large table, by way of a temporary copy that is sorted by direction.

In the source's order, every shard has rows from all over, so its cells are coarse and every query
needs every shard. In the copy, a shard holds a few branches (methods/branches.py).
"""

import time
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from lshdask.core.errors import redact
from lshdask.core.files import locate, make_folder
from lshdask.core.metrics import Metric
from lshdask.core.scratch import NewStore
from lshdask.cpu import costs
from lshdask.cpu.blas import one_blas_thread
from lshdask.methods.branches import Branches
from lshdask.methods.candidates import TILE
from lshdask.methods.k_means import TRAINED, stable_order
from lshdask.methods.pairwise import can_code
from lshdask.operations import scoring
from lshdask.operations.run import Run
from lshdask.operations.scoring import Scores
from lshdask.runtime.rows import ScatteredRows
from lshdask.store.reader import Store
from lshdask.store.subsets import write_reordered

_BRANCH_ROWS = 32 * TILE  # on average; fewer would leave too many rows over for the trunk
# Rows that each branch learns from, if they fit. With fewer, k-means sees too little of a small
# cluster to keep it in one branch.
_WELL_TRAINED, _SAMPLE_BYTES = 512, 2**27
_FEWEST_SHARDS = 3
_BRANCH_STREAM = 8  # of random numbers


def score(run: Run, new_store: NewStore) -> Scores:
    """`scoring.score`, on a sorted copy if that repays its making."""
    if not is_worth_sorting(run):
        return scoring.score(run)
    started = time.perf_counter()
    with ExitStack() as owned:
        try:
            url = new_store(owned)
            _check_workers_see(run, url)
            branches = _train(run)
            order = _sorted_order(run, branches)
            run.driver.progress.stage("Sorting the rows by direction", run.store.rows)
            copy = write_reordered(run.store, order, url, run.driver.progress.advance)
        except OSError as error:
            owned.close()
            run.driver.progress.note(f"Going on without a sorted copy, which is slower: {error}")
            return scoring.score(run)
        sorting_seconds = time.perf_counter() - started
        question = replace(run.question, branches=branches)
        scores = scoring.score(replace(run, store=copy, question=question))
    scores.facts["timings"]["plan"] += sorting_seconds
    return _in_source_order(scores, order)


def is_worth_sorting(run: Run) -> bool:
    """Whether taking a row to every tile would be more work than copying it."""
    question = run.question
    is_scan = run.options.method in ("auto", "scan")
    if run.other or not is_scan or not can_code(question.metric, question.dimensions):
        return False
    routing = question.rows / TILE / 2 * costs.tile_routing(1, question.coded)
    return question.shards >= _FEWEST_SHARDS and routing > costs.SORTING_BYTE * question.row_bytes


def _check_workers_see(run: Run, url: str) -> None:
    fs, path = locate(url)
    make_folder(fs, path)
    fs.pipe_file(f"{path}/seen", b"")
    cluster = run.driver.cluster
    looks = [cluster.submit(_exists, f"{url}/seen", on=w.address) for w in cluster.workers()]
    if not all(map(cluster.outcome, looks)):
        raise FileNotFoundError(f"the workers cannot see {redact(url)}")


def _exists(url: str) -> bool:
    fs, path = locate(url)
    return fs.exists(path)


def _train(run: Run) -> Branches:
    store, metric = run.store, run.question.metric
    count = max(store.rows // _BRANCH_ROWS, 1)
    rng = np.random.default_rng([run.question.seed, _BRANCH_STREAM])
    fitting = _SAMPLE_BYTES // run.question.row_bytes
    sample_size = np.clip(fitting, TRAINED * count, _WELL_TRAINED * count)
    ids = rng.choice(store.rows, min(sample_size, store.rows), replace=False)
    ids = ids[~np.isin(ids, store.unmeasured(metric))]
    with one_blas_thread():
        sample = run.driver.read(ScatteredRows.of(store, ids), metric).vectors
        return Branches.trained(sample, min(count, len(ids)))


def _sorted_order(run: Run, branches: Branches) -> np.ndarray:
    """The store's row for each row of the copy.

    The branches are laid end to end and cut into shards. Within a shard the rows keep their order,
    so the copy can be written as the store is read.
    """
    store = run.store
    run.driver.progress.stage("Finding each row's branch", store.shards)
    work = [(store, store.shard(n), run.question.metric, branches) for n in range(store.shards)]
    found = []
    for numbers in run.driver.cluster.map(_branches_of, work):
        found.append(numbers)
        run.driver.progress.advance(1)
    order = stable_order(np.concatenate(found))
    for shard in map(store.shard, range(store.shards)):
        order[shard.start : shard.stop].sort()
    return order


@one_blas_thread()
def _branches_of(store: Store, rows: range, metric: Metric, branches: Branches) -> np.ndarray:
    """A zero vector has no direction, and goes to the first."""
    found = np.zeros(len(rows), np.min_scalar_type(len(branches.centroids)))
    for first, piece in store.pieces(rows):
        places = np.arange(len(piece)) + (first - rows.start)
        measured = metric.prepare(piece, places, store.dimensions)
        found[measured.ids] = branches.of(measured.vectors)
    return found


def _in_source_order(scores: Scores, order: np.ndarray) -> Scores:
    def restored(values: np.ndarray) -> np.ndarray:
        out = np.empty_like(values)
        out[order] = values
        return out

    checks, strata = scores.checks, scores.checks.strata
    strata = strata._replace(sparsest=order[strata.sparsest], densest=order[strata.densest])
    recounted = None if checks.recounted is None else restored(checks.recounted)
    return replace(
        scores,
        count=restored(scores.count),
        half_width=restored(scores.half_width),
        copies=restored(scores.copies),
        sample=scores.sample._replace(ids=order[scores.sample.ids]),
        checks=checks._replace(strata=strata, recounted=recounted),
    )
