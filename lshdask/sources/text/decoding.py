"""From a file's bytes to UTF-8 in runs of whole lines."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from lshdask.core.errors import InputError
from lshdask.sources.streams import Stream

MOST_LINE = 2**25
_MOST_CELLS = 2**20  # separators in a line; each makes a string when the line is cut up
_CHUNK = 2**22
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _encoding(head: bytes, named: str | None) -> str:
    """What a byte-order mark says, or else the user, or else UTF-8."""
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), named or "utf-8")


def head_text(head: bytes, encoding: str | None = None) -> str:
    """A file's start, which may end within a character. It is enough to tell the format."""
    return re.sub(r"\r\n?", "\n", head.decode(_encoding(head, encoding), "replace"))


def is_binary(head: bytes, encoding: str | None) -> bool:
    return len(re.findall(r"[\0-\x08]", head_text(head, encoding))) > 4 + len(head) / 50


def count_lines(text: bytes) -> int:
    """NumPy counts line feeds several times as quickly as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def _as_utf8(stream: Stream, named: str | None) -> Iterator[bytes]:
    encoding = _encoding(stream.head, named)
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    try:
        while raw := stream.read(_CHUNK):
            text = decoder.decode(raw)
            piece = raw if encoding == "utf-8" else text.encode()
            line += count_lines(piece)
            yield piece
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].decode(encoding, "replace").count("\n")
        raise InputError(
            f"line {line} is not valid {encoding.removesuffix('-sig')}; name the file's encoding "
            f"with --encoding, such as cp1252 for Western European text from Windows"
        ) from None


def chunks(stream: Stream, encoding: str | None, end: bytes = b"\n") -> Iterator[bytes]:
    """The text as UTF-8, in pieces that finish with `end`; only the last one may lack it."""
    pieces = _as_utf8(stream, encoding)
    first, held = next(pieces, b""), b""
    old_mac = b"\r" in first and first.count(b"\r") > 2 * count_lines(first) + (b"\n" in first)
    for piece in chain([first], pieces):
        piece = piece.replace(b"\r", b"\n") if old_mac else piece
        first_end = piece.find(end)
        if len(held) + (len(piece) if first_end < 0 else first_end) > MOST_LINE:
            raise InputError(f"a line is longer than the limit of {MOST_LINE // 2**20} MiB")
        if stop := piece.rfind(end) + 1:
            yield held + memoryview(piece)[:stop]
            held = b""
        held += piece[stop:]
    if held := held.rstrip(b"\x1a"):  # the end-of-file mark of DOS
        yield held


class Text:
    """Lines of cells, whose start can be looked at before they are read."""

    def __init__(self, stream: Stream, encoding: str | None) -> None:
        self._stream = stream
        self._encoding = encoding
        self.can_rewind = stream.size() is not None
        self._seen: list[bytes] = []
        self._unseen: Iterator[bytes] | None = _with_few_cells(chunks(stream, encoding))

    def look_ahead(self) -> Iterator[bytes]:
        yield from self._seen
        for piece in self._unseen or ():
            self._seen.append(piece)
            yield piece

    def pieces(self) -> Iterator[bytes]:
        """All of the text. Only a plain file can give it more than once."""
        if self._unseen is None:
            self._stream.rewind()
            return _with_few_cells(chunks(self._stream, self._encoding))
        pieces = chain(self._seen, self._unseen)
        self._seen, self._unseen = [], None
        return pieces


def _with_few_cells(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """The same pieces, unless a line has far more cells than any table could have columns."""
    for piece in pieces:
        start = 0
        while len(piece) - start > _MOST_CELLS:
            # Skip to the last line that starts within reach. If there is none, this one is long.
            if after := piece.rfind(b"\n", start, start + _MOST_CELLS) + 1:
                start = after
                continue
            stop = piece.find(b"\n", start) + 1 or len(piece)
            if sum(piece.count(mark, start, stop) for mark in b" \t,;|") > _MOST_CELLS:
                raise InputError(
                    f"a line has more than the limit of {_MOST_CELLS:,} cells or words; each "
                    f"vector needs a line of its own"
                )
            start = stop
        yield piece


def lines(pieces: Iterable[bytes]) -> Iterator[str]:
    """Each line with its end. Only a line feed ends one, as keys may hold any other separator."""
    for chunk in pieces:
        yield from map(bytes.decode, io.BytesIO(chunk))
