"""Choose `scan`'s parameters: the least counted work whose predicted error is small enough.

Visiting, thinning and the vote each add to a count's variance. Each is predicted apart, for every
setting and every row of the pilot, and then all their combinations are tried at once. Arrays over
those combinations are [recall, thinning, curve]. The planes drawn and read are searched one shape
at a time, since each needs a table of inclusion probabilities of its own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from lshdask.core.options import Options
from lshdask.cpu import costs
from lshdask.methods.density import rough_count_work
from lshdask.methods.estimator import DENSE, Goal, Pilot
from lshdask.methods.pairwise import can_code
from lshdask.methods.pilot import INFORMED
from lshdask.methods.scan.cells import CELL
from lshdask.methods.scan.curve import CurveFitter, VisitOption
from lshdask.methods.scan.inclusion import inclusion
from lshdask.methods.scan.parameters import ScanParameters
from lshdask.methods.scan.prediction import ScanPrediction, VoteOutcome
from lshdask.methods.scan.tile_survey import TileSurvey
from lshdask.methods.scan.visits import VisitRule, rarest
from lshdask.methods.scan.vote import MOST_READ, ROUND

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
_THINNING_FACTORS = (0.35, 0.5, 0.7, 1, 1.4, 2, 4)

# For counts, the least probability of visiting a neighbour's tile. It holds for each cell's worst
# row, so most pairs are far above it. A pilot with hardly any neighbours cannot vouch for the
# error, and the floor must then do so alone.
_COUNTING_FLOOR = 0.85
_UNINFORMED_FLOOR = 0.99

_FEWEST_CELLS = 8  # in a shard, for cells to be tried
_MOST_VISITED = 0.7  # beyond this, routing and the cache misses of large blocks outweigh the saving
_MOST_HIDDEN = 0.4  # times the error: the share of rows whose neighbours may all be skipped
_LOSS_PRICE = 8  # times the share of neighbours skipped: the share more work that they are worth
_CONCENTRATION = 0.3  # a share s of the tiles, chosen by a curve, holds s ** this of the candidates


def with_trial_cells(scan: ScanT) -> ScanT:
    """With cells for the pilot to try, if the votes that they could save would repay them."""
    question = scan.question
    if not can_code(question.metric, question.dimensions):
        return scan
    if question.shard_rows < _FEWEST_CELLS * CELL:
        return scan
    usual = replace(scan, planes=_USUAL_SHAPE.planes, read=_USUAL_SHAPE.read, picked=0)
    voting = usual.query_work(question.rows // 2) - usual.hash_work()
    if voting <= 2 * scan.layout_work():
        return scan
    return replace(scan, visit_floor=_COUNTING_FLOOR)


def tune(scan: ScanT, pilot: Pilot, goal: Goal) -> ScanT:
    """The variant of `scan` with the least work that meets the goal's recall, or else its error."""
    best_with = cache(_ScanSearch(scan, pilot, goal).best_with)
    shape = _walk_downhill(_shapes(scan, goal.options), lambda shape: best_with(shape)[0])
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
    """The shape of least work, which falls and then rises with both `planes` and `read`."""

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
    """The recalls, thinnings and curves to choose from, and what the pilot predicts of them."""

    def __init__(self, scan: ScanT, pilot: Pilot, goal: Goal) -> None:
        self.scan, self.goal = scan, goal
        self.error = goal.options.wanted
        self.prediction = ScanPrediction(scan.question, pilot, goal.symmetric)

        rough_counts = self._rough_counts_repay(pilot)
        self.thinnings = [0]
        if rough_counts:
            self.thinnings += [round(factor / self.error**2) for factor in _THINNING_FACTORS]
        self.curves = self._curves(pilot, rough_counts)
        self.recalls = self._recalls()

        self.allowed = self._allowed_curves()
        self.curve_penalties = self._curve_penalties()
        self.kept = self.prediction.kept(self.thinnings)
        thinning = np.array([self.prediction.thinning(sampled) for sampled in self.thinnings])
        visiting = np.array([option.tempered for option in self.curves])
        self.variances_before_vote = thinning[:, None] + visiting  # [thinning, curve, count]

    def best_with(self, shape: VoteShape) -> tuple[float, ScanT]:
        """The least work with this shape, and its variant. Work is infinite short of the goal."""
        variant = replace(self.scan, planes=shape.planes, read=shape.read)
        table = inclusion(variant.question.family_type, shape.planes, shape.read, rough=True)
        vote = self.prediction.vote(shape.planes, table, self.recalls, self.kept)

        vote_penalties = np.array(list(map(self.prediction.penalty, vote.missed, vote.variances)))
        work = self._work(variant, vote)
        work *= 1 + vote_penalties[:, None, None] + self.curve_penalties
        work = np.where(self._meets_goal(vote), work, np.inf)

        r, t, c = np.unravel_index(work.argmin(), work.shape)
        sampled, option = self.thinnings[t], self.curves[c]
        rule = option.rule or variant.visit_rule._replace(floor=1.0, curve=())
        picked = vote.picked[r, t] * _share_of_candidates(option.visited)
        return work[r, t, c], replace(
            variant,
            recall=float(self.recalls[r]),
            sampled=sampled,
            picked=float(f"{picked:.3g}"),
            calibration=self.prediction.calibration if sampled else variant.calibration,
            visit_floor=rule.floor,
            curve=rule.curve,
            visited=option.visited,
            entered=option.entered,
        )

    def _rough_counts_repay(self, pilot: Pilot) -> bool:
        """Whether crediting all of a row's neighbours would be more work than its rough counts."""
        if self.goal.recall:  # pairs that are to be listed cannot be sampled
            return False
        question = self.scan.question
        counting = costs.shared_sketches(question.shards) * rough_count_work(question)
        return pilot.others.min(1).mean() * costs.PAIR_CREDITING > counting

    def _curves(self, pilot: Pilot, rough_counts: bool) -> list[VisitOption]:
        """Visiting every tile; the floor alone; and curves on top of it, from bold to cautious."""
        zeros = np.zeros(pilot.others.size)
        everything = VisitOption(None, 1.0, 1.0, variances=zeros, tempered=zeros, missed=zeros)
        survey = TileSurvey.joined(pilot.tiles) if pilot.tiles else None
        if survey is None or not survey.skippable:
            return [everything]

        rows_with_neighbours = np.unique(survey.hits.owner // self.prediction.ranges)
        can_fit = len(rows_with_neighbours) >= INFORMED
        if self.goal.recall:
            floor = self._half_of_the_misses(self.goal.recall)
        else:
            floor = _COUNTING_FLOOR if can_fit else _UNINFORMED_FLOOR
        own_share = 0.5 if self.goal.symmetric else 1
        fitter = CurveFitter(survey, self.prediction.counts, self.error, own_share)
        question = self.scan.question
        rules = []
        for gated in (False, True) if question.branches else (False,):
            floor_alone = VisitRule(floor, (), gated, rarest(question))
            rules.append(floor_alone)
            if can_fit:
                rules += fitter.curves(floor_alone, by_density=rough_counts)
        options = [option for option in map(fitter.predict, rules) if _saves_enough(option)]
        return [everything, *options]

    @staticmethod
    def _half_of_the_misses(recall: float) -> float:
        """The recall of each of two stages that together have this one, or a little more."""
        return (1 + recall) / 2

    def _recalls(self) -> np.ndarray:
        """The recalls to try for the vote."""
        if wanted := self.goal.recall:
            # Alone, the vote may miss all that is allowed. With cells, it may miss half.
            return np.array([wanted, self._half_of_the_misses(wanted)])
        if self.prediction.informed:
            loosest = _LOOSEST_MISS_RATE * self.error
        else:  # assume the worst: DENSE neighbours, all at the threshold
            loosest = DENSE * self.error**2
        miss_rates = _MISS_RATES[loosest >= _MISS_RATES][:_RECALLS_TRIED]
        return np.append((1 - miss_rates).round(6), 1.0)

    def _lost_by_curves(self) -> np.ndarray:
        return np.array([self.prediction.lost(option.missed) for option in self.curves])

    def _allowed_curves(self) -> np.ndarray:
        """Whether each curve skips few enough neighbours; it broadcasts over the combinations."""
        prediction = self.prediction
        if self.goal.recall:
            # One line for each of `_recalls`. The floor lets visits miss half of what is allowed,
            # but real neighbours need not lie in random directions, so the pilot must agree.
            without_cells = [option.rule is None for option in self.curves]
            with_cells = self._lost_by_curves() <= (1 - self.goal.recall) / 4
            return np.array([without_cells, with_cells])[:, None]
        hidden = np.array([prediction.hidden(option.missed) for option in self.curves])
        allowed = hidden <= _MOST_HIDDEN * self.error
        if not prediction.informed:
            # Any row with a neighbour stands in for the dense rows that the pilot lacks.
            allowed &= prediction.lacking * self._lost_by_curves() <= self.error / 5
        return allowed

    def _curve_penalties(self) -> np.ndarray:
        """For each curve, the share by which its work counts for more, for what it skips."""
        prediction = self.prediction
        penalties = np.array(
            [prediction.penalty(option.missed, option.variances) for option in self.curves]
        )
        if not self.goal.recall and not prediction.informed:
            # One stray pair can be a hundredth of a sparse pilot's loss, so the limit on that loss
            # is loose, and within it the loss has a price.
            penalties += _LOSS_PRICE * self._lost_by_curves()
        return penalties

    def _meets_goal(self, vote: VoteOutcome) -> np.ndarray:
        if self.goal.recall:
            return self.allowed
        # The vote's weights, of up to 1 / recall, multiply the variance of the stages before it.
        before = self.variances_before_vote / self.recalls[:, None, None, None]
        errors = self.prediction.error(vote.variances[:, None, None] + before)
        return self.allowed & (errors <= self.prediction.safety_factor * self.error)

    def _work(self, scan: ScanParameters, vote: VoteOutcome) -> np.ndarray:
        """For a row of `score`, whatever the use: a count should not depend on other queries."""
        visited = np.array([option.visited for option in self.curves])
        routed = np.array([option.rule is not None for option in self.curves])
        entered = np.array([option.entered for option in self.curves])
        pair = scan.pair_work()
        checking = (vote.picked * pair.check)[..., None] * _share_of_candidates(visited)
        crediting = (vote.near * costs.PAIR_CREDITING)[..., None]
        each_pair = visited * pair.vote + routed * entered * pair.routing + (checking + crediting)
        return self._sketching_work(scan, routed) + scan.question.rows * each_pair

    def _sketching_work(self, scan: ScanParameters, routed: np.ndarray) -> np.ndarray:
        """[thinning, curve]: the work of sketching a row, as often as it has to be."""
        shards = scan.question.shards
        cautious = self.curves[-1].rule
        any_curve = cautious.curve if cautious else ()  # they all cost the same
        work = []
        for sampled in self.thinnings:
            with_cells = replace(scan, sampled=sampled, curve=any_curve).hash_work()
            without = replace(scan, sampled=sampled, curve=()).hash_work()
            work.append(
                np.where(routed, costs.shared_sketches(shards) * with_cells, (shards + 1) * without)
            )
        return np.array(work)


def _saves_enough(option: VisitOption) -> bool:
    has_idle_gates = option.rule and option.rule.gated and option.entered == 1
    return option.visited <= _MOST_VISITED and not has_idle_gates


def _share_of_candidates(visited: Any) -> Any:
    """The share of the candidates that lie in this share of the tiles."""
    return visited**_CONCENTRATION
