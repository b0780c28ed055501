"""Cut a source into parts that can be read apart from each other, in any process."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from lshdask.core.files import absolute, is_local, is_web, locate
from lshdask.sources import hub, objects
from lshdask.sources.blocks import Reading, check_no_tensor
from lshdask.sources.folders import lakes, listing, parts
from lshdask.sources.folders.parts import Parts
from lshdask.sources.formats import zarrs
from lshdask.sources.reading import is_location
from lshdask.sources.streams import peek
from lshdask.sources.tables import arrays
from lshdask.sources.tables.table import Content

PART_BYTES = 2**26

_DIVISIBLE = (b"PAR1", b"\x93NUM")  # how the files start of which a share can be read
_WHOLE = (0, 1)  # the first of one share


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
    if not is_location(source) or hub.is_model(source):
        return []
    url = absolute(source)
    fs, path = locate(source)
    if is_web(fs) or lakes.is_table(fs, path):
        return []
    if listing.is_zarr(fs, path):
        return [Part(_zarr, (url, share)) for share in _shares(zarrs.size(url))]
    if files := listing.parts_at(fs, path, reading):
        return list(_of_files(url, files))
    if fs.isfile(path):
        lakes.check_not_a_data_file(fs, path)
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
    return parts.read(fs, files, replace(reading, share=share))


def _zarr(url: str, share: tuple[int, int], reading: Reading) -> Content:
    return zarrs.read(url, replace(reading, share=share))


def _array(array: Any, format: str, reading: Reading) -> Content:
    return arrays.read(array, reading, format)
