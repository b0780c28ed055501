"""From any source to its checked rows; and a stamp that shows whether its files have changed."""

import json
import os
import posixpath
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeGuard, TypeVar

import xxhash

from lshdask.core.errors import InputError, held_warnings, printable, redact, warn
from lshdask.core.files import (
    Location,
    absolute,
    files_under,
    has_query,
    is_local,
    is_web,
    locate,
    small_file,
)
from lshdask.sources import hub, objects
from lshdask.sources.blocks import Block, Reading, as_text
from lshdask.sources.checking import Checked, checked
from lshdask.sources.folders import lakes, listing, models, parts
from lshdask.sources.formats import detection, zarrs
from lshdask.sources.streams import ZARR
from lshdask.sources.tables import picking
from lshdask.sources.tables.table import Content

_Rows = TypeVar("_Rows")

_TAIL = 2**16  # bytes; Parquet's footer lies there, with each column's sizes and extremes
_VERSIONS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")


def is_location(source: object) -> TypeGuard[Location]:
    return isinstance(source, str | os.PathLike)


def describe(source: Any) -> str:
    return redact(os.fspath(source)) if is_location(source) else f"the {type(source).__name__}"


def read(source: Any, reading: Reading, metric: str) -> Iterator[Checked]:
    """The source's rows, checked."""
    return explained(_rows(source, reading, metric), source, reading)


def _rows(source: Any, reading: Reading, metric: str) -> Iterator[Checked]:
    given, reading = given_keys(reading)
    yield from checked(blocks_of(source, reading), given, reading, metric)


def given_keys(reading: Reading) -> tuple[list[str] | None, Reading]:
    """The keys that `--keys` or `keys=` stands for, and what is left to say of the source."""
    keys = reading.keys
    if keys is None:
        return None, reading
    if not is_location(keys):
        if not isinstance(keys, Iterable):
            raise InputError(f"keys must be a list or a file's name, not {type(keys).__name__}")
        return [as_text(key) for key in getattr(keys, "to_pylist", lambda: keys)()], reading
    how = Reading(key_column=reading.key_column or None, encoding=reading.encoding, keys_only=True)
    found: list[str] = []
    try:
        for block in blocks_of(keys, how):
            if block.keys is None:
                raise InputError("it holds vectors, but no keys")
            found += block.keys
            if block.origin.key_column is not None:
                reading = replace(reading, key_column=None)  # it named a column of the keys' table
    except InputError as error:
        raise InputError(f"the keys in {describe(keys)}: {error}") from None
    return found, reading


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
    lakes.check_not_a_data_file(fs, path)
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
    if reading.keys_only:
        raise InputError("it is a model's folder; name its tokenizer.json or vocab.txt")
    names = set(files_under(fs, path))
    weights = sorted(name for name in names if name.endswith(".safetensors"))
    return models.read(lambda name: f"{url}/{name}" if name in names else None, reading, weights)


def stamp_of(source: object, reading: Reading) -> str | None:
    """None if the source is no table's files, or if its file system does not tell versions."""
    if not is_location(source) or hub.is_model(source):
        return None
    try:
        fs, path = locate(source)
        with held_warnings():  # which reading the source gives too
            marks = [_mark(fs, file) for file in _stamped_files(fs, path, reading)]
    except (InputError, OSError):
        return None
    if not marks or None in marks:
        return None
    return xxhash.xxh3_128_hexdigest(json.dumps(marks).encode())


def _stamped_files(fs: Any, path: str, reading: Reading) -> list[str]:
    if is_web(fs) or listing.is_zarr(fs, path):
        return []
    if lakes.is_table(fs, path) and fs.isdir(path):
        return [f"{path}/{name}" for name in sorted(files_under(fs, path))]
    if parts := listing.parts_at(fs, path, reading):
        return [f"{parts.folder}/{name}" for name in parts.names]
    return [path] if fs.isfile(path) else []


def _mark(fs: Any, file: str) -> list[Any] | None:
    """A file's name, size and version. Some tools keep a file's time, so its end counts too."""
    info = fs.info(file)
    version = next((info[name] for name in _VERSIONS if info.get(name)), None)
    if version is None:
        return None
    tail = fs.cat_file(file, start=max(info["size"] - _TAIL, 0)) if is_local(fs) else b""
    return [posixpath.basename(file), info["size"], str(version), xxhash.xxh3_64_hexdigest(tail)]
