"""What a result of `dedupe` or its preview says about itself, and that in words."""

import math
from typing import Self

import numpy as np
from msgspec import Struct
from scipy.special import bdtrc

from lshdask.commands.pair_lists import BEYOND_CHANCE, RecallAudit
from lshdask.errors import quoted
from lshdask.results.facts import (
    CommandFacts,
    Facts,
    Lines,
    NamedRow,
    Shortfall,
    TableFacts,
    counted,
)

COSINE_DECIMALS = 9  # any further come from turning a cosine into an angle and back

_FALSE_ALARM = 1e-5  # the chance that one test of misses fails a sound run
# A floor is a mean over all draws of the planes, but a run's trials share one draw. So its chance
# of a miss may be this many times the promised one, plus this much.
_MISS_FACTOR, _MISS_ALLOWANCE = 1.2, 0.002


class DedupeAudit(Struct, omit_defaults=True):
    rows: int  # random kept rows
    missed: int  # those of them that have an earlier kept row in range
    missed_share: float
    wanted: float
    met: bool
    against: RecallAudit | None = None

    @classmethod
    def of(cls, checked: int, missed: int, kept: int, dropped: int, wanted: float) -> Self:
        """At a recall r, there are at most (1 - r) / r missed rows for each that was dropped.

        `kept` and `dropped` are of the rows whose pairs were listed.
        """
        # The number dropped is itself a matter of chance. This is the top of its score interval.
        most_dropped = (np.sqrt(dropped + BEYOND_CHANCE**2 / 4) + BEYOND_CHANCE / 2) ** 2
        allowed_share = (1 - wanted) / wanted * most_dropped / max(kept, 1)
        chance = min(_MISS_FACTOR * allowed_share + _MISS_ALLOWANCE, 1)
        met = not missed or bool(bdtrc(missed - 1, checked, chance) > _FALSE_ALARM)
        return cls(checked, missed, missed / max(checked, 1), wanted, met)

    @classmethod
    def of_parts(cls, parts: list[tuple[Self, int]], kept: int, wanted: float) -> Self:
        """From the audit and the kept rows of each part that was not searched exactly."""
        rows, missed = sum(each.rows for each, _ in parts), sum(each.missed for each, _ in parts)
        share = sum(each.missed_share * own for each, own in parts) / max(kept, 1)
        return cls(rows, missed, share, wanted, all(each.met for each, _ in parts))

    def shortfalls(self) -> list[Shortfall]:
        of_against = self.against.shortfalls() if self.against else []
        if self.met or (of_against and not self.missed):
            return of_against
        text = f"{self.missed:,} missed duplicates among {self.rows:,} kept rows"
        text += f", too many for the recall of {self.wanted:.1%} wanted"
        return [Shortfall("recall", text), *of_against]

    def text(self, kept: int) -> str:
        if not self.rows:
            return "not measured, as there was no row to check"
        text = f"{self.missed:,} of {self.rows:,} random kept rows still have a duplicate"
        if self.missed:  # a sample that holds none does not show that there are none
            text += f": about {self.missed_share * kept:,.0f} in all"
        if self.missed and not self.met:
            text += f" (a recall of {self.wanted:.1%} wanted: MISSED)"
        return text


class Example(Struct):
    """A dropped row, and the kept one that it is dropped for."""

    key: str
    kept_key: str
    distance: float
    row: int | None
    kept_row: int | None


class Preference(Struct):
    column: str
    direction: str


class Against(TableFacts, kw_only=True):
    dropped: int  # rows of the source
    matched: int  # rows of this table
    method: str


class DedupeFacts(CommandFacts, kw_only=True):
    kept: int
    dropped: int
    identical: int
    audit: DedupeAudit
    examples: list[Example]
    prefer: Preference | None = None
    against: Against | None = None
    by: str | None = None

    def answer(self, facts: Facts) -> Lines:
        kept = f"{self.kept:,} of {counted(facts.rows, 'row')} in {facts.time}"
        dropped = f"{self.dropped:,} {facts.range_text(facts.ranges[0])} of another"
        if self.by:
            dropped += f" with the same {quoted(self.by)}"
        lines = [("Kept", kept), ("Dropped", f"{dropped}, of which {self.identical:,} identical")]
        if prefer := self.prefer:
            text = f"the row with the {prefer.direction} {quoted(prefer.column)} in each group"
            lines.append(("Prefer", text))
        if against := self.against:
            text = f"{against.dropped:,} rows are dropped for {against.source}"
            text += f"; {against.matched:,} of its {against.rows:,} have a match"
            lines.append(("Against", text))
        if self.examples:
            lines.append(("Examples", "from the nearest pair to the farthest"))
        for each in self.examples:
            rows = NamedRow(each.kept_row, each.kept_key), NamedRow(each.row, each.key)
            lines += facts.pair_lines(*rows, each.distance)
        return [*lines, self.trust(facts)]

    def trust(self, facts: Facts) -> tuple[str, str]:
        parts = [] if facts.is_exact else [self.audit.text(self.kept)]
        if self.against and self.audit.against and self.against.method != "exact":
            parts.append(f"against the other table, {self.audit.against.text()}")
        return "Recall", "; ".join(parts) or "exact: no duplicate is missed"

    def shortfalls(self) -> list[Shortfall]:
        return self.audit.shortfalls()

    def rows_named(self, facts: Facts) -> list[int]:
        rows = (row for each in self.examples for row in (each.row, each.kept_row))
        return [row for row in rows if row is not None]


class PreviewExample(Struct):
    dropped: NamedRow
    kept: NamedRow  # with no `row`, if it is of the other table
    distance: float


class Rung(Struct):
    """What `dedupe` would do at one threshold. Shares are of all the table's rows."""

    share: float | None  # None if it is not known to a few points
    low: float
    high: float
    undecided: int  # sampled rows of which it was not found whether they are dropped
    examples: list[PreviewExample]  # pairs that are just inside
    against: int | None = None  # the rows that are dropped for the other table, if there is one

    def text(self, rows: int) -> str:
        text = self._share_text(rows)
        return text if self.against is None else f"{text}; {self.against:,} for the other table"

    def _share_text(self, rows: int) -> str:
        share, low, high = self.share, self.low, self.high
        if share is None:
            return (
                f"drops from {low:.0%} to {high:.0%}; too many rows form chains for a closer figure"
            )
        if low == high:
            return f"drops {share:.1%}: {share * rows:,.0f} of {rows:,} rows"
        interval = f"{low:.1%} to {high:.1%}"
        return f"drops about {share:.1%} ({interval}): {low * rows:,.0f} to {high * rows:,.0f} rows"


class PreviewFacts(CommandFacts, kw_only=True):
    ladder: list[Rung]  # one for each of the result's ranges
    sampled: int  # distinct rows
    identical: int  # rows that repeat an earlier one, and so are dropped at any threshold

    def answer(self, facts: Facts) -> Lines:
        done = f"{counted(facts.rows, 'row')} in {facts.time}"
        lines = [
            ("Previewed", f"{done}, from {self.sampled:,} distinct ones; intervals are 95%"),
            ("Identical", f"{self.identical:,} rows repeat an earlier one, and are always dropped"),
        ]
        for (_, threshold), rung in zip(facts.ranges, self.ladder):
            lines += [("", ""), (_flag(facts.metric, threshold), rung.text(facts.rows))]
            for each in rung.examples:
                pair = facts.pair_lines(each.kept, each.dropped, each.distance)
                is_against = each.kept.row is None
                lines += [("  other", pair[0][1]), pair[1]] if is_against else pair
        return lines

    def rows_named(self, facts: Facts) -> list[int]:
        pairs = [(each.kept, each.dropped) for rung in self.ladder for each in rung.examples]
        return [each.row for pair in pairs for each in pair if each.row is not None]


def _flag(metric: str, threshold: float) -> str:
    """What to type to get this threshold."""
    if metric != "angle":
        return f"--radius {threshold:g}"
    cosine = round(math.cos(math.radians(threshold)), COSINE_DECIMALS)
    by_cosine, by_angle = f"{cosine:.9g}", f"{threshold:.9g}"
    return f"--angle {by_angle}" if len(by_angle) < len(by_cosine) else f"--cosine {by_cosine}"
