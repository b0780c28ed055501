"""From each command's flags to its call of the API, and from the answer to the terminal.

Keys are only ever printed as text, with controls spelled out.
"""

import json
import shlex
import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from msgspec import convert
from rich.cells import cell_len

from lshdask import index
from lshdask.cli.flags import REQUESTS, flags_of, own_flags
from lshdask.commands import summaries
from lshdask.commands.compare import CompareRequest
from lshdask.commands.query import Asking
from lshdask.commands.score.score_facts import Update
from lshdask.errors import InputError, printable, quoted, redact
from lshdask.files import Json
from lshdask.options import READING_OPTIONS, ReadingAnother, Request, Storing
from lshdask.readers.tables.table import text_of
from lshdask.results.facts import Lines
from lshdask.results.result import Result, is_result
from lshdask.results.tokens import readable
from lshdask.store.provenance import is_store

_ANGLE_DECIMALS = 4  # of degrees; any further are the rounding of float32
_MOST_SHOWN = 100  # characters of a value in one of the source's columns
_FINDINGS = 6  # of a night, that are printed; the record and the page have them all


def call(args: Namespace) -> None:
    others = {"ingest": _ingest, "info": _info, "report": _report, "nightly": _nightly}
    others["compare"] = _compare
    others.get(args.command, _question)(args)


def _given(args: Namespace, names: Iterable[str], prefix: str = "") -> Json:
    values = {name: getattr(args, prefix + name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _question(args: Namespace) -> None:
    """All that the API would refuse is looked for before the source is read."""
    kind = REQUESTS[args.command]
    keywords, storing = _keywords(args, kind)
    request = kind(**keywords)
    if args.command == "sample" and is_result(args.source):
        raise InputError(
            f"{args.source} is a result, which has no vectors; to sample by its counts, give the "
            f"table that was scored as the source, and add --scores {args.source}"
        )
    with index.opened_for(args.source, request, **storing) as opened:
        table = getattr(opened, args.command)(**keywords)
    result = Result(table)
    if not isinstance(request, Asking):
        if not args.quiet or keywords.get("preview"):
            print_lines(summaries.closing_summary(result, args.output))
    elif args.json:
        _print_json(table)
    elif not args.output:
        if result.facts.metric == "angle":
            table = table.round({"distance": _ANGLE_DECIMALS})
        if spelling := result.facts.tokens:
            read_as = [repr(readable(key, spelling)) for key in table["key"]]
            table.insert(len(table.columns), "reads as", read_as, allow_duplicates=True)
        print_table(table)


def _keywords(args: Namespace, kind: type[Request]) -> tuple[Json, Json]:
    """Those of the command, and those of `ingest`."""
    keywords = _given(args, own_flags(kind)) | {"progress": not args.quiet}
    storing = _given(args, flags_of(Storing))
    if issubclass(kind, Asking):
        keywords["queries"] = args.key or None
    elif args.output:
        keywords["stream"] = True
    elif not keywords.keys() & {"table", "preview"}:
        kept_rows = ", --table for the kept rows, or both" if "table" in args else ""
        raise InputError(f"say what to write: -o for the result{kept_rows}")

    if issubclass(kind, ReadingAnother):
        has_another = keywords.get("file" if issubclass(kind, Asking) else kind.flag)
        flagged = _given(args, READING_OPTIONS, prefix=f"{kind.flag}_")
        if flagged and not has_another:
            raise InputError(f"--{kind.flag}-{min(flagged).replace('_', '-')} needs --{kind.flag}")
        # A store needs no reading, so then the plain flags are the queries' too.
        if has_another and kind.flag == "queries" and is_store(args.source):
            keywords |= {name: storing.pop(name) for name in READING_OPTIONS if name in storing}
        keywords |= flagged
    return keywords, storing


def _compare(args: Namespace) -> None:
    if not args.output:
        raise InputError("say what to write: -o for the result")
    keywords = _given(args, flags_of(CompareRequest))
    keywords["after_reading"] = _given(args, READING_OPTIONS, prefix="after_")
    table = index.compare(args.before, args.after, stream=True, progress=not args.quiet, **keywords)
    if not args.quiet:
        print_lines(summaries.closing_summary(Result(table), args.output))


def _ingest(args: Namespace) -> None:
    given = _given(args, [*flags_of(Storing), "overwrite"])
    index.ingest(args.source, args.store, progress=not args.quiet, **given).close()
    if not args.quiet:
        print_lines(summaries.describe_table(index.info(args.store)))


def _info(args: Namespace) -> None:
    facts = index.info(args.path, **_given(args, [*READING_OPTIONS, "metric"]))
    if args.json:
        print(json.dumps(facts))
    elif facts["kind"] == "result":
        print_lines(summaries.describe_result(Result(args.path)))
    else:
        print_lines(summaries.describe_table(facts))


def _report(args: Namespace) -> None:
    from lshdask.report import write_report  # Matplotlib is slow to import

    write_report(args.result, args.output, against=args.against)


def _nightly(args: Namespace) -> None:
    from lshdask.nightly_job.night import Rejected, nightly

    try:
        record = nightly(args.job, accept=args.accept, progress=not args.quiet)
    except Rejected as rejection:
        if not args.quiet:
            accept = f"lshdask nightly {shlex.quote(args.job)} --accept"
            _print_verdict(rejection.record, ("If meant", accept))
            sys.stdout.flush()  # so that in a log, the error comes after it
        raise
    if args.quiet:
        return
    folder = printable(redact(record["folder"]))
    if record["unchanged"]:
        print(f"nothing has changed since {folder}")
        return
    _print_verdict(record)
    later = "passed, but a run that started later is already published"
    print(f"published {folder}" if record["published"] else f"{folder} {later}")


def _print_verdict(record: Json, *closing: tuple[str, str]) -> None:
    print(record["summary"])
    lines = [("Failed", reason) for reason in record["reasons"]]
    for finding in record["findings"][:_FINDINGS]:
        examples = ", ".join(map(quoted, finding["examples"]))
        lines += [("Found", finding["text"]), ("", f"such as {examples}")]
    if "against" in record and record["unchecked"]:
        lines.append(("Unchecked", ", ".join(record["unchecked"])))
    if "update" in record:
        lines.append(("Update", convert(record["update"], Update).text))
    lines += closing
    if lines:
        print_lines(lines)


def print_lines(lines: Lines) -> None:
    width = max(len(name) for name, _ in lines)
    for name, text in lines:
        print(f"{name:{width}}  {printable(text)}")


def _print_json(frame: pd.DataFrame) -> None:
    """As a JSON list."""
    with_nulls = frame.astype(object).where(frame.notna(), None)
    print(json.dumps(with_nulls.to_dict("records"), default=_for_json))


def _for_json(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else text_of(value)


def _text(name: str, value: Any) -> str:
    if value is None or value is pd.NA or value is pd.NaT:
        return "null"
    if name in ("key", "query"):
        return printable(value)
    if not isinstance(value, float):
        text = str(_for_json(value))
        return printable(text if len(text) <= _MOST_SHOWN else f"{text[: _MOST_SHOWN - 3]}...")
    if value != value:
        return "null"
    return f"{value:.1f}".removesuffix(".0") if name in ("count", "low", "high") else f"{value:.5g}"


def print_table(frame: pd.DataFrame) -> None:
    columns = []
    for name in frame:
        cells = [printable(name), *(_text(name, value) for value in frame[name].tolist())]
        width = max(map(cell_len, cells))
        gaps = [" " * (width - cell_len(cell)) for cell in cells]
        left = not pd.api.types.is_numeric_dtype(frame[name])
        columns.append([cell + gap if left else gap + cell for cell, gap in zip(cells, gaps)])
    for line in zip(*columns):
        print("  ".join(line))
