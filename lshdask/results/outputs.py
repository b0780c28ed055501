"""The one check that nothing a call writes replaces one of its inputs, or becomes a part of one.

Names are compared as what they resolve to. So `file:///a/b`, `../a/b` and a link to it are one
file, as are `s3://a/b` and `s3a://a/b`.
"""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

from fsspec.core import split_protocol
from fsspec.utils import glob_translate

from lshdask.errors import InputError
from lshdask.files import absolute, files_under, is_local, locate
from lshdask.options import Location
from lshdask.readers import folders
from lshdask.readers.folders import matches
from lshdask.readers.reading import describe, is_location
from lshdask.results.result import Result, is_result
from lshdask.store import provenance
from lshdask.store.provenance import is_store
from lshdask.store.reader import Store

_SIZES_IN_MEMORY = ("nbytes", "memory_usage", "estimated_size")  # of Arrow, pandas and Polars


@dataclass(frozen=True, eq=False)
class MadeFrom:
    """Among the inputs, this stands for the store and the sources that a result names."""

    result: object  # its Parquet file or its table; or None


def check_apart(outputs: Iterable[object], inputs: Iterable[object]) -> None:
    """Refuse outputs that clash with the inputs, or with each other.

    An input may be a file, a folder or a pattern. A store also stands for the files that it was
    made from, and Iceberg's metadata for its table. A lazy frame does not say which files it reads,
    so it stands for every file that is not a result. Whatever else is given is passed over.
    """
    targets = [_Target(output) for output in outputs if is_location(output)]
    if not targets:
        return
    for first, second in combinations(targets, 2):
        if first.is_at(second.location):
            raise InputError(f"two outputs are both {second.location}; choose another name for one")
    for given, target in product(inputs, targets):
        if _is_lazy(given):
            target.check_is_new_or_a_result(given)
        for location in _locations(given):
            target.check_apart_from(location)


def to_spare(inputs: Sequence[object]) -> list[object]:
    """Those inputs that a later `check_apart` needs, in a form that outlasts a change of folder."""
    locations = [absolute(given) for given in inputs if is_location(given)]
    return [*locations, *filter(_is_lazy, inputs)]


def _is_lazy(given: object) -> bool:
    """Whether it is a Dask collection, a lazy Polars frame, or a stream of Arrow batches."""
    kind = type(given)  # as a frame has an attribute for each of its columns
    if hasattr(kind, "__dask_graph__") or hasattr(kind, "collect"):
        return True
    is_in_memory = any(hasattr(kind, name) for name in _SIZES_IN_MEMORY)
    return hasattr(kind, "__arrow_c_stream__") and not is_in_memory


def _locations(given: object) -> Iterator[Location]:
    """All that an input stands for."""
    if isinstance(given, MadeFrom):
        for name in _named_by(given.result):
            yield name
            if split_protocol(name)[0] in (None, "file"):  # a server may be out of reach by now
                with suppress(InputError, OSError):
                    yield from _origins(name)
    elif is_location(given):
        yield given
        yield from _origins(given)


def _origins(location: Location) -> Iterator[Location]:
    """The files that a store was made from; nothing if it is no store."""
    if is_store(location):
        store = Store.open(location)
        origin = provenance.provenance_of(store)
        source = origin.source or store.about.source
        yield from filter(is_location, (source, origin.reading.keys))


def _named_by(result: object) -> list[str]:
    """A result's store, its source, and that of any second table. Sources are named as typed."""
    if result is None:
        return []
    opened = Result(result)  # type: ignore[arg-type]
    facts = opened.facts
    names = [facts.store, facts.source, facts.asking.source]
    against = opened.json.get("against", {}).get("source")
    return [name for name in (*names, against) if name]


class _Target:
    """A file or a folder that is about to be written."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._fs, self._path = locate(_underlying(location))
        self._real_path = _resolved(self._fs, self._path)

    def is_at(self, location: Location) -> bool:
        path = self._path_of(location)
        return path is not None and self._is_file(path)

    def check_is_new_or_a_result(self, lazy: object) -> None:
        if self._fs.isfile(self._path) and not is_result(self.location):
            raise InputError(
                f"the output {self.location} exists and may be an input, as {describe(lazy)} does "
                f"not say which files it reads; choose another name, or remove the file first"
            )

    def check_apart_from(self, given: Location) -> None:
        path = self._path_of(given)
        if path is None:
            return
        if is_local(self._fs) and os.path.isfile(path) and folders.is_table(self._fs, path):
            path = path.rsplit("/", 2)[0]  # from TABLE/metadata/FILE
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
