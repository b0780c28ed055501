"""JSON and JSON Lines, as a stream of records.

A document is walked one element at a time, and the standard library parses each.
"""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from lshdask.errors import InputError
from lshdask.readers.blocks import Reading
from lshdask.readers.streams import Stream, chunks, whole_lines
from lshdask.readers.tables import records
from lshdask.readers.tables.records import Record
from lshdask.readers.tables.table import Content

_COMMENT = re.compile(r"\s*(#|//)")
_DOCUMENT = re.compile(r'\s*(\[\s*(\[\s*[-\d\["{]|\{\s*")|\{\s*"([^"\\\n]|\\.)*"\s*:|\[\s*\]\s*$)')
_ARRAY = re.compile(r"\s*\[\s*[\[{]")
_NO_RECORD = "is neither an object nor a list"

# Limits on what must be parsed at once. As Python's objects, a value takes 32 bytes or more.
MOST_CHARACTERS = 2**27
MOST_VALUES = 2**24

_SPACE = re.compile(r"(?:\s+|(?:#|//).*)*+")  # and comments
_REST_OF_STRING = r'(?:[^"\\]++|\\.)*+(?P<closed>")?'
_STRING_END = re.compile(_REST_OF_STRING, re.S)
_STRING_OR_BRACKET = re.compile(rf'"{_REST_OF_STRING}|[\[\]{{}}]', re.S)
_DECODER = json.JSONDecoder()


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
        lines = enumerate(whole_lines(chunks(stream, reading.encoding)), 1)
        found = ((number, _line(text)) for number, text in lines if _has_content(text))
        yield records.read(found, reading, "JSON Lines")
    else:
        scanner = _Scanner(chunks(stream, reading.encoding, end=b","))
        yield records.read(_documents(scanner), reading, "JSON")


def _has_a_record_on_each_line(lines: list[str]) -> bool:
    """`lines` are those of the file's start, of which the last may be cut."""
    if _ARRAY.match("".join(lines[:2])):
        return False
    if len(lines) == 1:
        return lines[0].lstrip().startswith("[")  # a vector that is longer than the start
    return any(not isinstance(_line(line), str) for line in lines[:3] if line[0] in "[{")


def _broken(line: int, cause: str) -> InputError:
    return InputError(f"the JSON is not valid on line {line}: {cause}")


class _Extent:
    """Finds where a value ends by its brackets and quotes, with no memory spent on its content."""

    def __init__(self) -> None:
        self._depth = 0
        self._in_string = False

    def ends_in(self, piece: str) -> int | None:
        """Given the value's pieces in turn: the place in this one where it ends, if it does."""
        start = 0
        if self._in_string:
            rest = _STRING_END.match(piece)
            assert rest
            if not rest["closed"]:
                return None
            self._in_string = False
            start = rest.end()
            if not self._depth:
                return start
        for token in _STRING_OR_BRACKET.finditer(piece, start):
            mark = piece[token.start()]
            if mark == '"':
                self._in_string = not token["closed"]
            else:
                self._depth += 1 if mark in "[{" else -1
            if self._depth <= 0 and not self._in_string:
                return token.end()
        return None


class _Scanner:
    """Walks through text that comes in pieces, each of which ends with a comma."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = (piece.decode() for piece in pieces)
        self._text = ""
        self._at = 0
        self.line = 1
        self.start_record()

    def start_record(self) -> None:
        """From here on, what is passed counts towards the limits of a new record."""
        self._characters = 0
        self._values = 0

    def peek(self) -> str:
        """The next character that is not a space, or nothing at the end."""
        while True:
            space = _SPACE.match(self._text, self._at)
            assert space
            self._move(space.end())
            if self._at < len(self._text):
                return self._text[self._at]
            self._text, self._at = next(self._pieces, ""), 0
            if not self._text:
                return ""

    def take(self, mark: str) -> bool:
        """Pass the next character if it is `mark`."""
        found = self.peek() == mark
        if found:
            self._move(self._at + 1)
        return found

    def value(self) -> Any:
        self.peek()
        try:
            return self._parse()
        except json.JSONDecodeError as error:
            if not self._is_cut(error):
                raise self._fault(error) from None
        self._fetch_rest_of_value()
        try:
            return self._parse()
        except json.JSONDecodeError as error:
            raise self._fault(error) from None

    def elements(self, closing: str) -> Iterator[None]:
        """Stop at each element of the array or object that has just been opened."""
        while not self.take(closing):
            yield
            if not self.take(",") and self.peek() != closing:
                raise _broken(self.line, "expected a comma" if self.peek() else "it is cut off")

    def members(self) -> Iterator[tuple[int, str, Any]]:
        """The line, name and value of each member of the object that has just been opened."""
        for _ in self.elements("}"):
            name = self.value()
            line = self.line
            if not isinstance(name, str) or not self.take(":"):
                raise _broken(line, "expected a name and a colon")
            yield line, name, self.value()

    def _move(self, to: int) -> None:
        self.line += self._text.count("\n", self._at, to)
        self._at = to

    def _parse(self) -> Any:
        try:
            value, end = _DECODER.raw_decode(self._text, self._at)
        except json.JSONDecodeError:
            raise
        except (ValueError, RecursionError) as error:
            raise _broken(self.line, str(error)) from None
        self._characters += end - self._at
        self._values += self._text.count(",", self._at, end)
        _check_limits(self._characters, self._values)
        self._move(end)
        return value

    def _fetch_rest_of_value(self) -> None:
        """Add pieces up to the value's end. A value that is too large is refused unparsed."""
        extent = _Extent()
        held = []
        characters, values = self._characters, self._values
        piece = self._text[self._at :]
        while piece:
            held.append(piece)
            end = extent.ends_in(piece)
            characters += len(piece) if end is None else end
            values += piece.count(",", 0, end)
            _check_limits(characters, values)
            piece = next(self._pieces, "") if end is None else ""
        self._text, self._at = "".join(held), 0

    def _is_cut(self, error: json.JSONDecodeError) -> bool:
        """Pieces end with a comma, so a value that they cut fails there or in a string."""
        return error.pos >= len(self._text.rstrip()) - 1 or "Unterminated" in error.msg

    def _fault(self, error: json.JSONDecodeError) -> InputError:
        line = self.line + self._text.count("\n", self._at, error.pos)
        return _broken(line, "it is cut off" if self._is_cut(error) else error.msg)


def _check_limits(characters: int, values: int) -> None:
    if characters > MOST_CHARACTERS or values > MOST_VALUES:
        raise InputError(
            f"one JSON record is over the limit of {MOST_CHARACTERS // 2**20} MiB or "
            f"{MOST_VALUES:,} values; write an array of records, a mapping from keys to vectors, "
            f"or JSON Lines"
        )


def _documents(scanner: _Scanner) -> Iterator[Record]:
    """The records of each array or object in the file."""
    while scanner.peek():
        scanner.start_record()
        if scanner.take("["):
            yield from _array(scanner)
        elif scanner.take("{"):
            yield from _object(scanner)
        else:
            raise _broken(scanner.line, "expected an array or an object")
        scanner.take(",")


def _array(scanner: _Scanner) -> Iterator[Record]:
    for _ in scanner.elements("]"):
        scanner.peek()
        scanner.start_record()
        line = _telling(scanner.line)
        value = scanner.value()
        yield line, value if isinstance(value, dict | list) else _NO_RECORD


def _object(scanner: _Scanner) -> Iterator[Record]:
    """A record for each member of a mapping from keys to vectors, or else the whole as one."""
    members = scanner.members()
    first = list(islice(members, records.FIRST_MEMBERS))
    if not records.is_mapping({name: value for _, name, value in first}):
        yield None, {name: value for _, name, value in chain(first, members)}
        return
    for line, name, value in chain(first, members):
        scanner.start_record()
        yield _telling(line), records.keyed(name, value)


def _telling(line: int) -> int | None:
    """In a document that is all on its first line, a row's number says more than its line."""
    return line if line > 1 else None
