"""What a result of `compare` says about itself, and that in words."""

from msgspec import Struct

from lshdask.commands.knn.knn_facts import Hubs, NearestAudit
from lshdask.commands.topics.topics_facts import PRINTED, Description
from lshdask.errors import quoted
from lshdask.results.facts import (
    NAMED,
    CommandFacts,
    Facts,
    Lines,
    Shortfall,
    TableFacts,
    counted,
)
from lshdask.results.tokens import readable

_ABOUT_AS_MANY = 0.1  # the share by which the unchanged regions may grow without a word of it


class Region(Struct):
    topic: int
    change: str
    rows_before: int
    rows_after: int
    about: Description


class _OfTwoTables(CommandFacts, kw_only=True):
    """The other facts are of the table `before`."""

    after: TableFacts
    audit: NearestAudit

    def details(self, facts: Facts) -> Lines:
        return [("After", f"{self.after.source}: {self.after.read}"), *self.answer(facts)]

    def shortfalls(self) -> list[Shortfall]:
        return self.audit.shortfalls()


class RegionsFacts(_OfTwoTables, kw_only=True):
    region_count: int
    changed_count: int
    ratio: float  # of the rows after to those before, in the regions that did not change
    uncovered: float  # the share of the rows after
    changed: list[Region]  # those that gained or lost the most rows

    @property
    def changed_text(self) -> str:
        return f"{self.changed_count or 'none'} of {counted(self.region_count, 'region')}"

    @property
    def uncovered_text(self) -> str:
        return f"about {self.uncovered:.0%} of AFTER is unlike BEFORE; chance alone gives about 1%"

    def change_text(self, region: Region) -> str:
        text = f"from {region.rows_before:,} to {counted(region.rows_after, 'row')}"
        expected = round(self.ratio * region.rows_before)
        if abs(expected - region.rows_before) > _ABOUT_AS_MANY * region.rows_before:
            text += f", where the other regions' trend gives {expected:,}"
        return text

    def answer(self, facts: Facts) -> Lines:
        lines = [
            ("Compared", f"{counted(facts.rows, 'row')} with {self.after.rows:,} in {facts.time}"),
            ("Changed", f"{self.changed_text}, beyond chance and the tables' sizes"),
        ]
        for each in self.changed[:PRINTED]:
            lines += each.about.lines(each.change.capitalize(), self.change_text(each), facts)
        return [*lines, ("Uncovered", self.uncovered_text), self.audit.trust(facts)]


class MovedKey(Struct):
    key: str
    overlap: float
    before: list[str]
    after: list[str]


class MovedKeysFacts(_OfTwoTables, kw_only=True):
    k: int
    common: int  # keys that both tables have, with a vector that is not zero
    median_overlap: float
    moved: list[MovedKey]  # those with the least overlap
    hubs: Hubs | None = None

    def answer(self, facts: Facts) -> Lines:
        def listed(keys: list[str]) -> str:
            return ", ".join(quoted(readable(key, facts.tokens)) for key in keys[:NAMED])

        common = f"{counted(self.common, 'common key')}, of {facts.rows:,} and {self.after.rows:,}"
        lines = [
            ("Compared", f"{common}, in {facts.time}"),
            ("Overlap", f"a typical key kept {self.median_overlap:.0%} of its {self.k:,} nearest"),
        ]
        for each in self.moved[:NAMED]:
            if each.overlap < 1:
                lines.append(("Moved", f"{facts.row_text(None, each.key)} kept {each.overlap:.0%}"))
                lines += [("  before", listed(each.before)), ("  after", listed(each.after))]
        return [*lines, *(self.hubs.lines() if self.hubs else []), self.audit.trust(facts)]
