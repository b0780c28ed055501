"""`compare`: its keywords and flags."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated

from lshdask.errors import InputError
from lshdask.options import READING_OPTIONS, Flag, Recalling, Storing, WholeTable, whole

DEFAULT_K = 15


@dataclass(frozen=True, kw_only=True)
class CompareRequest(WholeTable, Recalling, Storing):
    """Find the regions that are new, grew, shrank or are gone between two tables."""

    command = "compare"
    example = (
        "lshdask compare last_week.parquet this_week.parquet --columns text -o regions.parquet"
    )
    own_columns = ("row", "key")

    before: object = field(kw_only=False)
    after: object = field(kw_only=False)
    by_key: Annotated[bool, Flag("instead, find the keys whose neighbours changed most")] = False
    k: Annotated[
        int | None, whole, Flag(f"with --by-key, the neighbours ({DEFAULT_K})", "N", int, ("-k",))
    ] = None
    after_reading: Mapping[str, object] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k and not self.by_key:
            raise InputError("k is the number of neighbours that --by-key compares; give both")
        if self.columns and self.by_key:
            raise InputError("--by-key lists keys, so it takes no --columns; see --key-column")
        if unknown := set(self.after_reading or ()) - set(READING_OPTIONS):
            known = ", ".join(READING_OPTIONS)
            raise InputError(f"`after_reading` takes {known}; not {min(unknown)!r}")

    def inputs(self) -> list[object]:
        return [self.before, self.after, self.keys, (self.after_reading or {}).get("keys")]

    def reading_of(self, is_store: bool) -> dict[str, object]:
        """The keywords for reading that apply to either table. A store has no columns to name."""
        given = self.given_reading()
        return {name: given[name] for name in given if not is_store or name in ("keys", "limit")}
