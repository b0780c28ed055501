"""What a result of `score` says about itself: its audit, its extremes, and those in words."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from msgspec import Struct, structs

from lshdask.errors import InputError, quoted
from lshdask.options import Location
from lshdask.results.facts import (
    NAMED,
    CommandFacts,
    Facts,
    Lines,
    Shortfall,
    counted,
    wanted_text,
)
from lshdask.results.result import Result
from lshdask.search.estimator import DENSE

_BAND_EDGES = (0, DENSE, 100, 1000, 10_000, None)  # true counts
_DENSEST_PRINTED = 3
_SHOWN_LABELS = 10
_ROUGHLY = 1.5  # the factor within which a count is about another


class Shown(NamedTuple):
    """Counts and the ends of their 95% intervals, each [row, range]."""

    count: np.ndarray  # type: ignore[assignment]
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, count: np.ndarray, half_width: np.ndarray, known: np.ndarray) -> "Shown":
        """From estimated neighbours, and those that are `known` without an estimate."""
        low = (count - half_width).clip(0)
        return cls(count + known, low + known, count + half_width + known)


class Band(Struct):
    """The audited rows whose true counts are from the first of `counts` to below the second."""

    counts: list[int | None]
    rows: int
    error: float | None
    bias: float | None
    absolute_error: float | None
    coverage: float | None

    @classmethod
    def of(cls, counts: list[int | None], truth: np.ndarray, shown: Shown) -> Self:
        differences = shown.count - truth
        relative = differences / truth if counts[0] else np.empty(0)
        covered = (shown.low <= truth) & (truth <= shown.high)
        figures = map(_figure, (np.abs(relative), relative, np.abs(differences), covered))
        return cls(counts, len(truth), *figures)

    @property
    def name(self) -> str:
        least, beyond = self.counts
        if beyond is None:
            return f"{least:,} or more"
        return f"{least:,} to {beyond - 1:,}" if least else f"under {beyond:,}"


class RangeAudit(Struct):
    """The figures of one range (docs/methods.md). Each is None if no row could show it."""

    range: list[float]
    rows: int
    dense_rows: int
    error: float | None
    error_p95: float | None
    bias: float | None
    sparse_absolute_error: float | None
    coverage: float | None
    dense_coverage: float | None
    bands: list[Band]
    worst_band: Band | None

    @staticmethod
    def of(span: tuple[float, float], truth: np.ndarray, shown: Shown) -> "RangeAudit":
        """Each array has one value for each audited row."""
        bands = []
        for least, beyond in pairwise(_BAND_EDGES):
            if (inside := (truth >= least) & (truth < (beyond or np.inf))).any():
                of_band = Shown(*(column[inside] for column in shown))
                bands.append(Band.of([least, beyond], truth[inside], of_band))
        inexact = [band for band in bands if band.error]
        dense = truth >= DENSE
        relative = shown.count[dense] / truth[dense] - 1
        covered = (shown.low <= truth) & (truth <= shown.high)
        return RangeAudit(
            range=list(span),
            rows=len(truth),
            dense_rows=int(dense.sum()),
            error=_figure(np.abs(relative)),
            error_p95=_figure(np.abs(relative), lambda errors: np.quantile(errors, 0.95)),
            bias=_figure(relative),
            sparse_absolute_error=_figure(np.abs(shown.count - truth)[~dense]),
            coverage=_figure(covered),
            dense_coverage=_figure(covered[dense]),
            bands=bands,
            worst_band=max(inexact, key=lambda band: band.error or 0, default=None),
        )

    def details(self, wanted: float) -> Lines:
        lines = [("Error", "not measured, as no audited row has a count of 10 or more")]
        if self.error is not None:
            parts = [f"{self.error:.1%} mean {wanted_text(wanted, self.error <= wanted)}"]
            parts += [f"{self.error_p95:.1%} at the 95th percentile", f"bias {self.bias:+.1%}"]
            parts.append(f"on {counted(self.dense_rows, 'row')} with a count of 10 or more")
            lines = [("Error", ", ".join(parts))]
        if self.rows:
            text = f"{self.coverage:.1%} of {self.rows} true counts lie in their intervals"
            if self.sparse_absolute_error is not None:
                text += f"; counts under 10 are off by {self.sparse_absolute_error:.2f}"
            lines.append(("Audit", text))
        if self.worst_band:
            bands = [band for band in self.bands if band.error is not None]
            texts = (f"{b.error:.1%} on {b.rows} with a count of {b.name}" for b in bands)
            lines.append(("Bands", "; ".join(texts)))
        return lines


class AuditedRows(Struct):
    row: list[int]
    true: list[list[int]]  # [range][row]


class CountAudit(RangeAudit):
    """Its own figures are those of the range with the highest error."""

    wanted: float
    met: bool
    floor: float | None
    ranges: list[RangeAudit]
    sample: AuditedRows | None

    @classmethod
    def over(
        cls, ranges: list[RangeAudit], wanted: float, floor: float | None, rows: AuditedRows | None
    ) -> Self:
        worst = max(ranges, key=lambda each: -1 if each.error is None else each.error)
        met = (worst.error or 0) <= wanted
        own = structs.asdict(worst)
        return cls(**own, wanted=wanted, met=met, floor=floor, ranges=ranges, sample=rows)

    def shortfalls(self) -> list[Shortfall]:
        if self.error is None or self.error <= self.wanted:
            return []
        text = f"an error of {self.error:.1%} on {self.dense_rows} rows"
        return [Shortfall("error", f"{text}, above the {self.wanted:.1%} wanted")]

    def trust(self, facts: Facts) -> tuple[str, str]:
        if facts.is_exact:
            return "Error", "none, as the counts are exact"
        checked = f"{self.rows:,} exact counts"
        if self.error is None:
            return "Error", f"not measured, as none of {checked} is 10 or more"
        wanted = wanted_text(self.wanted, self.error <= self.wanted)
        return "Error", f"{self.error:.1%} on average {wanted}, checked against {checked}"

    def all_details(self, facts: Facts) -> Lines:
        if facts.is_exact:
            return [self.trust(facts)]
        return [
            (name, _prefix(facts, figures.range) + text)
            for figures in self.ranges
            for name, text in figures.details(self.wanted)
        ]


class Spread(Struct):
    """The median and the extremes of one range's counts."""

    median: float | None
    densest: list[tuple[str, float]]  # keys and counts, of the first few `densest_rows`
    sparsest: list[tuple[str, float]]
    tied: int  # rows that have the lowest count
    densest_rows: list[int]
    sparsest_rows: list[int]
    certain: int | None  # of the densest, how many no other row could pass; None if not known

    def order_text(self, listed: int) -> str:
        """A caution on the `listed` densest rows, or nothing if they are certain."""
        if self.certain is None or self.certain >= listed:
            return ""
        return f"other rows come close, and --top {listed} would settle the order"

    def densest_text(self, facts: Facts, most: int) -> str:
        shown = self.densest[:most]
        caution = self.order_text(len(shown))
        return _listed(facts, self.densest_rows, shown) + (f"; {caution}" if caution else "")

    def lowest_text(self, facts: Facts) -> str:
        lowest = self.sparsest[0][1]
        counts_itself = not (facts.exclude_self or facts.queries or facts.ranges[0][0])
        has = "has" if self.tied == 1 else "have"
        what = "no neighbour" if round(lowest) <= counts_itself else f"the lowest, {lowest:,.0f}"
        return f"{counted(self.tied, 'row')} {has} {what}"


class Update(Struct):
    added: int
    removed: int
    reused: int
    recounted: int

    @property
    def text(self) -> str:
        changed = f"{counted(self.added, 'row')} added, {self.removed:,} removed"
        return f"{changed}, {self.reused:,} reused, {self.recounted:,} recounted"


class BelowZero(Struct):
    """The estimates that an update took below zero, which are shown as zero."""

    record: list[int]
    by: list[float]


class Label(Struct):
    value: str | None
    rows: int
    median: float | None
    method: str
    error: float | None

    @property
    def name(self) -> str:
        return "null" if self.value is None else quoted(self.value)

    @property
    def text(self) -> str:
        text = f"{self.name}: {counted(self.rows, 'row')}"
        if self.median is not None:
            text += f" with a median count of {self.median:,.0f}"
        text += f", by {self.method}"
        return text + (f" with an error of {self.error:.1%}" if self.error else "")


class ScoreFacts(CommandFacts, kw_only=True):
    audit: CountAudit
    counts: list[Spread]  # for each range
    top: int | None
    recounted: int
    distinct: int | None
    fetched: int
    advice: str | None
    by: str | None = None
    label_count: int | None = None
    labels: list[Label] | None = None
    update: Update | None = None
    updates: int = 0
    full: str | None = None
    below_zero: BelowZero | None = None

    def answer(self, facts: Facts) -> Lines:
        """The lines after the first two are of the first range."""
        spans = ", ".join(map(facts.range_text, facts.ranges))
        among = f" of the same {quoted(self.by)}" if self.by else ""
        rows = counted(facts.asking.rows, "row")
        lines = [("Scored", f"{rows} {spans}{among} in {facts.time}")]
        spread = self.counts[0]
        if spread.median is not None:
            lines.append(("Counts", f"{self._medians_text(facts)}; {spread.lowest_text(facts)}"))
            lines.append(("Densest", spread.densest_text(facts, _DENSEST_PRINTED)))
        if self.update:
            lines.append(("Update", self.update.text))
        lines.append(self.audit.trust(facts))
        return [*lines, *self._advice()]

    def details(self, facts: Facts) -> Lines:
        lines = [("Range", self._ranges_text(facts))]
        for span, spread in zip(facts.ranges, self.counts):
            if spread.median is not None:
                prefix = _prefix(facts, span)
                lines.append(("Densest", prefix + spread.densest_text(facts, NAMED)))
                lines.append(("Sparsest", prefix + _sparsest_text(facts, spread)))
        if self.top and self.recounted:
            certain = min(self.top, *(spread.certain or 0 for spread in self.counts))
            text = f"the {certain:,} densest are certain; {self.recounted:,} rows were recounted"
            lines.append(("Top", text))
        shown_labels = (self.labels or [])[:_SHOWN_LABELS]
        lines += [("Label", label.text) for label in shown_labels]
        if others := (self.label_count or 0) - len(shown_labels):
            lines.append(("Label", f"and {others:,} more"))
        if self.update:
            lines.append(("Update", self.update.text))
        if self.full:
            lines.append(("In full", self.full))
        return [*lines, *self.audit.all_details(facts), *self._advice()]

    def shortfalls(self) -> list[Shortfall]:
        return self.audit.shortfalls()

    def rows_named(self, facts: Facts) -> list[int]:
        return [
            row for each in self.counts for row in each.densest_rows[:NAMED] + each.sparsest_rows
        ]

    def _advice(self) -> Lines:
        return [("Advice", self.advice)] if self.advice else []

    def _medians_text(self, facts: Facts) -> str:
        text = "a median of " + ", ".join(f"{spread.median:,.0f}" for spread in self.counts)
        if facts.range_chosen_for:
            text += f" (the range was chosen for about {facts.range_chosen_for})"
        return text

    def _ranges_text(self, facts: Facts) -> str:
        parts = [facts.range_text(span) for span in facts.ranges]
        if count := facts.range_chosen_for:
            parts[-1] += f", chosen for a median count of about {count}"
            median = self.counts[0].median
            if median and not count / _ROUGHLY <= median <= count * _ROUGHLY:
                parts[-1] += f" (but it is {median:,.0f})"  # as with many copies, or with --by
        if self.by:
            parts.append(f"only rows with the same {quoted(self.by)} count")
        if facts.exclude_self:
            parts.append("rows do not count themselves")
        return "; ".join(parts)


class ScoreResult(Result):
    """A whole result of `score`."""

    def __init__(self, source: Location | pd.DataFrame, store: Location | None = None) -> None:
        super().__init__(source, store)
        if self.command != "score":
            raise InputError(f"{self.name} is not a whole result of `score`")
        self.check_whole(self.facts.asking.rows * len(self.facts.ranges), ["row", "count", "high"])
        self.score = self.facts_as(ScoreFacts)


def _prefix(facts: Facts, span: list[float]) -> str:
    """What starts a range's lines: its name, if there are several."""
    return f"{facts.range_text(span)}: " if len(facts.ranges) > 1 else ""


def _listed(facts: Facts, rows: list[int], counts: list[tuple[str, float]]) -> str:
    return ", ".join(f"{facts.row_text(row, key)} {n:,.0f}" for row, (key, n) in zip(rows, counts))


def _sparsest_text(facts: Facts, spread: Spread) -> str:
    """Where more rows have the lowest count than are listed, any list would be arbitrary."""
    if spread.tied <= len(spread.sparsest):
        return _listed(facts, spread.sparsest_rows, spread.sparsest)
    return (
        f"{spread.tied:,} rows tie at a count of {spread.sparsest[0][1]:,.0f}; to rank them, run "
        f"`lshdask knn SOURCE -k 15 -o knn.parquet`"
    )


def _figure(values: np.ndarray, statistic: Callable[[np.ndarray], float] = np.mean) -> float | None:
    return round(float(statistic(values)), 6) if len(values) else None
