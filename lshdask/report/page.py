"""A result of `score` as a page."""

import re
import shlex
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lshdask.core.errors import printable
from lshdask.core.files import Location
from lshdask.operations.extremes import highest
from lshdask.report import plots
from lshdask.report.rendering import picture, render
from lshdask.report.search import search_data
from lshdask.results import audits, changes, wording
from lshdask.results.findings import Findings, find
from lshdask.results.score_result import ScoreResult

_LISTED = 20
_RANGES = 6  # that the page shows
_ESTIMATE = ["count", "low", "high"]
_HISTORY_PLOTS = {"rows": "Rows", "median": "Median count"}


class Night(NamedTuple):
    """What the nightly job adds to a page."""

    record: dict[str, Any]  # as in run.json
    history: list[dict[str, Any]]  # oldest first, each with whether it was `rejected`


def write_score_report(
    result: Location | pd.DataFrame, output: Location, against: Location | pd.DataFrame | None
) -> None:
    """Write the page of a result of `score`, with what changed since the result `against`."""
    scores, findings = ScoreResult.open(result), None
    if against is not None:
        earlier = ScoreResult.open(against)
        changes.check_comparable(scores, earlier)
        findings = find(scores, earlier)
    write_score_page(scores, output, findings, night=None)


def write_score_page(
    result: ScoreResult, output: Location, findings: Findings | None, night: Night | None
) -> None:
    facts, ranges = result.facts, min(len(result.facts["ranges"]), _RANGES)
    # When the data is at fault, another range is no cure.
    if night and not all(check["passed"] for check in night.record["checks"]):
        facts = facts | {"advice": None}
    content = {
        "rows": result.rows,
        "night": night,
        "history_plots": _history_plots(night.history) if night else {},
        "changes": _changes(findings) if findings else None,
        "shortfalls": audits.shortfalls(facts["audit"]),
        "advice": facts.get("advice"),
        "sections": [_section(result, index, findings) for index in range(ranges)],
        "search": search_data(result, ranges),
        "knn_command": _knn_command(facts),
        "sentence": _sentence,
    }
    render("page.html", output, facts, content)


def _sentence(text: str) -> str:
    return printable(text[:1].upper() + text[1:])


def _knn_command(facts: dict[str, Any]) -> str:
    """A source that was an object in Python is only described, and has no name to give."""
    source = facts.get("queries", facts)["source"]
    is_named = not re.fullmatch(r"the \w+", source)
    name = shlex.quote(printable(source)) if is_named else "SOURCE"
    metric = "" if facts["metric"] == "angle" else f" --metric {facts['metric']}"
    return f"lshdask knn {name}{metric} -k 15 -o knn.parquet"


def _history_plots(nights: list[dict[str, Any]]) -> dict[str, str]:
    if len(nights) < 2:
        return {}
    return {
        title: picture(plots.history(nights, name, title.lower(), plots.new_axes()))
        for name, title in _HISTORY_PLOTS.items()
    }


def _changes(findings: Findings) -> dict[str, Any]:
    comparison = findings.comparison
    ranges = comparison.ranges
    return {
        "since": comparison.earlier.facts["created"],
        "new": len(comparison.new),
        "gone": len(comparison.gone),
        "moved": len(ranges[0].changed["moved"].ids) if ranges else None,
        "findings": findings.listed,
        "has_vectors": findings.vectors is not None,
    }


def _section(result: ScoreResult, index: int, findings: Findings | None) -> dict[str, Any]:
    """What the page shows of one range."""
    facts, counts = result.facts, result.numbers("count", index)
    counted_ids = np.flatnonzero(~np.isnan(counts))
    counts = counts[counted_ids]
    source_rows = result.numbers("row")

    sample, figures = facts["audit"]["sample"], facts["audit"]["ranges"][index]
    audited = result.take(source_rows.searchsorted(sample["row"]), _ESTIMATE, index).to_pandas()
    truth = np.array(sample["true"][index])
    # Results of earlier releases do not say which of their densest rows are exact.
    spread = facts["counts"][index] if "counts" in facts else {}
    if "densest_rows" in spread:
        densest = source_rows.searchsorted(spread["densest_rows"])
    else:
        densest = counted_ids[highest(counts, _LISTED)]
    return {
        "number": index,
        "title": wording.range_text(facts["metric"], facts["ranges"][index]),
        "audit": figures,
        "distribution": picture(plots.distribution(counts, plots.new_axes())),
        "truth": picture(plots.against_truth(truth, audited, plots.new_axes())),
        "densest": _listed(result, densest, index),
        "order": wording.order_text(spread, len(densest)),
        "isolated": _listed(result, counted_ids[highest(-counts, _LISTED)], index),
        "tied": int(np.count_nonzero(counts == counts.min(initial=np.inf))),
        "changes": _changed_keys(findings.comparison, index) if findings else {},
    }


def _listed(result: ScoreResult, ids: np.ndarray, index: int) -> list[dict[str, Any]]:
    """Some rows' records. The source's columns are `beside` the key, as (name, text)."""
    records = result.take(ids, ["key", *_ESTIMATE, *result.columns], index).to_pylist()
    for record in records:
        values = {name: record[name] for name in result.columns if record[name] not in (None, "")}
        record["beside"] = [(name, str(value)) for name, value in values.items()]
    return records


def _changed_keys(comparison: changes.Comparison, index: int) -> dict[str, Any]:
    """For each kind of change in one range, how many keys have it, and the first few records."""
    return {
        kind: (len(changed.ids), comparison.leading(shared, kind, _LISTED).to_pylist())
        for shared in comparison.ranges
        if shared.position == index
        for kind, changed in shared.changed.items()
    }
