"""A tokenizer's tokens, in the order of their ids."""

import json
from typing import Any

from lshdask.core.errors import InputError, warn
from lshdask.sources.blocks import as_text

_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, RecursionError)


def from_lines(text: bytes) -> list[str]:
    try:
        lines = text.decode("utf-8-sig").rstrip("\r\n").split("\n")
    except UnicodeDecodeError as error:
        raise InputError(f"vocab.txt cannot be read: {error}") from None
    return [line.removesuffix("\r") for line in lines]


def from_json(text: str | bytes) -> list[str]:
    """From a tokenizer.json, a vocab.json or a JSON list."""
    try:
        data = json.loads(text)
        if isinstance(data, list):
            return [as_text(key) for key in data]
        if all(isinstance(token, str) for token in data.values()):  # from ids to tokens
            return _in_order({int(i): token for i, token in data.items()})
        whole = isinstance(data.get("model"), dict)
        vocab = data["model"]["vocab"] if whole else data
        if isinstance(vocab, list):  # a unigram model has (token, score) pairs
            vocab = [(entry[0], i) for i, entry in enumerate(vocab)]
        by_id = {i: token for token, i in (vocab.items() if isinstance(vocab, dict) else vocab)}
        added = (whole and data.get("added_tokens")) or []
        return _in_order(by_id | {token["id"]: token["content"] for token in added})
    except _DAMAGE as error:
        raise InputError(f"the list of tokens cannot be read: {error}") from None


def with_added(tokens: list[str], text: bytes) -> list[str]:
    """With those of an added_tokens.json."""
    try:
        return _in_order(dict(enumerate(tokens)) | {i: t for t, i in json.loads(text).items()})
    except _DAMAGE as error:
        raise InputError(f"added_tokens.json cannot be read: {error}") from None


def _in_order(by_id: dict[int, Any]) -> list[str]:
    if not 0 <= min(by_id) <= max(by_id) < 2 * len(by_id) + 1024:
        raise ValueError("its ids are not row numbers")
    return [as_text(by_id.get(i, unused(i))) for i in range(max(by_id) + 1)]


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
