"""Keys that come apart from their vectors: a file for `--keys`, or a tokenizer's tokens."""

import json
import re
from typing import Any

from lshdask.errors import InputError, warn
from lshdask.readers.blocks import Origin, Reading, as_text, block_of_keys, damage
from lshdask.readers.formats import jsontext, raw_arrays, spreadsheets
from lshdask.readers.streams import NUMBER, Stream, Text, chunks, head_text, whole_lines
from lshdask.readers.tables.table import Content

_JSON_RECORD = re.compile(r'\s*\{\s*"[^"\n]*"\s*:')
_NO_SEPARATOR = "\x1f"
_PLAIN_LIST = Origin("a list of keys")


def read(stream: Stream, reading: Reading) -> Content:
    """Any text could be a key, so text is a table only where its name or its start says so."""
    suffix = stream.suffix
    is_json = suffix in ("json", "jsonl", "ndjson")
    start = head_text(stream.head, reading.encoding)
    header = start.partition("\n")[0]
    lines = whole_lines(chunks(stream, reading.encoding))
    if stream.head.startswith(raw_arrays.SIGNATURE):
        yield block_of_keys(_PLAIN_LIST, raw_arrays.read_strings(stream))
    elif suffix == "json" and _is_vocabulary(start):
        yield block_of_keys(_PLAIN_LIST, from_json("".join(lines)))
    elif _JSON_RECORD.match(start) or (is_json and start.lstrip()[:1] in ("[", "{")):
        yield from jsontext.read(stream, start, reading)
    elif is_json:  # JSON Lines of bare strings or numbers
        yield block_of_keys(_PLAIN_LIST, from_json(f"[{','.join(filter(str.strip, lines))}]"))
    elif suffix == "csv" or (suffix == "tsv" and _is_header(header.split("\t"))):
        # If the first line has no separator there is one column, whose keys may hold any.
        separator = "\t" if suffix == "tsv" else max(_NO_SEPARATOR + ",;\t|", key=header.count)
        yield spreadsheets.table(Text(stream, reading.encoding), separator, reading)
    else:
        yield block_of_keys(_PLAIN_LIST, from_lines("".join(lines)))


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


def from_lines(text: str) -> list[str]:
    """A key on each line. Blank lines at the end are none."""
    text = text.rstrip("\r\n")
    return [line.removesuffix("\r") for line in text.split("\n")] if text else []


def from_json(text: str | bytes) -> list[str]:
    """From a tokenizer.json, a vocab.json or a JSON list."""
    with damage("the list of tokens"):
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


def with_added(tokens: list[str], text: bytes) -> list[str]:
    """With those of an added_tokens.json."""
    with damage("added_tokens.json"):
        return _in_order(dict(enumerate(tokens)) | {i: t for t, i in json.loads(text).items()})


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
