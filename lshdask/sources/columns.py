"""Which columns of a table hold the keys and the vectors."""

import re
from collections import Counter
from collections.abc import Sequence
from enum import Enum
from fnmatch import fnmatchcase

from lshdask.errors import InputError, quoted, some, warn
from lshdask.sources.blocks import Reading
from lshdask.sources.numbers import INTEGER, NUMBER

Kind = Enum("Kind", "TEXT NUMBER LIST OTHER")

_KEY = re.compile(r"(key|word|token|term|text|label|name|item|entity|phrase)s?", re.IGNORECASE)
_ID = re.compile(r"|unnamed: 0|__index_level_0__|index|idx|row|(.*[_ ])?id", re.IGNORECASE)
_VECTOR = re.compile(r"(embedding|vector|vec|emb)s?", re.IGNORECASE)


def choose(names: list[str], kinds: list[Kind], reading: Reading) -> tuple[int | None, list[int]]:
    """The key's column, if any, and either one column of lists or a column for each dimension."""
    key = _named(names, reading.key_column, "--key-column")[0] if reading.key_column else None
    rest = [i for i in range(len(names)) if i != key]
    if reading.vector_column:
        vector = [i for i in _named(names, reading.vector_column, "--vector-column") if i != key]
    elif lists := [i for i in rest if kinds[i] is Kind.LIST]:
        vector = [_only(lists, names, [_VECTOR], "vectors", "--vector-column")]
    else:
        vector = _dimensions(names, kinds, rest)
    if not vector or (len(vector) > 1 and any(kinds[i] is Kind.LIST for i in vector)):
        raise InputError(f"found no vectors in the columns {_listed(names)}; see --vector-column")
    if reading.key_column is not None or reading.keys is not None:
        return key, vector
    rest = sorted(set(rest) - set(vector))
    scalars = [i for i in rest if kinds[i] in (Kind.TEXT, Kind.NUMBER)]
    texts = [i for i in scalars if kinds[i] is Kind.TEXT or _KEY.fullmatch(names[i])]
    if texts:
        return _only(texts, names, [_KEY, _ID], "keys", "--key-column"), vector
    return next((i for i in reversed(scalars) if _ID.fullmatch(names[i])), None), vector


def _named(names: list[str], wanted: str, flag: str) -> list[int]:
    """Columns by name, by a pattern such as `d*`, or by position from 0."""
    for found in (
        [i for i, name in enumerate(names) if name == wanted],
        [i for i, name in enumerate(names) if fnmatchcase(name.lower(), str(wanted).lower())],
        [i for i in range(len(names)) if str(i) == str(wanted)],
    ):
        if found:
            return found
    raise InputError(f"{flag} {wanted!r} matches none of the columns {_listed(names)}")


def _only(among: list[int], names: list[str], usual: list[re.Pattern], what: str, flag: str) -> int:
    for found in (among, *([i for i in among if u.fullmatch(names[i])] for u in usual)):
        if len(found) == 1:
            return found[0]
        if found and found is not among:
            break
    listed = _listed([names[i] for i in among])
    raise InputError(f"the {what} could be in any of the columns {listed}; name one with {flag}")


def _dimensions(names: list[str], kinds: list[Kind], rest: list[int]) -> list[int]:
    numeric = [
        i
        for i in rest
        if kinds[i] is Kind.NUMBER and not (_ID.fullmatch(names[i]) or _KEY.fullmatch(names[i]))
    ]
    stems = [re.sub(r"\d+", "#", name.lower()) for name in names]
    series = Counter(stems[i] for i in numeric if "#" in stems[i]).most_common(2)
    if not series or series[0][1] < 2:
        return numeric
    if series[-1][1] > 1 and len(series) > 1:
        both = " and ".join(quoted(stem.replace("#", "*")) for stem, _ in series)
        raise InputError(f"the columns form two series, {both}; name one with --vector-column")
    if others := [names[i] for i in numeric if stems[i] != series[0][0]]:
        warn(f"the columns {_listed(others)} were left out of the vectors; see --vector-column")
    # In the order of their numbers, so that a file of queries agrees however it is arranged.
    numbered = [i for i in rest if stems[i] == series[0][0]]
    return sorted(numbered, key=lambda i: [n.zfill(20) for n in re.findall(r"\d+", names[i])])


def _listed(names: list[str]) -> str:
    return some([quoted(name) for name in names])


def numbers_columns(cells: Sequence[str], later: Sequence[str]) -> bool:
    """Whether a row is a header that counts its columns, as in `word,0,1,2`."""
    labels = [cell for cell in cells if not INTEGER.fullmatch(cell)]
    numbers = [cell for cell in cells if INTEGER.fullmatch(cell)]
    if not any(numbers == [str(i + first) for i in range(len(numbers))] for first in (0, 1)):
        return False
    if any(map(NUMBER.fullmatch, labels)) or len(numbers) < 2:
        return False
    fractions = any(NUMBER.fullmatch(cell) and not INTEGER.fullmatch(cell) for cell in later)
    named = any(_KEY.fullmatch(label) or _ID.fullmatch(label) for label in labels)
    return (fractions and named) or ((fractions or named) and len(numbers) > 2)


def first_is_key(rows: list[list[str]], reading: Reading) -> bool:
    """Whether the first column of a table with no header holds keys, if they look like numbers."""
    if reading.key_column is not None:
        return reading.key_column != ""
    firsts = [row[0] for row in rows]
    if not all(map(NUMBER.fullmatch, firsts)):
        return True
    if all(len(row) == 1 for row in rows):
        return False
    plain = [first for first in firsts if not re.search(r"[.,]|e-", first)]
    fractions = any(not INTEGER.fullmatch(cell) for row in rows for cell in row[1:])
    if fractions and 2 * len(plain) >= len(firsts) and 2 * len(set(firsts)) > len(firsts):
        return True
    if not fractions and len(firsts) > 2 and numbers_columns(firsts, ["0.5"]):
        return True
    if reading.keys is None:
        warn("every column holds numbers, so rows are keyed by number; see --key-column 0")
    return False
