"""Scratch files that a killed run may leave behind, and how to tell them from a live run's.

Several runs may share a folder. Each marks the files that it needs with a *claim*: an empty file
whose name says what is claimed and by which process. No run removes what a live run has claimed.
This works on object stores too, which have no locks.
"""

import hashlib
import os
import posixpath
import re
import shutil
import socket
import tempfile
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil

from lshdask.core.files import (
    Location,
    absolute,
    locate,
    make_private_folder,
    naming,
    remove,
    remove_if_empty,
)

_RENEW_EVERY = 60.0  # seconds
_EXPIRES_AFTER = 600.0  # seconds without renewal, for a process that we cannot look up

NewStore = Callable[[ExitStack], str]  # gives the URL of a store that lasts until the stack closes

_OWNER = r"(?P<machine>[0-9a-f]{12})-(?P<pid>\d{1,9})"
_CLAIM = re.compile(rf"\.claim-{_OWNER}-\w+$")
_FOLDER = re.compile(rf"lshdask-{_OWNER}-\w+")
# A file, its drafts, its files of pairs and its claims all start with one name.
_SCRATCH_FILE = re.compile(
    r"(?P<name>(plan|score|store)-[0-9a-f]{32})((-\w+)?\.(npz|zarr)(\.partial-\w+)?|\.claim-[\w-]+)"
)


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
