"""`topics`: its keywords and flags."""

from dataclasses import dataclass
from typing import Annotated

from lshdask.options import Flag, Recalling, WholeTable, WithQueries, whole


@dataclass(frozen=True, kw_only=True)
class TopicsRequest(WholeTable, WithQueries, Recalling):
    """Give every row a topic, and list the topics with their typical rows."""

    command = "topics"
    example = "lshdask topics tickets.parquet --columns text -o topics.parquet"
    own_columns = ("row", "key", "topic", "topic_rows")

    n: Annotated[int | None, whole, Flag("find about so many topics", "N", int, ("-n",))] = None

    def source_columns(self) -> list[str]:
        """With queries, the columns that are carried are theirs."""
        return super().source_columns() if self.queries is None else []
