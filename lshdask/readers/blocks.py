"""What every format is asked, and what it yields."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np

from lshdask.errors import InputError, listing, quoted
from lshdask.options import ReadingKeywords

MOST_DIMENSIONS = 2**16
MOST_ROWS = 2**40
BLOCK_VALUES = 2**20

UNKNOWN = "\0"  # in a Precedent, stands for columns whose names were not recorded

HOW_TO_EMBED = """If it is text, embed that first, for example with Sentence Transformers:
    from sentence_transformers import SentenceTransformer
    model = SentenceTransformer("all-MiniLM-L6-v2")
    frame.assign(embedding=list(model.encode(list(frame["text"])))).to_parquet("new.parquet")"""

# The usual names of a data set's splits, which hold other rows but the same kind of vector.
SPLIT = re.compile(r"train(ing)?|test(ing)?|val(id(ation)?)?|dev|eval|holdout", re.I)

_FLAG = re.compile(
    r"(?<![\w-])--(key-column|vector-column|tensor|keys|encoding|allow-missing-chunks)\b"
)


class NoVectors(InputError):
    """A text file has no rows of numbers, so it may be a list of keys."""


class Empty(NoVectors):
    """A text file has at most a header, as have some parts that Spark and Dask write."""


@dataclass(frozen=True)
class Origin:
    """How a source was understood."""

    format: str
    vectors: tuple[str, ...] = ()  # their columns or their tensor, where those have names
    keys: str | None = None  # their column, or in words where they are; None for row numbers
    rows: int | None = field(default=None, compare=False)  # if a header gives them
    key_column: str | None = None  # the name of the keys' column or array, if they have one
    rivals: tuple[str, ...] = field(default=(), compare=False)  # unread vectors of the same length
    bit_strings: bool = False  # whether the vectors were written as text such as 01101001
    has_columns: bool = field(default=False, compare=False)  # whether it is a table

    def in_words(self, rows: int | None, dimensions: int) -> str:
        names = [quoted(name) for name in self.vectors]
        named = ", ".join(names) if len(names) < 5 else f"{names[0]} to {names[-1]}"
        shape = f"{dimensions:,} dimensions" if rows is None else f"{rows:,} x {dimensions:,}"
        vectors = f"vectors from {named}, " if names else ""
        return f"{self.format}, {shape}, {vectors}keys from {self.keys or 'row numbers'}"


@dataclass(frozen=True)
class Precedent:
    """How a first table was read, so that a second one can be read in the same way."""

    vectors: tuple[str, ...] = ()  # the columns in the order of the dimensions, or the one array
    picked: bool = False  # whether the user named them
    rivals: tuple[str, ...] | None = None  # as in Origin; None if a store does not record them
    tensor: str | None = None
    key_column: str | None = None  # empty if the user asked for row numbers
    encoding: str | None = None


class Form(Enum):
    """What a table is read for, which matters where its cells are Python's or JSON's values."""

    UNWRAPPED = "its keys and vectors"
    STORED = "its columns, as the source has them"
    JSON = "the text of each record, if it has records; otherwise as STORED"


@dataclass(frozen=True, kw_only=True)
class Reading(ReadingKeywords):
    """The user's keywords for reading a source, and what the caller adds to them."""

    lone: bool = False  # whether a flat array is one vector, as it is for queries
    keys_only: bool = False  # whether the table is wanted for its keys, and need have no vectors
    one_of_many: bool = False  # whether the file is one of a folder's, so may be a single vector
    share: tuple[int, int] = (0, 1)  # which of how many parts of a Parquet, .npy or Zarr to read
    form: Form = Form.UNWRAPPED
    # For a second table. They fill in what the user left unsaid, so they are not compared.
    precedent: Precedent | None = field(default=None, compare=False)
    refuses_bytes: bool = field(default=False, compare=False)  # if the first's angles are sound
    flag_prefix: str = field(default="--", compare=False)  # of the flags that steer this reading

    @classmethod
    def of(cls, keywords: ReadingKeywords, lone: bool = False) -> "Reading":
        return replace(cls(lone=lone), **keywords.given_reading())  # type: ignore[arg-type]

    def reworded(self, message: str) -> str:
        """The message with this table's own flags, such as --queries-keys for --keys."""
        return _FLAG.sub(rf"{self.flag_prefix}\1", message)

    def among(self, pieces: range) -> range:
        """The pieces that are its share."""
        part, parts = self.share
        return pieces[len(pieces) * part // parts : len(pieces) * (part + 1) // parts]


@dataclass(frozen=True)
class Block:
    origin: Origin
    keys: list[str] | None  # None stands for row numbers
    vectors: np.ndarray
    lines: Sequence[int] | np.ndarray | None = None  # where each row is in a text file
    faults: Mapping[int, str] = field(default_factory=dict)  # why some rows could not be read
    part: str = ""  # the file that it is from, if the table has several
    start: int | None = None  # its first row in an array, of which only a share may be read
    shares_records: bool = False  # whether some of its rows are from one record of a table


def block_of_keys(origin: Origin, keys: list[str]) -> Block:
    """Rows of a table that is read for its keys alone."""
    return Block(origin, keys, np.empty((len(keys), 0)))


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


def squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    """The shape without the spare axes of length 1 that batching and pooling leave."""
    axes = list(shape)
    while len(axes) > 2 and 1 in axes:
        axes.pop(axes.index(1, 1) if 1 in axes[1:] else 0)
    return tuple(axes)


def check_shape(shape: Sequence[int]) -> None:
    if len(shape) != 2:
        raise InputError(f"expected a table with a row for each vector, not shape {tuple(shape)}")
    if not 0 < shape[1] <= MOST_DIMENSIONS:
        raise InputError(
            f"{shape[1]:,} dimensions are outside the limit of 1 to {MOST_DIMENSIONS:,}"
        )
    if not 0 <= shape[0] <= MOST_ROWS:
        raise InputError(f"{shape[0]:,} rows are outside the limit of {MOST_ROWS:,}")


def check_numbers(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError(
            "it is an array of Python objects, which as a file is a pickle and is never loaded; "
            "make it float32 first"
        )
    if dtype.kind == "V" and dtype.itemsize == 2:
        raise InputError(
            "its values are two bytes of no stated type, which is how NumPy saves bfloat16; "
            "save them with .astype('float32')"
        )
    if dtype.kind not in "fiub":
        raise InputError(f"vectors must be real numbers, not {dtype}")


def block_rows(dimensions: int) -> int:
    return min(BLOCK_VALUES // dimensions, 2**16)


def check_no_tensor(reading: Reading, what: str) -> None:
    """Refuse `--tensor` for a source that has nothing to choose among."""
    if reading.tensor is not None:
        raise InputError(
            f"--tensor {quoted(reading.tensor)} chooses among several tables, but {what} is one "
            f"table; a column is named with --vector-column"
        )


def wanted_table(names: Sequence[str], reading: Reading) -> str | None:
    """The table that `--tensor` names, or else the one of `names` that a first table came from."""
    first = reading.precedent
    if reading.tensor is not None or first is None:
        return reading.tensor
    used = [name.strip("/") for name in (first.tensor, *first.vectors[:1]) if name]
    for name in used:
        if name in names:
            return name
    if len(names) == 1 and names[0] in (first.rivals or ()) and not SPLIT.fullmatch(names[0]):
        raise InputError(
            f"it has no {quoted(used[0])}, from which the source's vectors came, but only "
            f"{quoted(names[0])}; if that is right, name it with --tensor"
        )
    return None


def choose_table(names: Sequence[str], reading: Reading, what: str = "tables") -> str:
    """The only one of a container's tables, or the one that is wanted."""
    wanted = wanted_table(names, reading)
    chosen = [name for name in names if wanted is None or wanted.strip("/") == name]
    if len(chosen) != 1:
        absent = "" if wanted is None else f"it has no {quoted(wanted)}; "
        raise InputError(f"{absent}name one of its {what} with --tensor; it has {listing(names)}")
    return chosen[0]


@contextmanager
def damage(what: str) -> Iterator[None]:
    """Name the file as the cause where its library fails. Each has errors of its own."""
    try:
        yield
    except (InputError, Warning):
        raise
    except NotImplementedError as error:
        raise InputError(f"{what} uses a type or a feature that cannot be read ({error})") from None
    except Exception as error:
        raise InputError(f"{what} is cut off or damaged ({error})") from None
