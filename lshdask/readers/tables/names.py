"""What the name of a column, a field or an array says about its content."""

import re
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase

from lshdask.errors import InputError, listing

KEY = re.compile(r"(key|word|token|term|text|name|item|entity|phrase)s?", re.I)
ID = re.compile(r"(?i:(.*[-_. ])?(id|uuid|guid|pk|sku)s?)|.*[a-z](Id|ID)")
INDEX = re.compile(r"|unnamed: 0|__index_level_0__|index|idx|row", re.I)
LABEL = re.compile(r"(label|class|target|category|cluster)s?", re.I)
VECTOR = re.compile(r"(embedding|vector|vec|emb)s?", re.I)
VECTOR_WORD = re.compile(r"embed|vector|(?<![a-z])(vecs?|embs?|features?|values)(?![a-z])", re.I)
# Lists of whole numbers that describe a row, and are not its vector.
TOKENS = re.compile(r"(.*[_.])?(ids|mask|tokens|labels|indices|offsets|positions|shape)", re.I)
# The names that readers give to columns which have none.
INVENTED = re.compile(r"#\d+|column \d+|vector")

_NUMBERED = re.compile(r"[^0-9]*([0-9]{1,9})[^0-9]*")
_DIMENSION = re.compile(r"(?:[dfVX]|(?i:dim|dimension|feat|feature|pc|component))[-_. ]?[0-9]+")


def last_step(name: str) -> str:
    """The last step of a nested field's name: `embedding` for `response.data.embedding`."""
    return name.rpartition(".")[2]


def stem(name: str) -> str:
    """What numbered columns share: `d*` for `d0` and `D17`."""
    return re.sub(r"\d+", "*", name.lower())


def are_numbered(names: Sequence[str]) -> bool:
    """Whether the names differ only in their numbers."""
    return len(set(map(stem, names))) == 1


def count_up(names: Sequence[str]) -> bool:
    """Whether the names are one stem with each of the numbers from 0 or from 1, in any order."""
    found = [_NUMBERED.fullmatch(name) for name in names]
    if len(names) < 2 or not are_numbered(names):
        return False
    numbers = sorted(int(match[1]) for match in found if match)
    return numbers in (list(range(len(names))), list(range(1, len(names) + 1)))


def are_dimensions(names: Sequence[str]) -> bool:
    """Whether the names are those that tools give to dimensions, such as d0, d1, … or V1, V2, …."""
    return count_up(names) and bool(_DIMENSION.fullmatch(names[0]))


def distinct(names: Sequence[str]) -> list[str]:
    """With repeats told apart as pandas does: x, x.1, x.2. A second blank name is made up."""
    made: dict[str, None] = {}
    repeats = Counter[str]()
    for name in names:
        if name in made and VECTOR.fullmatch(name) and names.count(name) == 2:
            raise InputError(f"it has two columns named {name!r}; rename one")
        unused = name
        while unused in made:
            repeats[name] += 1
            unused = f"{name}.{repeats[name]}" if name else f"column {repeats[name]}"
        made[unused] = None
    return list(made)


def places_named(names: list[str], wanted: str, flag: str) -> list[int]:
    """Columns by name, by a pattern such as `d*`, by position from 0, or in a list `x,y,z`."""
    wanted = str(wanted)
    for found in (
        [i for i, name in enumerate(names) if name == wanted],
        [i for i, name in enumerate(names) if fnmatchcase(name.lower(), wanted.lower())],
        [i for i in range(len(names)) if str(i) == wanted],
        [i for i, name in enumerate(names) if name.endswith(f".{wanted}")],
        [i for i, name in enumerate(names) if wanted.startswith(f"{name}.$")],  # as in _id.$oid
    ):
        if found:
            return found
    if "," in wanted:
        return [i for part in wanted.split(",") for i in places_named(names, part.strip(), flag)]
    raise InputError(f"{flag} {wanted!r} matches none of the columns {listing(names)}")


def folded(name: str) -> str:
    return name.strip().casefold()


def is_unnamed(names: Sequence[str]) -> bool:
    """Whether the names were all made up by a reader, or there are none."""
    return all(map(INVENTED.fullmatch, names))
