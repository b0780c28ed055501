"""JSON and JSON Lines, as a stream of records. A document is read one element at a time."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from lshdask.sources.blocks import Reading
from lshdask.sources.streams import Stream
from lshdask.sources.tables import orientation, records
from lshdask.sources.tables.records import Record
from lshdask.sources.tables.table import Content
from lshdask.sources.text import decoding
from lshdask.sources.text.json_values import Scanner, broken

_COMMENT = re.compile(r"\s*(#|//)")
_DOCUMENT = re.compile(r'\s*(\[\s*(\[\s*[-\d\["{]|\{\s*")|\{\s*"([^"\\\n]|\\.)*"\s*:|\[\s*\]\s*$)')
_ARRAY = re.compile(r"\s*\[\s*[\[{]")
_NO_RECORD = "is neither an object nor a list"


def _line(line: str) -> Any:
    """A line's record, or as text why it is none."""
    text = line.strip().removesuffix(",")
    try:
        value = json.loads(text)
    except (ValueError, RecursionError) as error:
        if not line.endswith("\n"):
            return "is not whole, so the file may be cut off"
        if re.search(r",\s*[\]}]", line):
            return "is not JSON: it has a trailing comma before a closing bracket"
        return f"is not JSON ({getattr(error, 'msg', error)})"
    if isinstance(value, dict):
        value = records.SpelledRecord(value)
        value.text = text
    return value if isinstance(value, dict | list) else _NO_RECORD


def _has_content(line: str) -> bool:
    return bool(line.strip()) and not _COMMENT.match(line)


def _content(head: str) -> list[str]:
    return list(filter(_has_content, head.split("\n")))


def recognises(head: str) -> bool:
    lines = _content(head)
    if any(isinstance(_line(line), dict | list) and len(line) > 3 for line in lines[:3]):
        # One column of a CSV file may hold such lists, below its heading.
        return lines[0].lstrip()[0] in "[{" or any(isinstance(_line(n), dict) for n in lines[:3])
    return bool(
        _DOCUMENT.match("\n".join(lines))
        or re.fullmatch(r"\[[-+.\de]+, ?[-+.,\de ]{9999,}", lines[0] if lines else "")
    )


def read(stream: Stream, head: str, reading: Reading) -> Content:
    if _has_a_record_on_each_line(_content(head)):
        lines = enumerate(decoding.lines(decoding.chunks(stream, reading.encoding)), 1)
        found = ((number, _line(text)) for number, text in lines if _has_content(text))
        yield records.read(found, reading, "JSON Lines")
    else:
        scanner = Scanner(decoding.chunks(stream, reading.encoding, end=b","))
        yield records.read(_documents(scanner), reading, "JSON")


def _has_a_record_on_each_line(lines: list[str]) -> bool:
    """`lines` are those of the file's start, of which the last may be cut."""
    if _ARRAY.match("".join(lines[:2])):
        return False
    if len(lines) == 1:
        return lines[0].lstrip().startswith("[")  # a vector that is longer than the start
    return any(not isinstance(_line(line), str) for line in lines[:3] if line[0] in "[{")


def _documents(scanner: Scanner) -> Iterator[Record]:
    """The records of each array or object in the file."""
    while scanner.peek():
        scanner.start_record()
        if scanner.take("["):
            yield from _array(scanner)
        elif scanner.take("{"):
            yield from _object(scanner)
        else:
            raise broken(scanner.line, "expected an array or an object")
        scanner.take(",")


def _array(scanner: Scanner) -> Iterator[Record]:
    for _ in scanner.elements("]"):
        scanner.peek()
        scanner.start_record()
        line = _telling(scanner.line)
        value = scanner.value()
        yield line, value if isinstance(value, dict | list) else _NO_RECORD


def _object(scanner: Scanner) -> Iterator[Record]:
    """A record for each member of a mapping from keys to vectors, or else the whole as one."""
    members = scanner.members()
    first = list(islice(members, orientation.FIRST_MEMBERS))
    if not orientation.is_mapping({name: value for _, name, value in first}):
        yield None, {name: value for _, name, value in chain(first, members)}
        return
    for line, name, value in chain(first, members):
        scanner.start_record()
        yield _telling(line), orientation.keyed(name, value)


def _telling(line: int) -> int | None:
    """In a document that is all on its first line, a row's number says more than its line."""
    return line if line > 1 else None
