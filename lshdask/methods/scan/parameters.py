"""`scan`'s parameters, and the memory and work that follow from them."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lshdask.core.errors import InputError
from lshdask.core.options import Options
from lshdask.cpu import costs
from lshdask.methods.candidates import TILE
from lshdask.methods.codes import code_width
from lshdask.methods.density import rough_count_work
from lshdask.methods.estimator import BLOCK, Estimator, Question
from lshdask.methods.scan.cells import CELL
from lshdask.methods.scan.slices import MOST_PLANES
from lshdask.methods.scan.visits import DENSITY, VisitRule, rarest
from lshdask.methods.scan.vote import MOST_READ, ROUND

_TABLES, _BITS, _READ = 32, 32, 128  # for those that the user leaves open, if there is no pilot
_MOST_MISSED = 0.2  # the share of the rows at the threshold, if there is no pilot
_BLOCK_BYTES = 2**25  # of the queries in a block, with cells
_LARGEST_BLOCK = 64 * BLOCK
_VISITORS = 4 * BLOCK  # of a tile in each block, who share the cost of fetching it
_FEW_SHARDS = 8  # up to this many, each may have planes of its own
_SKETCH_BYTES = 86  # a row's place in the order, its masks, and its sketch but for planes and code
_ROUTING_BYTES = 400  # a query's limits, traits and visits to a few tiles
_ARRANGING_BYTES = 100  # a row's cell and sorting keys, while cells are made


class PairWork(NamedTuple):
    """Rough nanoseconds for one pair of a query and a row."""

    vote: float  # if the row's tile is visited
    routing: float  # its share of deciding whether to visit, with cells
    check: float  # if it passes the vote


@dataclass(frozen=True)
class ScanParameters(Estimator):
    """The part of `Scan` that needs no data, which is all that tuning has to know."""

    planes: int
    read: int  # planes that a query reads
    recall: float  # how likely a row at the threshold is to be picked, once its tile is visited
    sampled: int = 0  # neighbours that thinning leaves a dense row; 0 for no thinning
    picked: float = 0.001  # the share of rows that a query is expected to check
    calibration: tuple[float, ...] = (-1.0, 1.0)  # of the densities, for thinning
    visit_floor: float = 1.0  # the least probability of visiting a neighbour's tile; 1 for no cells
    curve: tuple[float, ...] = ()  # see `visits`
    visited: float = 1.0  # the share of tiles that a query is expected to visit
    entered: float = 1.0  # the share that lie behind the gates that it passes; 1 for no gates

    name = "scan"
    accepts = ("tables", "bits", "samples", "groups", "family")
    symmetric = True

    @classmethod
    def configure(cls, question: Question, options: Options) -> Self:
        """Parameters that need no pilot; `tuning` improves on those that the user left open."""
        planes = (options.tables or _TABLES) * (options.bits or _BITS)
        if planes % 64 or not 2 * ROUND <= planes <= MOST_PLANES:
            raise InputError(
                f"scan needs tables x bits to be a multiple of 64 up to {MOST_PLANES}, not {planes}"
            )
        read = options.samples or min(_READ, planes // 2)
        if read % ROUND or read > min(MOST_READ, planes // 2):
            raise InputError(
                f"for scan, samples is the number of planes that a query reads: a multiple of "
                f"{ROUND}, at most {MOST_READ} and at most half of the {planes} planes, not {read}"
            )
        recall = 1 - min(options.wanted, _MOST_MISSED)
        return cls(question, options.groups or 1, planes, read, recall)

    @property
    def arranges(self) -> bool:
        return self.visit_floor < 1

    @property
    def floor(self) -> float:
        return self.visit_floor * self.recall

    @property
    def block(self) -> int:
        """A tile is fetched once for each block, so enough of a block must visit it."""
        if not self.arranges:
            return BLOCK
        wanted = _VISITORS / max(self.visited, _VISITORS / _LARGEST_BLOCK)
        fitting = _BLOCK_BYTES / self.question.row_bytes
        return BLOCK * max(int(min(wanted, fitting)) // BLOCK, 1)

    @property
    def visit_rule(self) -> VisitRule:
        return VisitRule(self.visit_floor, self.curve, self.entered < 1, rarest(self.question))

    @property
    def shares_planes(self) -> bool:
        """With few tiles or many shards, hashing a row for each shard would be much of the work."""
        return self.arranges or self.question.shards > _FEW_SHARDS

    @property
    def uses_rough_counts(self) -> bool:
        """Thinning needs them, and so does a curve with a slope for density."""
        slopes = self.curve[1:]  # after the intercept
        return bool(self.sampled or (slopes and slopes[DENSITY]))

    def table_bytes(self, rows: int) -> float:
        bits, chosen_planes = self.planes / 8, 2 * self.read
        return rows * (bits + chosen_planes + code_width(self.question.coded) + _SKETCH_BYTES)

    def task_bytes(self, rows: int) -> float:
        """A block of queries and its visits; or while cells are made, the rows' directions."""
        scanning = self.block * (2 * self.question.row_bytes + 2 * self.read + _ROUTING_BYTES)
        if not self.arranges:
            return scanning
        return max(scanning, rows * (self.question.coded + _ARRANGING_BYTES))

    def hash_work(self) -> float:
        work = costs.sketch(self.planes, self.question.coded)
        if self.uses_rough_counts:
            work += rough_count_work(self.question)
        return work + self.question.projection_work(self.planes, rounded=True)

    def layout_work(self) -> float:
        """Rough nanoseconds to put one row in its cell."""
        return costs.cell_assignment(self.question.shard_rows / CELL, self.question.coded)

    def pair_work(self) -> PairWork:
        coded = self.question.coded
        return PairWork(
            vote=costs.tile_vote(self.planes, self.read) / TILE,
            routing=costs.tile_routing(TILE / CELL, coded) / TILE,
            check=costs.scan_candidate(coded) if coded else self.question.check_work,
        )

    def query_work(self, rows: int) -> float:
        routed = self.entered if self.arranges else 0.0
        each_pair = float(np.dot((self.visited, routed, self.picked), self.pair_work()))
        return rows * each_pair + self.hash_work()
