"""From a user's file or array to blocks of keys and vectors. Formats are told apart by content."""

import os
import posixpath
import re
from collections.abc import Iterator
from itertools import chain
from statistics import median_high
from typing import Any

from lshdask.errors import InputError, printable, redact
from lshdask.files import absolute, locate
from lshdask.sources import (
    arrays,
    decoding,
    delimited,
    keys,
    models,
    npy,
    records,
    streams,
    text,
    word2vec,
)
from lshdask.sources.blocks import Block, Checked, Reading, checked

_REFUSALS = {
    rb"\s*\Z": "the file is empty",
    rb"version https://git-lfs": "it is a Git LFS pointer; fetch the file with `git lfs pull`",
    rb"\xba\x16\x4f\x2f": "it is a fastText model, not a table of vectors; use its .vec file",
    rb"\x80[\x02-\x05]|\(dp\d\n|ccopy_reg\n|cnumpy\.": (
        "it is a pickle (such as a .pt, .pkl or gensim model), which could run code and is never "
        "loaded; save the vectors as .npy, safetensors or word2vec"
    ),
    rb"(?i)\s*<(!doctype html|html[ >][^\n]*>|\?xml)": "it is a web page; did the download fail?",
    rb"(?s).{257}ustar[\0 ]": "it is a tar archive; unpack it first",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "it is packed with zstd, 7z or rar; unpack it first",
    rb"\x89HDF|GGUF[\1-\3]|ARROW1\0|\xd0\xcf\x11\xe0": "its format is not read; use .npy or CSV",
}


class NoVectors(InputError):
    """A text file has no rows of numbers, so it may be a list of keys."""


def is_location(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def is_hub(location: Any) -> bool:
    return bool(models.HUB.fullmatch(os.fspath(location)))


def describe(source: Any) -> str:
    return redact(os.fspath(source)) if is_location(source) else f"the {type(source).__name__}"


def read(source: Any, reading: Reading, metric: str) -> Iterator[Checked]:
    """The source's rows, checked. Every error names the source."""
    try:
        given = keys.listed(reading.keys, reading.encoding)
        yield from checked(_blocks(source, reading), given, reading, metric)
    except InputError as error:
        raise type(error)(f"{printable(describe(source))}: {error}") from None
    except PermissionError:
        raise InputError(f"{describe(source)} cannot be read: permission denied") from None


def _blocks(source: Any, reading: Reading) -> Iterator[Block]:
    if hasattr(source, "iloc"):
        from lshdask.sources import arrow

        return arrow.read_frame(source, reading)
    if not is_location(source):
        return arrays.read(source, reading)
    if is_hub(source):
        return models.read_hub(os.fspath(source), reading)
    fs, path = locate(source)
    if fs.isdir(path):
        return _folder(absolute(source), reading)
    if not fs.exists(path):
        raise InputError("there is no such file or folder")
    return _file(fs, path, reading)


def _folder(url: str, reading: Reading) -> Iterator[Block]:
    fs, path = locate(url)
    names = sorted(posixpath.basename(name.rstrip("/")) for name in fs.ls(path, detail=False))
    if {"zarr.json", ".zarray", ".zgroup"} & set(names):
        return arrays.read_zarr(url, reading)
    weights = [name for name in names if name.endswith(".safetensors")]
    if weights or "config.json" in names:
        return models.read_model(lambda n: f"{url}/{n}" if n in names else None, reading, weights)
    parts = [p for p in fs.find(path) if not re.search(r"/[._]", p.removeprefix(path))]
    parts = [p for p in parts if p.endswith((".parquet", ".pq")) or fs.cat_file(p, 0, 4) == b"PAR1"]
    if not parts:
        raise InputError(
            "the folder holds no Zarr array, model or Parquet files; name a file in it"
        )
    from lshdask.sources import arrow

    def files() -> Iterator[Any]:  # part.2 comes before part.10
        for part in sorted(parts, key=lambda p: re.sub(r"\d+", lambda m: m[0].zfill(20), p)):
            with fs.open(part, "rb") as file:
                yield file

    return arrow.read_parquet(files(), reading)


def _file(fs: Any, path: str, reading: Reading) -> Iterator[Block]:
    with streams.opened(fs, path, reading.tensor) as stream:
        head = stream.head
        if head.startswith(b"\x93NUMPY"):
            yield from npy.read(stream, reading)
        elif archive := stream.archive():
            yield from npy.read_archive(stream, archive, reading)
        elif head.startswith(b"PAR1\x15"):
            from lshdask.sources import arrow

            yield from arrow.read_parquet([stream.seekable()], reading)
        elif models.recognises(head):
            yield from models.read_file(stream.seekable(), reading)
        elif word2vec.recognises(head):
            yield from word2vec.read(stream, reading)
        elif refusal := next((why for m, why in _REFUSALS.items() if re.match(m, head)), None):
            raise InputError(refusal)
        elif decoding.is_binary(head):
            raise InputError("it is binary, in no format that is read; see docs/inputs.md")
        else:
            yield from _text(decoding.chunks(stream, reading.encoding), reading)


def _text(pieces: Iterator[bytes], reading: Reading) -> Iterator[Block]:
    """Hand the text to the format under which its first lines hold the most numbers."""
    held = [next(pieces, b"")]
    while sum(chunk.count(b"\n") for chunk in held) < 12 and (chunk := next(pieces, b"")):
        held.append(chunk)
    pieces, sample, lines, size = chain(held, pieces), [], [], 0
    for line in decoding.lines(iter(held)):
        sample.append(line)
        lines += [line] if line.strip() else []
        size += len(line)
        if size > 100_000 and len(lines) >= 12:
            break
    if not lines:
        raise InputError("the file is empty")
    if any(records.parsed(line) for line in lines[:3]):
        return records.read(pieces, reading)
    if re.match(r'\s*(\[\s*[\[{]|\{\s*"[^"]*"\s*:)', "".join(lines[:2])):
        raise InputError(
            "it is JSON that is cut off or not in lines; write one object on each line"
        )

    def most(counts: list[int]) -> int:
        found = [count for count in counts if count]
        return median_high(found) if 3 * len(found) >= len(counts) > 0 else 0

    def values(separator: str) -> tuple[int, int]:
        """The numbers in a usual row and, to settle a tie, how many rows have that many."""
        if separator == " ":
            counts = [text.values_at_end(line) for line in lines[:40]]
        else:
            rows = [cells for _, cells in delimited.records(sample, separator)][:40]
            counts = [delimited.values_in(cells) * (len(cells) > 1) for cells in rows]
        return most(counts), sum(count >= most(counts) for count in counts)

    scores = {separator: values(separator) for separator in "\t; ,|"}
    separator = max(scores, key=scores.__getitem__)
    if not scores[separator][0]:
        raise NoVectors(f"found no vectors: expected a key and its numbers, not {lines[0][:60]!r}")
    if separator == " " or (text.HEADER.fullmatch(lines[0]) and scores[" "][0] > 1):
        return text.read(sample, pieces, reading)
    return delimited.read(sample, pieces, reading, separator)
