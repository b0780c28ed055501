"""The keywords that several calls share. Each is declared once, with its flag and its check.

A call's keywords are the fields of one dataclass, its *request*, which inherits some of the groups
below. The function's signature, the command's flags and the checks all follow from those fields.
This module imports nothing heavy, so that `--help` is instant.
"""

import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import Field, dataclass, fields, replace
from functools import cache, partial, wraps
from numbers import Integral, Real
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, ParamSpec, TypeVar

from lshdask.errors import InputError, quoted

if TYPE_CHECKING:
    from typing import Concatenate

Location = str | os.PathLike[str]
Span = float | tuple[float, float] | str  # one end, or a band
Range = Span | Iterable[Span]

DEFAULT_ERROR = 0.05

_Given = ParamSpec("_Given")
_Request = TypeVar("_Request")
_Owner = TypeVar("_Owner")
_Returned = TypeVar("_Returned")


class Flag(NamedTuple):
    """How the command line offers a keyword."""

    help: str
    value: str = ""  # what the help calls its value; a switch has none
    parse: Callable[[str], object] = str
    names: tuple[str, ...] = ()  # if it is not the keyword with dashes
    repeats: bool = False
    rare: bool = False  # whether only --help-all shows it


def whole(name: str, value: Any, least: int = 1) -> int:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_whole and least <= int(value) < 2**63):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def _switch(name: str, value: object) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def column_name(name: str, value: object) -> str:
    if not (isinstance(value, str) and value):
        raise InputError(f"--{name} takes the name of one column, not {value!r}")
    return value


def _column_names(name: str, given: Any) -> tuple[str, ...]:
    """From a list, or from one text with commas."""
    if isinstance(given, str):
        given = [part.strip() for part in given.split(",")]
    names = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(each, str) and each for each in names):
        raise InputError(f"{name} must be names, such as id,text; not {given!r}")
    return tuple(dict.fromkeys(names))


def _error(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be above 0 and below 1 (0.05 is 5%), not {value!r}")
    return float(value)


def _recall(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise InputError(f"{name} must be above 0 and at most 1, not {value!r}")
    return float(value)


def _table(name: str, value: object) -> object:
    if not isinstance(value, str | os.PathLike | bool):
        raise InputError(f"{name} must be a file's name, or True for a frame; not {value!r}")
    return value


def _encoding(name: str, value: str) -> str:
    try:
        b"text".decode(value or "ascii", "ignore")
    except LookupError:
        raise InputError(f"unknown {name} {value!r}; try cp1252 or utf-8") from None
    return value


def _hamming_distances(name: str, given: Any) -> tuple[int, ...]:
    """2 is 0 to 2, "1:3" is 1 to 3, and "0,2" or a list is just those."""
    try:
        if isinstance(given, str) and "," in given:
            given = [int(part) for part in given.split(",") if part]
        elif isinstance(given, str | Integral):
            least, _, most = str(given).rpartition(":")
            given = range(int(least or 0), min(int(most), 64) + 1)
        distances = tuple(sorted({whole(name, item, least=0) for item in given}))
    except (TypeError, ValueError):
        distances = ()
    if not distances:
        raise InputError(f"{name} must name some distances, as in 2 (0 to 2), 1:3 or 0,2")
    return distances


@dataclass(frozen=True, kw_only=True)
class Keywords:
    """A field's type may be `Annotated` with a `Flag`, and with a function, which is its check.

    A check takes the keyword's name and its value, and returns the value in a standard form. It is
    not called for a None that is the default. A switch has one without naming it. A group that
    checks several keywords together does that in `__post_init__`, after its bases have.
    """

    def __post_init__(self) -> None:
        group: Any = type(self)
        for keyword, check in _checks(group):
            value = getattr(self, keyword.name)
            if value is not None or keyword.default is not None:
                object.__setattr__(self, keyword.name, check(keyword.name.replace("_", " "), value))


def annotations_of(keyword: Field) -> tuple[Any, ...]:
    return getattr(keyword.type, "__metadata__", ())


@cache
def _checks(group: Any) -> list[tuple[Field, Callable[[str, Any], Any]]]:
    checks: list[tuple[Field, Callable[[str, Any], Any]]] = []
    for keyword in fields(group):
        if isinstance(keyword.default, bool):
            checks.append((keyword, _switch))
        checks += [(keyword, note) for note in annotations_of(keyword) if callable(note)]
    return checks


def declared(group: Any) -> Iterator[Field]:
    """A dataclass's fields: its own first, and then those of each base in turn."""
    left = {each.name: each for each in fields(group)}
    for base in group.__mro__:
        yield from (left.pop(name) for name in inspect.get_annotations(base) if name in left)


def takes(
    request: Callable[_Given, _Request],
) -> Callable[[Callable[[_Request], _Returned]], Callable[_Given, _Returned]]:
    """Make a function of a request into one of its keywords, which editors and `help` then show."""
    return partial(_with_keywords, request, leading=0)


def method_takes(
    request: Callable[_Given, _Request],
) -> """Callable[
    [Callable[[_Owner, _Request], _Returned]], Callable[Concatenate[_Owner, _Given], _Returned]
]""":
    """The same for a method."""
    return partial(_with_keywords, request, leading=1)


def _with_keywords(request: Any, function: Any, leading: int) -> Any:
    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            shown.bind(*arguments, **keywords)
        except TypeError as error:  # which would otherwise name the request's class
            name = function.__name__
            raise TypeError(f"{name}(): {error}; help() on it lists its keywords") from None
        return function(*arguments[:leading], request(*arguments[leading:], **keywords))

    signature, of_request = inspect.signature(function), inspect.signature(request).parameters
    parameters = list(signature.parameters.values())[:leading]
    for keyword in sorted(declared(request), key=lambda keyword: keyword.kw_only is True):
        plain_type = keyword.type.__origin__ if annotations_of(keyword) else keyword.type  # type: ignore[union-attr]
        plain_type = getattr(plain_type, "__forward_arg__", plain_type)
        parameters.append(of_request[keyword.name].replace(annotation=plain_type))
    shown = signature.replace(parameters=parameters)
    call.__signature__ = shown  # type: ignore[attr-defined]
    return call


@dataclass(frozen=True, kw_only=True)
class ReadingKeywords(Keywords):
    """How to read a table; docs/inputs.md explains each."""

    key_column: Annotated[str | None, Flag("the column of keys; '' for none", "NAME")] = None
    vector_column: Annotated[
        str | None, Flag("a column of lists, or several: 'd*' or x,y,z", "NAME")
    ] = None
    keys: Annotated[
        Iterable[object] | Location | None,
        Flag("a key for each row: one on a line, or a table", "FILE", rare=True),
    ] = None
    tensor: Annotated[
        str | None, Flag("which table, sheet, split or file of an archive", "NAME", rare=True)
    ] = None
    encoding: Annotated[
        str | None, _encoding, Flag("of a text file, such as cp1251", "NAME", rare=True)
    ] = None
    limit: Annotated[int | None, whole, Flag("take the first N rows", "N", int)] = None
    skip_invalid: Annotated[bool, Flag("leave out and report rows with NaN or gaps")] = False
    allow_missing_chunks: Annotated[
        bool, Flag("of Zarr or HDF5: read them as zeros", rare=True)
    ] = False

    def given_reading(self) -> dict[str, object]:
        """Those of the keywords for reading that are not at their defaults."""
        values = {each: getattr(self, each.name) for each in fields(ReadingKeywords)}
        return {each.name: value for each, value in values.items() if value is not each.default}


READING_OPTIONS = tuple(each.name for each in fields(ReadingKeywords))


@dataclass(frozen=True, kw_only=True)
class ClusterKeywords(Keywords):
    client: Any = None  # Dask's
    scheduler: Annotated[str | None, Flag("use a running Dask cluster", "ADDRESS")] = None
    workers: Annotated[
        int | None,
        whole,
        Flag("start N worker processes, and not a thread for each core", "N", int, rare=True),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Measuring(Keywords):
    metric: Annotated[
        str | None, Flag("angle (the default), euclidean, hamming or manhattan", "NAME")
    ] = None


@dataclass(frozen=True, kw_only=True)
class Seeded(Keywords):
    method: Annotated[
        str,
        Flag("auto, scan or exact; for counts, also lsh-count or multi-probe", "NAME", rare=True),
    ] = "auto"
    seed: Annotated[
        int,
        partial(whole, least=0),
        Flag("the same seed gives the same numbers", "N", int, rare=True),
    ] = 0


@dataclass(frozen=True, kw_only=True)
class Estimating(Seeded):
    error: Annotated[
        float | None,
        _error,
        Flag(f"the mean relative error wanted ({DEFAULT_ERROR})", "SHARE", float),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Options(Estimating):
    """How to estimate. None leaves the choice to the method; docs/methods.md explains each."""

    tables: Annotated[
        int | None, whole, Flag("hash tables, over all groups", "K", int, rare=True)
    ] = None
    bits: Annotated[int | None, whole, Flag("bits in each table", "T", int, rare=True)] = None
    hamming: Annotated[
        Any,
        _hamming_distances,
        Flag("lsh-count's distances: 2 is 0 to 2; also 1:3 or 0,2", "I", rare=True),
    ] = None
    samples: Annotated[
        int | None, whole, Flag("a query's budget, over all shards and groups", "S", int, rare=True)
    ] = None
    groups: Annotated[
        int | None, whole, Flag("independent estimates whose median is taken", "N", int, rare=True)
    ] = None
    family: Annotated[
        str | None, Flag("dense, achash, dhhash or bit-sampling", "NAME", rare=True)
    ] = None

    @property
    def wanted(self) -> float:
        """The error that the audit holds a run to."""
        return self.error or DEFAULT_ERROR

    @property
    def expert(self) -> list[str]:
        """The names of the expert options that were given."""
        names = inspect.get_annotations(Options)
        return [name for name in names if getattr(self, name) is not None]


@dataclass(frozen=True, kw_only=True)
class Request(Measuring, Seeded):
    """The keywords of every question to a store. Its docstring is the command's description."""

    command: ClassVar[str]
    example: ClassVar[str]  # of the command line

    progress: bool | None = None

    @property
    def options(self) -> Options:
        names = (each.name for each in fields(Options))
        return Options(**{name: getattr(self, name) for name in names if hasattr(self, name)})

    @property
    def second_table(self) -> object:
        """A table that is read into a store of its own, if there is one."""
        return None

    def outputs(self) -> list[object]:
        """All that the call writes."""
        return []

    def inputs(self) -> list[object]:
        """All that it reads besides the source, and must leave as it is."""
        return []

    def earlier_results(self) -> list[object]:
        """The results that it reads. Their stores and sources are inputs too."""
        return []

    def source_columns(self) -> list[str]:
        """The columns that the source must have."""
        return []


@dataclass(frozen=True, kw_only=True)
class InRange(Request):
    angle: Annotated[
        Range | None,
        Flag(
            "the range, such as 60; to count or list, also a band: 40:60", "DEGREES", repeats=True
        ),
    ] = None
    cosine: Annotated[
        Range | None, Flag("the range, as the least cosine similarity", "COSINE", repeats=True)
    ] = None
    radius: Annotated[
        Range | None, Flag("the range, as a distance in another --metric", "R", repeats=True)
    ] = None

    @property
    def has_range(self) -> bool:
        return any(given is not None for given in (self.angle, self.cosine, self.radius))

    @property
    def needs_range(self) -> bool:
        return False

    def check_spans(self, spans: Sequence[tuple[float, float]]) -> None:
        """Refuse the ranges (least, most) that were given, if the command cannot use them."""


@dataclass(frozen=True, kw_only=True)
class Counting(Request):
    """For the calls that count or list the neighbours of stored rows."""

    exclude_self: Annotated[bool, Flag("leave each row out of its own neighbours")] = False

    def check_no_self_is_excluded(self) -> None:
        """For queries that are not rows of the store."""
        if self.exclude_self:
            raise InputError(
                "exclude_self cannot apply, as these queries are vectors and not rows of the "
                "store: a stored row that equals one of them would still count. Ask by key to "
                "leave a row out"
            )


@dataclass(frozen=True, kw_only=True)
class Recalling(Request):
    """For the calls that promise a recall, in place of an error."""

    recall: Annotated[
        float, _recall, Flag("the share of the true neighbours to find", "SHARE", float)
    ] = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        options = super().options
        if options.method not in ("auto", "scan", "exact") or options.groups not in (None, 1):
            raise InputError("only auto, scan and exact, with one group, can promise a recall")

    @property
    def options(self) -> Options:
        return replace(super().options, method="exact") if self.recall == 1 else super().options


@dataclass(frozen=True, kw_only=True)
class RecallingInRange(InRange, Recalling):
    def check_spans(self, spans: Sequence[tuple[float, float]]) -> None:
        if len(spans) > 1:
            raise InputError(
                f"{self.command} takes one range; the distances tell the smaller ones apart"
            )


@dataclass(frozen=True, kw_only=True)
class Listing(RecallingInRange):
    """For the calls that list pairs."""

    max_pairs: Annotated[int, whole, Flag("refuse to list more", "N", int, rare=True)] = 10**9


@dataclass(frozen=True, kw_only=True)
class Tabular(Request):
    """For the calls whose result is a table."""

    own_columns: ClassVar[tuple[str, ...]]  # of the result

    output: Annotated[
        Location | None, Flag("a .parquet, .csv or .tsv file", "FILE", names=("-o", "--output"))
    ] = None
    columns: Annotated[
        str | Iterable[str] | None,
        _column_names,
        Flag("columns of the source to carry, such as id,text", "NAMES"),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        ours = self.taken_names()
        for name in self.carried:
            if name in ours:
                raise InputError(
                    f"the column {quoted(name)} clashes with one that a result of {self.command} "
                    f"has of its own ({', '.join(ours)}); leave it out of --columns, or rename it "
                    f"in the source"
                )

    @property
    def carried(self) -> list[str]:
        return list(self.columns or ())

    def taken_names(self) -> list[str]:
        return list(self.own_columns)

    def outputs(self) -> list[object]:
        return [*super().outputs(), self.output]

    def source_columns(self) -> list[str]:
        return [*super().source_columns(), *self.carried]


@dataclass(frozen=True, kw_only=True)
class Resumable(Request):
    checkpoint: Annotated[
        Location | None, Flag("in place of OUTPUT.checkpoint", "FOLDER", rare=True)
    ] = None

    def outputs(self) -> list[object]:
        return [*super().outputs(), self.checkpoint]


@dataclass(frozen=True, kw_only=True)
class WholeTable(Tabular, Resumable):
    """For the calls that work on all the rows, and so may have a large result."""

    stream: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stream and self.output is None:
            raise InputError("stream=True needs an output to write to")


@dataclass(frozen=True, kw_only=True)
class Keeping(WholeTable):
    """For the calls that keep some rows, and can write those."""

    table: Annotated[
        Location | bool | None, _table, Flag("write the kept rows, with all columns", "FILE")
    ] = None

    def outputs(self) -> list[object]:
        return [*super().outputs(), self.table]


@dataclass(frozen=True, kw_only=True)
class ReadingAnother(Request, ReadingKeywords):
    """Here the keywords for reading are not of the source, which is read already."""

    flag: ClassVar[str] = "queries"  # by which the user gives the other table

    reading: Mapping[str, object] | None = None  # the same keywords, as a mapping

    def __post_init__(self) -> None:
        given = self.given_reading()
        if given and not self.has_another:
            raise InputError(
                f"{min(given)} says how to read the {self.flag}, but none were given; to say how "
                f"to read the source, pass it to `ingest`"
            )
        for name, value in (self.reading or {}).items():
            if name not in READING_OPTIONS:
                raise InputError(f"`reading` takes {', '.join(READING_OPTIONS)}; not {name!r}")
            if name in given:
                raise InputError(f"{name} is given twice: as a keyword, and in `reading`")
            object.__setattr__(self, name, value)
        super().__post_init__()

    @property
    def has_another(self) -> bool:
        return self.second_table is not None

    def inputs(self) -> list[object]:
        return [*super().inputs(), self.second_table, self.keys]


@dataclass(frozen=True, kw_only=True)
class WithQueries(ReadingAnother):
    queries: Annotated[
        object, Flag("a table whose rows ask, in place of the source's", "OTHER")
    ] = None

    @property
    def second_table(self) -> object:
        return self.queries


@dataclass(frozen=True, kw_only=True)
class Storing(ReadingKeywords, Measuring, ClusterKeywords):
    """How a source becomes a store, be it one to keep or a temporary one."""

    center: Annotated[bool, Flag("scale the rows to length 1, and subtract their mean")] = False
    shard_size: Annotated[
        int | None, whole, Flag("the rows in a shard of a new store", "ROWS", int, rare=True)
    ] = None
