"""One function for each command."""

import json
from argparse import Namespace
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from lshdask.api import stores
from lshdask.api.requests import checked_recall, checked_top
from lshdask.cli import printing
from lshdask.core.errors import InputError
from lshdask.core.metrics import metric_named
from lshdask.core.options import Options, Ranges, whole
from lshdask.methods.registry import method_for
from lshdask.results import files as results
from lshdask.results import previews, wording
from lshdask.results.by_column import Preference, checked_column
from lshdask.results.columns import checked_names
from lshdask.results.outputs import check_apart
from lshdask.results.tables import facts_of
from lshdask.sources.blocks import READING_OPTIONS, Reading
from lshdask.store.copying import is_store
from lshdask.store.source_table import check_columns

if TYPE_CHECKING:
    from lshdask.api.index import Index

_RANGE = ("angle", "cosine", "radius", "metric", "exclude_self")
_OPTIONS = tuple(field.name for field in fields(Options))
_CLUSTER = ("scheduler", "workers")
_INPUTS = ("source", "keys", "queries", "queries_keys", "against", "against_keys", "scores")
_OUTPUTS = ("output", "table", "checkpoint")
_ANGLE_DECIMALS = 4  # of degrees; any further are the rounding of float32


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    values = {name: getattr(args, name, None) for name in names}
    return {
        name: value for name, value in values.items() if value is not None and value is not False
    }


def _question(args: Namespace) -> dict[str, Any]:
    return _given(args, *_RANGE, *_OPTIONS, "columns", "output") | {"progress": not args.quiet}


def _queries_reading(args: Namespace) -> dict[str, Any]:
    """How to read --queries. A store needs no reading, so then the plain flags are theirs too."""
    flagged = _second_reading(args, "queries")
    if getattr(args, "queries", None) and is_store(args.source):
        return _given(args, *READING_OPTIONS) | flagged
    return flagged


def _second_reading(args: Namespace, flag: str) -> dict[str, Any]:
    """From flags such as --queries-limit, for a second table that is given by --queries."""
    flagged = _given(args, *(f"{flag}_{name}" for name in READING_OPTIONS))
    if flagged and not getattr(args, flag):
        raise InputError(f"--{min(flagged).replace('_', '-')} needs --{flag}")
    return {name.removeprefix(f"{flag}_"): value for name, value in flagged.items()}


def _check_columns(args: Namespace, reading: Reading) -> None:
    """Refuse a column that the source lacks, or for which the result has no room."""
    names = list(checked_names(args.command, getattr(args, "columns", None)))
    if args.command in ("score", "knn") and args.queries:  # the columns are then the queries'
        names = []
    if getattr(args, "by", None) is not None:
        names.append(checked_column("--by", args.by))
    if getattr(args, "prefer", None) is not None:
        names.append(Preference.parse(args.prefer).column)
    if names:
        check_columns(args.source, reading, list(dict.fromkeys(names)))


def _index(args: Namespace, scratch: str | None = None) -> "Index":
    """The source as it is if it is a store, or else in a temporary one."""
    # The API checks these too, but only once the source has been read.
    if args.output:
        results.check_output(args.output)
    if getattr(args, "table", None):
        results.check_table(args.table)
    check_apart(_given(args, *_OUTPUTS).values(), _given(args, *_INPUTS).values())
    stored = is_store(args.source)
    reading = {} if stored and getattr(args, "queries", None) else _given(args, *READING_OPTIONS)
    if stored and not reading and args.shard_size is None:
        return stores.open(args.source, **_given(args, *_CLUSTER))
    # Mistakes in the flags are found before a long read.
    metric = args.metric or (stores.info(args.source)["metric"] if stored else "angle")
    method_for(Options(**_given(args, *_OPTIONS)))
    needs_a_range = args.command not in ("score", "knn", "sample")
    needs_a_range = needs_a_range and not _given(args, "k", "preview")
    if needs_a_range or _given(args, "angle", "cosine", "radius"):
        Ranges.parse(metric_named(metric), args.angle, args.cosine, args.radius)
    if not stored:
        _check_columns(args, Reading(**reading))
    rest = _given(args, "shard_size", *_CLUSTER) | reading
    if args.metric or metric != "angle":
        rest["metric"] = metric
    return stores.ingest(args.source, scratch=scratch, copy=False, progress=not args.quiet, **rest)


def _whole(args: Namespace, *names: str, **extra: Any) -> None:
    reading = _queries_reading(args)
    written = args.output or args.table
    if not written:
        raise InputError("say what to write: -o for the result, --table for the kept rows, or both")
    # Workers that can see the output can see a store beside it.
    with _index(args, results.checkpoint_folder(written)) as index:
        given = _given(args, "checkpoint", "queries", *names) | _question(args) | extra
        table = getattr(index, args.command)(stream=bool(args.output), **given, **reading)
    if not args.quiet:
        printing.pairs(wording.closing_summary(facts_of(table), args.output))


def score(args: Namespace) -> None:
    # Mistakes are found before a long read.
    checked_top(args.top)
    if args.previous:
        results.read_facts(args.previous)
    _whole(args, "top", "by", "previous", "previous_store")


def pairs(args: Namespace) -> None:
    _whole(args, "recall", "max_pairs")


def dedupe(args: Namespace) -> None:
    if not args.preview:
        if not _given(args, "angle", "cosine", "radius"):
            raise InputError(
                "say which rows are duplicates, as with --cosine 0.95; --preview helps to choose"
            )
        reading = _second_reading(args, "against")
        _whole(args, "recall", "max_pairs", "prefer", "against", "table", reading=reading)
        return
    with _index(args) as index:
        given = _given(args, "prefer", "against", "table") | _question(args)
        ladder = index.dedupe(preview=True, **given)
    printing.pairs(previews.summary(facts_of(ladder)))


def sample(args: Namespace) -> None:
    # Mistakes are found before a long read.
    whole("n", args.n)
    if results.is_result(args.source):
        raise InputError(
            f"{args.source} is a result, which has no vectors; to sample by its counts, give the "
            f"table that was scored as the source, and add --scores {args.source}"
        )
    if args.scores:
        results.read_facts(args.scores)
    _whole(args, "n", "scores", "table")


def knn(args: Namespace) -> None:
    # Mistakes are found before a long read.
    if args.k is not None:
        whole("k", args.k)
    if args.recall is not None:
        checked_recall(args.recall)
    _whole(args, "k", "recall")


def ingest(args: Namespace) -> None:
    given = _given(args, *READING_OPTIONS, *_CLUSTER, "metric", "shard_size", "overwrite")
    stores.ingest(args.source, args.store, progress=not args.quiet, **given).close()
    if not args.quiet:
        printing.pairs(wording.describe(stores.info(args.store)))


def _ask(args: Namespace, method: str, **extra: Any) -> None:
    if bool(args.key) == bool(args.queries):
        raise InputError("give either some keys or --queries FILE")
    reading = _queries_reading(args)
    with _index(args) as index:
        ask = getattr(index, method)
        table = ask(args.key or None, file=args.queries, **reading, **_question(args), **extra)
    if args.json:
        printing.records(table)
    elif not args.output:
        if facts_of(table)["metric"] == "angle":
            table = table.round({"distance": _ANGLE_DECIMALS})
        printing.table(table)


def count(args: Namespace) -> None:
    _ask(args, "count")


def neighbors(args: Namespace) -> None:
    _ask(args, "neighbors", k=args.k, recall=args.recall)


def info(args: Namespace) -> None:
    facts = stores.info(args.path, **_given(args, *READING_OPTIONS, "metric"))
    if args.json:
        print(json.dumps(facts))
    else:
        printing.pairs(wording.describe(facts))


def report(args: Namespace) -> None:
    from lshdask.report.writing import write_report

    write_report(args.result, args.output, against=args.against)


def nightly(args: Namespace) -> None:
    from lshdask.cli.nightly import run

    run(args)
