"""A short mark of a source's files, which changes when any of them is written."""

import json
import posixpath
from typing import Any

import xxhash

from lshdask.core.errors import InputError, held_warnings
from lshdask.core.files import files_under, is_local, is_web, locate
from lshdask.sources import hub
from lshdask.sources.blocks import Reading
from lshdask.sources.folders import lakes, listing
from lshdask.sources.reading import is_location

_TAIL = 2**16  # bytes; Parquet's footer lies there, with each column's sizes and extremes
_VERSIONS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")


def stamp_of(source: object, reading: Reading) -> str | None:
    """None if the source is no table's files, or if its file system does not tell versions."""
    if not is_location(source) or hub.is_model(source):
        return None
    try:
        fs, path = locate(source)
        with held_warnings():  # which reading the source gives too
            marks = [_mark(fs, file) for file in _files(fs, path, reading)]
    except (InputError, OSError):
        return None
    if not marks or None in marks:
        return None
    return xxhash.xxh3_128_hexdigest(json.dumps(marks).encode())


def _files(fs: Any, path: str, reading: Reading) -> list[str]:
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
