"""The three estimators that the paper measures its own against."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lshdask.cpu import costs
from lshdask.metrics import Rows
from lshdask.options import Options
from lshdask.paper.lsh_count import LshCount
from lshdask.paper.multi_probe import MultiProbe
from lshdask.paper.table_method import SAMPLES, Hashed, layout
from lshdask.search.estimator import Estimator, Fitting, Pairs, Question, keep_near, salt


@dataclass(frozen=True)
class SingleBucket(LshCount):
    """Spring and Shrivastava: weigh every row in the query's own bucket of each table."""

    name = "single-bucket"
    accepts = ("tables", "bits", "groups", "family")
    fits_itself = False

    def tunes(self, options: Options) -> bool:
        return False  # a baseline stays as the paper has it

    @classmethod
    def configure(cls, question: Question, options: Options) -> Self:
        groups, tables, bits, _ = layout(question, options, groups=1)
        return cls(question, groups, tables, bits, samples=tables * question.rows, hamming=(0,))

    def query_work(self, rows: int) -> float:
        return self.group_tables * costs.single_bucket(rows, self.bits, self.question.check_work)


@dataclass(frozen=True)
class UnweightedProbe(MultiProbe):
    """Lv and others: count the distinct neighbours met, which can only fall short."""

    name = "multi-probe-unweighted"
    fits_itself = False

    def tunes(self, options: Options) -> bool:
        return False  # a baseline stays as the paper has it

    @classmethod
    def configure(cls, question: Question, options: Options) -> Self:
        return super().configure(question, replace(options, groups=options.groups or 1))

    def pairs(self, table: Hashed, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        for pairs in super().pairs(table, rows, queries):
            pairs.weight[:] = 1
            yield pairs


@dataclass(frozen=True)
class Uniform(Estimator):
    """Check rows drawn at random, without replacement."""

    samples: int

    name = "uniform"
    accepts = ("samples", "groups")

    @classmethod
    def configure(cls, question: Question, options: Options) -> Self:
        return cls(question, options.groups or 1, options.samples or SAMPLES)

    def budget(self, rows: int) -> int:
        return min(max(round(self.samples * rows / self.question.rows / self.groups), 1), rows)

    def build(self, rows: Rows, rng: np.random.Generator, fitting: Fitting) -> int:
        return salt(rng)

    def pairs(self, table: int, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        budget, window = self.budget(len(rows.ids)), self.question.window
        found = Pairs.empty(budget)
        for q, draw_id in enumerate(queries.draw_ids.tolist()):
            rng = np.random.default_rng([table, (draw_id + 1) % 2**64])  # no seed may be negative
            found.row[:] = rng.choice(len(rows.ids), budget, replace=False, shuffle=False)
            found.query[:], found.weight[:] = q, len(rows.ids) / budget
            yield found.take(
                slice(keep_near(window, queries.vectors, rows.vectors, found, 0, budget))
            )

    def query_work(self, rows: int) -> float:
        return costs.uniform_sampling(self.budget(rows), self.question.check_work)
