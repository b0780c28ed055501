"""The page of a result of `score`, and the rows that its search covers."""

import base64
import gzip
import json
import re
import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lshdask.commands.score import changes
from lshdask.commands.score.findings import Findings, find
from lshdask.commands.score.score_facts import ScoreResult
from lshdask.errors import printable
from lshdask.options import Location
from lshdask.report import plots
from lshdask.report.plots import picture
from lshdask.report.rendering import key_text, render
from lshdask.results.excerpts import Fields
from lshdask.results.facts import LISTED, Facts
from lshdask.search.nearest import highest

_MOST_BYTES = 3_000_000  # before base64, which adds a third
_LEAST_ROW_BYTES = 4
_TRIAL_ROWS = 20_000  # which show how many bytes a row takes
_FILL = 0.95  # of the bytes that there are, which is aimed at
_END_PART = 8  # of the rows that are covered, one in so many is at each extreme

_RANGES = 6  # that the page shows
_ESTIMATE = ["count", "low", "high"]


class _Packed(NamedTuple):
    rows: int
    leading: int
    ends: int
    data: bytes

    @property
    def text(self) -> str:
        return base64.b64encode(self.data).decode()


def _searchable(result: ScoreResult, ranges: int) -> _Packed:
    """As many rows as fit: the first, often the commonest words, and both extremes."""
    counts = result.numbers("count")
    ranked = np.argsort(counts, kind="stable")[: np.count_nonzero(~np.isnan(counts))]

    def fitting(trial: _Packed) -> int:
        most = min(len(result), _MOST_BYTES // _LEAST_ROW_BYTES)
        return min(most, int(_FILL * trial.rows * _MOST_BYTES / len(trial.data)))

    packed = _pack(result, ranges, ranked, min(len(result), _TRIAL_ROWS))
    if fitting(packed) > _TRIAL_ROWS:
        packed = _pack(result, ranges, ranked, fitting(packed))
    while len(packed.data) > _MOST_BYTES:
        packed = _pack(result, ranges, ranked, fitting(packed))
    return packed


def _pack(result: ScoreResult, ranges: int, ranked: np.ndarray, wanted: int) -> _Packed:
    """`ranked` are the ids of the rows that have a count, from the lowest to the highest."""
    ends = wanted // _END_PART if wanted < len(result) else 0
    leading = wanted - 2 * ends
    ids = np.unique(np.concatenate([np.arange(leading), ranked[:ends], ranked[::-1][:ends]]))
    named = result.take(ids, ["row", "key"])
    columns = []
    for index in range(ranges):
        for column in result.take(ids, ["count", "low", "high"], index).columns:
            rounded = np.rint(column.to_numpy().clip(max=2**53)).tolist()
            columns.append([int(n) if n == n else None for n in rounded])
    data = {
        "keys": [key_text(key) for key in named["key"].to_pylist()],
        "steps": np.diff(named["row"].to_numpy(), prepend=0).tolist(),
        "columns": columns,
    }
    text = json.dumps(data, ensure_ascii=False, separators=(",", ":"))
    return _Packed(
        len(ids), leading, ends, gzip.compress(text.encode(errors="replace"), 6, mtime=0)
    )


class Night(NamedTuple):
    """What the nightly job adds to a page."""

    record: Any  # as in run.json
    history: Sequence[Any]  # its entries, oldest first
    rejected: set[str]  # the runs among those that were


def write_score_report(
    result: Location | pd.DataFrame, output: Location, against: Location | pd.DataFrame | None
) -> None:
    """Write the page of a result of `score`, with what changed since the result `against`."""
    scores, findings = ScoreResult(result), None
    if against is not None:
        earlier = ScoreResult(against)
        changes.check_comparable(scores, earlier)
        findings = find(scores, earlier)
    write_score_page(scores, output, findings, night=None)


def write_score_page(
    result: ScoreResult, output: Location, findings: Findings | None, night: Night | None
) -> None:
    ranges = min(len(result.facts.ranges), _RANGES)
    # When the data is at fault, another range is no cure.
    if night and not all(check.passed for check in night.record.checks):
        result.json["advice"] = None
    render(
        "score.html",
        output,
        result,
        night=night,
        history_plots=_history_plots(night) if night else {},
        findings=findings,
        sections=[_section(result, index, findings) for index in range(ranges)],
        search=_searchable(result, ranges),
        knn_command=_knn_command(result.facts),
    )


def _knn_command(facts: Facts) -> str:
    """A source that was an object in Python is only described, and has no name to give."""
    source = facts.asking.source
    is_named = not re.fullmatch(r"the \w+", source)
    name = shlex.quote(printable(source)) if is_named else "SOURCE"
    metric = "" if facts.metric == "angle" else f" --metric {facts.metric}"
    return f"lshdask knn {name}{metric} -k 15 -o knn.parquet"


def _history_plots(night: Night) -> dict[str, str]:
    entries = night.history
    if len(entries) < 2:
        return {}
    dates = [entry.run[:10] for entry in entries]
    rejected = np.array([entry.run in night.rejected for entry in entries])
    figures = {"Rows": [e.rows for e in entries], "Median count": [e.median for e in entries]}
    return {
        title: picture(
            plots.history(dates, np.array(values, float), rejected, title.lower(), plots.new_axes())
        )
        for title, values in figures.items()
    }


def _section(result: ScoreResult, index: int, findings: Findings | None) -> dict[str, object]:
    """What the page shows of one range."""
    counts, spread = result.numbers("count", index), result.score.counts[index]
    counted_ids = np.flatnonzero(~np.isnan(counts))
    counts = counts[counted_ids]
    source_rows = result.numbers("row")
    # Of rows that all tie, any few would be arbitrary.
    isolated = counted_ids[highest(-counts, LISTED)] if spread.tied <= LISTED else counted_ids[:0]

    truth = None
    if (sample := result.score.audit.sample) and not result.facts.is_exact:
        audited = result.take(source_rows.searchsorted(sample.row), _ESTIMATE, index).to_pandas()
        truth = picture(
            plots.against_truth(np.array(sample.true[index]), audited, plots.new_axes())
        )
    return {
        "number": index,
        "title": result.facts.range_text(result.facts.ranges[index]),
        "spread": spread,
        "audit": result.score.audit.ranges[index],
        "distribution": picture(plots.distribution(counts, plots.new_axes())),
        "truth": truth,
        "densest": _listed(result, source_rows.searchsorted(spread.densest_rows), index),
        "isolated": _listed(result, isolated, index),
        "changes": _changed_keys(findings.comparison, index) if findings else {},
    }


def _listed(result: ScoreResult, ids: np.ndarray, index: int) -> list[tuple[Fields, list[float]]]:
    """Some rows, each with its count and its interval."""
    facts = result.facts
    named = result.take(ids, ["row", "key", *facts.columns], index).to_pylist()
    estimates = result.take(ids, _ESTIMATE, index).to_pylist()
    return [
        (facts.fields(record), list(estimate.values()))
        for record, estimate in zip(named, estimates)
    ]


def _changed_keys(comparison: changes.Comparison, index: int) -> dict[str, tuple[int, list]]:
    """For each kind of change in one range, how many keys have it, and the first few records."""
    return {
        kind: (len(changed.ids), comparison.leading(shared, kind, LISTED).to_pylist())
        for shared in comparison.ranges
        if shared.position == index
        for kind, changed in shared.changed.items()
    }
