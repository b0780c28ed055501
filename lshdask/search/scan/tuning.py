"""Choose `scan`'s parameters: the least counted work that meets the goal.

The tables, thinning and the vote each add to a count's variance. Each is predicted apart, for every
setting and every row of the pilot, and then all their combinations are tried at once. Arrays over
those combinations are [recall, thinning, tables]. The planes drawn and read are searched one shape
at a time, since each needs a table of inclusion probabilities of its own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from lshdask.cpu import costs
from lshdask.options import Options
from lshdask.search.crowding import GRADES, grades_of
from lshdask.search.estimator import DENSE, Goal, Pilot
from lshdask.search.pilot import rough_count_work
from lshdask.search.scan.hash_tables import TableShape, in_any
from lshdask.search.scan.parameters import PairShares, ScanParameters
from lshdask.search.scan.prediction import Outcome, ScanPrediction
from lshdask.search.scan.vote import MOST_READ, ROUND, inclusion

ScanT = TypeVar("ScanT", bound=ScanParameters)


class VoteShape(NamedTuple):
    planes: int  # drawn
    read: int  # by each query


# On fewer planes, a tight cluster fails the vote whole more often, which single rows would feel.
_PLANES = (256, 512, 1024, 2048)
_USUAL_SHAPE = VoteShape(planes=512, read=64)  # where the search starts

# 1 - recall, from the loosest that is ever tried. A looser vote would save little, and a tight
# cluster would fail it whole more often than is predicted.
_MISS_RATES = 0.128 * 0.8 ** np.arange(34)
_RECALLS_TRIED = 16
_LOOSEST_MISS_RATE = 4  # times the error wanted

# The mean of n equal draws is off by about 0.8 / √n, so thinning leaves these times 1 / error².
_THINNING_FACTORS = (0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 4)

# For each metric, the shapes of tables to try. Manhattan's bits are not alike on all shards.
_BY_WINNERS = [
    TableShape(sides, hashes)
    for hashes, every_sides in {
        1: (16, 32, 64, 128, 256),
        2: (8, 16, 32, 64, 128),
        3: (8, 16, 32, 64),
        4: (16, 32, 64),
        6: (16, 32),
    }.items()
    for sides in every_sides
]
_BY_BITS = [TableShape(1, hashes) for hashes in (6, 8, 10, 12, 14, 16, 20, 24, 32, 48, 64)]
_TABLE_SHAPES = {"angle": _BY_WINNERS, "euclidean": _BY_BITS, "hamming": _BY_BITS, "manhattan": []}
_SHAPES_COMBINED = 3  # the most promising, which are tried with every setting of the other stages
_MOST_TABLES = 192
# For a table that no worker can hold. Sides are tried in turn, up to the first whose parts all fit.
_PART_SIDES = (2, 4, 8, 16, 32, 64, 128, 256, 512)
_PART_SIDES_TRIED = 3
_TABLES_A_ROUND = (2, 3, 4, 6, 8, 12)
_FEWEST_ROWS_FOR_TABLES = 2**14  # with fewer, one bucket is always less work

# How often a pair at the threshold may share no bucket: for counts, as a share of the error wanted;
# and for lists of pairs, as a share of the misses that are allowed.
_TABLE_MISSES_FOR_COUNTS = (0.4, 0.15, 0.05)
_TABLE_MISSES_FOR_LISTS = (0.5, 0.25, 0.1)
_MOST_TABLE_MISSES = (0.03, 1e-3, 1e-4)  # by grade, whatever the goal


def tune(scan: ScanT, pilot: Pilot, goal: Goal) -> ScanT:
    """The variant of `scan` with the least work that meets the goal's recall, or else its error."""
    best_with = cache(_ScanSearch(scan, pilot, goal).best_with)

    def work_with(shape: VoteShape) -> float:
        return best_with(shape)[0]

    shapes = _shapes(scan, goal.options)
    shape = _walk_downhill(shapes, work_with)
    if work_with(shape) > costs.LONG_SCAN:
        shape = min(shapes, key=work_with)
    _, best = best_with(shape)
    return best


def _shapes(scan: ScanParameters, options: Options) -> list[VoteShape]:
    """The shapes to choose from. What the user has given stays."""
    planes = [scan.planes] if options.tables or options.bits else _PLANES
    reads = [scan.read] if options.samples else range(ROUND, MOST_READ + 1, ROUND)
    possible = [VoteShape(drawn, read) for drawn in planes for read in reads if 2 * read <= drawn]
    # When a query reads half of the planes, its neighbours fare more alike than is predicted.
    predictable = [shape for shape in possible if 2 * shape.read < shape.planes]
    return predictable or possible


def _walk_downhill(shapes: list[VoteShape], work: Callable[[VoteShape], float]) -> VoteShape:
    """A shape with less work than any beside it. With other tables, a far one may have less."""

    def from_usual(shape: VoteShape) -> int:
        return abs(shape.planes - _USUAL_SHAPE.planes) + abs(shape.read - _USUAL_SHAPE.read)

    here = min(shapes, key=from_usual)
    while True:
        steps = [shape for shape in shapes if _is_one_step(here, shape)]
        best = min([here, *steps], key=work)
        if best == here:
            return here
        here = best


def _is_one_step(here: VoteShape, there: VoteShape) -> bool:
    """A step reads one round more or fewer, or halves or doubles the planes and reads no more."""
    if abs(there.read - here.read) > ROUND:
        return False
    if there.planes == here.planes:
        return True
    return 0.5 <= there.planes / here.planes <= 2 and there.read <= here.read


class _ScanSearch(Generic[ScanT]):
    """The recalls, thinnings and tables to choose from, and what the pilot predicts of them."""

    def __init__(self, scan: ScanT, pilot: Pilot, goal: Goal) -> None:
        self.goal = goal
        self.error = goal.options.wanted
        self.prediction = prediction = ScanPrediction(scan.question, pilot, goal.queries is None)
        crowded = grades_of(pilot.pivots, pilot.crowds).astype(bool).mean()
        pieces = -(-scan.question.rows // goal.rows_held)
        self.scan = replace(scan, crowded=round(float(crowded), 3), pieces=pieces)
        # Tables that only a higher grade would need are left out.
        self.highest_grade = 0 if pilot.crowds is None else int(pilot.crowds.max())

        self.thinnings = self._thinnings(pilot)
        self.thinned = prediction.thinning([each.thinning for each in self.thinnings])
        self.tables = self._tables()
        self.met = prediction.tables([(each.table_shape, each.tables) for each in self.tables])
        self.table_penalties = prediction.penalties(self.met)
        self.recalls = self._recalls()

        # [thinning, tables, random pair]: the share of all pairs that it stands for, at two stages.
        kept = prediction.shares * self.thinned.through[:, None]
        buckets = [prediction.shared_buckets(each.table_shape, each.tables) for each in self.tables]
        self.voting = (kept * np.array(buckets)).astype(np.float32)
        self.meeting = (kept * self.met.through).astype(np.float32)

    def best_with(self, shape: VoteShape) -> tuple[float, ScanT]:
        """The least work with this shape, and its variant. Work is infinite short of the goal."""
        table = inclusion(self.scan.question.family_type, shape.planes, shape.read, rough=True)
        vote = self.prediction.vote(shape.planes, table, self.recalls)
        passed, picked = (np.inner(vote.through, each) for each in (self.voting, self.meeting))
        shares = PairShares(np.broadcast_to(self.voting.sum(2), passed.shape), passed, picked)

        work = self._crediting_work(vote)
        for t, k in np.ndindex(work.shape[1:]):
            own_shares = PairShares(*(share[:, t, k] for share in shares))
            work[:, t, k] += self._variant(shape, t, k).work_with(own_shares, self.goal.queries)
        work *= 1 + self.prediction.penalties(vote)[:, None, None] + self.table_penalties
        work = np.where(self._meets_goal(vote), work, np.inf)

        r, t, k = np.unravel_index(work.argmin(), work.shape)
        voted, passed, picked = (float(f"{share[r, t, k]:.3g}") for share in shares)
        best = replace(self._variant(shape, int(t), int(k)), recall=float(self.recalls[r]))
        return work[r, t, k], replace(best, voted=voted, passed=passed, picked=picked)

    def _variant(self, shape: VoteShape, thinning: int, tables: int) -> ScanT:
        thinned = self.thinnings[thinning]
        return replace(
            self.tables[tables],
            planes=shape.planes,
            read=shape.read,
            sampled=thinned.sampled,
            calibration=thinned.calibration,
        )

    def _thinnings(self, pilot: Pilot) -> list[ScanT]:
        """No thinning; and some, if crediting all neighbours is more work than rough counts."""
        crediting = pilot.others.min(1).mean() * costs.PAIR_CREDITING
        # Pairs that are to be listed cannot be sampled.
        if self.goal.recall or crediting <= rough_count_work(self.scan.question):
            return [self.scan]
        calibrated = replace(self.scan, calibration=self.prediction.calibration)
        sizes = [max(round(factor / self.error**2), 1) for factor in _THINNING_FACTORS]
        return [self.scan, *(replace(calibrated, sampled=sampled) for sampled in sizes)]

    def _tables(self) -> list[ScanT]:
        """One bucket; and for each of the most promising shapes, a few numbers of tables."""
        question = self.scan.question
        if question.rows < _FEWEST_ROWS_FOR_TABLES:
            return [self.scan]
        if self.goal.recall:
            miss_rates = [share * (1 - self.goal.recall) for share in _TABLE_MISSES_FOR_LISTS]
        elif self.prediction.informed:
            miss_rates = [share * self.error for share in _TABLE_MISSES_FOR_COUNTS]
        else:
            miss_rates = [self._uninformed_miss_rate() / 4]
        by_shape = [
            [each for rate in miss_rates if (each := self._with_tables(shape, rate))]
            for shape in [*_TABLE_SHAPES[question.metric.name], *self._shapes_in_rounds()]
        ]
        promising = sorted(filter(None, by_shape), key=lambda some: self._voting_work(some[0]))
        return [self.scan, *(each for some in promising[:_SHAPES_COMBINED] for each in some)]

    def _shapes_in_rounds(self) -> list[TableShape]:
        """Shapes whose tables share a hash, if this is a self-join that no worker can hold."""
        scan = self.scan
        if self.goal.queries is not None or scan.pieces == 1:
            return []
        if not scan.ignores_shards or scan.groups > 1:
            return []
        worth_trying = []
        for sides in _PART_SIDES:
            worth_trying.append(sides)
            if self._pieces(TableShape(1, 0, sides)) == 1:
                break
        settings = product(_BY_WINNERS, worth_trying[-_PART_SIDES_TRIED:], _TABLES_A_ROUND)
        shapes = [own._replace(part_sides=sides, per_round=each) for own, sides, each in settings]
        if self.highest_grade:
            shapes += [shape._replace(graded_apart=True) for shape in shapes]
        return shapes

    def _pieces(self, shape: TableShape) -> float:
        """How many pieces a row's part is expected to be cut into."""
        if not shape.part_sides:
            return self.scan.pieces
        part_rows = self.prediction.part_share(shape) * self.scan.question.rows
        return round(max(part_rows / self.goal.piece_rows, 1), 1)

    def _with_tables(self, shape: TableShape, miss_rate: float) -> ScanT | None:
        """With enough tables of this shape for each grade, unless that takes too many."""
        in_one = self.prediction.collisions.least(shape)
        grades = np.minimum(np.arange(GRADES), self.highest_grade)
        miss_rates = np.minimum(miss_rate, np.take(_MOST_TABLE_MISSES, grades))
        rounds = np.ceil(np.log(miss_rates) / np.log1p(-in_one))
        tables = rounds * shape.per_round
        if shape.graded_apart:  # plain tables make up for the rounds beyond those of grade 0
            left_to_miss = np.minimum(miss_rates / (1 - in_one) ** rounds[0], 1)
            in_plain = self.prediction.collisions.least(shape.plain)
            tables = tables[0] + np.ceil(np.log(left_to_miss) / np.log1p(-in_plain))
        if tables[-1] > _MOST_TABLES:
            return None
        return replace(
            self.scan,
            tables=tuple(map(int, tables)),
            **shape._asdict(),
            pieces=self._pieces(shape),
            table_recall=np.floor(1e6 * in_any(in_one, rounds[0])).item() / 1e6,
        )

    def _voting_work(self, scan: ScanT) -> float:
        """The work of hashing and of a usual vote, with these tables."""
        buckets = self.prediction.shared_buckets(scan.table_shape, scan.tables)
        usual = replace(scan, planes=_USUAL_SHAPE.planes, read=_USUAL_SHAPE.read)
        return usual.work_with(
            PairShares(buckets @ self.prediction.shares, 0, 0), self.goal.queries
        )

    def _uninformed_miss_rate(self) -> float:
        """With hardly any dense rows to go by, assume DENSE neighbours, all at the threshold."""
        return DENSE * self.error**2

    def _recalls(self) -> np.ndarray:
        """The recalls to try for the vote."""
        if wanted := self.goal.recall:  # the vote may miss what the tables leave it
            return np.unique([wanted / each.table_recall for each in self.tables])
        loosest = _LOOSEST_MISS_RATE * self.error
        if not self.prediction.informed:
            loosest = self._uninformed_miss_rate()
        miss_rates = _MISS_RATES[loosest >= _MISS_RATES][:_RECALLS_TRIED]
        return np.append((1 - miss_rates).round(6), 1.0)

    def _meets_goal(self, vote: Outcome) -> np.ndarray:
        if wanted := self.goal.recall:
            needed = np.array([wanted / each.table_recall for each in self.tables])
            return self.recalls[:, None, None] >= needed
        # The vote's weights, of up to 1 / recall, multiply the variance of the stages before it.
        before = self.thinned.variances[:, None] + self.met.variances
        variances = vote.variances[:, None, None] + before / self.recalls[:, None, None, None]
        return self.prediction.error(variances) <= self.prediction.safety_factor * self.error

    def _crediting_work(self, vote: Outcome) -> np.ndarray:
        rows = self.scan.question.rows
        pairs = rows * (rows / 2 if self.goal.queries is None else self.goal.queries)
        is_near = self.prediction.random.rdist <= self.scan.question.window.most
        near = np.inner(vote.through * is_near, self.meeting)
        return pairs * costs.PAIR_CREDITING * near.astype(float)
