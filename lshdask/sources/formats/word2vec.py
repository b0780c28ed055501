"""word2vec binary: a header line, then each key, a space and its float32 values."""

import re
from collections.abc import Iterator

import numpy as np

from lshdask.core.errors import InputError, quoted, warn
from lshdask.sources.blocks import Block, Origin, Reading, block_rows, check_shape
from lshdask.sources.streams import Stream

_HEADER = re.compile(rb"([0-9]{1,30}) ([0-9]{1,30}) ?\r?\n")
_TEXT_END = re.compile(rb"[ \t]([-+.,0-9eE]+|-?nan|-?inf)\s*\Z", re.IGNORECASE)
_LONGEST_KEY = 2**14


def recognises(head: bytes) -> bool:
    if not (header := _HEADER.match(head)):
        return False
    lines = [line for line in head[header.end() :].split(b"\n")[:20] if line.strip()]
    textual = sum(bool(_TEXT_END.search(line[-64:])) for line in lines)
    return 2 * textual <= len(lines) and bool(re.search(rb"[^\s -~]", b"".join(lines)))


def read(stream: Stream, reading: Reading) -> Iterator[Block]:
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
