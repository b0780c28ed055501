"""What the methods that read K tables of t bits have in common."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lshdask.core.errors import InputError
from lshdask.core.metrics import Rows
from lshdask.core.options import Options
from lshdask.hashing.family import Family
from lshdask.methods.estimator import BLOCK, Estimator, Question, salt
from lshdask.methods.paper.counts_matrices import Buckets, addresses, bucket_bytes, build_buckets

TABLES = 20
SAMPLES = 5000
GROUPS = 2  # see "Groups" in docs/methods.md
_MOST_BITS = 30


class Hashed(NamedTuple):
    family: Family
    buckets: Buckets
    row_factors: np.ndarray  # without centring, all of a shard's rows have the same one
    salt: int


@dataclass(frozen=True)
class Bucketed(Estimator):
    tables: int  # K, over all groups
    bits: int  # t
    samples: int  # a query's budget, over all shards and groups

    @property
    def group_tables(self) -> int:
        return self.tables // self.groups

    @property
    def farthest(self) -> int:
        """The largest Hamming distance that needs counts matrices."""
        return 0

    def build(self, rows: Rows, rng: np.random.Generator, pivots: Rows | None, _: None) -> Hashed:
        family = self.question.draw(self.group_tables * self.bits, rows, rng, centred=False)
        blocks = (rows.vectors[start : start + BLOCK] for start in range(0, len(rows.ids), BLOCK))
        where = np.concatenate([addresses(family.margins(block), self.bits) for block in blocks])
        buckets = build_buckets(where, self.bits, self.farthest)
        return Hashed(family, buckets, family.factors(rows.vectors[:1]), salt(rng))

    def table_bytes(self, rows: int) -> float:
        planes = 4.0 * self.group_tables * self.bits * (self.question.dimensions + BLOCK)
        return planes + bucket_bytes(rows, self.group_tables, self.bits, self.farthest)


def layout(question: Question, options: Options, groups: int = GROUPS) -> tuple[int, int, int, int]:
    """Groups, tables, bits and samples, with defaults for those left open."""
    if options.groups:
        groups = options.groups
    elif (options.tables or TABLES) % groups:
        groups = 1
    tables = options.tables or -(-TABLES // groups) * groups
    if tables % groups:
        raise InputError(f"{tables} tables cannot be split evenly into {groups} groups")
    bits = options.bits or max(min(question.shard_rows, question.rows).bit_length() - 1, 2)
    if bits > _MOST_BITS:
        size = f"{4 * tables * 2.0 ** min(bits, 200) / 1e9:,.0f} GB"
        raise InputError(
            f"bits is at most {_MOST_BITS}; {bits} would need {size} of memory a shard"
        )
    return groups, tables, bits, options.samples or SAMPLES
