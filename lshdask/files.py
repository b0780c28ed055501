"""Local paths and fsspec URLs alike, writes that appear whole or not at all, and scratch files.

fsspec's `rm`, `copy`, `cat`, `get`, `put` and `open_files` read `[`, `*` and `?` as patterns, so
they are never called: a path here always means itself.

A killed run may leave scratch files behind, and several runs may share a folder. So each marks the
files that it needs with a *claim*: an empty file whose name says what is claimed and by which
process. No run removes what a live run has claimed. This works on object stores too, which have no
locks.
"""

import hashlib
import os
import posixpath
import re
import shutil
import socket
import stat
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

import fsspec
import psutil
from fsspec.implementations.local import LocalFileSystem

from lshdask.errors import InputError, redact
from lshdask.options import Location

Json = dict[str, Any]  # an object as the module `json` gives and takes it

_REQUESTS = 16  # at once, to an object store
_READ_AHEAD = 2**20  # bytes; by default s3fs would fetch 50 MiB, however few are read
_PRIVATE_FILE, _PRIVATE_FOLDER = 0o600, 0o700

_RENEW_EVERY = 60.0  # seconds
_EXPIRES_AFTER = 600.0  # seconds without renewal, for a process that we cannot look up

_OWNER = r"(?P<machine>[0-9a-f]{12})-(?P<pid>\d{1,9})"
_CLAIM = re.compile(rf"\.claim-{_OWNER}-\w+$")
_FOLDER = re.compile(rf"lshdask-{_OWNER}-\w+")
# A file, its drafts, its files of pairs and its claims all start with one name.
_SCRATCH_FILE = re.compile(
    r"(?P<name>(plan|score|store)-[0-9a-f]{32})((-\w+)?\.(npz|zarr)(\.partial-\w+)?|\.claim-[\w-]+)"
)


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


class Claims:
    """One run's claims in a folder. They last until `close`, or until the process ends."""

    def __init__(self, folder: Location) -> None:
        self._folder = absolute(folder)
        self._urls: dict[str, str] = {}
        self._closed = threading.Event()
        self._writing = threading.Lock()
        threading.Thread(target=self._renew, name="lshdask-claims", daemon=True).start()

    def add(self, name: str) -> None:
        """Claim the files that start with this name, before reading or writing any of them."""
        with self._writing:
            if name not in self._urls:
                url = f"{self._folder}/{name}.claim-{_owner()}-{uuid.uuid4().hex[:8]}"
                self._urls[name] = url
                _touch(url)

    def close(self) -> None:
        self._closed.set()
        with self._writing, suppress(OSError):
            while self._urls:
                _, url = self._urls.popitem()
                remove(*locate(url))
        remove_if_empty(self._folder)

    def _renew(self) -> None:
        while not self._closed.wait(_RENEW_EVERY):
            with self._writing, suppress(OSError):
                for url in self._urls.values():
                    _touch(url)


def remove_unclaimed(folder: Location, wanted: Callable[[str], bool] | None = None) -> None:
    """Remove the scratch files that no live run claims: all, or those whose name is `wanted`."""
    fs, root = locate(folder)
    with suppress(OSError):
        names = {}
        for path in fs.ls(root, detail=False):
            if match := _SCRATCH_FILE.fullmatch(posixpath.basename(path)):
                names[path] = match["name"]
        claimed = {name for path, name in names.items() if _is_live_claim(fs, path)}
        for path, name in names.items():
            if name not in claimed and (wanted is None or wanted(name)):
                remove(fs, path)
    remove_if_empty(folder)


def temporary_folder(owned: ExitStack) -> str:
    """A private local folder that lasts until `owned` closes. Killed runs' folders are removed."""
    for path in Path(tempfile.gettempdir()).glob("lshdask-*"):
        owner = _FOLDER.fullmatch(path.name)
        if owner and owner["machine"] == _machine() and not _is_running(int(owner["pid"])):
            shutil.rmtree(path, ignore_errors=True)
    made = tempfile.TemporaryDirectory(prefix=f"lshdask-{_owner()}-", ignore_cleanup_errors=True)
    return owned.enter_context(made)


def temporary_store(folder: Location | None, owned: ExitStack) -> str:
    """The URL of a private store that lasts until `owned` closes: in `folder`, if one is given."""
    if folder is None:
        folder = temporary_folder(owned)
    name = f"store-{uuid.uuid4().hex}"
    url = f"{absolute(folder)}/{name}.zarr"
    claims = owned.enter_context(closing(Claims(folder)))
    claims.add(name)
    owned.callback(remove, *locate(url))
    make_private_folder(*locate(url))  # `folder` may be one that others can read
    return url


def _touch(url: str) -> None:
    fs, path = locate(url)
    with naming(url):
        # A run that finishes removes the folder if it is empty, perhaps just after we made it.
        with suppress(FileNotFoundError):
            make_private_folder(fs, posixpath.dirname(path))
            fs.pipe_file(path, b"")
            return
        make_private_folder(fs, posixpath.dirname(path))
        fs.pipe_file(path, b"")


def _is_live_claim(fs: Any, path: str) -> bool:
    owner = _CLAIM.search(path)
    if owner is None:
        return False
    if owner["machine"] == _machine():
        return _is_running(int(owner["pid"]))
    try:
        return time.time() - fs.modified(path).timestamp() < _EXPIRES_AFTER
    except FileNotFoundError:
        return False
    except NotImplementedError:  # this file system keeps no times, so the owner may be alive
        return True


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def _owner() -> str:
    return f"{_machine()}-{os.getpid()}"


@cache
def _machine() -> str:
    """A name for the processes that can look each other up. A container has one of its own."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return hashlib.sha256(f"{socket.gethostname()} {namespace}".encode()).hexdigest()[:12]
