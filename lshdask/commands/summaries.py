"""A result, a store or a source in words, for the terminal and the pages."""

from collections.abc import Mapping

from lshdask.commands.compare.compare_facts import MovedKeysFacts, RegionsFacts
from lshdask.commands.dedupe.dedupe_facts import DedupeFacts, PreviewFacts
from lshdask.commands.knn.knn_facts import KnnFacts
from lshdask.commands.pairs.pairing import PairsFacts
from lshdask.commands.sample.drawing import SampleFacts
from lshdask.commands.score.score_facts import ScoreFacts
from lshdask.commands.topics.topics_facts import TopicsFacts
from lshdask.errors import quoted, redact, size_text
from lshdask.files import Json
from lshdask.progress import duration
from lshdask.results.facts import CommandFacts, Facts, Lines, percent
from lshdask.results.result import Result

_FACTS: dict[str, type[CommandFacts]] = {
    "score": ScoreFacts,
    "knn": KnnFacts,
    "pairs": PairsFacts,
    "dedupe": DedupeFacts,
    "preview": PreviewFacts,
    "sample": SampleFacts,
    "topics": TopicsFacts,
    "compare": RegionsFacts,
    "compare-by-key": MovedKeysFacts,
}

# Where each of the paper's methods takes a query's candidates from.
_SAMPLED_FROM = {
    "lsh-count": "sampled from the buckets near its own",
    "multi-probe": "from its likeliest buckets",
    "multi-probe-unweighted": "from its likeliest buckets",
    "single-bucket": "from its own bucket",
    "uniform": "drawn at random",
}
_BUDGET_IN_ROWS = ("lsh-count", "uniform")  # for multi-probe, `samples` counts buckets


def own_facts(result: Result) -> CommandFacts:
    return result.facts_as(_FACTS.get(result.command, CommandFacts))


def closing_summary(result: Result, output: str | None) -> Lines:
    """What a command prints when it is done."""
    written = ", ".join(redact(name) for name in (output, result.facts.table) if name)
    return own_facts(result).answer(result.facts) + ([("Wrote", written)] if written else [])


def describe_result(result: Result) -> Lines:
    kind = "Kind", f"result of {result.command}, format {result.json['format']}"
    if result.command == "changes":  # of a nightly run, whose record says how they were made
        return [kind]
    facts = result.facts
    lines = [kind, *_table_lines(result.json)]
    if facts.queries:
        lines.append(("Queries", f"{facts.queries.source}: {facts.queries.read}"))
    lines += own_facts(result).details(facts)
    lines += [("Method", method_text(facts)), ("Seed", str(facts.seed))]
    times = ", ".join(f"{name} {duration(seconds)}" for name, seconds in facts.timings.items())
    if facts.batches_resumed:
        times += f"; {facts.batches_resumed:,} of {facts.batches:,} batches from a checkpoint"
    versions = ", ".join(f"{name} {version}" for name, version in facts.versions.items())
    lines += [("Time", times), ("Cluster", facts.cluster or ""), ("Versions", versions)]
    return [line for line in (*lines, ("Fingerprint", facts.fingerprint)) if line != (line[0], "")]


def describe_table(info: Json) -> Lines:
    """From what `lshdask.info` gives for a source or a store."""
    if info["kind"] == "source":
        first = ", ".join(map(quoted, info["first_keys"]))
        return [("Source", info["source"]), ("Read", info["read"]), ("First keys", first)]
    size = "Size", f"{size_text(info['bytes'])}; zero vectors: {info['zero_rows']:,}"
    made_by = [("Version", info["version"]), ("Fingerprint", info["fingerprint"])]
    return [("Kind", f"store, format {info['format']}"), *_table_lines(info), size, *made_by]


def _table_lines(info: Json) -> Lines:
    """What a store and its results both say."""
    shape = f"{info['rows']:,} of {info['dimensions']:,} dimensions; shards: {info['shards']:,}"
    if info["skipped"]:
        shape += f"; {info['skipped']:,} invalid rows were skipped"
    read = [("Read", info["read"])] if info.get("read") else []
    metric = f"{info['metric']}, after centring" if info.get("mean") else info["metric"]
    made = [("Metric", metric), ("Made", info["created"])]
    return [("Source", info["source"]), *read, ("Rows", shape), *made]


def method_text(facts: Facts) -> str:
    """The method's name, and a sentence on what it did.

    Parameters are raw settings, whose names may change. So the sentence uses only those that it
    knows and finds, and an unknown method is just named.
    """
    method, parameters = facts.method, facts.parameters
    numbers = {name: value for name, value in parameters.items() if isinstance(value, int | float)}
    if method == "exact":
        return "exact: each query was compared with every row."
    if "visited" in numbers and facts.command == "knn":
        return f"{method}: {_cells_text(numbers)}."
    if method == "scan":
        return f"scan: {_scan_text(parameters, numbers, facts.rows)}."
    if method in _SAMPLED_FROM:
        return f"{method}: {_sampling_text(method, numbers)}."
    return method


def _scan_text(parameters: Mapping[str, object], numbers: Mapping[str, float], rows: int) -> str:
    """`picked` is the share of all rows that the pilot expected to be measured."""
    compared, tables = "rows", parameters.get("tables")
    if numbers.get("hashes") and isinstance(tables, list | tuple):
        compared = f"the rows that share its bucket in any of {tables[0]} hash tables,"
    elif "hashes" in numbers:
        compared = "every row"
    measured = "the likely neighbours"
    if numbers.get("picked", 0) * rows >= 1:
        measured += f", about {percent(numbers['picked'])} of all rows,"
    return f"each query was compared with {compared} by hash bits, and {measured} were measured"


def _cells_text(numbers: Mapping[str, float]) -> str:
    return (
        f"the rows were put in {numbers['cells']:,} cells, and each query was compared with about "
        f"{percent(numbers['visited'])} of them, in the cells nearest to it"
    )


def _sampling_text(method: str, numbers: Mapping[str, float]) -> str:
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
