"""A store's or a result's facts in words, as (name, text) lines for the terminal and the page."""

from typing import Any

import pandas as pd

from lshdask.core.errors import quoted, redact, size_text
from lshdask.core.progress import duration
from lshdask.results.tables import facts_of

Lines = list[tuple[str, str]]


def range_text(metric: str, span: list[float]) -> str:
    unit = "°" if metric == "angle" else ""
    return f"{span[0]:g}{unit} to {span[1]:g}{unit}" if span[0] else f"within {span[1]:g}{unit}"


def in_range(table: pd.DataFrame, index: int) -> pd.DataFrame:
    """The records of one of a whole result's ranges, without the facts, which pandas would copy."""
    return pd.DataFrame(table).iloc[index :: len(facts_of(table)["ranges"])].reset_index(drop=True)


def audit_lines(facts: dict[str, Any]) -> Lines:
    audit, lines = facts["audit"], []
    for figures in audit["ranges"]:
        parts = ["no audited row has a count of 10 or more"]
        if figures["error"] is not None:
            verdict = "wanted" if figures["error"] <= audit["wanted"] else "wanted: MISSED"
            parts = [
                f"{figures['error']:.1%} mean ({audit['wanted']:.1%} {verdict})",
                f"{figures['error_p95']:.1%} at the 95th percentile",
                f"bias {figures['bias']:+.1%}",
                f"on {figures['dense_rows']} rows with a count of 10 or more",
            ]
        prefix = f"{range_text(facts['metric'], figures['range'])}: " * (len(audit["ranges"]) > 1)
        lines.append(("Error", prefix + ", ".join(parts)))
        if figures["rows"]:
            text = (
                f"{figures['coverage']:.1%} of {figures['rows']} true counts lie in their intervals"
            )
            if figures["sparse_absolute_error"] is not None:
                text += f"; counts under 10 are off by {figures['sparse_absolute_error']:.2f}"
            lines.append(("Audit", prefix + text))
    return lines


def describe(facts: dict[str, Any]) -> Lines:
    read = [("Read", facts["read"])] if facts.get("read") else []
    if facts.get("kind") == "source":
        first = ", ".join(map(quoted, facts["first_keys"]))
        return [("Source", facts["source"]), *read, ("First keys", first)]
    shape = f"{facts['rows']:,} of {facts['dimensions']:,} dimensions; shards: {facts['shards']:,}"
    skipped = f"; {facts['skipped']:,} invalid rows were skipped" * bool(facts["skipped"])
    kind = f"result of {facts['command']}" if "command" in facts else "store"
    lines = [("Kind", f"{kind}, format {facts['format']}"), ("Source", facts["source"]), *read]
    lines += [("Rows", shape + skipped), ("Metric", facts["metric"]), ("Made", facts["created"])]
    if "command" not in facts:
        lines += [("Size", f"{size_text(facts['bytes'])}; zero vectors: {facts['zero_rows']:,}")]
        return [*lines, ("Version", facts["version"]), ("Fingerprint", facts["fingerprint"])]
    ranges = "; ".join(range_text(facts["metric"], span) for span in facts["ranges"])
    settings = facts["parameters"] | {"seed": facts["seed"]}
    lines += [
        ("Range", ranges + ("; rows do not count themselves" if facts["exclude_self"] else "")),
        ("Method", f"{facts['method']} ({', '.join(f'{n} {v}' for n, v in settings.items())})"),
    ]
    if "audit" in facts:
        times = ", ".join(f"{name} {duration(t)}" for name, t in facts["timings"].items())
        resumed = (
            f"; {facts['batches_resumed']:,} of {facts['batches']:,} batches from a checkpoint"
        )
        lines += [*audit_lines(facts), ("Time", times + resumed * bool(facts["batches_resumed"]))]
        lines += [("Cluster", facts["cluster"])] + [("Advice", facts["advice"])] * bool(
            facts["advice"]
        )
    versions = ", ".join(f"{name} {version}" for name, version in facts["versions"].items())
    return [*lines, ("Versions", versions), ("Fingerprint", facts["fingerprint"])]


def closing_summary(table: pd.DataFrame, output: str) -> Lines:
    facts = facts_of(table)
    seconds = duration(facts["timings"]["total"])
    lines = [("Scored", f"{facts['rows']:,} rows in {seconds}, by {facts['method']}")]
    lines += audit_lines(facts)
    for index, span in enumerate(facts["ranges"]):
        records = in_range(table, index)
        counts = records["count"].dropna()
        prefix = f"{range_text(facts['metric'], span)}: " * (len(facts["ranges"]) > 1)
        for name, ends in (("Densest", counts.nlargest(5)), ("Sparsest", counts.nsmallest(5))):
            listed = ", ".join(f"{quoted(records['key'][i])} {n:,.0f}" for i, n in ends.items())
            lines.append((name, prefix + listed))
    return (
        lines + [("Advice", facts["advice"])] * bool(facts["advice"]) + [("Wrote", redact(output))]
    )
