"""Local paths and fsspec URLs alike, and writes that appear whole or not at all."""

import os
import posixpath
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from lshdask.errors import InputError

Location = str | os.PathLike[str]


def absolute(location: Location) -> str:
    """A form of `location` that means the same in any process, whatever its working folder."""
    url = os.fspath(location)
    return url.rstrip("/") if "://" in url else os.path.abspath(os.path.expanduser(url))


def locate(location: Location) -> tuple[Any, str]:
    """The file system that holds `location`, and the path within it."""
    url = absolute(location)
    if "://" not in url:
        return LocalFileSystem(), url
    try:
        # Another process may have written since the last look, so listings are never reused.
        fs, path = fsspec.url_to_fs(url)
        fs.invalidate_cache()
    except (ImportError, ValueError) as error:
        raise InputError(f"cannot open {url}: {error}") from None
    return fs, path


def is_local(fs: Any) -> bool:
    return isinstance(fs, LocalFileSystem)


def draft_of(path: str) -> str:
    """A unique name beside `path`, under which it is written before it is moved into place."""
    return f"{path}.partial-{uuid.uuid4().hex[:8]}"


def make_folder(fs: Any, path: str) -> None:
    # On S3 this would create a bucket whose name was mistyped.
    if "s3" not in fs.protocol:
        fs.makedirs(path, exist_ok=True)


def remove(fs: Any, path: str) -> None:
    with suppress(FileNotFoundError):
        fs.rm(path, recursive=True)


def remove_if_empty(folder: Location) -> None:
    """Object stores have no folders, so there is nothing to do there."""
    fs, path = locate(folder)
    if is_local(fs):
        with suppress(OSError):
            os.rmdir(path)


def check_writable(location: Location) -> None:
    """Refuse, before any work, a file name that could not be written afterwards."""
    fs, path = locate(location)
    if fs.isdir(path):
        raise InputError(f"{location} is a folder; give the name of a file to write")
    folder = posixpath.dirname(path)
    folder = folder if is_local(fs) else folder.split("/")[0]
    if (is_local(fs) or "s3" in fs.protocol) and not fs.isdir(folder):
        raise InputError(f"cannot write {location}: the folder {folder} does not exist")
    if is_local(fs) and not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {location}: the folder {folder} is read-only")


@contextmanager
def replacing(location: Location) -> Iterator[IO[bytes]]:
    """Write a file that takes the place of `location` in one step, and only if all went well."""
    fs, path = locate(location)
    draft = draft_of(path)
    try:
        make_folder(fs, posixpath.dirname(path))
        with fs.open(draft, "wb") as file:
            yield file
            if is_local(fs):
                file.flush()
                os.fsync(file.fileno())
        if is_local(fs):
            os.replace(draft, path)
        else:
            fs.cp_file(draft, path)
    finally:
        remove(fs, draft)
