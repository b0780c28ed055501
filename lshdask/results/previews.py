"""A preview of `dedupe` as a table, as facts, and in words."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from lshdask.core.progress import duration
from lshdask.operations.preview import Preview
from lshdask.results import tables, wording
from lshdask.results.audits import Lines
from lshdask.store.reader import Store

_COSINE_DECIMALS = 9  # any further come from turning a cosine into an angle and back


def ladder_table(preview: Preview) -> pa.Table:
    """A record for each threshold: `cosine` and `angle`, or `radius`; `share`, `low` and `high`."""
    thresholds = np.array([most for _, most in preview.ladder.spans])
    columns = {"radius": thresholds}
    if preview.ladder.metric.name == "angle":
        cosines = np.cos(np.radians(thresholds)).round(_COSINE_DECIMALS)
        columns = {"cosine": cosines, "angle": thresholds}
    for name in ("share", "low", "high"):
        columns[name] = np.array([getattr(rung, name) for rung in preview.rungs], float)
    return pa.table(columns)


def ladder_facts(store: Store, preview: Preview) -> dict[str, Any]:
    """`ladder` has an entry for each of the result's `ranges`."""
    ladder = []
    for rung, span in zip(preview.rungs, preview.ladder.spans):
        distances = tables.distances(replace(preview.ladder, spans=(span,)), rung.examples["rdist"])
        dropped = _records(store, rung.examples["row"])
        kept = _records(store, rung.examples["other"])
        examples = [
            {"dropped": one, "kept": other, "distance": distance}
            for one, other, distance in zip(dropped, kept, distances.tolist())
        ]
        ladder.append(rung._asdict() | {"examples": examples})
    return {"ladder": ladder, "sampled": preview.sampled, "identical": preview.identical}


def _records(store: Store, ids: np.ndarray) -> list[dict[str, Any]]:
    rows = store.source_rows(ids).tolist()
    return [{"row": row, "key": key} for row, key in zip(rows, store.keys_of(ids))]


def summary(facts: dict[str, Any]) -> Lines:
    """For the terminal: each threshold's share, and under it the pairs that are just inside."""
    done = f"{facts['rows']:,} rows in {duration(facts['timings']['total'])}"
    lines = [
        ("Previewed", f"{done}, from {facts['sampled']:,} distinct ones; intervals are 95%"),
        ("Identical", f"{facts['identical']:,} rows repeat an earlier one, and are always dropped"),
    ]
    for (_, threshold), rung in zip(facts["ranges"], facts["ladder"]):
        lines.append(("", ""))
        lines.append((_flag(facts["metric"], threshold), _share_text(rung, facts["rows"])))
        for example in rung["examples"]:
            lines += wording.example_lines(facts, **example)
    return lines


def _flag(metric: str, threshold: float) -> str:
    """What to type to get this threshold."""
    if metric != "angle":
        return f"--radius {threshold:g}"
    cosine = round(math.cos(math.radians(threshold)), _COSINE_DECIMALS)
    by_cosine, by_angle = f"{cosine:.9g}", f"{threshold:.9g}"
    return f"--angle {by_angle}" if len(by_angle) < len(by_cosine) else f"--cosine {by_cosine}"


def _share_text(rung: dict[str, Any], rows: int) -> str:
    share, low, high = rung["share"], rung["low"], rung["high"]
    if share is None:
        return f"drops from {low:.0%} to {high:.0%}; too many rows form chains for a closer figure"
    if low == high:
        return f"drops {share:.1%}: {share * rows:,.0f} of {rows:,} rows"
    interval = f"{low:.1%} to {high:.1%}"
    return f"drops about {share:.1%} ({interval}): {low * rows:,.0f} to {high * rows:,.0f} rows"
