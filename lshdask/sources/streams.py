"""A file's bytes, with any compression or zip archive peeled off."""

import bz2
import gzip
import lzma
import posixpath
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

from lshdask.core.errors import InputError, listing, quoted
from lshdask.core.files import is_web, open_stream, read_fully
from lshdask.sources.blocks import Reading, damage, wanted_table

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
