"""The one check that nothing a call writes replaces one of its inputs, or becomes a part of one.

Names are compared as what they resolve to. So `file:///a/b`, `../a/b` and a link to it are one
file, as are `s3://a/b` and `s3a://a/b`.
"""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import Any

from fsspec.core import split_protocol
from fsspec.utils import glob_translate

from lshdask.core.errors import InputError
from lshdask.core.files import Location, absolute, files_under, is_local, locate
from lshdask.sources.folders.listing import matches
from lshdask.sources.reading import is_location
from lshdask.store import provenance
from lshdask.store.copying import is_store
from lshdask.store.reader import Store


def check_apart(outputs: Iterable[object], inputs: Iterable[object]) -> None:
    """Refuse outputs that clash with the inputs, or with each other.

    Whatever is not a path or a URL, such as None or a frame, is passed over. An input may be a
    file, a folder or a pattern. A store also stands for the files that it was made from.
    """
    targets = [_Target(output) for output in outputs if is_location(output)]
    if not targets:
        return
    for first, second in combinations(targets, 2):
        if first.is_at(second.location):
            raise InputError(f"two outputs are both {second.location}; choose another name for one")
    for given in _with_origins(inputs):
        for target in targets:
            target.check_apart_from(given)


def _with_origins(inputs: Iterable[object]) -> Iterator[Location]:
    for given in filter(is_location, inputs):
        yield given
        if is_store(given):
            store = Store.open(given)
            origin = provenance.of_store(store)
            source = origin.source or store.attributes["source"]
            yield from filter(is_location, (source, origin.reading.keys))


class _Target:
    """A file or a folder that is about to be written."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._fs, self._path = locate(_underlying(location))
        self._real_path = _resolved(self._fs, self._path)

    def is_at(self, location: Location) -> bool:
        path = self._path_of(location)
        return path is not None and self._is_file(path)

    def check_apart_from(self, given: Location) -> None:
        path = self._path_of(given)
        if path is None:
            return
        if self._is_file(path):
            problem = f"is also an input ({given})"
        elif self._would_join(path):
            problem = f"lies in the input {given}, and would become a part of it"
        elif self._is_linked_from(path):
            problem = f"is also an input, by a link in {given}"
        elif _is_within(_resolved(self._fs, path), self._real_path) and is_store(self.location):
            problem = f"holds the input {given}, which would be removed with it"
        else:
            return
        raise InputError(f"the output {self.location} {problem}; choose another name")

    def _path_of(self, location: Location) -> str | None:
        """None if the location is on another file system."""
        url = _underlying(location)
        protocols = self._fs.protocol
        if isinstance(protocols, str):
            protocols = (protocols,)
        protocol = split_protocol(url)[0] or "file"
        return locate(url)[1] if protocol in protocols else None

    def _is_file(self, path: str) -> bool:
        if is_local(self._fs) and os.path.exists(path) and os.path.exists(self._path):
            return os.path.samefile(path, self._path)  # which knows if the disk ignores case
        return _resolved(self._fs, path) == self._real_path

    def _would_join(self, path: str) -> bool:
        """Whether it lies in this folder or fits this pattern, by its own name or its real one."""
        is_pattern = glob.has_magic(path) and not self._fs.exists(path)
        for ours, theirs in ((self._path, path), (self._real_path, _resolved(self._fs, path))):
            if _is_within(ours, theirs) or (is_pattern and re.match(glob_translate(theirs), ours)):
                return True
        return False

    def _is_linked_from(self, path: str) -> bool:
        """Whether it is one of the files of this folder or pattern, under another name."""
        if not (is_local(self._fs) and os.path.isfile(self._path)):
            return False
        if os.path.isdir(path):
            parts = [f"{path}/{name}" for name in files_under(self._fs, path)]
        else:
            parts = matches(self._fs, path)
        return any(map(self._is_file, parts))


def _underlying(location: Location) -> str:
    """Of a chain such as `simplecache::s3://a/b`, the last link, which holds the bytes."""
    url = absolute(location)
    return absolute(url.rpartition("::")[2]) if "://" in url else url


def _resolved(fs: Any, path: str) -> str:
    return absolute(os.path.realpath(path)) if is_local(fs) else path


def _is_within(path: str, folder: str) -> bool:
    return path.startswith(f"{folder.rstrip('/')}/")
