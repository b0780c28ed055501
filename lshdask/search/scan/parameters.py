"""`scan`'s parameters, and the memory and work that follow from them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from lshdask.cpu import costs
from lshdask.cpu.simd import SHORTS
from lshdask.errors import InputError
from lshdask.options import Options
from lshdask.search.codes import TILE, code_width
from lshdask.search.crowding import GRADES
from lshdask.search.estimator import BLOCK, PIVOTS, Estimator, Question
from lshdask.search.exact import can_code
from lshdask.search.pilot import rough_count_work
from lshdask.search.scan.hash_tables import TableShape
from lshdask.search.scan.sketches import MOST_PLANES, Thinning
from lshdask.search.scan.tiles import VISITORS
from lshdask.search.scan.vote import MOST_READ, ROUND

_TABLES, _BITS, _READ = 32, 32, 128  # for those that the user leaves open, if there is no pilot
_MOST_MISSED = 0.2  # the share of the rows at the threshold, if there is no pilot

# A shard's rows are laid out in each table once for each block, so a block is a good part of one.
_BLOCKS_A_SHARD = 4
_LARGEST_IN_ONE_BUCKET = 16 * BLOCK

_SKETCH_BYTES = 54  # of a row's sketch, but for its planes, addresses and code
_LAYOUT_BYTES = 64  # of a row's keys and ranges, while a table is laid out


class PairShares(NamedTuple):
    """How often a pair of rows is expected to reach each stage. They may be arrays of options."""

    voted: Any  # once for each table in which it shares a bucket
    passed: Any  # likewise
    picked: Any  # for measuring, which happens only once


@dataclass(frozen=True)
class ScanParameters(Estimator):
    """The part of `Scan` that needs no data, which is all that tuning has to know."""

    planes: int  # of the vote
    read: int  # planes that a voter reads
    recall: float  # how likely a pair at the threshold is to pass the vote

    tables: tuple[int, ...] = (1,) * GRADES  # in which a pair of each grade is looked for
    sides: int = 1  # see `TableShape`
    hashes: int = 0
    part_sides: int = 0
    per_round: int = 1
    graded_apart: bool = False
    table_recall: float = 1.0  # how likely a pair at the threshold is to share some bucket

    sampled: int = 0  # see `Thinning`
    calibration: tuple[float, ...] = (-1.0, 1.0)

    crowded: float = 0.0  # the share of the rows that have a grade
    pieces: float = 1.0  # that the table, or with rounds a part, is cut into to fit a worker
    voted: float = 1.0  # see `PairShares`
    passed: float = 0.001
    picked: float = 0.001

    name = "scan"
    accepts = ("tables", "bits", "samples", "groups", "family")
    symmetric = True
    guards_crowds = True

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
    def floor(self) -> float:
        return self.table_recall * self.recall

    @property
    def table_shape(self) -> TableShape:
        return TableShape(
            self.sides, self.hashes, self.part_sides, self.per_round, self.graded_apart
        )

    @property
    def rounds(self) -> int:
        if not self.part_sides:
            return 0
        return self.tables[0 if self.graded_apart else -1] // self.per_round

    @property
    def parts(self) -> int:
        hashed_parts = max(2 * self.part_sides, 1)
        return hashed_parts + 1 if self.graded_apart else hashed_parts

    def graded_part(self, round: int) -> int | None:
        return self.parts - 1 if self.graded_apart and round == self.rounds - 1 else None

    @property
    def thinning(self) -> Thinning:
        return Thinning(self.sampled, self.calibration, self.question.rows / PIVOTS)

    @property
    def shares_planes(self) -> bool:
        """Manhattan's cuts must span the rows, so each shard draws its own."""
        return self.question.metric.name != "manhattan"

    @property
    def ignores_shards(self) -> bool:
        """It does if all is worked out in whole numbers. BLAS rounds a row by its place."""
        question = self.question
        return question.hashes_in_bytes and can_code(question.metric, question.dimensions)

    @property
    def block(self) -> int:
        return self._block_for(self.question.shard_rows)

    def _block_for(self, shard_rows: int) -> int:
        wanted = max(shard_rows // _BLOCKS_A_SHARD // BLOCK, 1) * BLOCK
        return wanted if self.hashes else min(wanted, _LARGEST_IN_ONE_BUCKET)

    def table_bytes(self, rows: int) -> float:
        addresses = 2 * (2 * self.tables[-1] + SHORTS)  # by row, with padding, and by table
        planes = self.planes / 8 + 2 * self.read
        return rows * (addresses + planes + code_width(self.question.coded) + _SKETCH_BYTES)

    def task_bytes(self, rows: int) -> float:
        """The layout of one table; and between shards, a block of queries with their sketches."""
        queries = self.block * self.question.row_bytes + self.table_bytes(self.block)
        return rows * _LAYOUT_BYTES + queries

    def hash_work(self) -> float:
        return self._sketch_work() + self._address_work()

    def _sketch_work(self) -> float:
        question = self.question
        work = costs.sketch(self.planes, question.coded)
        work += question.projection_work(self.planes, rounded=True)
        if self.sampled:
            work += rough_count_work(question)
        return work

    def _address_work(self) -> float:
        """For all the tables."""
        if not self.hashes:
            return 0
        hashers = max(self.rounds, 1)
        planes = self.tables[-1] // hashers * self.table_shape.planes + self.part_sides
        projecting = self.question.projection_work(planes, rounded=True)
        return hashers * (projecting + costs.addresses(planes, self.question.coded))

    def query_work(self, rows: int) -> float:
        laying_out = rows * self._row_work() / self.block
        return rows * self._pair_work(self._shares) + laying_out + self._voter_work()

    def total_work(self, queries: int | None) -> float:
        return float(self.groups * self.work_with(self._shares, queries))

    def work_with(self, shares: PairShares, queries: int | None) -> Any:
        """One group's `total_work`, if pairs reached the stages so often."""
        rows, shards = self.question.rows, self.question.shards
        if queries is not None:
            blocks = -(-queries // self.block)
            of_rows = rows * (self.hash_work() + blocks * self._row_work())
            of_queries = queries * (self.hash_work() + shards * self._voter_work())
            return of_rows + of_queries + queries * rows * self._pair_work(shares)
        each_row = self._in_rounds_work() if self.rounds else self._in_shards_work()
        return rows * each_row + rows**2 / 2 * self._pair_work(shares)

    def _in_shards_work(self) -> float:
        """For one row of a self-join. It lies in one shard, and visits half of the others.

        Each block of visitors has the shard's rows laid out, and has them vote.
        """
        # The number of workers must not change the plan, so real shards count only where they must.
        shards = self.pieces if self.ignores_shards else self.question.shards
        shard_rows = int(self.question.rows / shards)
        blocks = max(shard_rows / self._block_for(shard_rows), 1)
        laying_out = self._row_work() + self._voter_work()
        loading = costs.LOADING_BYTE * self.question.row_bytes
        visit = loading + self.hash_work() + (1 + blocks) * laying_out
        return self.hash_work() + laying_out + (shards - 1) / 2 * visit

    def _in_rounds_work(self) -> float:
        """For one row of a self-join. In each round it is dealt, and meets each piece of its part.

        There it is hashed for that round and the earlier ones, which is half of them on average.
        """
        row_bytes = self.question.row_bytes
        dealing = costs.DEALING_BYTE * row_bytes + self._address_work() / self.rounds
        hashing = self._sketch_work() + self._address_work() / 2
        in_a_piece = costs.LOADING_BYTE * row_bytes + hashing
        laying_out = self._row_work() + self._voter_work()
        work = self.rounds * (dealing + self.pieces * in_a_piece) + self.pieces * laying_out
        if self.graded_apart:
            # Say the graded rows fill G pieces. Every piece has all of them as visitors, which is G
            # visits for each of its rows. It is read once for each of the G: G - 1 times more.
            graded_pieces = self.crowded * self.parts * self.pieces
            visits = graded_pieces + max(graded_pieces - 1, 0)
            work += visits * (costs.LOADING_BYTE * row_bytes + self.hash_work() + laying_out)
        return work

    @property
    def _shares(self) -> PairShares:
        return PairShares(self.voted, self.passed, self.picked)

    def _pair_work(self, shares: PairShares) -> Any:
        coded = self.question.coded
        vote = costs.tile_vote(self.planes, self.read) / TILE
        slicing_again = costs.row_slicing(self.planes) / VISITORS
        repeat_test = 0
        check = costs.scan_candidate(coded) if coded else self.question.check_work
        if self.hashes:
            repeat_test, check = costs.REPEAT_TEST, costs.COLD_CANDIDATE * check
        voting = shares.voted * (vote + slicing_again)
        return voting + shares.passed * repeat_test + shares.picked * check

    def _row_work(self) -> float:
        """To lay a row out in all tables."""
        return self.tables[-1] * (costs.BUCKET_SORTING + costs.row_slicing(self.planes))

    def _voter_work(self) -> float:
        """To find a voter's rows in all of its tables. On average they spill into one more tile."""
        tables = self.tables[0] + self.crowded * (self.tables[-1] - self.tables[0])
        return tables * (costs.VOTER_RANGE + costs.tile_vote(self.planes, self.read))
