"""From any source to its checked rows."""

import os
from collections.abc import Iterator
from typing import Any, TypeGuard, TypeVar

from lshdask.core.errors import InputError, held_warnings, printable, redact, warn
from lshdask.core.files import (
    Location,
    absolute,
    files_under,
    has_query,
    is_web,
    locate,
    small_file,
)
from lshdask.sources import hub, keys, objects
from lshdask.sources.blocks import Block, Reading
from lshdask.sources.checking import Checked, checked
from lshdask.sources.folders import lakes, listing, models, parts
from lshdask.sources.formats import detection, zarrs
from lshdask.sources.streams import ZARR
from lshdask.sources.tables import picking
from lshdask.sources.tables.table import Content

_Rows = TypeVar("_Rows")


def is_location(source: object) -> TypeGuard[Location]:
    return isinstance(source, str | os.PathLike)


def describe(source: Any) -> str:
    return redact(os.fspath(source)) if is_location(source) else f"the {type(source).__name__}"


def read(source: Any, reading: Reading, metric: str) -> Iterator[Checked]:
    """The source's rows, checked."""
    return explained(_rows(source, reading, metric), source, reading)


def _rows(source: Any, reading: Reading, metric: str) -> Iterator[Checked]:
    given, reading = keys.given(reading)
    yield from checked(blocks_of(source, reading), given, reading, metric)


def explained(rows: Iterator[_Rows], source: Any, reading: Reading) -> Iterator[_Rows]:
    """The same rows. Each error names the source, and each message the flags that apply to it."""
    given: set[str] = set()  # a table is read more than once, but each warning is given once
    while True:
        try:
            with held_warnings() as said:
                block = next(rows, None)
        except InputError as error:
            message = reading.reworded(str(error))
            raise type(error)(f"{printable(describe(source))}: {message}") from None
        except PermissionError:
            raise InputError(f"{describe(source)} cannot be read: permission denied") from None
        finally:
            for warning in said:
                if warning not in given:
                    given.add(warning)
                    warn(reading.reworded(warning))
        if block is None:
            return
        yield block


def blocks_of(source: Any, reading: Reading) -> Iterator[Block]:
    """The source's keys and vectors, unchecked."""
    yield from picking.blocks(content_of(source, reading), reading)


def content_of(source: Any, reading: Reading) -> Content:
    """The source as its format gives it."""
    if not is_location(source):
        return objects.read(source, reading)
    if hub.is_model(source):
        return hub.read(os.fspath(source), reading)
    fs, path = locate(source)
    if is_web(fs):
        return _web(fs, path, reading)
    if lakes.is_table(fs, path):
        return lakes.read(fs, path, reading)
    if fs.isdir(path):
        return _folder(absolute(source), reading)
    if found := listing.parts_at(fs, path, reading):
        return parts.read(fs, found, reading)
    return detection.read(fs, path, reading)


def _web(fs: Any, url: str, reading: Reading) -> Content:
    """A server cannot be asked whether an address is a folder, but it may show a list of files."""
    if not has_query(url):
        start = small_file(fs, url, 1024)
        if start is None or start.lstrip().startswith(b"<"):
            if any(b'"zarr_format"' in (small_file(fs, f"{url}/{name}") or b"") for name in ZARR):
                return zarrs.read(url, reading)
            if start and fs.isdir(url):
                return _folder(url, reading)
    return detection.read(fs, url, reading)


def _folder(url: str, reading: Reading) -> Content:
    fs, path = locate(url)
    if listing.is_zarr(fs, path):
        return zarrs.read(url, reading)
    if found := listing.parts_at(fs, path, reading):
        return parts.read(fs, found, reading)
    names = set(files_under(fs, path))
    weights = sorted(name for name in names if name.endswith(".safetensors"))
    return models.read(lambda name: f"{url}/{name}" if name in names else None, reading, weights)
