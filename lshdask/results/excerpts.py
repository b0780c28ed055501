"""How a row is shown: by which of its fields, and cut and marked where it differs from another."""

import re
import string
from collections.abc import Mapping
from difflib import SequenceMatcher
from typing import NamedTuple

import pyarrow as pa

from lshdask.errors import printable
from lshdask.readers.tables.table import is_text
from lshdask.results.tokens import readable

TERMINAL_WIDTH = 72  # characters of a text; with a label and marks, it fits in 100 columns
JUDGED_RECORDS = 1000  # from which the column that shows a row is chosen

_ELLIPSIS = "…"
_LEAD_IN = 1 / 3  # the share of an excerpt that comes before the first difference
# Texts are compared for this many widths. If they were compared only as far as they are shown,
# a word that an insertion pushes out of one excerpt would be marked in the other.
_COMPARED_WIDTHS = 4
_LEAST_SHARED = 0.4  # of the shorter text; with less in common, nothing is marked
_LONGEST_WORD = 24  # characters; a longer run, such as a digest, is compared in parts
_UNSPACED_SCRIPTS = "\u2e80-\u9fff"  # Chinese and Japanese, where each character counts as a word
_SEPARATORS = rf"\s{re.escape(string.punctuation)}{_UNSPACED_SCRIPTS}"
_TOKEN = re.compile(rf"[^{_SEPARATORS}]{{1,{_LONGEST_WORD}}}|.", re.DOTALL)


class Piece(NamedTuple):
    """A run of one text. Its control characters are spelled out, but it is not escaped for HTML."""

    text: str
    differs: bool  # whether the other text lacks it


Excerpt = list[Piece]


def excerpts(first: str, second: str, width: int) -> tuple[Excerpt, Excerpt]:
    """Up to `width` characters of each text, around the first place where the two differ.

    Whole words are marked. Texts with little in common get no marks, as those would only clutter.

    >>> excerpts("a red fox", "a grey fox", width=20)[1]  # doctest: +NORMALIZE_WHITESPACE
    [Piece(text='a ', differs=False), Piece(text='grey', differs=True),
     Piece(text=' fox', differs=False)]
    """
    start = _start(first, second, width)
    compared = slice(start, start + _COMPARED_WIDTHS * width)
    first_pieces, second_pieces = _marked(first[compared], second[compared])
    return _cut(first_pieces, start, width), _cut(second_pieces, start, width)


def for_terminal(first: str, second: str, width: int = TERMINAL_WIDTH) -> tuple[str, str]:
    """The two `excerpts` as one line each, with what differs between « and ».

    >>> for_terminal("The licence of this file is given in part 2.",
    ...              "The licence of this file is given in part 13.", width=20)
    ('…is given in part «2».', '…is given in part «13».')
    """
    first_excerpt, second_excerpt = excerpts(first, second, width)
    return _line(first_excerpt), _line(second_excerpt)


class Fields(NamedTuple):
    """A row as people would know it."""

    text: str
    details: list[tuple[str, str | None]]  # the name and the value of each other field

    @classmethod
    def of(cls, record: Mapping[str, object], text_column: str, spelling: str | None) -> "Fields":
        """From its `row`, its `key` and any columns. A key that only repeats one is left out.

        If the keys are tokens of some `spelling`, the raw key is among the details.
        """
        texts = {name: _value_text(value) for name, value in record.items()}
        key = texts.pop("key") or ""
        text = texts.get(text_column) or readable(key, spelling)
        if key not in texts.values():
            texts = {"key": key} | texts
        del texts["row"]
        return cls(text, [(name, other) for name, other in texts.items() if other != text])


def text_column(records: pa.Table) -> str:
    """Of the `key` and some columns, the one with the most letters. A label does not count.

    >>> text_column(pa.table({"key": ["a", "b", "c"], "kind": ["animal"] * 3}))
    'key'
    """
    letters = {"key": 0}
    for name, values in zip(records.column_names, records.columns):
        if is_text(values.type) and (name == "key" or not _is_label(values)):
            letters[name] = sum(map(str.isalpha, "".join(values.drop_null().to_pylist())))
    return max(letters, key=letters.__getitem__)


def _is_label(values: pa.ChunkedArray) -> bool:
    return 2 * len(values.unique()) < len(values)


def _value_text(value: object) -> str | None:
    if value is None:
        return None
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _line(excerpt: Excerpt) -> str:
    return "".join(f"«{piece.text}»" if piece.differs else piece.text for piece in excerpt)


def _start(first: str, second: str, width: int) -> int:
    """Where both excerpts start. Up to there, the two texts are the same."""
    if first == second:
        return 0
    unlike = (place for place, (a, b) in enumerate(zip(first, second)) if a != b)
    shared = next(unlike, min(len(first), len(second)))
    before_the_difference = shared - int(_LEAD_IN * width)
    filling_the_width = max(len(first), len(second)) - width
    return max(min(before_the_difference, filling_the_width), 0)


def _marked(first: str, second: str) -> tuple[Excerpt, Excerpt]:
    """Both texts whole, as the runs that they share and the runs that they do not."""
    first_tokens, second_tokens = _TOKEN.findall(first), _TOKEN.findall(second)
    # As junk, a space matches only beside a word that does, so a changed phrase is one piece.
    matcher = SequenceMatcher(str.isspace, first_tokens, second_tokens, autojunk=False)
    first_pieces, second_pieces = [], []
    for change, first_start, first_stop, second_start, second_stop in matcher.get_opcodes():
        differs = change != "equal"
        first_pieces.append(Piece("".join(first_tokens[first_start:first_stop]), differs))
        second_pieces.append(Piece("".join(second_tokens[second_start:second_stop]), differs))
    shared = sum(len(piece.text) for piece in first_pieces if not piece.differs)
    if shared <= _LEAST_SHARED * min(len(first), len(second)):
        return [Piece(first, False)], [Piece(second, False)]
    return first_pieces, second_pieces


def _cut(pieces: Excerpt, start: int, width: int) -> Excerpt:
    """The first `width` characters of a text from `start` on, with an ellipsis at each cut."""
    excerpt = [Piece(_ELLIPSIS, False)] if start else []
    room = width
    for text, differs in pieces:
        if shown := text[:room]:
            excerpt.append(Piece(printable(shown), differs))
        if len(text) > room:
            excerpt.append(Piece(_ELLIPSIS, False))
            break
        room -= len(text)
    return excerpt
