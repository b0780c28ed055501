"""The files of GloVe, word2vec and fastText.

As text, each line has a key and its numbers, with spaces between. word2vec's binary form has a
header line, and then each key, a space and its float32 values.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from lshdask.errors import InputError, quoted, some, warn
from lshdask.readers.blocks import Block, Origin, Reading, block_rows, check_shape
from lshdask.readers.streams import (
    BLANK,
    INTEGER,
    NUMBER,
    Stream,
    decimal_point,
    is_fraction,
    parse_lines,
    parse_slowly,
)
from lshdask.readers.tables.sheets import first_is_key, numbers_columns

HEADER = re.compile(r"[ \t]*([0-9]{1,30})[ \t]+([0-9]{1,30})\s*")
_MOST_JOINED = 2**22  # bytes of keys; gathering them takes 24 bytes of indices for each
_QUOTED = re.compile(r'".*"')
_TOKEN = re.compile(r"[^ \t\r\n]+")

_HEADER = re.compile(rb"([0-9]{1,30}) ([0-9]{1,30}) ?\r?\n")
_TEXT_END = re.compile(rb"[ \t]([-+.,0-9eE]+|-?nan|-?inf)\s*\Z", re.IGNORECASE)
_LONGEST_KEY = 2**14


class _Layout(NamedTuple):
    skip: int  # lines before the first vector
    rows: int | None  # as the header has it
    dimensions: int
    keyed: bool
    point: str
    indented: bool
    integers: bool
    quoted_keys: bool  # whether every key is in quotes, as R's write.table has them
    header: re.Pattern | None  # finds the line that names the columns, where it is repeated


def values_at_end(line: str) -> int:
    return len(list(takewhile(NUMBER.fullmatch, reversed(_TOKEN.findall(line)))))


def read_glove(sample: list[str], pieces: Iterator[bytes], reading: Reading) -> Iterator[Block]:
    layout = _layout(sample, reading)
    line, rows, doubtful, cut = 0, 0, list[str](), False
    for chunk in pieces:
        cut = not chunk.endswith(b"\n") and not chunk.isspace()
        chunk, start = chunk if chunk.endswith(b"\n") else chunk + b"\n", 0
        while line < layout.skip and start < len(chunk):
            line, start = line + 1, chunk.index(b"\n", start) + 1
        chunk = chunk[:start] + layout.header.sub(b"", chunk[start:]) if layout.header else chunk
        while start < len(chunk):
            block, start, line = _parse(chunk, start, line, layout, doubtful, cut)
            rows += len(block.vectors)
            yield block
    if layout.rows is not None and rows != layout.rows:
        cause = "the download may be cut off" if rows < layout.rows else "mend the first line"
        raise InputError(f"the header says {layout.rows} rows, but there are {rows}; {cause}")
    if doubtful:
        warn(f"these keys end in a number, unless their rows are too long: {some(doubtful)}")
    if cut:
        warn("the last line has no line end; if the file was cut off, its last value is wrong")


def _parse(
    chunk: bytes, start: int, line: int, layout: _Layout, doubtful: list[str], cut: bool
) -> tuple[Block, int, int]:
    """A block from chunk[start:], the position after it, and the number of its last line."""
    room = block_rows(layout.dimensions)
    vectors, spans = np.empty((room, layout.dimensions)), np.empty((room, 4), np.int64)
    data = np.frombuffer(chunk, np.uint8)
    count = parse_lines(data, start, layout.keyed, ord(layout.point), vectors, spans)
    end, filled = int(spans[count - 1, 2]) + 1, np.flatnonzero(spans[:count, 3] != BLANK)
    spans, vectors = spans[filled], vectors[filled] if len(filled) < count else vectors[:count]
    keys, faults = _texts(data, spans[:, 0], spans[:, 1]), {}
    for i in np.flatnonzero(spans[:, 3] != layout.dimensions).tolist():
        text = chunk[spans[i, 0] : spans[i, 2]].decode()
        keys[i], fault = _irregular(text, layout, vectors[i], doubtful)
        if fault:
            faults[i] = fault + (", so the file may be cut off" if cut else "")
    if layout.indented:
        keys = [key.lstrip(" \t") for key in keys]
    if layout.quoted_keys:
        keys = [key[1:-1].replace('\\"', '"') if _QUOTED.fullmatch(key) else key for key in keys]
    vectors[list(faults)] = 0
    origin = Origin(
        "text", keys="the start of each line" if layout.keyed else None, rows=layout.rows
    )
    block = Block(origin, keys if layout.keyed else None, vectors, line + 1 + filled, faults)
    return block, end, line + count


def _texts(data: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> list[str]:
    """The text of each span. Joining them and decoding once is several times quicker."""
    sizes = stops - starts + 1
    if sizes.sum() > _MOST_JOINED:
        return [data[start:stop].tobytes().decode() for start, stop in zip(starts, stops)]
    ends = np.cumsum(sizes)
    joined = data[np.arange(sizes.sum()) + np.repeat(starts + sizes - ends, sizes)]
    joined[ends - 1] = ord("\n")
    return joined.tobytes().decode().split("\n")[:-1]


def _irregular(
    line: str, layout: _Layout, out: np.ndarray, doubtful: list[str]
) -> tuple[str, str | None]:
    """The key of a line that the compiled parser gave up on, and any fault."""
    found = list(_TOKEN.finditer(line))
    tokens = [match[0] for match in found]
    if not layout.keyed:
        return "", parse_slowly(tokens, layout.point, out)
    surplus = len(tokens) - layout.dimensions
    if surplus < 0 or (surplus == 0 and (layout.indented or line[0] not in " \t")):
        return tokens[0], parse_slowly(tokens[1:], layout.point, out)
    before = found[surplus].start() - 1
    key = line[: found[surplus - 1].end() if surplus else before]
    extra = [token for token in tokens[1:surplus] if NUMBER.fullmatch(token)]
    if extra and not (line[before] == "\t" and "\t" not in key):
        # "route 66" and "web 2.0" are keys, but "the 0.418" is the start of a long row.
        like_values = [n for n in extra if layout.integers or re.search(r"^-|^0[.,]|[.,]\d\d", n)]
        if like_values or len(extra) > 2:
            return tokens[0], (
                f"has {len(tokens) - 1} values where the others have {layout.dimensions} (if "
                f"{quoted(key)} is the key, put a tab after it)"
            )
        if NUMBER.fullmatch(tokens[surplus - 1]):
            doubtful.append(quoted(key))
    return key, parse_slowly(tokens[surplus:], layout.point, out)


def _layout(sample: list[str], reading: Reading) -> _Layout:
    rows = [(i, tokens) for i, line in enumerate(sample) if (tokens := _TOKEN.findall(line))]
    widths = [min(values_at_end(sample[i]), len(tokens) - 1) for i, tokens in rows]
    # A first line may be a header or a title, so it has no vote unless it is alone.
    votes = Counter(width for width in widths[len(rows) > 1 :] if width)
    width = votes.most_common(1)[0][0] if votes else 0
    stated, skip, names = None, 0, None
    for (i, tokens), own in zip(rows, widths):
        header = None if stated else HEADER.fullmatch(sample[i])
        if header and (width != 1 or int(header[2]) == 1):
            stated = int(header[1]), int(header[2])
            check_shape(stated)
        elif stated or (own >= min(width, 2) and not _names_columns(tokens, width, rows[-1][1])):
            break
        elif 2 * sum(map(is_fraction, tokens)) >= len(tokens) and (own or len(tokens) > 2):
            break  # a faulty row, not a title
        else:
            names = sample[i].rstrip() if len(tokens) >= width > 1 else names
            warn(f"line {i + 1} ({quoted(sample[i].strip())}) is not a vector; it was skipped")
        skip = i + 1
    body = [tokens for i, tokens in rows if i >= skip and sample[i].rstrip() != names]
    if stated and body and stated[1] not in (width, widths[-len(body)]):
        raise InputError(f"the header says {stated[1]} dimensions, but the rows have {width}")
    width = stated[1] if stated else width
    keyed = bool(stated) or first_is_key(body, reading)
    check_shape((0, width + (not keyed)))
    values = [token for tokens in body for token in tokens[-width:]]
    keys = (" ".join(tokens[:-width]) for tokens in body)
    return _Layout(
        skip,
        stated[0] if stated else None,
        width + (not keyed),
        keyed,
        decimal_point(values),
        indented=len(body) > 1 and sum(sample[i][0] in " \t" for i, _ in rows) > 0.8 * len(body),
        integers=all(map(INTEGER.fullmatch, values)),
        quoted_keys=len(body) > 2 and all(_QUOTED.fullmatch(key) for key in keys),
        header=re.compile(rb"(?m)^%b\s*?$" % re.escape(names.encode())) if names else None,
    )


def _names_columns(tokens: list[str], width: int, later: list[str]) -> bool:
    return numbers_columns([*(tokens[:-width] or [""]), *tokens[-width:]], later[-width:])


def recognises(head: bytes) -> bool:
    if not (header := _HEADER.match(head)):
        return False
    lines = [line for line in head[header.end() :].split(b"\n")[:20] if line.strip()]
    textual = sum(bool(_TEXT_END.search(line[-64:])) for line in lines)
    return 2 * textual <= len(lines) and bool(re.search(rb"[^\s -~]", b"".join(lines)))


def read_word2vec(stream: Stream, reading: Reading) -> Iterator[Block]:
    header = _HEADER.match(stream.head)
    assert header
    rows, dimensions = int(header[1]), int(header[2])
    check_shape((rows, dimensions))
    stream.read(header.end())
    size = 4 * dimensions
    data, at, feeds = b"", 0, False
    for first in range(0, rows, block_rows(dimensions)):
        keys, values = [], []
        for row in range(first, min(first + block_rows(dimensions), rows)):
            if len(data) - at < _LONGEST_KEY + size + 2:
                data, at = data[at:] + stream.read(2**22), 0
            # Some writers end each vector with a line feed. It then shows that we are in step.
            feeds = data[at : at + 1] == b"\n" if row == 1 else feeds
            space = data.find(b" ", at, at + _LONGEST_KEY)
            if len(data) < max(space, at) + 1 + size:
                raise InputError(
                    f"the header says {rows} rows, but the file ends after {row}; "
                    f"the download may be cut off"
                )
            key = data[at + feeds : space]
            if space < 0 or (feeds and data[at] != 10) or (not feeds and b"\0" in key):
                raise InputError(
                    f"row {row} (near {quoted(key.decode(errors='replace'))}) does not start with "
                    f"a key: the header's {dimensions} dimensions are wrong, or a key holds a space"
                )
            keys.append(key)
            at = space + 1 + size
            values.append(data[space + 1 : at])
        yield Block(
            Origin("word2vec binary", keys="the start of each row", rows=rows),
            _decoded(keys, reading.encoding or "utf-8"),
            np.frombuffer(b"".join(values), "<f4").reshape(len(keys), -1),
        )
    if (data[at:] + stream.read(64)).strip():
        raise InputError(
            f"the header says {rows} rows of {dimensions} values, but more data follows"
        )


def _decoded(keys: list[bytes], encoding: str) -> list[str]:
    """word2vec's own tool cuts long keys in the middle of a character, so none is refused."""
    texts = [key.decode(encoding, "replace") for key in keys]
    if any("\ufffd" in text for text in texts):
        warn(f"some keys are not valid {encoding}, and \ufffd marks the spot; see --encoding")
    return texts
