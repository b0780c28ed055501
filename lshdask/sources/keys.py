"""Keys that come apart from their vectors: in a list, a file of lines, or a tokenizer."""

import json
import os
from collections.abc import Iterable
from typing import Any

from lshdask.errors import InputError, warn
from lshdask.files import locate
from lshdask.sources import decoding, streams


def as_text(key: Any) -> str:
    """A key as text that UTF-8 can hold."""
    if isinstance(key, bytes):
        return key.decode(errors="replace")
    text = "" if key is None else str(key)
    return (
        text
        if text.isascii()
        else text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    )


def listed(keys: Any, encoding: str | None) -> list[str] | None:
    """The keys that `--keys` or `keys=` stands for."""
    if keys is None:
        return None
    if not isinstance(keys, str | os.PathLike):
        if not isinstance(keys, Iterable):
            raise InputError(f"keys must be a list or a file's name, not {type(keys).__name__}")
        return [as_text(key) for key in keys]
    fs, path = locate(keys)
    if not fs.isfile(path):
        raise InputError(f"the key file {keys} does not exist")
    with streams.opened(fs, path) as stream:
        if stream.head.startswith(b"\x93NUMPY"):
            from lshdask.sources.npy import read_strings

            return read_strings(stream)
        lines = list(decoding.lines(decoding.chunks(stream, encoding)))
    if path.endswith(".json"):
        return tokens("".join(lines))
    found = [line.removesuffix("\n").removesuffix("\r") for line in lines]
    while found and not found[-1]:
        found.pop()
    return found


def tokens(text: str | bytes) -> list[str]:
    """The tokens of a tokenizer.json, a vocab.json or a JSON list, in the order of their ids."""
    try:
        data = json.loads(text)
        if isinstance(data, list):
            return [as_text(key) for key in data]
        whole = isinstance(data.get("model"), dict)
        vocab = data["model"]["vocab"] if whole else data
        if isinstance(vocab, list):  # a unigram model has (token, score) pairs
            vocab = [(entry[0], i) for i, entry in enumerate(vocab)]
        by_id = {i: token for token, i in (vocab.items() if isinstance(vocab, dict) else vocab)}
        by_id |= {t["id"]: t["content"] for t in (whole and data.get("added_tokens")) or []}
        if not 0 <= min(by_id) <= max(by_id) < 2 * len(by_id) + 1024:
            raise ValueError("its ids are not row numbers")
        return [as_text(by_id.get(i, unused(i))) for i in range(max(by_id) + 1)]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"the list of tokens cannot be read: {error}") from None


def unused(row: int) -> str:
    return f"<no token: row {row}>"


def fitted(found: list[str], rows: int) -> list[str]:
    """A key for each row of a table that is padded past its tokenizer's size."""
    if len(found) > rows + max(rows // 100, 8):  # a few added tokens may never have got a row
        raise InputError(f"the tokenizer has {len(found):,} tokens for {rows:,} rows; see --tensor")
    if len(found) < rows:
        warn(
            f"the table has {rows - len(found):,} more rows than the tokenizer has tokens; they "
            f"are kept, with keys such as {unused(len(found))!r}. "
            f"--limit {len(found)} leaves them out"
        )
    return found[:rows] + [unused(row) for row in range(len(found), rows)]
