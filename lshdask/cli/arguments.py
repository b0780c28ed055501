"""The commands and their flags. This imports nothing heavy, so that `--help` is instant."""

import argparse
from typing import Any

from lshdask.core.version import VERSION

SOURCE = "a store; a file, folder or pattern of vectors; an fsspec URL; or hf://OWNER/MODEL"
_METHODS = "auto (the default), scan, lsh-count, multi-probe or exact"


def _ranges(parser: Any, title: str) -> Any:
    add = parser.add_argument_group(title).add_argument
    add("--angle", action="append", metavar="DEGREES", help="such as 60, or a band: 40:60")
    add("--cosine", action="append", help="the least cosine similarity, or a band")
    add("--radius", action="append", help="the distance, or a band, for another --metric")
    return add


def _method(parser: Any) -> None:
    add = parser.add_argument_group("method").add_argument
    add("--method", help=_METHODS)
    add(
        "--error",
        type=float,
        help="the mean relative error wanted (0.05); the paper's methods tune to it if given",
    )
    add("--seed", type=int, help="the same seed gives the same numbers (0)")
    add = parser.add_argument_group("for experts (docs/methods.md)").add_argument
    add("--tables", type=int, metavar="K", help="hash tables, over all groups")
    add("--bits", type=int, metavar="T", help="bits in each table")
    add("--hamming", metavar="I", help="lsh-count's distances: 2 is 0 to 2; also 1:3 or 0,2")
    add("--samples", type=int, metavar="S", help="a query's budget, over all shards and groups")
    add("--groups", type=int, help="independent estimates whose median is taken")
    add("--family", help="dense, achash, dhhash or bit-sampling")


def _reading(parser: Any, title: str) -> None:
    add = parser.add_argument_group(f"{title} (docs/inputs.md)").add_argument
    add("--metric", help="angle (the default), euclidean, hamming or manhattan")
    add("--keys", metavar="FILE", help="a key for each row: one on a line, or a table")
    add("--limit", type=int, metavar="N", help="take the first N rows")
    add("--skip-invalid", action="store_true", help="leave out and report rows with NaN or gaps")
    add("--allow-missing-chunks", action="store_true", help="of Zarr or HDF5: read them as zeros")
    add("--tensor", metavar="NAME", help="which table, sheet, split or file of an archive")
    add("--key-column", metavar="NAME", help="the column of keys; '' for none")
    add("--vector-column", metavar="NAME", help="a column of lists, or several: 'd*' or x,y,z")
    add("--encoding", metavar="NAME", help="of a text file, such as cp1251")


def _reading_second(parser: Any, flag: str) -> None:
    title = f"reading --{flag}, where it differs from the source; each is as the flag above"
    add = parser.add_argument_group(title).add_argument
    add(f"--{flag}-keys", metavar="FILE")
    add(f"--{flag}-limit", type=int, metavar="N")
    add(f"--{flag}-skip-invalid", action="store_true")
    add(f"--{flag}-allow-missing-chunks", action="store_true")
    add(f"--{flag}-tensor", metavar="NAME")
    add(f"--{flag}-key-column", metavar="NAME")
    add(f"--{flag}-vector-column", metavar="NAME")
    add(f"--{flag}-encoding", metavar="NAME")


def _cluster(parser: Any) -> None:
    add = parser.add_argument_group("cluster (by default, a thread for each core)").add_argument
    add("--workers", type=int, metavar="N", help="start N worker processes here")
    add("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    parser.add_argument("-q", "--quiet", action="store_true", help="show only warnings and errors")


def build() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lshdask",
        description="Count how many vectors lie within an angle of each other.",
        epilog="Try: lshdask score hf://openai-community/gpt2 -o density.parquet",
        allow_abbrev=False,  # an abbreviation would break when a later flag shares it
    )
    parser.add_argument("--version", action="version", version=f"lshdask {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    score = command("score", "count every row's neighbours")
    pairs = command("pairs", "list each pair of rows in range")
    dedupe = command("dedupe", "drop each row that has an earlier kept row in range")
    knn = command("knn", "find every row's k nearest, and the most isolated rows")
    sample = command("sample", "draw N rows, thinning out the dense regions")
    for whole in (score, pairs, dedupe, knn, sample):
        whole.add_argument("source", help=SOURCE)
        needed = whole not in (dedupe, sample)  # which may write only their --table
        whole.add_argument("-o", "--output", required=needed, help="a .parquet, .csv or .tsv file")
        whole.add_argument("--checkpoint", metavar="FOLDER", help="instead of OUTPUT.checkpoint")
    for whole in (score, pairs, knn):
        whole.add_argument("--queries", metavar="OTHER", help="a table to set against the source")
    score.add_argument("--top", type=int, metavar="N", help="make the N densest rows certain")
    score.add_argument("--by", metavar="COLUMN", help="count only rows with the same value")
    score.add_argument("--previous", metavar="RESULT", help="an earlier Parquet result to update")
    score.add_argument("--previous-store", metavar="STORE", help="if not the one that it names")
    for listing in (pairs, dedupe):
        _ranges(listing, "range")
        add = listing.add_argument_group("method").add_argument
        add("--method", help="auto (the default), scan or exact")
        add("--recall", type=float, help="the chance of finding a pair (0.95)")
        add("--max-pairs", type=int, metavar="N", help="refuse to list more (a billion)")
        add("--seed", type=int, help="the same seed gives the same records (0)")

    for keeping in (dedupe, sample):
        keeping.add_argument(
            "--table", metavar="FILE", help="write the kept rows, with all columns"
        )
    add = dedupe.add_argument
    add(
        "--prefer",
        metavar="COLUMN",
        help="keep the highest value, or with COLUMN:lowest the lowest",
    )
    add("--against", metavar="OTHER", help="also drop the rows in range of a row of this table")
    add("--preview", action="store_true", help="show what a ladder of thresholds would drop")

    sample.add_argument("-n", type=int, required=True, help="how many rows to keep")
    sample.add_argument("--scores", metavar="RESULT", help="take the counts from a result of score")
    _ranges(sample, "range (by default, that in which the median count is about 50)")
    add = sample.add_argument_group("method").add_argument
    add("--method", help=_METHODS)
    add("--error", type=float, help="the mean relative error of the counts (0.05)")
    add("--seed", type=int, help="the same seed gives the same sample (0)")

    knn.add_argument("-k", type=int, help="how many neighbours each row gets (15)")
    add = knn.add_argument_group("method").add_argument
    add("--method", help="auto (the default), scan or exact")
    add("--recall", type=float, help="the share of the true neighbours to find (0.95)")
    add("--seed", type=int, help="the same seed gives the same records (0)")

    ingest = command("ingest", "make a store to reuse")
    ingest.add_argument("source", help=SOURCE)
    ingest.add_argument("store", help="where to write it, such as vocab.zarr")
    ingest.add_argument("--overwrite", action="store_true", help="replace an existing store")

    count = command("count", "count the neighbours of some keys or vectors")
    neighbors = command("neighbors", "list the neighbours of some keys or vectors")
    for asking in (count, neighbors):
        asking.add_argument("source", help=SOURCE)
        asking.add_argument("key", nargs="*", help="put -- before keys that start with a dash")
        asking.add_argument("--queries", metavar="FILE", help="vectors, or a key on each line")
        asking.add_argument("-o", "--output", help="write a .parquet, .csv or .tsv file instead")
        asking.add_argument("--json", action="store_true", help="print a list of records")
    neighbors.add_argument("-k", type=int, help="the k nearest")
    neighbors.add_argument(
        "--recall", type=float, default=0.95, help="the chance of each pair (0.95)"
    )

    for carrying in (score, pairs, dedupe, knn, sample, count, neighbors):
        carrying.add_argument(
            "--columns", metavar="NAMES", help="columns of the source to carry, such as id,text"
        )
    for counting in (score, count, neighbors):
        add = _ranges(counting, "range (repeat for several)")
        add("--exclude-self", action="store_true", help="leave each row out of its own neighbours")
        _method(counting)
    for working in (score, pairs, dedupe, knn, sample, ingest, count, neighbors):
        asks = working not in (dedupe, sample, ingest)
        _reading(working, "reading the source, or with a store the queries" if asks else "reading")
        working.add_argument("--shard-size", type=int, metavar="ROWS", help="of a new store")
        if asks:
            _reading_second(working, "queries")
        elif working is dedupe:
            _reading_second(working, "against")
        _cluster(working)

    nightly = command("nightly", "ingest, score and publish, as a job's file says")
    nightly.add_argument("job", help="a TOML file; see docs/scale.md")
    nightly.add_argument(
        "--accept", action="store_true", help="publish the last rejected run, without scoring again"
    )
    nightly.add_argument("-q", "--quiet", action="store_true", help="show only warnings and errors")

    info = command("info", "say how a source would be read, or how a store or a result was made")
    info.add_argument("path", help="a source, a store or a Parquet result")
    _reading(info, "reading a source")
    info.add_argument("--json", action="store_true", help="print all of it as JSON")

    report = command("report", "make a page to read from a result")
    report.add_argument("result", help="a Parquet result of score, knn, dedupe or pairs")
    report.add_argument("-o", "--output", required=True, help="the .html file to write")
    report.add_argument("--against", metavar="RESULT", help="an earlier one of score: what changed")
    return parser


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = build()
    args, rest = parser.parse_known_args(argv)
    # argparse leaves over the keys that come after a flag.
    flags, keys = (
        (rest[: rest.index("--")], rest[rest.index("--") + 1 :]) if "--" in rest else (rest, [])
    )
    if rest and ("key" not in args or any(item.startswith("-") for item in flags)):
        parser.error(f"unrecognized arguments: {' '.join(rest)!a}")
    if rest:
        args.key += flags + keys
    return args
