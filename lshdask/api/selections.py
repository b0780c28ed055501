"""`dedupe` and `sample`: the calls that keep some rows, and can hand back the table of those."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lshdask.api.requests import Listing, QuerySource, Request
from lshdask.api.running import deliver, running
from lshdask.core.errors import InputError, redact
from lshdask.core.files import Location
from lshdask.core.options import Ranges, whole
from lshdask.methods.estimator import Estimator
from lshdask.operations import deduplicating, scoring, subsampling
from lshdask.operations.run import Run
from lshdask.results import facts, kept_rows, tables
from lshdask.results.by_column import Preference
from lshdask.results.score_result import ScoreResult

# What a sample says of its counts, where it takes those from an earlier result.
_FACTS_OF_COUNTS = ("metric", "ranges", "range_chosen_for", "method", "parameters", "audit", "by")


def dedupe(
    request: Request, against: QuerySource, listing: Listing, prefer: str | None
) -> pd.DataFrame:
    request = request.for_recall("dedupe", listing.recall)
    ranges = request.run.question.ranges
    request.check_no_band("dedupe")
    _check_table(request)
    preference = None if prefer is None else Preference.parse(prefer)
    order = preference.order(request.source) if preference else np.arange(request.run.store.rows)
    with running(request, against, lists_pairs=True) as run:
        with request.progress:
            found = deduplicating.dedupe(run, order, listing.recall, listing.max_pairs)
        run.driver.shards.release()
        facts.warn_of_zero_rows(run.store, ranges.metric)
        facts.warn_of_shortfalls(found.facts["audit"])
        made = dict(found.facts)
        made["examples"] = facts.examples(run.store, ranges, found.drops)
        if preference:
            made["prefer"] = {"column": preference.column, "direction": preference.direction}
        if run.other:
            made["against"] |= facts.of_store(run.other)
        blocks = tables.kept(run, found.drops)
        own = replace(run, other=None)  # the records are of the source, and not of queries
        return _deliver(request, own, "dedupe", found.estimator, made, blocks, found.drops.keep)


def checked_size(n: int, rows: int) -> int:
    if whole("n", n) > rows:
        raise InputError(f"n is {n:,}, but the table has only {rows:,} rows")
    return int(n)


def sample(request: Request, n: int, scores: Location | pd.DataFrame | None) -> pd.DataFrame:
    """With `scores`, the request's ranges pick one of theirs, unless they are `everything`."""
    _check_table(request)
    with running(request, None) as run:
        if scores is None:
            estimator, counts, made = _scored_now(request, run)
        else:
            estimator, counts, made = _scored_earlier(run, ScoreResult.open(scores))
        # Zero vectors have no angle and so no count. They are as alike as copies are.
        counts[np.isnan(counts)] = np.count_nonzero(np.isnan(counts))
        probabilities = subsampling.inclusion_probabilities(counts, n)
        keep = subsampling.draw(probabilities, n, run.options.seed)
        made |= facts.of_sample(counts, probabilities, keep)
        blocks = tables.sampled(run.store, keep, probabilities)
        return _deliver(request, run, "sample", estimator, made, blocks, keep)


def _scored_now(request: Request, run: Run) -> tuple[Estimator, np.ndarray, dict[str, Any]]:
    """The method, each row's count with itself in it, and the facts of those counts."""
    _check_one_range(run.question.ranges.spans)
    with request.progress:
        scores = scoring.score(run)
    made = facts.of_scores(run, scores, itself=True)
    del made["counts"]
    return scores.estimator, scores.shown(slice(None), itself=True).count[:, 0], made


def _scored_earlier(run: Run, result: ScoreResult) -> tuple[Estimator, np.ndarray, dict[str, Any]]:
    earlier, asked = result.facts, run.question.ranges
    if earlier["fingerprint"] != run.store.fingerprint or "queries" in earlier:
        raise InputError(
            "--scores has the counts of other rows: the source has changed since it was scored, "
            "or was read with other flags; score it again, or leave --scores out"
        )
    spans = [tuple(span) for span in earlier["ranges"]]
    names_a_range = asked != Ranges.everything(asked.metric)
    wanted = list(asked.spans) if names_a_range else spans
    _check_one_range(wanted)
    if wanted[0] not in spans or (names_a_range and asked.metric.name != earlier["metric"]):
        raise InputError(
            "--scores has no counts in this range; leave the range out to take its own"
        )
    position = spans.index(wanted[0])
    if not np.array_equal(result.numbers("row"), run.store.source_rows(np.arange(result.rows))):
        raise InputError("the records of --scores are no longer in the order of the source")
    counts = result.numbers("count", position)
    if earlier["exclude_self"]:
        counts += 1

    made = {name: earlier[name] for name in _FACTS_OF_COUNTS if name in earlier}
    figures = earlier["audit"]["ranges"][position]
    made["ranges"] = [earlier["ranges"][position]]
    made["audit"] = {**earlier["audit"], **figures, "ranges": [figures], "sample": None}
    # Nothing was estimated here. What `made` says of the method replaces what this one would.
    return run.exact.estimator, counts, made | run.batch_facts()


def _check_one_range(spans: Iterable[tuple[float, ...]]) -> None:
    starts = [least for least, _ in spans]
    if starts != [0]:
        raise InputError("sample takes the counts of one range that starts at zero; name one")


def _check_table(request: Request) -> None:
    """Refuse, before any work, a table whose source can no longer give its columns."""
    if request.destination.table is not False and request.source.provenance.has_columns:
        request.source.check()


def _deliver(
    request: Request,
    run: Run,
    command: str,
    estimator: Estimator,
    made: dict[str, Any],
    blocks: Iterable[pa.Table],
    keep: np.ndarray,
) -> pd.DataFrame:
    """The table goes first, as it is refused if the source has changed in the meantime."""
    table = request.destination.table
    frame = kept_rows.as_frame(request.source, keep) if table is True else None
    if not isinstance(table, bool):
        with request.progress:
            request.progress.stage("Writing the table", 1)
            kept_rows.write_table(request.source, keep, table)
        made["table"] = redact(str(table))
    result = deliver(request, run, command, estimator, made, blocks)
    return result if frame is None else tables.with_facts(frame, tables.facts_of(result))
