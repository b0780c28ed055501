"""Choose tables, bits, distances and samples: the least work whose predicted error is enough."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from lshdask.errors import warn
from lshdask.hashing import separation
from lshdask.hashing.families import grid
from lshdask.options import Options
from lshdask.paper.table_method import GIVEN_DEPTH, Bucketed
from lshdask.search.estimator import DENSE, Goal, Pilot, Question
from lshdask.search.nearest import rdists_between
from lshdask.search.pilot import Prediction

_CELLS = 256
_COUPLES = 2  # of each sampled neighbour with the next of the same query

_TABLES = sorted({round(2 ** (n / 6)) for n in range(12, 67)})  # in a group: 4 to 2,048
_MOST_BITS = 24
_LEVELS = range(-5, 12)  # of sampling: log4 of `Bucketed.sampled`
_HAMMING_DEPTHS, _PROBING_DEPTHS = range(4), range(9)  # see `Bucketed.resized`
_FIRST_LEVEL = 3  # where the search starts
_FIRST_BUCKET_BITS = 5  # fewer bits than a shard's size has, for some 20 rows a bucket
_SHORTFALL_STEP = 1.1  # errors above the aim that differ by less than this factor count as equal


class Landing(NamedTuple):
    """The chances of one table's pool."""

    each: np.ndarray  # for each sampled neighbour
    both: np.ndarray  # for each couple of them
    pools: np.ndarray  # for each query, its size over all shards


class BucketPrediction(Prediction):
    """Close neighbours land in a table or miss it together, which more samples cannot mend."""

    def __init__(self, question: Question, pilot: Pilot, centred: bool) -> None:
        super().__init__(question, pilot)
        family = question.draw(64, pilot.pivots, np.random.default_rng(0), centred)
        mine, theirs = (family.factors(rows.vectors) for rows in (pilot.queries, pilot.neighbours))
        apart = separation(family, self.rdists, mine[:, None], family.factors(self.rest.vectors))
        places = np.arange(len(mine))[:, None] * (_CELLS + 1) + _cells(apart)
        self._background = np.bincount(places.ravel(), minlength=len(mine) * (_CELLS + 1))
        self._background = self._background.reshape(len(mine), -1) * question.rows / apart.shape[1]
        self._threshold = separation(family, question.window.most, mine, mine)
        near = separation(family, pilot.rdist, mine[pilot.query], theirs)[self.neighbour]
        self._near, self._whose = _cells(near), self.owner // self.ranges
        self._target = round(float(np.median(near if len(near) else self._threshold)), 2)

        order = np.argsort(self.owner, kind="stable")
        steps = range(1, _COUPLES + 1)
        left = np.concatenate([order[:-step] for step in steps])
        right = np.concatenate([order[step:] for step in steps])
        alike = self.owner[left] == self.owner[right]
        left, right = left[alike], right[alike]
        owner, x, y = self.owner[left], self.neighbour[left], self.neighbour[right]
        scale = (
            self.others
            * (self.others - 1)
            / np.maximum(np.bincount(owner, None, len(self.others)), 1)
        )
        # Each shard has tables of its own.
        shards = pilot.neighbours.ids // question.shard_rows
        self._couples, self._scale = (left, right), scale[owner] * (shards[x] == shards[y])
        between = rdists_between(question.metric, pilot.neighbours.vectors, x, y)
        f, g = (family.flip(near[side]).clip(1e-6, 1 - 1e-6) for side in (left, right))
        # As in Theorem 6, a bit differs from the query's in both with half of this.
        twice = f + g - family.flip(separation(family, between, theirs[x], theirs[y]))
        self._correlation = ((twice / 2 - f * g) / np.sqrt(f * (1 - f) * g * (1 - g))).clip(0, 1)

    def landing(self, method: Bucketed) -> Landing:
        curve = method.landing(grid(_CELLS), self._target).clip(1e-9, 1 - 1e-9)
        if not self.informed:
            return Landing(curve[_cells(self._threshold)], np.empty(0), self._background @ curve)
        each = curve[self._near]
        # Two normal variables with that correlation, both beyond their mean cut-off.
        cut = np.mean([ndtri(each[side]) for side in self._couples], 0)
        joint = ndtr(cut) - 2 * owens_t(
            cut, np.sqrt((1 - self._correlation) / (1 + self._correlation))
        )
        p, q = (each[side] for side in self._couples)
        both = (joint / ndtr(cut) ** 2 * p * q).clip(p * q, np.minimum(p, q))
        return Landing(each, both, self._background @ curve)

    def outcome(self, method: Bucketed, landing: Landing) -> tuple[float, float]:
        """The error, and the mean number of rows drawn."""
        tables, pools = method.group_tables, landing.pools * method.tables
        if method.sampled:
            rates = method.rates(self.densities)
        elif method.samples_rows:
            rates = np.minimum(method.samples / pools, 1)
        else:
            rates = np.ones_like(pools)
        drawn = float(np.mean(pools * rates))
        # The median of several groups has about π / 2 times the variance of their mean.
        over = method.groups / (np.pi / 2 if method.groups > 2 else 1)
        p = landing.each * (rates[self._whose] if self.informed else rates)
        found = -np.expm1(tables * np.log1p(-p))
        alone = 1 / found - 1 if method.sampled else (1 / p - 1) / tables
        if not self.informed:  # assume the worst: ten neighbours, all at the threshold
            return float(np.sqrt(2 / np.pi * np.median(alone) / DENSE / over)), drawn
        left, right = self._couples
        both = landing.both * rates[self._whose[left]] ** 2
        if method.sampled:
            neither = (1 - p[left] - p[right] + both).clip(0) ** tables
            shared = (neither - (1 - found[left]) * (1 - found[right])) / found[left] / found[right]
        else:
            shared = (both / p[left] / p[right] - 1) / tables
        together = np.bincount(self.owner[left], shared.clip(0) * self._scale, len(self.others))
        return float(self.error((self.summed(alone[None])[0] + together) / over)), drawn


def _cells(separations: np.ndarray) -> np.ndarray:
    return np.rint(np.sqrt(separations) * _CELLS).astype(np.intp)


class Tuned(NamedTuple):
    """A variant of a method, and what is predicted of it."""

    shortfall: float  # 0 if it meets the error
    work: float
    error: float
    method: Bucketed

    def rank(self) -> tuple[float, float]:
        """The best has the least."""
        return self.shortfall, self.work

    def height(self) -> tuple[float, float]:
        """The same for a search: short of the error, any step towards it is downhill."""
        return self.shortfall, self.error if self.shortfall else self.work


@dataclass(frozen=True)
class Tunable(Bucketed):
    """A method whose open parameters the pilot chooses, if an error is asked for."""

    fits_itself = True

    def tunes(self, options: Options) -> bool:
        names = {"tables", "bits", "hamming", "samples"} & set(self.accepts)
        return options.error is not None and bool(names - set(options.expert))

    def tuned(self, pilot: Pilot, goal: Goal) -> Bucketed:
        options = goal.options
        best = tune(self, options, pilot, goal.table_room)
        if best.error > options.wanted:
            limits = "the workers' memory"
            if options.expert:
                limits += " and the options given"
            warn(
                f"within {limits}, {self.name} can reach an error of about {best.error:.1%}, not "
                f"the {options.wanted:.1%} wanted; --method scan would meet it"
            )
        return best.method


def tune(method: Bucketed, options: Options, pilot: Pilot, room: float) -> Tuned:
    """`room` is the memory that a shard's tables may take."""
    groups = options.groups or 1  # a row that counts once gains from all tables being in one group
    method = replace(method, groups=groups)
    centrings = (True, False) if method.question.metric.name == "angle" else (False,)
    variants = [replace(method, centred=centred) for centred in centrings]
    found = [_BucketSearch(variant, options, pilot, room).best() for variant in variants]
    return min(found, key=Tuned.rank)


class _BucketSearch:
    """For each depth, a walk over bits and sampling; for each of those, a bisection over tables."""

    def __init__(self, method: Bucketed, options: Options, pilot: Pilot, room: float) -> None:
        self.method, self.options, self.room = method, options, room
        self.rows = method.question.shard_rows
        self.prediction = BucketPrediction(method.question, pilot, method.centred)
        self.aim = options.wanted
        if self.prediction.informed:
            self.aim *= self.prediction.safety_factor

        # What the user has given stays.
        self.budgeted = method.samples_rows and options.samples is not None
        self.levels: Sequence[int] = [0] if self.budgeted else _LEVELS
        fewest_bits = max(options.hamming[-1], 1) if options.hamming else 1
        possible_bits = range(fewest_bits, max(fewest_bits, _MOST_BITS) + 1)
        self.bits: Sequence[int] = [options.bits] if options.bits else possible_bits
        self.depths: Sequence[int]
        if method.samples_rows:
            self.depths = [GIVEN_DEPTH] if options.hamming else _HAMMING_DEPTHS
        else:
            self.depths = [GIVEN_DEPTH] if options.samples else _PROBING_DEPTHS

        self._landings: dict[Bucketed, Landing] = {}

    def best(self) -> Tuned:
        found: list[Tuned] = []
        bits, level = self.rows.bit_length() - _FIRST_BUCKET_BITS, _FIRST_LEVEL
        for depth in self.depths:
            bits, level, tuned = self._walk_downhill(depth, bits, level)
            found.append(tuned)
            if len(found) > 2 and found[-1].rank() > found[-2].rank() > found[-3].rank():
                break
            bits += 1  # to look deeper suits smaller buckets
        return min(found, key=Tuned.rank)

    def _walk_downhill(self, depth: int, bits: int, level: int) -> tuple[int, int, Tuned]:
        """From about these bits and this level, to the best ones and their variant."""

        @cache
        def best_at(point: tuple[int, int]) -> Tuned:
            return self._fewest_tables(point[0], depth, point[1])

        here = _nearest(self.bits, bits), _nearest(self.levels, level)
        while True:
            around = product(_one_step(self.bits, here[0]), _one_step(self.levels, here[1]))
            lowest = min(around, key=lambda point: best_at(point).height())
            if lowest == here:
                return *here, best_at(here)
            here = lowest

    def _fewest_tables(self, bits: int, depth: int, level: int) -> Tuned:
        """The variant with the fewest tables that does as well as with the most that fit."""
        method = self.method

        def fits(tables: int) -> bool:
            with_codes = replace(method.resized(tables, bits, depth), drawn=1)
            return method.groups * with_codes.table_bytes(self.rows) <= self.room

        choices = [self.options.tables // method.groups] if self.options.tables else _TABLES
        fitting = [tables for tables in choices if fits(tables)]
        if not fitting:  # then it falls short by its size, so the search heads for smaller tables
            size = method.resized(choices[0], bits, depth).table_bytes(self.rows)
            return self._outcome(choices[0], bits, depth, level)._replace(shortfall=size)

        low, high = 0, len(fitting) - 1
        best = self._outcome(fitting[high], bits, depth, level)
        while low < high:
            middle = (low + high) // 2
            tried = self._outcome(fitting[middle], bits, depth, level)
            if tried.shortfall <= best.shortfall:
                high, best = middle, tried
            else:
                low = middle + 1
        return best

    def _outcome(self, tables: int, bits: int, depth: int, level: int) -> Tuned:
        variant = replace(
            self.method.resized(tables, bits, depth),
            sampled=0 if self.budgeted else 4.0**level,
            calibration=self.prediction.calibration,
        )
        error, drawn = self.prediction.outcome(variant, self._landing(tables, bits, depth))
        variant = replace(variant, drawn=math.ceil(drawn + 1e-9))  # never 0, which means untuned
        if variant.samples_rows and not self.budgeted:
            variant = replace(variant, samples=int(variant.drawn))
        # A last few percent of an error that is out of reach are not worth any amount of work.
        shortfall = math.ceil(math.log(max(error / self.aim, 1), _SHORTFALL_STEP))
        return Tuned(shortfall, variant.query_work(self.rows), error, variant)

    def _landing(self, tables: int, bits: int, depth: int) -> Landing:
        # Only a given number of buckets makes one table's pool depend on how many tables there are.
        shared_budget = depth == GIVEN_DEPTH and not self.method.samples_rows
        variant = self.method.resized(tables if shared_budget else 1, bits, depth)
        if variant not in self._landings:
            self._landings[variant] = self.prediction.landing(variant)
        return self._landings[variant]


def _nearest(choices: Sequence[int], wanted: int) -> int:
    return min(choices, key=lambda choice: abs(choice - wanted))


def _one_step(choices: Sequence[int], here: int) -> list[int]:
    """`here` is first, so that it wins a tie."""
    return [choice for choice in (here, here - 1, here + 1) if choice in choices]
