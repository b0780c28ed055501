"""Keys that come apart from their vectors: in a list, a file of lines, or any table."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from lshdask.core.errors import InputError
from lshdask.core.files import Location, absolute, is_web, locate
from lshdask.sources import streams
from lshdask.sources.blocks import Block, Origin, Reading, as_text, block_of_keys
from lshdask.sources.folders import lakes, listing, parts
from lshdask.sources.formats import delimited, detection, jsontext, npy, tokenizers, zarrs
from lshdask.sources.tables import picking
from lshdask.sources.tables.table import Content
from lshdask.sources.text import decoding
from lshdask.sources.text.numbers import NUMBER

_SUFFIX = re.compile(r"\.(csv|tsv|json|jsonl|ndjson)(\.gz|\.bz2|\.xz)?(\?|$)", re.I)
_JSON_RECORD = re.compile(r'\s*\{\s*"[^"\n]*"\s*:')
_NO_SEPARATOR = "\x1f"
_PLAIN_LIST = Origin("a list of keys")


def given(reading: Reading) -> tuple[list[str] | None, Reading]:
    """The keys that `--keys` or `keys=` stands for, and what is left to say of the source."""
    keys = reading.keys
    if keys is None:
        return None, reading
    if not isinstance(keys, str | os.PathLike):
        if not isinstance(keys, Iterable):
            raise InputError(f"keys must be a list or a file's name, not {type(keys).__name__}")
        return [as_text(key) for key in getattr(keys, "to_pylist", lambda: keys)()], reading
    how = Reading(key_column=reading.key_column or None, encoding=reading.encoding, keys_only=True)
    blocks = _read(keys, how)
    if blocks and blocks[0].origin.key_column is not None:
        reading = replace(reading, key_column=None)  # it named a column of the keys' table
    return [key for block in blocks for key in block.keys or ()], reading


def listed(location: Location, encoding: str | None) -> list[str]:
    """The keys in a file or a folder."""
    return given(Reading(keys=location, encoding=encoding))[0] or []


def _read(location: Location, reading: Reading) -> list[Block]:
    fs, path = locate(location)
    if not is_web(fs) and not fs.exists(path) and not listing.matches(fs, path):
        raise InputError(f"the key file {location} does not exist")
    try:
        # A table that has vectors too may yield them, and they are let go of at once.
        return list(map(_keys_of, picking.blocks(_content(absolute(location), reading), reading)))
    except InputError as error:
        raise InputError(f"the keys in {location}: {error}") from None


def _keys_of(block: Block) -> Block:
    if block.keys is None:
        raise InputError("it holds vectors, but no keys")
    return block_of_keys(block.origin, block.keys)


def _content(url: str, reading: Reading) -> Content:
    fs, path = locate(url)
    if is_web(fs):
        return _file(fs, path, reading)
    if listing.is_zarr(fs, path):
        return zarrs.read(url, reading)
    if lakes.is_table(fs, path):
        return lakes.read(fs, path, reading)
    if found := listing.parts_at(fs, path, reading):
        return parts.read(fs, found, reading, _file)
    if fs.isdir(path):
        raise InputError("it is a model's folder; name its tokenizer.json or vocab.txt")
    return _file(fs, path, reading)


def _file(fs: Any, path: str, reading: Reading) -> Content:
    """Any text could be a key, so text is a table only where its name or its start says so."""
    with streams.opened(fs, path) as stream:
        named = _SUFFIX.search(stream.name)
        suffix = named[1].lower() if named else ""
        start = decoding.head_text(stream.head, reading.encoding)
        header = start.partition("\n")[0]
        lines = decoding.lines(decoding.chunks(stream, reading.encoding))
        if stream.head.startswith(npy.SIGNATURE):
            yield block_of_keys(_PLAIN_LIST, npy.read_strings(stream))
        elif decoding.is_binary(stream.head, reading.encoding) or stream.head.startswith(b"PK\3\4"):
            yield from detection.read_stream(stream, reading)
        elif suffix == "json" and _is_vocabulary(start):
            yield block_of_keys(_PLAIN_LIST, tokenizers.from_json("".join(lines)))
        elif _JSON_RECORD.match(start) or ("json" in suffix and start.lstrip()[:1] in ("[", "{")):
            yield from jsontext.read(stream, start, reading)
        elif "json" in suffix:  # JSON Lines of bare strings or numbers
            array = f"[{','.join(filter(str.strip, lines))}]"
            yield block_of_keys(_PLAIN_LIST, tokenizers.from_json(array))
        elif suffix == "csv" or (suffix == "tsv" and _is_header(header.split("\t"))):
            # If the first line has no separator there is one column, whose keys may hold any.
            separator = "\t" if suffix == "tsv" else max(_NO_SEPARATOR + ",;\t|", key=header.count)
            yield delimited.table(decoding.Text(stream, reading.encoding), separator, reading)
        else:
            keys = [line.removesuffix("\n").removesuffix("\r") for line in lines]
            while keys and not keys[-1]:
                keys.pop()
            yield block_of_keys(_PLAIN_LIST, keys)


def _is_header(cells: list[str]) -> bool:
    """The TensorBoard projector's metadata has a header just when it has several columns."""
    return len(cells) > 1 and not any(map(NUMBER.fullmatch, cells))


def _is_vocabulary(start: str) -> bool:
    """Whether JSON is a flat list or mapping of tokens, or a tokenizer, and so not records."""
    if re.match(r"\s*\[\s*[\[{]", start):
        return False
    if start.lstrip().startswith("[") or re.search(r'"(added_tokens|vocab)"\s*:\s*[\[{]', start):
        return True
    outside_strings = re.sub(r'"(?:[^"\\]|\\.)*+"?', "", start)
    return outside_strings.count("{") == 1 and "[" not in outside_strings
