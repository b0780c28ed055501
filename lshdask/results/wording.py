"""A store's or a result's facts in words, as (name, text) lines for the terminal and the page."""

import math
from typing import Any

import pandas as pd

from lshdask.core.errors import quoted, redact, size_text
from lshdask.core.progress import duration
from lshdask.results.tables import asking_rows, facts_of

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
    if "queries" in facts:
        lines += [("Queries", f"{facts['queries']['source']}: {facts['queries']['read']}")]
    if "audit" in facts:
        times = ", ".join(f"{name} {duration(t)}" for name, t in facts["timings"].items())
        resumed = (
            f"; {facts['batches_resumed']:,} of {facts['batches']:,} batches from a checkpoint"
        )
        lines += [*_outcome(facts), ("Time", times + resumed * bool(facts["batches_resumed"]))]
        lines += [("In full", facts["full"])] if "full" in facts else []
        lines += [("Cluster", facts["cluster"]), *_advice(facts)]
    versions = ", ".join(f"{name} {version}" for name, version in facts["versions"].items())
    return [*lines, ("Versions", versions), ("Fingerprint", facts["fingerprint"])]


def update_text(update: dict[str, int]) -> str:
    text = "{added:,} rows added, {removed:,} removed, {reused:,} reused, {recounted:,} recounted"
    return text.format_map(update)


def _advice(facts: dict[str, Any]) -> Lines:
    return [("Advice", facts["advice"])] if facts.get("advice") else []


def _outcome(facts: dict[str, Any]) -> Lines:
    audit = facts["audit"]
    if facts["command"] == "pairs":
        text = f"none of the {audit['rows']:,} audited rows has a pair"
        if audit["recall"] is not None:
            verdict = "wanted" if audit["met"] else "wanted: MISSED"
            text = f"{audit['recall']:.1%} ({audit['wanted']:.1%} {verdict})"
            text += f" of the {audit['true_pairs']:,} true pairs of {audit['rows']:,} random rows"
        return [("Pairs", f"{facts['pairs']:,}"), ("Recall", text)]
    if facts["command"] == "dedupe":
        kept = "{kept:,} rows; {dropped:,} are dropped, {identical:,} of them identical to another"
        missed = f"{audit['missed']:,} of {audit['rows']:,} random kept rows still have an earlier "
        missed += f"kept row in range: about {audit['missed_share'] * facts['kept']:,.0f} in all"
        return [("Kept", kept.format_map(facts)), ("Audit", missed)]
    update = [("Update", update_text(facts["update"]))] if "update" in facts else []
    return update + audit_lines(facts)


def closing_summary(facts: dict[str, Any], output: str) -> Lines:
    done = f"{asking_rows(facts):,} rows in {duration(facts['timings']['total'])}"
    verb = "Scored" if facts["command"] == "score" else "Searched"
    lines = [(verb, f"{done}, by {facts['method']}"), *_outcome(facts)]
    for span, counts in zip(facts["ranges"], facts.get("counts", ())):
        prefix = f"{range_text(facts['metric'], span)}: " * (len(facts["ranges"]) > 1)
        for name in ("densest", "sparsest"):
            listed = ", ".join(f"{quoted(key)} {count:,.0f}" for key, count in counts[name])
            lines.append((name.capitalize(), prefix + listed))
    for example in facts.get("examples", ()):
        apart = f"{example['distance']:.3g}"
        if facts["metric"] == "angle":
            apart += f"° (cosine {math.cos(math.radians(example['distance'])):.3f})"
        text = f"{quoted(example['key'])} for {quoted(example['kept_key'])}, at {apart}"
        lines.append(("Dropped", text))
    return [*lines, *_advice(facts), ("Wrote", redact(output))]
