"""CSV and TSV: a column for each dimension, or one column of lists."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from operator import itemgetter

import numpy as np

from lshdask.errors import InputError, quoted, warn
from lshdask.sources import columns
from lshdask.sources.blocks import Block, Reading, block_rows, check_shape
from lshdask.sources.columns import Kind
from lshdask.sources.decoding import MOST_LINE, lines
from lshdask.sources.numbers import NUMBER, decimal_point, parse_rows, parse_slowly

_BRACKETS = str.maketrans("[](){},;", " " * 8)
_CONTINUED = 2**14  # lines that one quoted cell may span


def records(text: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """(line number, cells) for each row that is not empty.

    Quotes work as in RFC 4180. Many writers know nothing of them, so a quote that does not open a
    well-formed cell is just a character.
    """
    cell = re.compile(rf' *"((?:[^"]|"")*+)" *(?=[{separator}]|\r*\n|\Z)|[^{separator}\n]*')
    unclosed = re.compile(rf'(?:^|[{separator}]) *"(?:[^"]|"")*+\Z')
    numbered = enumerate(text, 1)
    ahead: list[tuple[int, str]] = []
    width = 0
    while item := ahead.pop() if ahead else next(numbered, None):
        number, line = item
        cells = line.rstrip("\r\n").split(separator)
        if '"' in line:
            # A line that is whole as it stands, such as that of the key ", is not continued.
            whole = len(cells) == width > 1 or (
                len(cells) > 1 and NUMBER.fullmatch(cells[-1].strip())
            )
            if line.count('"') % 2 and not whole and unclosed.search(line):
                more = _continuation(chain(_popping(ahead), numbered))
                if re.match(
                    rf'(?:[^"]|"")*+" *([{separator}]|\r*\n|\Z)', more[-1][1] if more else ""
                ):
                    line += "".join(text for _, text in more)
                else:
                    ahead += reversed(more)
            cells = _cells(line.rstrip("\r\n"), cell, tabs=separator == "\t")
        if any(map(str.strip, cells)):
            width = len(cells)
            yield number, cells


def _popping(stack: list[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    while stack:
        yield stack.pop()


def _continuation(rest: Iterator[tuple[int, str]]) -> list[tuple[int, str]]:
    """The lines up to the one where a quoted cell could close."""
    more, size, odd = [], 0, True
    for item in islice(rest, _CONTINUED):
        more.append(item)
        size, odd = size + len(item[1]), odd ^ bool(item[1].count('"') % 2)
        if not odd or size > MOST_LINE:
            break
    return more


def _cells(line: str, cell: re.Pattern, tabs: bool) -> list[str]:
    cells, at = [], 0
    while at <= len(line) and (match := cell.match(line, at)):
        # Between tabs, needless quotes may be part of the key. `_unquote` decides by the column.
        literal = match[1] is None or (tabs and not re.search('["\t\r\n]', match[1]))
        cells.append(match[0] if literal else match[1].replace('""', '"'))
        at = match.end() + 1
    return cells


def _unquote(cell: str) -> str:
    return cell[1:-1] if re.fullmatch('"[^"]*"', cell) else cell


def _items(cell: str) -> list[str]:
    """The values in a cell that holds a list, such as `[0.1, 0.2]` or `0.1 0.2`."""
    cell = _unquote(cell.strip())
    if " " in cell and ", " not in cell and cell[0] not in "[({":
        return cell.split()  # any commas are decimal marks
    return cell.translate(_BRACKETS).split()


def _kind(cell: str) -> Kind:
    if NUMBER.fullmatch(_unquote(cell.strip())):
        return Kind.NUMBER
    items = [item for item in _items(cell) if item != "..."]
    listed = len(items) > 1 or cell.lstrip('" ').startswith("[")
    return Kind.LIST if items and listed and all(map(NUMBER.fullmatch, items)) else Kind.TEXT


def values_in(cells: list[str]) -> int:
    kinds = list(map(_kind, cells))
    lists = [len(_items(cell)) for cell, kind in zip(cells, kinds) if kind is Kind.LIST]
    return max([kinds.count(Kind.NUMBER), *lists])


def read(
    sample: list[str], pieces: Iterator[bytes], reading: Reading, separator: str
) -> Iterator[Block]:
    names, body = _split_header(list(records(sample, separator)))
    width = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    rows = [cells for _, cells in body if len(cells) == width]
    kinds = [_column_kind([cells[i] for cells in rows]) for i in range(width)]
    if names is None:
        names = [f"#{i}" if kind is Kind.NUMBER else f"column {i}" for i, kind in enumerate(kinds)]
        if kinds[0] is Kind.NUMBER and Kind.TEXT not in kinds:
            keyed = Kind.LIST in kinds or columns.first_is_key(rows, reading)
            names[0] = "key" if keyed else names[0]
    elif len(names) == width - 1:
        names = ["", *names]  # R gives the row names no heading
    elif len(names) < width or any(names[width:]):
        raise InputError(f"the header has {len(names)} columns, but the rows have {width}")
    key, vector = columns.choose(names[:width], kinds, reading)
    if key is not None and len(rows) > 2 and all(re.search(r"\s-?\d\.\d+$", r[key]) for r in rows):
        raise InputError(
            f"keys such as {quoted(rows[0][key])} seem to end in the vector's first value; "
            f"put {separator!r} after the key as well"
        )

    listed, pick = kinds[vector[0]] is Kind.LIST, itemgetter(*vector, vector[0])

    def values(cells: list[str]) -> list[str]:
        return _items(cells[vector[0]]) if listed else list(pick(cells)[:-1])

    dimensions = Counter(len(values(cells)) for cells in rows).most_common(1)[0][0]
    check_shape((0, dimensions))
    point = decimal_point(_unquote(value.strip()) for cells in rows for value in values(cells))
    quoting = key is not None and separator == "\t" and all(r[key][:1] == '"' for r in rows)
    every = (r for r in records(_watched(pieces), separator) if r[0] >= body[0][0])
    sums, count = np.zeros(dimensions), 0
    while batch := list(islice(every, block_rows(dimensions) // 8 + 1)):
        faults = {}
        for i, (_, cells) in enumerate(batch):
            if len(cells) < width or any(map(str.strip, cells[width:])):
                faults[i] = f"has {len(cells)} cells where the others have {width}"
                cells += [""] * width
        tokens = [values(cells) for _, cells in batch]
        texts = ["" if "" in row else " ".join(row) for row in tokens]
        vectors, irregular = parse_rows(texts, point, dimensions)
        for i in irregular:
            fault = parse_slowly([_unquote(t.strip()) for t in tokens[i]], point, vectors[i])
            if fault:
                faults.setdefault(i, fault)
        keys = None if key is None else [cells[key] for _, cells in batch]
        keys = list(map(_unquote, keys)) if keys and quoting and len(rows) > 1 else keys
        yield Block(keys, vectors, [number for number, _ in batch], faults)
        with np.errstate(invalid="ignore"):
            sums, count, last = sums + vectors.sum(0, float), count + len(batch), batch[-1][0]
    if (
        count > 3
        and np.isfinite(sums).all()
        and sums.any()
        and np.allclose(sums / 2, vectors[-1], 1e-3)
    ):
        warn(f"line {last} is the sum of the rows above; if it is a total, use --limit {count - 1}")


def _watched(pieces: Iterator[bytes]) -> Iterator[str]:
    for line in lines(pieces):
        yield line
        if line[-1].isdigit():
            warn("the last line has no line end; if the file was cut off, its last value is wrong")


def _column_kind(cells: list[str]) -> Kind:
    kinds = Counter(_kind(cell) for cell in cells if cell.strip())
    if not kinds:
        return Kind.OTHER
    kind, times = kinds.most_common(1)[0]
    # Keys may look like numbers, and a column of values may hold a slip.
    return kind if times >= 0.75 * kinds.total() else Kind.TEXT


def _split_header(
    rows: list[tuple[int, list[str]]],
) -> tuple[list[str] | None, list[tuple[int, list[str]]]]:
    """The columns' names, if a row gives them, and the rows from the first vector on."""
    counts = [values_in(cells) for _, cells in rows]
    usual = Counter(count for count in counts if count).most_common(1)[0][0]
    start = next(i for i, count in enumerate(counts) if count >= min(usual, 2))
    if start + 1 < len(rows) and columns.numbers_columns(rows[start][1], rows[-1][1]):
        start += 1
    names, titles = None, rows[:start]
    filled = [sum(map(bool, cells)) for _, cells in titles]
    if titles and max(filled) >= sum(map(bool, rows[start][1])) / 2:
        place = max(range(start), key=lambda i: (filled[i], i))
        if filled[place] > 1 or len(titles[place][1]) == len(rows[start][1]) <= 2:
            names = [_unquote(cell.strip()) for cell in titles.pop(place)[1]]
    for number, cells in titles:
        warn(f"line {number} ({quoted(' '.join(cells).strip())}) is not a vector; it was skipped")
    return names, rows[start:]
