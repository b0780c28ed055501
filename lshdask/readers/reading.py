"""From any source to its checked rows, whole or in parts that any process can read.

A *stamp* of its files shows later whether they have changed.
"""

import json
import os
import posixpath
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeGuard, TypeVar

import xxhash

from lshdask.errors import InputError, held_warnings, printable, redact, warn
from lshdask.files import absolute, files_under, has_query, is_local, is_web, locate, small_file
from lshdask.options import Location
from lshdask.readers import folders, models, objects
from lshdask.readers.blocks import Block, Reading, as_text, check_no_tensor
from lshdask.readers.checking import Checked, checked
from lshdask.readers.folders import Parts, check_not_a_data_file, is_table, read_lake, read_parts
from lshdask.readers.formats import chunked, detection
from lshdask.readers.models import is_model, read_from_hub
from lshdask.readers.streams import ZARR, peek
from lshdask.readers.tables import arrays, picking
from lshdask.readers.tables.table import Content

_Rows = TypeVar("_Rows")

_TAIL = 2**16  # bytes; Parquet's footer lies there, with each column's sizes and extremes
_VERSIONS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")

PART_BYTES = 2**26

_DIVISIBLE = (b"PAR1", b"\x93NUM")  # how the files start of which a share can be read
_WHOLE = (0, 1)  # the first of one share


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
    if is_model(source):
        return read_from_hub(os.fspath(source), reading)
    fs, path = locate(source)
    if is_web(fs):
        return _web(fs, path, reading)
    if is_table(fs, path):
        return read_lake(fs, path, reading)
    if fs.isdir(path):
        return _folder(absolute(source), reading)
    if found := folders.parts_at(fs, path, reading):
        return read_parts(fs, found, reading)
    check_not_a_data_file(fs, path)
    return detection.read(fs, path, reading)


def _web(fs: Any, url: str, reading: Reading) -> Content:
    """A server cannot be asked whether an address is a folder, but it may show a list of files."""
    if not has_query(url):
        start = small_file(fs, url, 1024)
        if start is None or start.lstrip().startswith(b"<"):
            if any(b'"zarr_format"' in (small_file(fs, f"{url}/{name}") or b"") for name in ZARR):
                return chunked.read_zarr(url, reading)
            if start and fs.isdir(url):
                return _folder(url, reading)
    return detection.read(fs, url, reading)


def _folder(url: str, reading: Reading) -> Content:
    fs, path = locate(url)
    if folders.is_zarr(fs, path):
        return chunked.read_zarr(url, reading)
    if found := folders.parts_at(fs, path, reading):
        return read_parts(fs, found, reading)
    if reading.keys_only:
        raise InputError("it is a model's folder; name its tokenizer.json or vocab.txt")
    names = set(files_under(fs, path))
    weights = sorted(name for name in names if name.endswith(".safetensors"))
    return models.read_model(
        lambda name: f"{url}/{name}" if name in names else None, reading, weights
    )


def stamp_of(source: object, reading: Reading) -> str | None:
    """None if the source is no table's files, or if its file system does not tell versions."""
    if not is_location(source) or is_model(source):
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
    if is_web(fs) or folders.is_zarr(fs, path):
        return []
    if is_table(fs, path) and fs.isdir(path):
        return [f"{path}/{name}" for name in sorted(files_under(fs, path))]
    if parts := folders.parts_at(fs, path, reading):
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


class Part(NamedTuple):
    read: Callable[..., Content]  # takes the arguments, and then a Reading
    arguments: tuple  # of which any Dask collection is to be computed first


def split(source: Any, reading: Reading) -> list[Part]:
    """Nothing if it cannot be cut, or if each row's place depends on all the rows before it."""
    if reading.limit or reading.skip_invalid:
        return []
    if hasattr(source, "dask"):
        check_no_tensor(reading, "a Dask collection")
        return _of_dask(source)
    if not is_location(source) or models.is_model(source):
        return []
    url = absolute(source)
    fs, path = locate(source)
    if is_web(fs) or is_table(fs, path):
        return []
    if folders.is_zarr(fs, path):
        return [Part(_zarr, (url, share)) for share in _shares(chunked.size(url))]
    if files := folders.parts_at(fs, path, reading):
        return list(_of_files(url, files))
    if fs.isfile(path):
        check_not_a_data_file(fs, path)
        folder, _, name = path.rpartition("/")
        return list(_of_files(url, Parts(folder, [name], reading.tensor, several=False)))
    return []


def _of_dask(source: Any) -> list[Part]:
    if hasattr(source, "partitions") and hasattr(source, "index"):
        first_index = source.partitions[0].index
        partitions = map(source.get_partition, range(source.npartitions))
        return [Part(objects.partition, (partition, first_index)) for partition in partitions]
    if hasattr(source, "blocks") and source.ndim == 2:
        name = type(source).__name__
        return [Part(_array, (source.blocks[i], name)) for i in range(source.numblocks[0])]
    return []


def _shares(size: int) -> list[tuple[int, int]]:
    count = -(-size // PART_BYTES)
    return [(i, count) for i in range(count)]


def _of_files(url: str, files: Parts) -> Iterator[Part]:
    """Small files are taken together, and large ones in shares where their format allows."""
    fs, _ = locate(url)

    def part(stamps: dict[str, list[int]], share: tuple[int, int]) -> Part:
        return Part(_files, (url, files._replace(names=list(stamps)), stamps, share))

    held: dict[str, list[int]] = {}
    held_bytes = 0
    for name in files.names:
        path = f"{files.folder}/{name}"
        stamp = _stamp(fs, path)
        size = stamp[0]
        if held and held_bytes + size > PART_BYTES:
            yield part(held, _WHOLE)
            held, held_bytes = {}, 0
        if size > PART_BYTES and peek(fs, path, 4) in _DIVISIBLE:
            yield from (part({name: stamp}, share) for share in _shares(size))
        else:
            held[name] = stamp
            held_bytes += size
    if held:
        yield part(held, _WHOLE)


def _stamp(fs: Any, path: str) -> list[int]:
    """Size and time: enough to tell that a worker's file of this name is not the client's."""
    info = fs.info(path)
    return [info["size"], int(info["mtime"]) if is_local(fs) else 0]


def _files(
    url: str, files: Parts, stamps: dict[str, list[int]], share: tuple[int, int], reading: Reading
) -> Content:
    fs, _ = locate(url)
    if any(_stamp(fs, f"{files.folder}/{name}") != stamp for name, stamp in stamps.items()):
        raise FileNotFoundError("the worker sees other files than the client")
    return read_parts(fs, files, replace(reading, share=share))


def _zarr(url: str, share: tuple[int, int], reading: Reading) -> Content:
    return chunked.read_zarr(url, replace(reading, share=share))


def _array(array: Any, format: str, reading: Reading) -> Content:
    return arrays.read_array(array, reading, format)
