"""The commands on a whole table: from a checked request, through a sweep, to its result."""

import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lshdask.api import answers, updates
from lshdask.api.answers import Request
from lshdask.api.queries import check_dimensions
from lshdask.core.errors import InputError, redact, warn
from lshdask.core.files import Location
from lshdask.core.options import whole
from lshdask.engine import deduplicating, listing, scoring, updating
from lshdask.engine.checkpoint import Checkpoint
from lshdask.engine.ingesting import written
from lshdask.engine.scoring import Run, Scores
from lshdask.engine.tasks import LISTED
from lshdask.methods.estimator import Estimator
from lshdask.results import facts, files, tables
from lshdask.sources.blocks import Reading
from lshdask.sources.precision import check_ranges
from lshdask.store.copying import is_store
from lshdask.store.reader import Store
from lshdask.store.writer import temporary

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


def score(
    request: Request, previous: Location | pd.DataFrame | None, previous_store: Location | None
) -> pd.DataFrame:
    if previous is None and previous_store is not None:
        raise InputError("--previous-store needs --previous, the result that was made from it")
    if previous is not None and request.queries is not None:
        raise InputError("--previous updates a store's own counts, so it cannot take --queries")
    earlier = None if previous is None else files.read_scores(previous, ["row", "count", "high"])
    with _running(request) as run:
        asked, itself = run.other or run.shards.store, not (request.exclude_self or run.other)
        with request.progress:
            scores = (
                scoring.score(run)
                if earlier is None
                else _updated(request, run, earlier, previous_store)
            )
        made = facts.of_scores(asked, scores, request.options, itself)
        metric, engine = run.question.metric, request.engine
        typical = partial(answers.typical_distance, engine, metric)
        made["advice"] = None if run.other else facts.advice(scores, typical)
        blocks = tables.scores(asked, scores, itself)
        return _deliver(request, run, "score", scores.estimator, made, blocks)


def _updated(request: Request, run: Run, table: pd.DataFrame, store: Location | None) -> Scores:
    today, ranges, options = run.shards.store, run.question.ranges, run.options
    try:
        earlier = updates.earlier(table, store, today, ranges, options, request.exclude_self)
        scores, then = updating.update(run, earlier), tables.facts_of(table)
        audit = facts.audit_of(today, scores, options, not request.exclude_self)
        if not audit["met"]:
            raise updating.NoUpdate(f"an update had an error of {audit['error']:.1%}")
    except updating.NoUpdate as reason:
        warn(f"scoring in full: {reason}")
        scores = scoring.score(run)
        return replace(scores, facts=scores.facts | {"full": redact(str(reason))})
    # Exact changes to estimated counts are still estimates.
    method = {n: then[n] for n in ("method", "parameters") if scores.estimator.name == "exact"}
    return replace(scores, facts=scores.facts | method | {"updates": then.get("updates", 0) + 1})


def pairs(request: Request, recall: float, max_pairs: int) -> pd.DataFrame:
    request, wish = _listing(request, "pairs", recall, max_pairs)
    with _running(request, "pairs", recall) as run:
        store, ranges, found = run.shards.store, run.question.ranges, _listed(run, wish)
        blocks = tables.pairs(run.other or store, store, ranges, found.pairs())
        return _deliver(request, run, "pairs", found.estimator, found.facts, blocks)


def graph(request: Request, recall: float, max_pairs: int) -> "csr_matrix":
    from scipy.sparse import csr_matrix

    request, wish = _listing(request, "graph", recall, max_pairs)
    with _running(request, "pairs", recall) as run:
        found = np.concatenate([np.empty(0, LISTED), *_listed(run, wish).pairs()])
        sides = run.other or run.shards.store, run.shards.store
        rows, others = (s.source_rows(found[n]) for s, n in zip(sides, ("row", "other")))
        apart = tables.distances(run.question.ranges, found["rdist"])
        if not run.other:
            rows, others, apart = np.r_[rows, others], np.r_[others, rows], np.r_[apart, apart]
        shape = [side.rows + side.attributes["skipped"] for side in sides]
        order = np.lexsort((apart, rows))  # nearest first, as scikit-learn wants
        starts = np.r_[0, np.bincount(rows, minlength=shape[0]).cumsum()]
        return csr_matrix((apart[order], others[order], starts), tuple(shape))


def _listed(run: Run, wish: listing.Wish) -> listing.Listed:
    with run.progress:
        found = listing.pairs(run, wish)
    facts.warn_of_zero_rows(run.other or run.shards.store, run.question.metric)
    if not (audit := found.facts["audit"])["met"]:
        warn(
            f"RECALL TARGET MISSED: the audit found {audit['recall']:.1%} of "
            f"{audit['true_pairs']:,} pairs, below the {wish.recall:.1%} wanted"
        )
    return found


def dedupe(request: Request, recall: float, max_pairs: int) -> pd.DataFrame:
    request, wish = _listing(request, "dedupe", recall, max_pairs)
    if not (ranges := request.question.ranges).hold_zero.all():
        raise InputError("dedupe takes a range that starts at zero, not a band")
    with _running(request, "dedupe", recall) as run:
        with request.progress:
            estimator, kept_by, rdists, made = deduplicating.dedupe(run, wish)
        store = run.shards.store
        facts.warn_of_zero_rows(store, ranges.metric)
        made["examples"] = facts.examples(store, ranges, kept_by, rdists)
        blocks = tables.kept(store, ranges, kept_by, rdists)
        return _deliver(request, run, "dedupe", estimator, made, blocks)


def _listing(
    request: Request, command: str, recall: float, max_pairs: int
) -> tuple[Request, listing.Wish]:
    options = answers.recall_options(command, request.question.ranges, recall, request.options)
    wish = listing.Wish(float(recall), whole("max pairs", max_pairs))
    return replace(request, options=options), wish


@contextmanager
def _running(request: Request, *listed: Any) -> Iterator[Run]:
    """A run, with its checkpoint and any store of queries. Success removes both."""
    if request.stream and request.output is None:
        raise InputError("stream=True needs an output to write to")
    shards, question, options = request.engine.shards, request.question, request.options
    beside = request.output and files.checkpoint_folder(request.output)
    with ExitStack() as owned:
        other = None if request.queries is None else _other(request, beside, owned)
        folder = request.checkpoint or beside
        if listed and not folder:  # which is where pairs are gathered
            folder = owned.enter_context(tempfile.TemporaryDirectory())
        more = [*listed, other.fingerprint] if other else listed
        saved = Checkpoint(folder, shards.store, question, options, *more) if folder else None
        yield Run(shards, question, options, saved, request.progress, other)
        if request.output is not None:
            files.clear_leftovers(request.output, shards.store.url)
    if saved:
        saved.discard()


def _other(request: Request, scratch: Location | None, owned: ExitStack) -> Store:
    shards, ranges, source = request.engine.shards, request.question.ranges, request.queries
    if is_store(source) and request.reading == Reading(lone=True):
        other = Store.open(source)
    else:
        url, metric = temporary(scratch, owned), ranges.metric.name
        with request.progress as progress:
            other = written(source, url, request.reading, metric, shards.cluster, progress)
    if other.packed and ranges.metric.name != "hamming":
        raise InputError(
            f"the queries are packed bits, so their metric is not {ranges.metric.name}"
        )
    check_dimensions(other.dimensions, shards.store)
    check_ranges(ranges, other.rounding)
    return other


def _deliver(
    request: Request,
    run: Run,
    command: str,
    estimator: Estimator,
    made: dict[str, Any],
    blocks: Iterable[pa.Table],
) -> pd.DataFrame:
    store, options = run.shards.store, request.options
    made = facts.common(command, store, estimator, options, request.exclude_self) | made
    if run.other:
        made["queries"] = facts.of_store(run.other)
    total = request.ingest + time.perf_counter() - request.started
    seconds = made.get("timings", {}) | {"ingest": request.ingest, "total": total}
    made["timings"] = {name: round(value, 3) for name, value in seconds.items()}
    made["cluster"] = redact(run.shards.cluster.describe())
    blocks = blocks if request.stream else list(blocks)
    if request.output is not None:
        empty = files.write_blocks(blocks, made, request.output)
    return tables.with_facts(tables.frame([empty] if request.stream else blocks), made)
