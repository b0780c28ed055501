"""A file's bytes, with any compression or zip archive peeled off."""

import bz2
import gzip
import lzma
import posixpath
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from lshdask.errors import InputError, quoted, some

_HEAD = 2**16
_LAYERS = 4
_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError)
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.|readme|licen[cs]e)|/$", re.IGNORECASE)


class Stream:
    """A file read from its start, whose first bytes can be looked at beforehand."""

    def __init__(self, file: Any, stack: ExitStack, unpacked: bool = False) -> None:
        self._file, self._stack, self._unpacked = file, stack, unpacked
        self._held = b""
        self.head = self._held = self.read(_HEAD)

    def read(self, size: int = -1) -> bytes:
        held = self._held if size < 0 else self._held[:size]
        self._held = self._held[len(held) :]
        try:
            return held + self._file.read(size - len(held) if size >= 0 else -1)
        except _DAMAGE as error:
            if not self._unpacked:
                raise
            raise InputError(f"the compressed data is cut off or damaged ({error})") from None

    def seekable(self) -> Any:
        """The whole as a file with random access: a temporary copy, if it was compressed."""
        if self._unpacked:
            copy = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(self, copy)
            self._file, self._unpacked = copy, False
        self._file.seek(0)
        return self._file

    def inner(self, file: Any) -> "Stream":
        return Stream(self._stack.enter_context(file), self._stack, unpacked=True)

    def member(self, archive: zipfile.ZipFile, name: str) -> "Stream":
        try:
            return self.inner(archive.open(name))
        except (*_DAMAGE, RuntimeError, ValueError) as error:
            raise InputError(f"cannot unpack {quoted(name)}: {error}") from None

    def archive(self) -> zipfile.ZipFile | None:
        if not self.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return None
        file = self.seekable()
        try:
            return zipfile.ZipFile(file)
        except (*_DAMAGE, RuntimeError, ValueError) as error:
            raise InputError(f"the zip archive is cut off or damaged ({error})") from None


@contextmanager
def opened(fs: Any, path: str, member: str | None = None) -> Iterator[Stream]:
    """The file at `path`, unpacked. An archive of NumPy arrays is left as it is."""
    with ExitStack() as stack:
        stream = Stream(stack.enter_context(fs.open(path, "rb")), stack)
        for _ in range(_LAYERS):
            opener = next((o for m, o in _COMPRESSIONS.items() if re.match(m, stream.head)), None)
            if opener:
                stream = stream.inner(opener(stream))
            elif archive := stream.archive():
                names = [name for name in archive.namelist() if not _CLUTTER.search(name)]
                if names and all(name.endswith(".npy") for name in names):
                    break
                stream = stream.member(archive, _choose(names, member))
            else:
                break
        yield stream


def _choose(names: list[str], wanted: str | None) -> str:
    if any(posixpath.basename(name) == "data.pkl" for name in names):
        raise InputError(
            "it is a PyTorch .pt file, a pickle, which could run code and is never loaded; "
            "save the table as safetensors or .npy"
        )
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError("it is a workbook or a document; save the sheet as CSV")
    if len(names) == 1 or wanted in names:
        return wanted if wanted in names else names[0]
    if not names:
        raise InputError("the zip archive is empty")
    listed = some([quoted(name) for name in names])
    raise InputError(f"the zip archive holds several files ({listed}); name one with --tensor")
