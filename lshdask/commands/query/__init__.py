"""`count`, `neighbors` and `profile`, which ask about a few queries: their keywords and flags."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated

from lshdask.commands.score import COUNT_COLUMNS
from lshdask.errors import InputError
from lshdask.options import (
    Counting,
    Flag,
    InRange,
    Location,
    Options,
    ReadingAnother,
    RecallingInRange,
    Tabular,
    whole,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NEAREST = 10  # that `neighbors` gives, with neither a range nor a k


@dataclass(frozen=True, kw_only=True)
class Asking(Tabular, Counting, ReadingAnother, Options):
    queries: object = field(default=None, kw_only=False)
    file: Annotated[
        Location | None, Flag("vectors, or a key on each line", "FILE", names=("--queries",))
    ] = None

    def __post_init__(self) -> None:
        if (self.queries is None) == (self.file is None):
            raise InputError("give either some keys or vectors, or a file of them (--queries)")
        super().__post_init__()

    @property
    def has_another(self) -> bool:
        return True

    def inputs(self) -> list[object]:
        """A text is a key, and not a file's name."""
        queries = None if isinstance(self.queries, str) else self.queries
        return [*super().inputs(), queries, self.file]


@dataclass(frozen=True, kw_only=True)
class CountRequest(InRange, Asking):
    """Count the neighbours of some keys or vectors."""

    command = "count"
    example = "lshdask count vocab.zarr cake venice --angle 60"
    own_columns = COUNT_COLUMNS


@dataclass(frozen=True, kw_only=True)
class NeighborsRequest(RecallingInRange, Asking):
    """List the neighbours of some keys or vectors."""

    command = "neighbors"
    example = "lshdask neighbors vocab.zarr cake -k 5"
    own_columns = ("query", "key", "row", "distance", "query_row")

    k: Annotated[
        int | None, whole, Flag(f"the N nearest (with no range, {NEAREST})", "N", int, ("-k",))
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method == "scan" and not self.has_range:
            raise InputError("the k nearest are always found exactly; scan needs a range")


@dataclass(frozen=True, kw_only=True)
class ProfileRequest(Asking):
    command = "count"
    own_columns = (*COUNT_COLUMNS, "distance")

    distances: float | Iterable[float] | None = None


@dataclass(frozen=True, kw_only=True)
class PlotProfileRequest(ProfileRequest):
    ax: "Axes | None" = None
