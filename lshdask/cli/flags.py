"""The commands and their flags, which follow from the requests' keywords.

This imports nothing heavy, so that `--help` is instant.
"""

import argparse
import sys
from dataclasses import MISSING, Field
from typing import Any

from lshdask.commands.compare import CompareRequest
from lshdask.commands.dedupe import DedupeRequest
from lshdask.commands.knn import KnnRequest
from lshdask.commands.pairs import PairsRequest
from lshdask.commands.query import Asking, CountRequest, NeighborsRequest
from lshdask.commands.sample import SampleRequest
from lshdask.commands.score import ScoreRequest
from lshdask.commands.topics import TopicsRequest
from lshdask.options import (
    READING_OPTIONS,
    Flag,
    Keeping,
    Measuring,
    ReadingAnother,
    ReadingKeywords,
    Request,
    Storing,
    annotations_of,
    declared,
)
from lshdask.version import VERSION

# The commands that ask a question of a source. Each is the method of `Index` with its name.
REQUESTS: dict[str, type[Request]] = {
    request.command: request
    for request in (
        ScoreRequest,
        KnnRequest,
        TopicsRequest,
        PairsRequest,
        DedupeRequest,
        SampleRequest,
        CountRequest,
        NeighborsRequest,
    )
}

_SOURCE = "a file, folder, pattern or URL of vectors; hf://OWNER/MODEL; or a store"
_HELP_COLUMN, _HELP_WIDTH = 26, 100


def flags_of(group: type) -> dict[str, tuple[Field, Flag]]:
    """By name, those of a dataclass's keywords that the command line offers."""
    return {
        keyword.name: (keyword, note)
        for keyword in declared(group)
        for note in annotations_of(keyword)
        if isinstance(note, Flag)
    }


def own_flags(request: type[Request]) -> list[str]:
    """The keywords that go from a command's flags of the same name to its request."""
    return [name for name in flags_of(request) if name not in READING_OPTIONS]


class _Command:
    """Adds one command to the parser. Unless it `shows_all`, its help leaves out the rare flags."""

    def __init__(
        self, commands: Any, name: str, usage: str, text: str, example: str, shows_all: bool
    ) -> None:
        self._shows_all = shows_all
        self.parser = commands.add_parser(
            name,
            help=text.partition(". ")[0].rstrip("."),
            usage=f"lshdask {name} {usage}",
            description=f"{text}\n\n  {example}",
            formatter_class=_formatter,
            allow_abbrev=False,
            add_help=False,
        )
        self.add = self.parser.add_argument

    def add_keywords(
        self, group: type, names: list[str] | None = None, title: str = "", prefix: str = ""
    ) -> None:
        """The flags of a dataclass, or some of them. All that have a `prefix` are rare."""
        add = self.parser.add_argument_group(title).add_argument if title else self.add
        flags = flags_of(group)
        for keyword, flag in map(flags.__getitem__, names or flags):
            spellings = flag.names or [f"--{prefix}{keyword.name}".replace("_", "-")]
            text = flag.help.replace("%", "%%")
            if flag.value and keyword.default not in (None, MISSING):
                text += f" ({keyword.default})"
            if (flag.rare or prefix) and not self._shows_all:
                text = argparse.SUPPRESS
            common = {"dest": prefix + keyword.name, "help": text, "default": None}
            if not flag.value:
                add(*spellings, action="store_true", **common)
                continue
            action, required = "append" if flag.repeats else "store", keyword.default is MISSING
            add(
                *spellings,
                action=action,
                metavar=flag.value,
                type=flag.parse,
                required=required,
                **common,
            )

    def add_storing(self) -> None:
        self.add_keywords(Storing, title="the source (docs/inputs.md), and the cluster")

    def finish(self, quiet: bool = True) -> None:
        if quiet:
            self.add("-q", "--quiet", action="store_true", help="show only warnings and errors")
        self.add("-h", "--help", action="help", help=argparse.SUPPRESS)
        self.add("--help-all", action="help", help="also show the flags that few need")


def _formatter(prog: str) -> argparse.HelpFormatter:
    return argparse.RawDescriptionHelpFormatter(
        prog, max_help_position=_HELP_COLUMN, width=_HELP_WIDTH
    )


def _add_question(commands: Any, request: type[Request], shows_all: bool) -> None:
    usage = "SOURCE -o FILE [flags]"
    if issubclass(request, Asking):
        usage = "SOURCE [KEY ...] [flags]"
    elif issubclass(request, Keeping):
        usage = "SOURCE [-o FILE] [--table FILE] [flags]"
    text = request.__doc__ or ""
    command = _Command(commands, request.command, usage, text, request.example, shows_all)
    command.add("source", metavar="SOURCE", help=_SOURCE)
    if issubclass(request, Asking):
        command.add(
            "key", nargs="*", metavar="KEY", help="put -- before keys that start with a dash"
        )
        command.add("--json", action="store_true", help="print a list of records")
    command.add_keywords(request, [name for name in own_flags(request) if name != "metric"])
    command.add_storing()
    if issubclass(request, ReadingAnother):
        title = f"reading --{request.flag}, where it differs from the source"
        command.add_keywords(ReadingKeywords, title=title, prefix=f"{request.flag}_")
    command.finish()


def _add_compare(commands: Any, shows_all: bool) -> None:
    request, usage = CompareRequest, "BEFORE AFTER -o FILE [flags]"
    text = request.__doc__ or ""
    command = _Command(commands, request.command, usage, text, request.example, shows_all)
    command.add("before", metavar="BEFORE", help=_SOURCE)
    command.add("after", metavar="AFTER", help="the same")
    command.add_keywords(request, [n for n in flags_of(request) if n not in flags_of(Storing)])
    command.add_keywords(Storing, title="both tables (docs/inputs.md), and the cluster")
    command.add_keywords(ReadingKeywords, title="reading AFTER, where it differs", prefix="after_")
    command.finish()


def build(shows_all: bool = False) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lshdask",
        description="Find dense regions, duplicates, outliers and topics in a table of vectors.",
        epilog="Try: lshdask score hf://openai-community/gpt2 -o density.parquet",
        formatter_class=_formatter,
        allow_abbrev=False,  # an abbreviation would break when a later flag shares it
    )
    parser.add_argument("--version", action="version", version=f"lshdask {VERSION}")
    commands = parser.add_subparsers(
        dest="command", metavar="COMMAND", required=True, prog="lshdask"
    )
    for request in REQUESTS.values():
        _add_question(commands, request, shows_all)
    _add_compare(commands, shows_all)

    def command(name: str, usage: str, text: str, example: str) -> _Command:
        return _Command(commands, name, usage, text, f"lshdask {name} {example}", shows_all)

    ingest = command(
        "ingest", "SOURCE STORE [flags]", "Make a store to reuse.", "glove.txt vocab.zarr"
    )
    ingest.add("source", metavar="SOURCE", help=_SOURCE)
    ingest.add("store", metavar="STORE", help="where to write it")
    ingest.add("--overwrite", action="store_true", help="replace an existing store")
    ingest.add_storing()
    ingest.finish()

    text = "Say how a source would be read, or how a store or a result was made."
    info = command("info", "PATH [flags]", text, "density.parquet")
    info.add("path", metavar="PATH", help="a source, a store or a Parquet result")
    info.add("--json", action="store_true", help="print all of it as JSON")
    info.add_keywords(Measuring)
    info.add_keywords(ReadingKeywords, title="reading a source (docs/inputs.md)")
    info.finish(quiet=False)

    text = "Make a page to read from a result."
    report = command("report", "RESULT -o FILE [flags]", text, "density.parquet -o report.html")
    report.add("result", metavar="RESULT", help="a Parquet result")
    report.add("-o", "--output", metavar="FILE", required=True, help="the .html file to write")
    report.add("--against", metavar="RESULT", help="an earlier one of score: what changed")
    report.finish(quiet=False)

    text = "Ingest, score, check and publish, as a job's file says."
    nightly = command("nightly", "JOB [flags]", text, "job.toml")
    nightly.add("job", metavar="JOB", help="a TOML file; see docs/scale.md")
    nightly.add("--accept", action="store_true", help="publish the last rejected run as it is")
    nightly.finish()
    return parser


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = build(shows_all="--help-all" in (sys.argv if argv is None else argv))
    args, rest = parser.parse_known_args(argv)
    # argparse leaves over the keys that come after a flag.
    flags, keys = (
        (rest[: rest.index("--")], rest[rest.index("--") + 1 :]) if "--" in rest else (rest, [])
    )
    if rest and ("key" not in args or any(item.startswith("-") for item in flags)):
        advice = f"see `lshdask {args.command} --help-all`"
        parser.error(f"unrecognized arguments: {' '.join(rest)!a}; {advice}")
    if rest:
        args.key += flags + keys
    return args
