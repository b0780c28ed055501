"""What a result of `topics` says about itself, and that in words."""

from msgspec import Struct

from lshdask.commands.knn.knn_facts import Hubs, NearestAudit
from lshdask.errors import quoted
from lshdask.results.excerpts import Fields
from lshdask.results.facts import CommandFacts, Facts, Lines, Shortfall, counted, percent
from lshdask.results.source_columns import SharedValue

PRINTED = 10  # topics, regions or keys, in the terminal

_PRINTED_ROWS = 2  # of each


class TypicalRow(Struct):
    row: int
    key: str
    columns: dict[str, str | None]

    def fields(self, facts: Facts) -> Fields:
        return facts.fields({"row": self.row, "key": self.key, **self.columns})


class Description(Struct):
    """What the rows of a topic are like."""

    typical: list[TypicalRow]
    shared: list[SharedValue]

    def lines(self, name: str, figures: str, facts: Facts) -> Lines:
        heading = ", ".join([figures, *(shared.text for shared in self.shared)])
        shown = (quoted(each.fields(facts).text) for each in self.typical[:_PRINTED_ROWS])
        return [(name, heading), ("", ", ".join(shown))]


class Topic(Struct):
    topic: int
    rows: int  # of the table that asks
    about: Description


class TopicsFacts(CommandFacts, kw_only=True):
    topic_count: int
    without_topic: int  # zero vectors, and queries that are unlike the source
    near_copies: int  # rows of the source that took the topic of an earlier one
    near_copy_radius: float
    topics: list[Topic]  # the largest
    audit: NearestAudit
    hubs: Hubs | None = None

    def answer(self, facts: Facts) -> Lines:
        rows = facts.asking.rows
        found = f"{counted(self.topic_count, 'topic')} in {counted(facts.rows, 'row')}"
        lines = [("Found", f"{found} in {facts.time}")]
        if facts.queries:
            unlike = f"{self.without_topic:,} of {rows:,} are unlike the source, and have no topic"
            lines.append(("Queries", unlike))
        for each in self.topics[:PRINTED]:
            figures = f"{counted(each.rows, 'row')} ({percent(each.rows / rows)})"
            lines += each.about.lines(f"Topic {each.topic}", figures, facts)
        if len(self.topics) > PRINTED:
            lines.append(("More", "`lshdask report` lists the smaller topics too"))
        return [*lines, *(self.hubs.lines() if self.hubs else []), self.audit.trust(facts)]

    def shortfalls(self) -> list[Shortfall]:
        return self.audit.shortfalls()
