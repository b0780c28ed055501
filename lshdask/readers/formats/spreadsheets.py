"""CSV and TSV through PyArrow, which separator a file of text has, and the sheets of a workbook."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, suppress
from itertools import chain, islice
from statistics import median_high
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from lshdask.errors import InputError, extra, warn
from lshdask.readers.blocks import (
    HOW_TO_EMBED,
    Empty,
    NoVectors,
    Reading,
    block_rows,
    choose_table,
    damage,
)
from lshdask.readers.formats import word_vectors
from lshdask.readers.streams import MOST_LINE, Stream, Text, count_lines, whole_lines
from lshdask.readers.tables import sheets, values
from lshdask.readers.tables.names import VECTOR
from lshdask.readers.tables.sheets import PADDING, Layout, Row
from lshdask.readers.tables.table import Batch, Content, Names, Table

_SEPARATORS = "\t; ,|"  # of two that do equally well, the earlier wins
_JUDGED_ROWS = 40
_BRACKETED = re.compile(r"\s*(array\(|tensor\()?[\[({].*[\])}]\s*$", re.S)


class _Score(NamedTuple):
    names_vectors: bool  # whether a cell is a heading such as `embedding`
    numbers: int  # in a usual row
    rows: int  # that have so many
    width: int  # that nearly all rows have, or else 0


def read_delimited(stream: Stream, reading: Reading) -> Content:
    """Hand text to the format under whose separator its first rows hold the most numbers."""
    text = Text(stream, reading.encoding)
    sample = _first_lines(text)
    lines = [line for line in sample if line.strip()]
    if not lines:
        raise Empty("the file is empty")
    scores = {separator: _score(separator, lines) for separator in _SEPARATORS}
    # Tabs are never there by chance. Spaces would take a word in a cell for part of the key.
    separator = "\t" if scores["\t"].numbers > 1 else max(scores, key=scores.__getitem__)
    widest = max(scores, key=lambda separator: scores[separator].width)
    best = scores[separator]
    if best.numbers < 2 and best.width < 2 <= scores[widest].width:
        separator = widest
    elif not best.numbers and not best.names_vectors:
        if VECTOR.fullmatch(lines[0].strip('"\r\n ')):
            separator = ","
        else:
            refusal = Empty if len(lines) == 1 else NoVectors
            raise refusal(
                f"found no vectors: expected a key and its numbers, not {lines[0][:60]!r}. "
                f"{HOW_TO_EMBED}"
            )
    if separator == " " or (word_vectors.HEADER.fullmatch(lines[0]) and scores[" "].numbers > 1):
        yield from word_vectors.read_glove(sample, text.pieces(), reading)
    else:
        yield table(text, separator, reading)


def _first_lines(text: Text) -> list[str]:
    sample = []
    filled = characters = 0
    for line in whole_lines(text.look_ahead()):
        sample.append(line)
        filled += bool(line.strip())
        characters += len(line)
        if characters > sheets.SAMPLE_CHARACTERS and filled >= sheets.SAMPLE_LEAST_ROWS:
            break
    return sample


def _score(separator: str, lines: list[str]) -> _Score:
    rows = []
    if separator == " ":
        counts = [word_vectors.values_at_end(line) for line in lines[:_JUDGED_ROWS]]
    elif separator == "," or any(separator in line for line in lines[:_JUDGED_ROWS]):
        records, _ = _Dialect(separator).standard("".join([*lines, "\n"]).encode(), is_last=True)
        rows = [row for _, row in islice(_rows(records, 1, separator), _JUDGED_ROWS)]
        counts = list(map(_numbers_in, rows))
    else:
        return _Score(False, 0, 0, 0)
    found = [count for count in counts if count]
    usual = median_high(found) if 3 * len(found) >= len(counts) > 0 else 0
    headings = (cell for row in rows[:5] if len(row) > 1 for cell in row)
    widths = Counter(map(len, rows))
    return _Score(
        names_vectors=any(VECTOR.fullmatch(cell.strip()) for cell in headings),
        numbers=usual,
        rows=sum(count >= usual for count in counts) if usual else 0,
        width=next((width for width, times in widths.items() if times > 0.8 * len(rows)), 0),
    )


def _numbers_in(row: list[str]) -> int:
    """A row of one cell is a row of this format only if that cell is plainly a list."""
    return values.values_in(row) if len(row) > 1 or _BRACKETED.match(row[0]) else 0


def table(text: Text, separator: str, reading: Reading) -> Table:
    runs = _runs(text.look_ahead(), separator)
    sample = sheets.sampled(row for line, run in runs for row in _rows(run, line, separator))
    layout = sheets.layout(sample, reading)

    def batches(names: Names) -> Iterator[Batch]:
        for line, run in _runs(text.pieces(), separator):
            if line < layout.first_line:
                *above, run = run.split(b"\n", layout.first_line - line)
                line += len(above)
            if run:
                yield _batch(
                    run, line, separator, layout, layout.schema.names if names is None else names
                )

    format = "TSV" if separator == "\t" else "CSV"
    return Table(format, layout.schema, batches, once=not text.can_rewind, spelled=True)


def _batch(run: bytes, line: int, separator: str, layout: Layout, names: Collection[str]) -> Batch:
    """Whole records that start at `line`, without blank rows and repeats of the header."""

    def parsed(columns: list[str]) -> pa.RecordBatch:
        found = csv.read_csv(
            pa.BufferReader(run),
            read_options=csv.ReadOptions(
                use_threads=False, block_size=len(run) + 1, column_names=layout.schema.names
            ),
            parse_options=csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            convert_options=csv.ConvertOptions(
                column_types=layout.schema,
                include_columns=columns,
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
        return found.combine_chunks().to_batches()[0]

    def are_data(columns: pa.RecordBatch) -> np.ndarray:
        blank = _equal_rows(columns, [""] * columns.num_columns)
        return ~(blank | _equal_rows(columns, layout.header) if layout.header else blank)

    with suppress(pa.ArrowInvalid):  # which rows of unequal lengths raise
        first, *others = layout.schema.names
        wanted = set(names)
        columns = parsed([first, *(name for name in others if name in wanted)])
        lines = np.arange(line, line + len(columns))
        if len(columns) == count_lines(run) and are_data(columns.select([0])).all():
            return Batch(columns, lines)
        if columns.num_columns < len(layout.schema):
            columns = parsed(layout.schema.names)
        breaks = sum(pc.count_substring(c, "\n").fill_null(0).to_numpy() for c in columns.columns)
        kept = are_data(columns)
        return Batch(columns.filter(kept), (lines + np.cumsum(breaks) - breaks)[kept])
    return sheets.batch_of(_rows(run, line, separator), layout)


def _equal_rows(columns: pa.RecordBatch, row: list[str]) -> np.ndarray:
    equal = np.ones(len(columns), bool)
    for column, cell in zip(columns.columns, row):
        equal &= np.asarray(pc.equal(pc.utf8_trim(column.fill_null(""), PADDING), cell))
        if not equal.any():
            break
    return equal


def _rows(run: bytes, line: int, separator: str) -> Iterator[Row]:
    """Standard records of any lengths, as titles and faulty rows have. PyArrow takes only one."""
    row, start = [], line
    for cell in re.finditer(
        rf'(?:"((?:[^"]++|"")*+)"|([^{separator}\n]*+))\r*(.|\n)', run.decode()
    ):
        quoted, bare, end = cell.groups()
        row.append(bare.rstrip("\r") if quoted is None else quoted.replace('""', '"'))
        line += cell[0].count("\n")
        if end == "\n":
            if any(text.strip(PADDING) for text in row):
                yield start, row
            row, start = [], line


def _runs(pieces: Iterable[bytes], separator: str) -> Iterator[tuple[int, bytes]]:
    """Runs of whole standard records, each with the number of its first line."""
    dialect = _Dialect(separator)
    line, rest = 1, b""
    for piece in chain(pieces, [b""]):
        if piece[-1:].isdigit():
            warn("the last line has no line end; if the file was cut off, its last value is wrong")
        ended = piece if piece[-1:] in (b"", b"\n") else piece + b"\n"
        run, rest = dialect.standard(rest + ended, is_last=not piece)
        yield line, run
        line += count_lines(run)
        if len(rest) > MOST_LINE:
            limit = MOST_LINE // 2**20
            raise InputError(
                f"a quote on line {line} is not closed within the limit of {limit} MiB"
            )


class _Dialect:
    """Makes RFC 4180 of what writers that know nothing of it leave, such as a key `"`.

    To PyArrow, that quote would swallow the rows after it, and a list in brackets would be cut up.
    """

    def __init__(self, separator: str) -> None:
        self._separator = mark = separator.encode()
        self._width = 0  # of the first line that has several cells
        end = rb"(?=[%b\r\n])" % mark
        one_line = rb'(?<![^%b\r\n])"(?:[^"\n]++|"")*+"%b' % (mark, end)
        within_cell = rb'(?<=[^%b\r\n ])["\[]' % mark
        self._standard = re.compile(rb'(?:[^"\[\r]++|\r+\n|%b|%b)*+' % (one_line, within_cell))
        self._quoted = re.compile(rb'("(?:[^"]++|"")*+)(?P<closed>" *%b)?' % end)
        self._list = re.compile(rb"\[[-+.,\d eE]+\] *%b" % end)
        self._bare = re.compile(rb"[^%b\r\n]*+" % mark)

    def standard(self, text: bytes, is_last: bool) -> tuple[bytes, bytes]:
        """Of whole lines: the whole records, made standard, and the start of one that goes on."""
        if not self._width and (first := text.find(self._separator)) >= 0:
            self._width = text.count(self._separator, first, text.find(b"\n", first)) + 1
        has_lone_return = b"\r" in text and text.count(b"\r") > text.count(b"\r\n")
        if b'"' not in text and b"[" not in text and not has_lone_return:
            return text, b""
        made = bytearray()
        at = record = record_in_made = 0
        while True:
            stop = self._end_of(self._standard, text, at)
            if line_start := text.rfind(b"\n", at, stop) + 1:
                record, record_in_made = line_start, len(made) + line_start - at
            passed = text[at:stop]
            if stop == len(text):
                return bytes(made + passed), b""
            unpadded = passed.rstrip(b" ")
            before = unpadded[-1:] or made[-1:]
            if text[stop] == ord("\r"):
                made += passed + b"\n"
                at = stop + 1
            elif before not in self._separator + b"\n":
                made += passed + text[stop : stop + 1]
                at = stop + 1
            elif found := self._cell(text, stop, is_last):
                made += unpadded + found[0]
                at = found[1]
            else:
                return bytes((made + passed)[:record_in_made]), text[record:]

    def _cell(self, text: bytes, start: int, is_last: bool) -> tuple[bytes, int] | None:
        """The cell that opens with a quote or a bracket, and its end; None if that is to come."""
        if quoted := self._quoted.match(text, start):
            may_go_on = quoted.end() == len(text) and not is_last
            is_stray = b"\n" in quoted[0] and self._are_rows(text, start)
            if quoted["closed"] and not is_stray:
                return quoted[1] + b'"', quoted.end()
            if may_go_on and not is_stray:
                return None
        stop = self._end_of(
            self._list if self._list.match(text, start) else self._bare, text, start
        )
        return b'"%b"' % text[start:stop].replace(b'"', b'""'), stop

    def _are_rows(self, text: bytes, quote: int) -> bool:
        """Whether the line of this quote and the next are each a row of numbers as they stand."""
        if b"[" in text[quote : self._end_of(self._bare, text, quote)]:
            return False
        middle = text.index(b"\n", quote) + 1
        lines = (
            text[text.rfind(b"\n", 0, quote) + 1 : middle],
            text[middle : text.find(b"\n", middle)],
        )
        one, other = (line.count(self._separator) + 1 for line in lines)
        rows = (line.decode().split(self._separator.decode()) for line in lines)
        return one == other >= max(self._width, 2) and min(map(values.values_in, rows)) > 1

    @staticmethod
    def _end_of(pattern: re.Pattern[bytes], text: bytes, start: int) -> int:
        found = pattern.match(text, start)
        return found.end() if found else start


def read_workbook(file: Any, reading: Reading) -> Content:
    openpyxl = extra("openpyxl", "excel")
    # Its warnings are about styles, which do not matter here.
    with damage("the workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    with closing(book):
        filled = {sheet.title: sheet for sheet in book.worksheets if next(_sheet_rows(sheet), None)}
        sheet = filled[choose_table(list(filled), reading, "sheets")]
        layout = sheets.layout(sheets.sampled(_sheet_rows(sheet)), reading)

        def batches(names: Names) -> Iterator[Batch]:
            rows = _sheet_rows(sheet)
            while some := list(islice(rows, block_rows(len(layout.schema)) // 8 + 1)):
                yield sheets.batch_of(some, layout)

        yield Table("xlsx", layout.schema, batches, once=True, spelled=True)


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    with damage("the workbook"):
        sheet.reset_dimensions()  # many writers state them wrongly
        width = 0
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = ["" if value is None else str(value) for value in row]
            while cells and not cells[-1]:
                cells.pop()
            if any(map(str.strip, cells)):
                width = max(width, len(cells))  # empty cells at the end of a row are not stored
                yield number, cells + [""] * (width - len(cells))
