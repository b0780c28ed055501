"""Local paths and fsspec URLs alike, and writes that appear whole or not at all.

fsspec's `rm`, `copy`, `cat`, `get`, `put` and `open_files` read `[`, `*` and `?` as patterns, so
they are never called: a path here always means itself.
"""

import os
import posixpath
import shutil
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from lshdask.core.errors import InputError, redact

Location = str | os.PathLike[str]

_REQUESTS = 16  # at once, to an object store
_READ_AHEAD = 2**20  # bytes; by default s3fs would fetch 50 MiB, however few are read
_PRIVATE_FILE, _PRIVATE_FOLDER = 0o600, 0o700


def absolute(location: Location) -> str:
    """A form of `location` that means the same in any process, whatever its working folder."""
    url = os.fspath(location)
    if "://" not in url:
        return os.path.abspath(os.path.expanduser(url)).replace(os.sep, "/")
    return url if has_query(url) else url.rstrip("/")


def has_query(url: str) -> bool:
    """Such a URL names one file, and nothing can be added to its path."""
    return url.startswith(("http://", "https://")) and "?" in url


def locate(location: Location) -> tuple[Any, str]:
    """The file system that holds `location`, and the path within it."""
    url = absolute(location)
    if "://" not in url:
        return LocalFileSystem(), url
    # A signature covers the URL's very bytes, so its escapes must not be normalised.
    verbatim = {"encoded": True} if has_query(url) and url.isascii() and " " not in url else {}
    try:
        # Another process may have written since the last look, so listings are never reused.
        fs, path = fsspec.url_to_fs(url, **verbatim)
        fs.invalidate_cache()
    except (ImportError, ValueError) as error:
        raise InputError(f"cannot open {url}: {error}") from None
    return fs, path


def is_local(fs: Any) -> bool:
    return isinstance(fs, LocalFileSystem)


def is_web(fs: Any) -> bool:
    return "https" in fs.protocol


def open_stream(fs: Any, path: str) -> Any:
    """A file to read from its start. From a web server that is one plain GET, which all allow."""
    if is_web(fs):
        return fs.open(path, "rb", block_size=0, size=1)
    return fs.open(path, "rb", block_size=_READ_AHEAD)


def small_file(fs: Any, path: str, most: int = 2**20) -> bytes | None:
    """The start of a file that may not be there. Many servers say 403 for one that is not."""
    absent = Exception if is_web(fs) else FileNotFoundError | NotADirectoryError | FileExistsError
    try:
        with open_stream(fs, path) as file:
            return read_fully(file, most)
    except Exception as error:
        if isinstance(error, absent) or (isinstance(error, PermissionError) and not is_local(fs)):
            return None
        raise


def read_fully(file: Any, size: int) -> bytes:
    """`size` bytes unless the file ends first; one read of a socket may give fewer."""
    pieces = []
    while size and (piece := file.read(size)):
        pieces.append(piece)
        size -= len(piece) if size > 0 else 0
    return b"".join(pieces)


def files_under(fs: Any, folder: str) -> dict[str, int | None]:
    """Each file's size by its name within `folder`, without object stores' folder markers."""
    found = fs.find(folder, detail=True)
    return {
        path.removeprefix(f"{folder}/"): info.get("size")
        for path, info in found.items()
        if path.startswith(f"{folder}/")
        and not path.endswith(("/", "_$folder$"))
        and info["type"] != "directory"
    }


def draft_of(path: str) -> str:
    """A unique name beside `path`, under which it is written before it is moved into place."""
    return f"{path}.partial-{uuid.uuid4().hex[:8]}"


def make_folder(fs: Any, path: str) -> None:
    # On S3 this would create a bucket whose name was mistyped.
    if "s3" not in fs.protocol:
        fs.makedirs(path, exist_ok=True)


def make_private_folder(fs: Any, path: str) -> None:
    """A folder that only this user can enter. One that exists is left as it is."""
    if is_local(fs):
        os.makedirs(path, _PRIVATE_FOLDER, exist_ok=True)
    else:
        make_folder(fs, path)


def copy_permissions(target: str, draft: str) -> None:
    """Give a local draft the mode and the group of the target that it is to replace, if any."""
    try:
        status = os.stat(target)
    except FileNotFoundError:
        return
    mode = stat.S_IMODE(status.st_mode)
    if status.st_gid != os.stat(draft).st_gid:
        try:
            os.chown(draft, -1, status.st_gid)
        except PermissionError:
            mode &= ~stat.S_IRWXG  # these rights were meant for another group
    with suppress(PermissionError):  # a file system with no modes, such as FAT
        os.chmod(draft, mode)


def _each(fs: Any, action: Callable[[str], None], names: Iterable[str]) -> None:
    with ThreadPoolExecutor(_REQUESTS if fs.async_impl else 1) as pool:
        list(pool.map(action, names))


def remove(fs: Any, path: str) -> None:
    """Remove a file, or a folder and all in it."""

    def remove_file(name: str) -> None:
        with suppress(FileNotFoundError):
            fs.rm_file(name)

    if is_local(fs):
        with suppress(FileNotFoundError):
            folder = os.path.isdir(path) and not os.path.islink(path)
            shutil.rmtree(path) if folder else os.remove(path)
        return
    found = fs.find(path, withdirs="s3" not in fs.protocol, detail=True)
    inside = [name for name in found if name == path or name.startswith(f"{path}/")]
    folders = {n for n in inside if found[n]["type"] == "directory" and not n.endswith("/")}
    _each(fs, remove_file, [name for name in inside if name not in folders])
    for name in sorted(folders, reverse=True):
        with suppress(OSError):
            fs.rmdir(name)


def copy_file(fs: Any, source: str, target: str) -> None:
    make_folder(fs, posixpath.dirname(target))
    try:
        fs.cp_file(source, target)
    except NotImplementedError:
        with fs.open(source, "rb") as old, fs.open(target, "wb") as new:
            shutil.copyfileobj(old, new)


def copy_files(fs: Any, source: str, target: str, names: Iterable[str]) -> None:
    _each(fs, lambda name: copy_file(fs, f"{source}/{name}", f"{target}/{name}"), names)


def remove_if_empty(folder: Location) -> None:
    """Object stores have no folders, so there is nothing to do there."""
    fs, path = locate(folder)
    if is_local(fs):
        with suppress(OSError):
            os.rmdir(path)


def check_writable(location: Location) -> None:
    """Refuse, before any work, a file name that could not be written afterwards."""
    fs, path = locate(location)
    if is_web(fs):
        raise InputError(f"cannot write {location}: a web address is read-only")
    with suppress(PermissionError):  # which is named below
        if fs.isdir(path):
            raise InputError(f"{location} is a folder; give the name of a file to write")
    folder = posixpath.dirname(path)
    if is_local(fs):
        if not os.path.isdir(folder):
            raise InputError(f"cannot write {location}: the folder {folder} does not exist")
        if not os.access(folder, os.W_OK):
            raise InputError(f"cannot write {location}: the folder {folder} is read-only")
    elif "s3" in fs.protocol:
        # A role that is limited to a prefix may not look at the bucket, so only a trial can tell.
        trial = draft_of(path)
        try:
            fs.pipe_file(trial, b"")
            fs.rm_file(trial)
        except FileNotFoundError:
            bucket = path.partition("/")[0]
            raise InputError(
                f"cannot write {location}: the bucket {bucket} does not exist"
            ) from None
        except PermissionError:
            raise InputError(f"cannot write {location}: permission denied") from None


@contextmanager
def naming(location: Location) -> Iterator[None]:
    """Add the path to an error that lacks one, as that of writing to a full disk does."""
    try:
        yield
    except OSError as error:
        if error.errno is None or error.filename is not None:
            raise
        raise OSError(error.errno, error.strerror, redact(absolute(location))) from error


@contextmanager
def replacing(location: Location, private: bool = False) -> Iterator[IO[bytes]]:
    """Write a file that takes the place of `location` in one step, and only if all went well.

    A local file keeps its permissions. A new one that is `private` is for this user alone.
    """
    fs, path = locate(location)
    draft = draft_of(path)
    try:
        with naming(location):
            make_folder(fs, posixpath.dirname(path))
            if is_local(fs) and (private or os.path.exists(path)):
                Path(draft).touch(_PRIVATE_FILE)
            with fs.open(draft, "wb") as file:
                yield file
                if is_local(fs):
                    file.flush()
                    os.fsync(file.fileno())
            if is_local(fs):
                copy_permissions(path, draft)
                os.replace(draft, path)
            else:
                copy_file(fs, draft, path)
    finally:
        remove(fs, draft)
