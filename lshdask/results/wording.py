"""A store's or a result's facts in words, as (name, text) lines for the terminal and the page."""

import math
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from lshdask.core.errors import quoted, redact, size_text
from lshdask.core.progress import duration
from lshdask.results import audits, differences
from lshdask.results.audits import Lines
from lshdask.results.tables import asking_rows, facts_of

Record = dict[str, Any]

_LEAST_ANGLE = 0.01  # degrees; less is mostly the rounding of float32
_SHOWN_LABELS = 10
_ROUGHLY = 1.5  # the factor within which a count is about another
_VERBS = {"score": "Scored", "sample": "Sampled"}

# Where each of the paper's methods takes a query's candidates from.
_SAMPLED_FROM = {
    "lsh-count": "sampled from the buckets near its own",
    "multi-probe": "from its likeliest buckets",
    "multi-probe-unweighted": "from its likeliest buckets",
    "single-bucket": "from its own bucket",
    "uniform": "drawn at random",
}
_BUDGET_IN_ROWS = ("lsh-count", "uniform")  # for multi-probe, `samples` counts buckets


def range_text(metric: str, span: list[float]) -> str:
    unit = "°" if metric == "angle" else ""
    return f"{span[0]:g}{unit} to {span[1]:g}{unit}" if span[0] else f"within {span[1]:g}{unit}"


def in_range(table: pd.DataFrame, index: int) -> pd.DataFrame:
    """The records of one of a whole result's ranges, without the facts, which pandas would copy."""
    return pd.DataFrame(table).iloc[index :: len(facts_of(table)["ranges"])].reset_index(drop=True)


def order_text(counts: dict[str, Any], listed: int) -> str:
    """A caution on one range's `listed` densest rows, or nothing if they are certain."""
    certain = counts.get("certain")  # which results of earlier releases lack
    if certain is None or certain >= listed:
        return ""
    beyond = f" after the first {certain:,}" if certain else ""
    return (
        f"uncertain{beyond}: these counts are exact, but many other rows come close; "
        f"--top {listed} would settle it"
    )


def _prefixes(facts: dict[str, Any]) -> list[str]:
    """What starts each range's lines: its name, if there are several."""
    if len(facts["ranges"]) == 1:
        return [""]
    return [f"{range_text(facts['metric'], span)}: " for span in facts["ranges"]]


def _ranges_text(facts: dict[str, Any]) -> str:
    parts = [range_text(facts["metric"], span) for span in facts["ranges"]]
    if count := facts.get("range_chosen_for"):
        parts[-1] += f", chosen for a median count of about {count}"
        median = facts["counts"][0]["median"] if "counts" in facts else None
        if median and not count / _ROUGHLY <= median <= count * _ROUGHLY:
            parts[-1] += f" (but it is {median:,.0f})"  # as with many copies, or with --by
    if facts.get("by"):
        parts.append(f"only rows with the same {quoted(facts['by'])} count")
    if facts["exclude_self"]:
        parts.append("rows do not count themselves")
    return "; ".join(parts)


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
    lines += [
        ("Nearest", f"{facts['k']:,} rows") if "k" in facts else ("Range", _ranges_text(facts)),
        ("Method", method_text(facts)),
        ("Seed", str(facts["seed"])),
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


def method_text(facts: dict[str, Any]) -> str:
    """The method's name, and a sentence on what it did.

    A result may come from another version, with other methods and parameters. So the sentence
    uses only the parameters that it knows and finds, and an unknown method is just named.
    """
    method = facts["method"]
    parameters = facts["parameters"].items()
    numbers = {name: value for name, value in parameters if isinstance(value, int | float)}
    if method == "exact":
        return "exact: each query was compared with every row."
    if "visited" in numbers and facts["command"] == "knn":
        return f"{method}: {_cells_text(numbers)}."
    if method == "scan":
        return f"scan: {_scan_text(facts['parameters'], numbers, facts['rows'])}."
    if method in _SAMPLED_FROM:
        return f"{method}: {_sampling_text(method, numbers)}."
    return method


def _scan_text(parameters: dict[str, Any], numbers: dict[str, float], rows: int) -> str:
    """`picked` is the share of all rows that the pilot expected to be measured."""
    compared = "rows"
    if numbers.get("hashes"):
        tables = parameters["tables"][0]
        compared = f"the rows that share its bucket in any of {tables} hash tables,"
    elif "hashes" in numbers:
        compared = "every row"
    measured = "the likely neighbours"
    if numbers.get("picked", 0) * rows >= 1:
        measured += f", about {_percent(numbers['picked'])} of all rows,"
    return f"each query was compared with {compared} by hash bits, and {measured} were measured"


def _cells_text(numbers: dict[str, float]) -> str:
    return (
        f"the rows were put in {numbers['cells']:,} cells, and each query was compared with about "
        f"{_percent(numbers['visited'])} of them, in the cells nearest to it"
    )


def _sampling_text(method: str, numbers: dict[str, float]) -> str:
    """`drawn` is the number of rows that a pilot expected, and `samples` a budget."""
    measured = "rows"
    if numbers.get("drawn"):
        measured = f"about {numbers['drawn']:,.0f} rows"
    elif "samples" in numbers and method in _BUDGET_IN_ROWS:
        measured = f"at most about {numbers['samples']:,.0f} rows"
    text = f"each query was compared with {measured} {_SAMPLED_FROM[method]}"
    if "tables" in numbers:
        tables = numbers["tables"]
        text += " in one hash table" if tables == 1 else f" in {tables:,.0f} hash tables"
    return text


def _percent(share: float) -> str:
    """Two significant digits and no exponent, as in 48%, 0.95% and 0.0012%."""
    digits = np.format_float_positional(100 * share, precision=2, fractional=False, trim="-")
    return f"{digits}%"


def update_text(update: dict[str, int]) -> str:
    text = "{added:,} rows added, {removed:,} removed, {reused:,} reused, {recounted:,} recounted"
    return text.format_map(update)


def _advice(facts: dict[str, Any]) -> Lines:
    return [("Advice", facts["advice"])] if facts.get("advice") else []


def _outcome(facts: dict[str, Any]) -> Lines:
    audit = facts["audit"]
    if facts["command"] == "pairs":
        return [*_pairs_lines(facts), *audits.pairs_lines(audit)]
    if facts["command"] == "knn":
        return audits.knn_lines(audit)
    if facts["command"] == "dedupe":
        return [*_dedupe_lines(facts), *audits.dedupe_lines(audit, facts["kept"])]
    if facts["command"] == "sample":
        return [*_sample_lines(facts), *audits.score_lines(audit, _prefixes(facts))]
    update = [("Update", update_text(facts["update"]))] if "update" in facts else []
    return update + audits.score_lines(audit, _prefixes(facts)) + _label_lines(facts)


def _pairs_lines(facts: dict[str, Any]) -> Lines:
    lines = [("Pairs", f"{facts['pairs']:,}")]
    if "matched" in facts:
        text = f"{facts['matched']:,} of {asking_rows(facts):,} queries have a match"
        lines.append(("Matched", text))
    return lines


def _dedupe_lines(facts: dict[str, Any]) -> Lines:
    kept = "{kept:,} rows; {dropped:,} are dropped, {identical:,} of them identical to another"
    lines = [("Kept", kept.format_map(facts))]
    if prefer := facts.get("prefer"):
        text = f"the row with the {prefer['direction']} {quoted(prefer['column'])} in each group"
        lines.append(("Prefer", text))
    if against := facts.get("against"):
        text = "{dropped:,} rows are dropped for {source}; {matched:,} of its {rows:,} have a match"
        lines.append(("Against", text.format_map(against)))
    return lines


def _sample_lines(facts: dict[str, Any]) -> Lines:
    least, medians = _percent(facts["least_probability"]), facts["median_count"]
    kept = f"{facts['kept']:,} rows; {facts['certain_rows']:,} were certain to be drawn"
    counts = f"a median of {medians['kept']:,.0f} for the kept rows, {medians['all']:,.0f} for all"
    return [("Kept", f"{kept}, and the densest had a chance of {least}"), ("Counts", counts)]


def _label_lines(facts: dict[str, Any]) -> Lines:
    """The most common labels of `score --by`."""
    lines = []
    for label in facts.get("labels", ())[:_SHOWN_LABELS]:
        value = "null" if label["value"] is None else quoted(label["value"])
        text = f"{value}: {label['rows']:,} rows"
        if label["median"] is not None:
            text += f" with a median count of {label['median']:,.0f}"
        text += f", by {label['method']}"
        if label["error"]:
            text += f" with an error of {label['error']:.1%}"
        lines.append(("Label", text))
    if (others := facts.get("label_count", 0) - len(lines)) > 0:
        lines.append(("Label", f"and {others:,} more"))
    return lines


def _sparsest_text(counts: dict[str, Any], listed: str) -> str:
    """Where more rows have the lowest count than are listed, any list would be arbitrary."""
    tied = counts.get("tied", 0)
    if tied <= len(counts["sparsest"]):
        return listed
    return (
        f"{tied:,} rows tie at a count of {counts['sparsest'][0][1]:,.0f}; to rank them, run "
        f"`lshdask knn SOURCE -k 15 -o knn.parquet`"
    )


def _outliers(facts: dict[str, Any]) -> Lines:
    """Of a result of `knn`."""
    if facts.get("median_distance") is None:
        return []
    unit = "°" if facts["metric"] == "angle" else ""
    lines = [("Typical", f"{facts['median_distance']:.3g}{unit} to the farthest of the neighbours")]
    for row in facts["isolated"]:
        text = f"{row_text(facts, row['row'], row['key'])} {row['distance']:.3g}{unit}"
        nearest_row = None if "queries" in facts else row["nearest_row"]
        nearest = row_text(facts, nearest_row, row["nearest_key"])
        lines.append(("Isolated", f"{text}; its nearest is {nearest}"))
    if facts["certain"] < len(facts["isolated"]):
        caution = "uncertain: many rows are nearly as isolated; --method exact would settle it"
        lines.append(("Order", caution))
    factors = [
        f"{row_text(facts, row['row'], row['key'])} {row['lof']:.2f}" for row in facts["outliers"]
    ]
    return [*lines, ("Top lof", ", ".join(factors))]


def row_text(facts: dict[str, Any], row: int | None, key: str) -> str:
    """A row by the source's columns that the result carries, or else by its key."""
    values = facts.get("named_rows", {}).get(str(row))
    if not values:
        return quoted(key)
    shown = ["null" if value is None else quoted(value) for value in values.values()]
    return shown[0] if len(shown) == 1 else f"({', '.join(shown)})"


def _extremes(facts: dict[str, Any]) -> Lines:
    def listed(counts: dict[str, Any], end: str) -> str:
        rows = counts.get(f"{end}_rows") or repeat(None)  # which results of earlier releases lack
        named = zip(rows, counts[end])
        return ", ".join(f"{row_text(facts, row, key)} {count:,.0f}" for row, (key, count) in named)

    lines = []
    for prefix, counts in zip(_prefixes(facts), facts.get("counts", ())):
        lines.append(("Densest", prefix + listed(counts, "densest")))
        if caution := order_text(counts, len(counts["densest"])):
            lines.append(("Order", prefix + caution))
        lines.append(("Sparsest", prefix + _sparsest_text(counts, listed(counts, "sparsest"))))
    if facts.get("top") and facts.get("counts") and facts["recounted"]:
        certain = min(facts["top"], *(counts["certain"] for counts in facts["counts"]))
        text = f"the {certain:,} densest are certain; {facts['recounted']:,} rows were recounted"
        lines.append(("Top", text))
    return lines


def distance_text(metric: str, distance: float) -> str:
    if metric != "angle":
        return f"{distance:.3g}"
    degrees = f"under {_LEAST_ANGLE:g}" if 0 < distance < _LEAST_ANGLE else f"{distance:.3g}"
    return f"{degrees}° (cosine {math.cos(math.radians(distance)):.3f})"


def example_lines(facts: dict[str, Any], kept: Record, dropped: Record, distance: float) -> Lines:
    """A kept row and one that is dropped for it, each with its `row` and `key`.

    They are shown by their longest text, around the place where the two differ.
    """
    named = facts.get("named_rows", {})
    kept, dropped = (row | named.get(str(row["row"]), {}) for row in (kept, dropped))
    name = differences.main_field(kept, dropped)
    kept_text, dropped_text = differences.for_terminal(kept[name], dropped[name])
    apart = distance_text(facts["metric"], distance)
    return [("  keeps", kept_text), ("  drops", f"{dropped_text}  at {apart}")]


def _examples(facts: dict[str, Any]) -> Lines:
    lines = []
    for example in facts.get("examples", ()):
        kept = {"row": example["kept_row"], "key": example["kept_key"]}
        dropped = {"row": example["row"], "key": example["key"]}
        lines += example_lines(facts, kept, dropped, example["distance"])
    return [("Examples", "from the nearest pair to the farthest"), *lines] if lines else []


def closing_summary(facts: dict[str, Any], output: str | None) -> Lines:
    done = f"{asking_rows(facts):,} rows in {duration(facts['timings']['total'])}"
    verb = _VERBS.get(facts["command"], "Searched")
    lines = [(verb, f"{done}, by {facts['method']}")]
    if facts.get("range_chosen_for") or facts.get("by"):
        lines.append(("Range", _ranges_text(facts)))
    lines += [*_outcome(facts), *_extremes(facts), *_outliers(facts), *_examples(facts)]
    written = [("Wrote", redact(name)) for name in (output, facts.get("table")) if name]
    return [*lines, *_advice(facts), *written]
