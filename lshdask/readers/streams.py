"""From a file to its bytes, with any compression peeled off; then to lines, and to numbers."""

import bz2
import codecs
import gzip
import io
import lzma
import posixpath
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from itertools import chain
from typing import Any

import numpy as np

from lshdask.cpu.kernels import kernel
from lshdask.errors import InputError, listing, quoted
from lshdask.files import is_web, open_stream, read_fully
from lshdask.readers.blocks import Reading, damage, wanted_table

ZARR = ("zarr.json", ".zarray", ".zgroup")
WORKBOOK = "xl/workbook.xml"

_HEAD = 2**16
_READ_AHEAD = 2**21  # bytes; s3fs would fetch 50 MiB for a look at a header
_LAYERS = 4
_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.|readme|licen[cs]e)|/$", re.IGNORECASE)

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

NUMBER = re.compile(
    r"[-+−]?(?:(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:e[-+]?[0-9]+)?|nan|inf|infinity)"
    r"|\([0-9]*\.[0-9]+\)",  # a negative, as accountants write it
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"^\(([0-9]*[.,]?[0-9]+)\)$")
INTEGER = re.compile(r"[-+]?[0-9]+")
THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")  # or a decimal comma
POINTED_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")  # or a decimal point
BLANK, IRREGULAR = -1, -2  # in place of a line's count of numbers

_POWERS = 10.0 ** np.arange(300)
_SPACE, _TAB, _RETURN, _FEED, _MINUS, _PLUS, _ZERO, _E = b" \t\r\n-+0e"


class Stream:
    """A file read from its start, whose first bytes can be looked at beforehand."""

    def __init__(
        self, file: Any, stack: ExitStack, name: str, unpacked: bool = False, web: Any = None
    ) -> None:
        self._file, self._stack, self._unpacked, self._web = file, stack, unpacked, web
        self.name = name
        self._held = b""
        self.head = self._held = self.read(_HEAD)

    @property
    def suffix(self) -> str:
        """Of its name, past any compression or query: `csv` for `part.CSV.gz?raw=1`."""
        found = re.search(r"\.([\w-]+?)(\.gz|\.bz2|\.xz)?(\?|$)", self.name.lower())
        return found[1] if found else ""

    def read(self, size: int = -1) -> bytes:
        held = self._held if size < 0 else self._held[:size]
        self._held = self._held[len(held) :]
        what = "the download" if self._web else "the compressed data"
        with damage(what) if self._web or self._unpacked else nullcontext():
            return held + read_fully(self._file, size - len(held) if size >= 0 else -1)

    def seekable(self) -> Any:
        """The whole as a file with random access: a temporary copy, if it can have no other."""
        if self._web and (ranged := _ranged(self._web, self.name)):
            self._file, self._web = self._stack.enter_context(ranged), None
        if self._unpacked or self._web:
            copy = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(self, copy)
            self._file, self._unpacked, self._web = copy, False, None
        self._file.seek(0)
        return self._file

    def rewind(self) -> None:
        """Start again, if it has a `size`."""
        self._file.seek(0)
        self._held = b""

    def size(self) -> int | None:
        """The length in bytes, where that is known without reading it all."""
        if self._unpacked or self._web:
            return None
        place, size = self._file.tell(), self._file.seek(0, 2)
        self._file.seek(place)
        return size

    def inner(self, file: Any, name: str) -> "Stream":
        return Stream(self._stack.enter_context(file), self._stack, name, unpacked=True)

    def member(self, archive: zipfile.ZipFile, name: str) -> "Stream":
        with damage(f"{quoted(name)} in the zip archive"):
            return self.inner(archive.open(name), name)

    def archive(self) -> zipfile.ZipFile | None:
        if not self.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return None
        file = self.seekable()
        with damage("the zip archive"):
            return zipfile.ZipFile(file)


def _ranged(fs: Any, url: str) -> Any:
    """The file at a web address with random access, if the server answers requests for a range."""
    with suppress(Exception):
        file = fs.open(url, mode="rb")
        if file.seek(0, 2) > _HEAD and file.seek(-1, 2) and len(file.read(2)) == 1:
            return file
    return None


def peek(fs: Any, path: str, size: int) -> bytes:
    """The first bytes of a file, and no more are fetched."""
    if not fs.size(path):  # S3 refuses any range of an empty file
        return b""
    # By keyword, as s3fs takes a version where the other file systems take the start.
    return fs.cat_file(path, start=0, end=size)


def open_file(fs: Any, path: str) -> Any:
    """A file with random access, of which little more is fetched than is read."""
    return fs.open(path, mode="rb", block_size=_READ_AHEAD)


def _open(fs: Any, path: str) -> Any:
    try:
        return open_stream(fs, path) if is_web(fs) else open_file(fs, path)
    except FileNotFoundError:
        raise InputError("there is no such file or folder") from None
    except Exception as error:
        if not is_web(fs):
            raise
        if status := getattr(error, "status", None):
            denied = status in (401, 403)
            hint = "; if the address is signed, it may have expired" if denied else ""
            raise InputError(f"the server answered {status}{hint}") from None
        raise InputError(f"the server cannot be reached ({error})") from None


@contextmanager
def opened(fs: Any, path: str, reading: Reading | None = None) -> Iterator[Stream]:
    """The file at `path`, unpacked. Archives that are formats, .npz and .xlsx, stay packed."""
    with ExitStack() as stack:
        stream = Stream(stack.enter_context(_open(fs, path)), stack, path, web=is_web(fs) and fs)
        for _ in range(_LAYERS):
            opener = next((o for m, o in _COMPRESSIONS.items() if re.match(m, stream.head)), None)
            if opener:
                stream = stream.inner(opener(stream), stream.name)
            elif archive := stream.archive():
                if any(posixpath.basename(name) in ZARR for name in archive.namelist()):
                    raise InputError("it is a zipped Zarr store; unzip it, and name the folder")
                names = [name for name in archive.namelist() if not _CLUTTER.search(name)]
                if WORKBOOK in names or (names and all(name.endswith(".npy") for name in names)):
                    break
                stream = stream.member(archive, _choose(names, reading or Reading()))
            else:
                break
        yield stream


def _choose(names: list[str], reading: Reading) -> str:
    wanted = wanted_table(names, reading)
    if any(posixpath.basename(name) == "data.pkl" for name in names):
        raise InputError(
            "it is a PyTorch .pt file, a pickle, which could run code and is never loaded; "
            "save the table as safetensors or .npy"
        )
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError("it is a document, or a workbook that is not xlsx; save the sheet as CSV")
    if len(names) == 1 or wanted in names:
        return wanted if wanted in names else names[0]
    if not names:
        raise InputError("the zip archive is empty")
    raise InputError(
        f"the zip archive holds several files ({listing(names)}); name one with --tensor"
    )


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


def whole_lines(pieces: Iterable[bytes]) -> Iterator[str]:
    """Each line with its end. Only a line feed ends one, as keys may hold any other separator."""
    for chunk in pieces:
        yield from map(bytes.decode, io.BytesIO(chunk))


def is_fraction(text: str) -> bool:
    """Whether it is a number with a decimal mark or an exponent."""
    return bool(NUMBER.fullmatch(text)) and not INTEGER.fullmatch(text)


def decimal_point(tokens: Iterable[str]) -> str:
    """The mark that most of a sample's numbers use."""
    numbers = [token for token in tokens if NUMBER.fullmatch(token)]
    commas = [number for number in numbers if "," in number]
    if len(commas) <= sum("." in number for number in numbers):
        return "."
    if all(map(THOUSANDS.fullmatch, commas)):
        raise InputError(
            f"the comma in {quoted(commas[0])} could be a decimal mark or a thousands separator; "
            f"save the numbers with a decimal point and no separators"
        )
    return ","


def parse_slowly(tokens: list[str], point: str, out: np.ndarray) -> str | None:
    """Fill `out` from the tokens, or return what is wrong with them."""
    for token in tokens:
        if not token:
            return "has an empty cell"
        if not NUMBER.fullmatch(token) and not _BRACKETED.match(token):
            return f"holds {quoted(token)}, which is not a number"
        if ("," if point == "." else ".") in token:
            return f"holds {quoted(token)}, but the file's decimal mark is {point!r}"
    if len(tokens) != len(out):
        return f"has {len(tokens)} values where the others have {len(out)}"
    out[:] = [float(with_point(token)) for token in tokens]
    return None


def with_point(number: str) -> str:
    """A NUMBER as Python spells it."""
    return _BRACKETED.sub(r"-\1", number).replace(",", ".").replace("−", "-")


@kernel
def parse_lines(
    data: np.ndarray, start: int, keyed: bool, point: int, out: np.ndarray, spans: np.ndarray
) -> int:
    """Parse lines from data[start] until `out` is full, and return how many.

    `data` ends with a line feed. spans[line] gets its start, its key's end, its end and its count
    of numbers. A key is the first token, and those that follow it up to the first number.
    """
    # Unsigned positions spare Numba the test for negative indexes.
    at, one, line = np.uint64(start), np.uint64(1), 0
    while at < len(data) and line < len(out):
        first, key_end, count = at, at, 0
        in_key = keyed
        while True:
            while data[at] == _SPACE or data[at] == _TAB or data[at] == _RETURN:
                at += one
            if data[at] == _FEED:
                break
            negative = data[at] == _MINUS
            at += np.uint64(negative | (data[at] == _PLUS))
            value, digits, exponent = 0, 0, 0
            while np.uint8(data[at] - _ZERO) < 10:
                value, digits, at = value * 10 + (data[at] - _ZERO), digits + 1, at + one
            valid = digits <= 18
            if data[at] == point:
                at += one
                while np.uint8(data[at] - _ZERO) < 10:
                    if value < 10**17:
                        value, exponent = value * 10 + (data[at] - _ZERO), exponent - 1
                    digits, at = digits + 1, at + one
            if data[at] | 32 == _E:
                sign = -1 if data[at + one] == _MINUS else 1
                at += one + np.uint64((data[at + one] == _MINUS) | (data[at + one] == _PLUS))
                valid &= bool(np.uint8(data[at] - _ZERO) < 10)
                power = 0
                while np.uint8(data[at] - _ZERO) < 10:
                    power, at = min(power * 10 + (data[at] - _ZERO), 999), at + one
                exponent += sign * power
            while not (
                data[at] == _SPACE or data[at] == _FEED or data[at] == _TAB or data[at] == _RETURN
            ):
                valid, at = False, at + one
            if valid and digits and abs(exponent) < len(_POWERS) and not in_key:
                if 0 <= count < out.shape[1]:
                    size = value / _POWERS[-exponent] if exponent < 0 else value * _POWERS[exponent]
                    out[line, count] = size * (1 - 2 * negative)
                count += count >= 0
            elif keyed and count == 0:
                key_end, in_key = at, False
            else:
                count = IRREGULAR
        spans[line, 0], spans[line, 1], spans[line, 2] = first, key_end, at
        spans[line, 3] = BLANK if count == 0 and key_end == first else count
        at, line = at + one, line + 1
    return line
