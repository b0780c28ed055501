"""`sample`: draw exactly n rows, each with a probability that falls as 1 / its count."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec import Struct, structs

from lshdask.commands.default_range import with_default_range
from lshdask.commands.run import OpenStore, Run
from lshdask.commands.sample import SampleRequest
from lshdask.commands.score.counts import score_rows
from lshdask.commands.score.score_facts import CountAudit, ScoreResult
from lshdask.errors import InputError
from lshdask.results.facts import CommandFacts, Facts, Lines, Shortfall, counted, percent
from lshdask.results.writing import texts
from lshdask.store.reader import Store

_FACTS_OF_COUNTS = ("metric", "range_chosen_for", "method", "parameters")
_SAMPLE_STREAM = 13  # of random numbers
_TOTAL_BITS = 62  # of the sum of all lengths
_ROUNDING = 1e-9  # the share by which lengths are stretched, lest their sum fall short of n


class MedianCounts(Struct):
    all: float
    kept: float


class SampleFacts(CommandFacts, kw_only=True):
    kept: int
    certain_rows: int
    least_probability: float
    median_count: MedianCounts
    audit: CountAudit  # of the counts
    by: str | None = None  # the column within whose labels an earlier result counted

    def answer(self, facts: Facts) -> Lines:
        medians, span = self.median_count, facts.range_text(facts.ranges[0])
        least = percent(self.least_probability)
        return [
            ("Kept", f"{self.kept:,} of {counted(facts.rows, 'row')} in {facts.time}"),
            ("Chances", f"{self.certain_rows:,} rows were certain, and the densest had {least}"),
            (
                "Counts",
                f"{span}, a median of {medians.kept:,.0f} if kept and {medians.all:,.0f} in all",
            ),
            self.audit.trust(facts),
        ]

    def details(self, facts: Facts) -> Lines:
        return self.answer(facts)[:-1] + self.audit.all_details(facts)

    def shortfalls(self) -> list[Shortfall]:
        return self.audit.shortfalls()


class _Counted(NamedTuple):
    counts: np.ndarray  # [id], with the row itself in it
    facts: Facts
    audit: CountAudit
    by: str | None = None


def sample(opened: OpenStore, request: SampleRequest) -> pd.DataFrame:
    n = request.n
    if n > opened.store.rows:
        raise InputError(f"n is {n:,}, but the table has only {opened.store.rows:,} rows")
    with opened.running(request) as run:
        if request.scores is not None:
            counts, facts, audit, by = _counted_earlier(run, request, ScoreResult(request.scores))
        else:
            counts, facts, audit, by = _counted_now(
                run if request.has_range else with_default_range(run)
            )
        # Zero vectors have no angle and so no count. They are as alike as copies are.
        counts[np.isnan(counts)] = np.count_nonzero(np.isnan(counts))
        probabilities = inclusion_probabilities(counts, n)
        keep = draw(probabilities, n, request.seed)
        own = SampleFacts(
            kept=n,
            certain_rows=int(np.count_nonzero(probabilities == 1)),
            least_probability=float(probabilities.min()),
            median_count=MedianCounts(float(np.median(counts)), float(np.median(counts[keep]))),
            audit=audit,
            by=by,
        )
        return run.deliver_kept(facts, own, _blocks(run.store, keep, probabilities), keep)


def _counted_now(run: Run) -> _Counted:
    scores = score_rows(run)
    run.warn_of_zero_rows()
    facts = structs.replace(run.facts(scores.estimator), timings=scores.timings)
    audit = scores.audit(run.store, run.options.wanted, itself=True)
    return _Counted(scores.shown(slice(None), itself=True).count[:, 0], facts, audit)


def _counted_earlier(run: Run, request: SampleRequest, result: ScoreResult) -> _Counted:
    """Any range that is given picks one of the result's."""
    earlier, asked = result.facts, run.question.ranges
    if earlier.fingerprint != run.store.fingerprint or earlier.queries:
        raise InputError(
            "--scores has the counts of other rows: the source has changed since it was scored, "
            "or was read with other flags; score it again, or leave --scores out"
        )
    wanted = [list(span) for span in asked.spans] if request.has_range else earlier.ranges
    request.check_spans(wanted)
    is_other_metric = request.has_range and asked.metric.name != earlier.metric
    if wanted[0] not in earlier.ranges or is_other_metric:
        raise InputError(
            "--scores has no counts in this range; leave the range out to take its own"
        )
    position = earlier.ranges.index(wanted[0])
    if not np.array_equal(result.numbers("row"), run.store.source_rows(np.arange(len(result)))):
        raise InputError("the records of --scores are no longer in the order of the source")
    counts = result.numbers("count", position)
    if earlier.exclude_self:
        counts += 1

    # Nothing was estimated here, so what is said of the counts is what the earlier result says.
    of_counts = {name: getattr(earlier, name) for name in _FACTS_OF_COUNTS}
    facts = structs.replace(run.facts(run.exact.estimator), ranges=wanted, **of_counts)
    of_all = result.score.audit
    audit = CountAudit.over([of_all.ranges[position]], of_all.wanted, of_all.floor, rows=None)
    return _Counted(counts, facts, audit, result.score.by)


def _blocks(store: Store, keep: np.ndarray, probabilities: np.ndarray) -> Iterator[pa.Table]:
    for start, keys in store.key_chunks():
        rows = np.arange(start, start + len(keys))
        columns = {"row": store.source_rows(rows), "key": texts(keys)}
        yield pa.table(columns | {"keep": keep[rows], "probability": probabilities[rows]})


def inclusion_probabilities(counts: np.ndarray, n: int) -> np.ndarray:
    """p = min(1, c / count), with the one c at which the probabilities add up to n.

    If the m sparsest rows are certain, c = (n - m) / the sum of 1 / count over the others. The
    right m is the least at which that leaves the next row with no more than 1.

    >>> inclusion_probabilities(np.array([1.0, 4, 4, 8, 8]), 3).round(2).tolist()
    [1.0, 0.67, 0.67, 0.33, 0.33]
    """
    weights = 1 / counts
    descending = np.sort(weights)[::-1]
    sums_of_the_rest = np.cumsum(descending[::-1])[::-1][:n]
    scales = (n - np.arange(n)) / sums_of_the_rest
    fits = scales * descending[:n] <= 1
    fits[-1] = True  # with one row left to draw, none can exceed 1, but by rounding
    return np.minimum(scales[fits.argmax()] * weights, 1)


def draw(probabilities: np.ndarray, n: int, seed: int) -> np.ndarray:
    """A mask of exactly n rows, by systematic sampling in a random order (Madow, 1949).

    The rows are laid end to end, each as long as its probability. Those that hold one of the points
    u, u + 1, ..., u + n - 1 are drawn, for a uniform u. Lengths are whole numbers of a small unit,
    so that rounding can neither draw a row twice nor lose the last point.
    """
    rng = np.random.default_rng([seed, _SAMPLE_STREAM])
    order = rng.permutation(len(probabilities))
    one = 2 ** (_TOTAL_BITS - n.bit_length())
    stretched = np.minimum(probabilities[order] * (1 + _ROUNDING), 1)
    lengths = np.ceil(stretched * one).astype(np.int64)
    points = rng.integers(one) + one * np.arange(n)
    keep = np.zeros(len(order), bool)
    keep[order[lengths.cumsum().searchsorted(points, side="right")]] = True
    return keep
