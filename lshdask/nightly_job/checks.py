"""The checks of a night's data against that of the published run, and its verdict."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct

from lshdask.commands.score.changes import Comparison, SharedRange
from lshdask.commands.score.findings import Findings, rows_text
from lshdask.commands.score.score_facts import ScoreResult
from lshdask.errors import InputError
from lshdask.results.facts import share_text

Limits = dict[str, float]  # of the checks that are switched on

_QUANTILES = {"median": 0.5, "lower quartile": 0.25, "upper quartile": 0.75}
_QUANTILES |= {"10th percentile": 0.1, "90th percentile": 0.9}
_RANK_SLACK = 0.03  # so many rows may come or go, and carry a quantile across a gap in the counts
_LOOSE_WEIGHT = 0.2  # of a row in a new region, against one in a tight cluster: topics come and go
_LEAST_CLUSTER = 20  # rows
_LEAST_AUDITED = 20  # dense rows in the earlier audit; with fewer, today's may have none by chance


class Measured(NamedTuple):
    value: float  # a check fails if this is over its limit
    text: str
    is_estimate: bool = False


class Outcome(Struct, omit_defaults=True):
    """Its fields are those of a check in `run.json`."""

    name: str
    passed: bool
    value: float
    limit: float
    text: str
    estimated: bool = False  # whether the value is from a sample

    @property
    def value_text(self) -> str:
        if not self.estimated:
            return f"{self.value:.1%}"
        return "under 1%" if self.value < 0.005 else f"about {self.value:.0%}"


class Verdict(NamedTuple):
    """The fields of a record that say whether the run is to be published."""

    verdict: str
    summary: str
    reasons: list[str]
    checks: list[Outcome]
    unchecked: list[str]


def _vectors_changed(findings: Findings) -> Measured | None:
    return Measured(*findings.vectors) if findings.vectors else None


def _rows_lost(findings: Findings) -> Measured:
    return _of_the_table(findings.comparison, "gone", len(findings.comparison.gone))


def _rows_gained(findings: Findings) -> Measured:
    return _of_the_table(findings.comparison, "new", len(findings.comparison.new))


def _of_the_table(comparison: Comparison, kind: str, rows: int) -> Measured:
    share = rows / len(comparison.earlier)
    published = f"{share_text(share)} of the {len(comparison.earlier):,} that were published"
    return Measured(share, f"{rows_text(kind, rows)}, {published}")


def _zero_vectors(findings: Findings) -> Measured | None:
    def zeros(result: ScoreResult) -> int | None:
        store = result.store()
        return len(store.zero_rows) if store else None

    return _rise(findings.comparison, zeros, "zero vectors")


def _identical_vectors(findings: Findings) -> Measured | None:
    def repeats(result: ScoreResult) -> int | None:
        """The paper's methods do not look for identical rows."""
        distinct = result.score.distinct
        return len(result) - distinct if distinct else None

    return _rise(findings.comparison, repeats, "rows with a vector identical to an earlier row's")


def _rise(
    comparison: Comparison, count: Callable[[ScoreResult], int | None], what: str
) -> Measured | None:
    """By what share of today's rows some rows outnumber the earlier ones.

    Both their number and their share must rise, so that the table's size alone does not count.
    """
    result, earlier = comparison.result, comparison.earlier
    now, before = count(result), count(earlier)
    if now is None or before is None:
        return None
    expected = before * max(len(result) / len(earlier), 1)
    text = f"{what} went from {before:,} to {now:,}, {share_text(now / len(result))} of the table"
    return Measured(max(now - expected, 0) / len(result), text)


def _new_cluster(findings: Findings) -> Measured | None:
    if findings.clusters is None:
        return None
    clusters = [cluster for cluster in findings.clusters if cluster.rows >= _LEAST_CLUSTER]
    if not clusters:
        return Measured(0, "no new cluster was found")
    sizes = [
        cluster.rows if cluster.tight else _LOOSE_WEIGHT * cluster.rows for cluster in clusters
    ]
    is_estimate = any(cluster.is_estimate for cluster in clusters)
    text = clusters[int(np.argmax(sizes))].text
    if len(clusters) > 1:
        text += f" (one of {len(clusters)} new clusters)"
    return Measured(sum(sizes) / len(findings.comparison.result), text, is_estimate)


def _count_shift(findings: Findings) -> Measured | None:
    shifts = [_shift_in(findings.comparison, shared) for shared in findings.comparison.ranges]
    return max(filter(None, shifts), key=lambda shift: shift.value, default=None)


def _shift_in(comparison: Comparison, shared: SharedRange) -> Measured | None:
    """The largest relative move of a quantile of the counts, beyond what else could explain it.

    That is: a few rows' coming and going, the table's growth, the error of both runs, and one
    neighbour more or less.
    """
    result, earlier = comparison.result, comparison.earlier
    now = result.numbers("count", shared.position)
    before = earlier.numbers("count", shared.earlier_position)
    now, before = now[~np.isnan(now)], before[~np.isnan(before)]
    if not (len(now) and len(before)):
        return None
    ranks = np.array(list(_QUANTILES.values()))
    today = np.quantile(now, ranks)
    lowest, then, highest = np.quantile(before, [ranks - _RANK_SLACK, ranks, ranks + _RANK_SLACK])

    growth = len(result) / len(earlier)
    errors = [each.score.audit.error or 0 for each in (result, earlier)]
    noise = 1 + math.hypot(*errors)
    lowest = lowest * min(growth, 1) / noise - 1
    highest = highest * max(growth, 1) * noise + 1
    rises, falls = (today + 1) / (highest + 1), (lowest + 1) / (today + 1)
    shifts = np.maximum(rises, falls).clip(1) - 1

    # The value is the largest shift. The text names that quantile, unless the median has moved far
    # too, as that is the easiest to read.
    named = 0 if shifts[0] > _CHECKS["count_shift"].default else int(shifts.argmax())
    span = result.facts.range_text(shared.span)
    text = f"the {list(_QUANTILES)[named]} count {span} went from {then[named]:,.0f}"
    return Measured(shifts.max(), f"{text} to {today[named]:,.0f}")


def _empty_audit(findings: Findings) -> Measured | None:
    """1 if some range's audit had no row to measure, though the published one had many."""
    comparison = findings.comparison
    for shared in comparison.ranges:
        now = comparison.result.score.audit.ranges[shared.position]
        before = comparison.earlier.score.audit.ranges[shared.earlier_position]
        if not now.dense_rows and before.dense_rows >= _LEAST_AUDITED:
            text = "the audit had nothing to measure, as none of its rows has a count of 10 or more"
            return Measured(1, text)
    if not comparison.ranges:
        return None
    measured = comparison.result.score.audit.dense_rows
    return Measured(0, f"the audit measured the error on {measured:,} rows")


class _Check(NamedTuple):
    measure: Callable[[Findings], Measured | None]  # None if it cannot be made
    default: float
    is_switch: bool = False  # whether it is only on or off


# Causes come before their effects, as this is the order of a verdict's reasons. The defaults let
# any night pass that changes up to 2% of the rows in an ordinary way.
_CHECKS = {
    "rows_lost": _Check(_rows_lost, 0.05),
    "rows_gained": _Check(_rows_gained, 0.1),
    "zero_vectors": _Check(_zero_vectors, 0.005),
    "identical_vectors": _Check(_identical_vectors, 0.02),
    "vectors_changed": _Check(_vectors_changed, 0.05),
    "new_cluster": _Check(_new_cluster, 0.005),
    "count_shift": _Check(_count_shift, 0.2),
    "empty_audit": _Check(_empty_audit, 0, is_switch=True),
}
NAMES = list(_CHECKS)
_OF_STORES = ("zero_vectors", "vectors_changed", "new_cluster")  # the checks that read vectors


def parse_limits(given: Mapping[str, object], where: str) -> Limits:
    """From a job's [checks]: each is a limit, true for the default, or false to switch it off."""
    limits = {}
    for name, check in _CHECKS.items():
        value = given.get(name, True)
        if value is True:
            limits[name] = check.default
        elif value is not False:
            limits[name] = _checked_limit(name, value, where)
    return limits


def _checked_limit(name: str, value: Any, where: str) -> float:
    if _CHECKS[name].is_switch:
        raise InputError(f"{where}: {name} must be true or false, not {value!r}")
    is_a_part = name not in ("rows_gained", "count_shift")
    most = 1 if is_a_part else math.inf
    if not (isinstance(value, int | float) and math.isfinite(value) and 0 <= value <= most):
        bounds = "from 0 to 1" if is_a_part else "of 0 or more"
        raise InputError(
            f"{where}: {name} must be a share {bounds} (0.05 is 5%), or false to switch the check "
            f"off, not {value!r}"
        )
    return float(value)


def _run_checks(findings: Findings, limits: Limits) -> list[Outcome]:
    """The outcomes of the checks that are switched on, and that could be made."""
    outcomes = []
    for name, limit in limits.items():
        if measured := _CHECKS[name].measure(findings):
            value = float(measured.value)
            _, text, is_estimate = measured
            outcomes.append(
                Outcome(name, value <= limit, round(value, 6), limit, text, is_estimate)
            )
    return outcomes


def judge(
    limits: Limits, result: ScoreResult, findings: Findings | None, obstacle: str | None
) -> Verdict:
    """`findings` are None if there is no published result to compare with.

    If there should have been one, the `obstacle` says why there is not.
    """
    outcomes = _run_checks(findings, limits) if findings else []
    made = {outcome.name for outcome in outcomes}
    unchecked = [name for name in limits if name not in made]

    check_reasons = [outcome.text for outcome in outcomes if not outcome.passed]
    obstacle_reasons = _obstacle_reasons(unchecked, findings, obstacle)
    audit_reasons = [f"its audit measured {each.measured}" for each in result.score.shortfalls()]

    if check_reasons:
        failures = f"{len(check_reasons)} of {len(outcomes)} checks failed"
        verdict, summary = "rejected", f"Rejected: {failures}"
    elif obstacle_reasons:
        verdict, summary = "rejected", "Rejected: it could not be checked against the published run"
    elif audit_reasons:
        verdict, summary = "rejected", "Rejected: the counts are less accurate than was asked"
    elif outcomes:
        verdict, summary = "passed", f"Passed: none of {len(outcomes)} checks failed"
    elif findings or obstacle:
        verdict, summary = "passed", "Passed: no check of the data was made"
    else:
        verdict, summary = "passed", "Passed: there is no earlier result to check it against"

    reasons = check_reasons + obstacle_reasons + audit_reasons
    return Verdict(verdict, summary, reasons, outcomes, unchecked)


def _obstacle_reasons(
    unchecked: list[str], findings: Findings | None, obstacle: str | None
) -> list[str]:
    """Why some checks could not be made. One that merely does not apply is no reason to reject."""
    if unchecked and obstacle:
        return [f"it could not be checked: {obstacle}"]
    of_stores = ", ".join(name for name in unchecked if name in _OF_STORES)
    if findings and of_stores:
        cause = f"a run's store is gone or cannot be read (for {of_stores})"
        return [f"it could not be checked: {cause}"]
    return []
