"""Fit the curve of `visits` to where the pilot's neighbours lie, on top of the floor.

A tile that holds m of a query's neighbours, and is visited with probability p, adds m² (1 / p - 1)
to its count's variance. The curve is the one with the fewest visits for that variance (Neyman
allocation).
"""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from lshdask.methods.estimator import DENSE
from lshdask.methods.pilot import MEAN_ABSOLUTE_NORMAL
from lshdask.methods.scan.tile_survey import TileSurvey
from lshdask.methods.scan.visits import DENSITY, OF_CURVE, VisitRule

_SHIFTS = np.arange(-2, 7, 0.5)  # of the fitted intercept, in halvings: the curves to choose from
_LARGE_JUMP = 3  # times a count's error: a weight above this is an outlier more than it is noise

# The fit works on features that are scaled to a deviation of 1 in the background.
_FIRST_SLOPES = (1.0, -1.0, 0.0)
_INTERCEPTS = np.arange(-40, 24, 0.125)  # among which one is looked for
_NEWTON_STEPS = 8
_SHRINKAGE = 0.03  # keeps a sparse pilot from being fitted too closely
_DAMPING = 0.05


class VisitOption(NamedTuple):
    """A way to visit tiles, and what the pilot predicts of it. The arrays are over counts."""

    rule: VisitRule | None  # with none, every tile is visited
    visited: float  # the share of the tiles
    entered: float  # the share that lie behind the gates that a query passes
    variances: np.ndarray
    tempered: np.ndarray  # the variances of normal errors with the same mean size
    missed: np.ndarray  # the neighbours expected in tiles that are skipped


class CurveFitter:
    """`counts` are the pilot's. `own_share` is that of a row's pairs that it visits itself."""

    def __init__(
        self, survey: TileSurvey, counts: np.ndarray, error: float, own_share: float
    ) -> None:
        self._survey = survey
        self._hits = survey.hits
        self._error = error
        self._count_total = len(counts)
        self._counts = np.maximum(counts, DENSE)[self._hits.owner]
        self._squares = own_share * self._hits.lumped + (1 - own_share) * self._hits.apart

    def curves(self, floor_alone: VisitRule, by_density: bool) -> list[VisitRule]:
        """That rule with curves of one shape, from bold to cautious."""
        background = self._survey.background
        mean = background[:, OF_CURVE].mean(0)
        scales = 1 / (background[:, OF_CURVE].std(0) + 1e-4)
        if not by_density:
            scales[DENSITY] = 0
        fit = _Fit(
            hits=_Points.of(self._hits.features, floor_alone, mean, scales),
            background=_Points.of(background, floor_alone, mean, scales),
            owner=np.unique(self._hits.owner, return_inverse=True)[1],
            relative_squares=self._squares / self._counts**2,
            error=self._error / 2,  # visiting's usual share of it
        )
        intercept, *scaled_slopes = fit.solve()
        slopes = scaled_slopes * scales
        curves = ([intercept + shift - mean @ slopes, *slopes] for shift in _SHIFTS)
        rounded = (tuple(float(f"{x:.4g}") for x in curve) for curve in curves)
        return [floor_alone._replace(curve=curve) for curve in rounded]

    def predict(self, rule: VisitRule) -> VisitOption:
        skippable = self._survey.skippable / self._survey.tiles
        background = self._survey.background
        entered = np.exp2(rule.log2_bounds(background)[1]).mean()
        # Whoever passes a gate visits the other tiles behind it.
        visited = skippable * rule.probabilities(background).mean() + (1 - skippable) * entered

        p = rule.probabilities(self._hits.features)
        variances = self._squares * (1 / p - 1)
        missed = self._hits.found * (1 - p)
        # A rare, large weight adds less to the mean error than a normal term of its variance: as
        # much as a miss that is never made up for.
        jumps = self._squares / self._hits.found / p  # what one visit adds to the count
        as_noise = 1 / np.hypot(1, jumps / (_LARGE_JUMP * self._error * self._counts))
        lost = self._by_count(missed * (1 - as_noise))
        return VisitOption(
            rule,
            float(f"{visited:.3g}"),
            float(f"{entered:.3g}"),
            self._by_count(variances),
            tempered=self._by_count(variances * as_noise) + lost**2,
            missed=self._by_count(missed),
        )

    def _by_count(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self._hits.owner, terms, self._count_total)


class _Points(NamedTuple):
    """Some (query, tile) pairs, as the fit sees them."""

    design: np.ndarray  # [pair, 1 + feature]: a 1 for the intercept, and the scaled features
    least_logs: np.ndarray  # log2 of the probability that each has without a curve
    most_logs: np.ndarray  # and of that with which it passes the gate

    @classmethod
    def of(
        cls, features: np.ndarray, rule: VisitRule, mean: np.ndarray, scales: np.ndarray
    ) -> "_Points":
        scaled = (features[:, OF_CURVE] - mean) * scales
        return cls(np.column_stack([np.ones(len(features)), scaled]), *rule.log2_bounds(features))

    def probabilities(self, curve: np.ndarray) -> np.ndarray:
        return np.exp2((self.design @ curve).clip(self.least_logs, self.most_logs))

    def on_slope(self, curve: np.ndarray) -> np.ndarray:
        """Whether a small change to the curve would change each one's probability."""
        logs = self.design @ curve
        return (logs > self.least_logs) & (logs < self.most_logs)


class _Fit(NamedTuple):
    """Newton's method on the slopes, for the fewest visits. The intercept holds the error fixed."""

    hits: _Points
    background: _Points
    owner: np.ndarray  # of each hit, numbered from 0
    relative_squares: np.ndarray  # m² / count²
    error: float

    def solve(self) -> np.ndarray:
        curve = self._with_intercept(np.array(_FIRST_SLOPES))
        for _ in range(_NEWTON_STEPS):
            step = self._newton_step(curve)
            if step is None:
                break
            curve = self._with_intercept(curve[1:] + step.clip(-1, 1))
        return curve

    def _variances(self, curve: np.ndarray) -> np.ndarray:
        odds = 1 / self.hits.probabilities(curve) - 1
        return np.bincount(self.owner, self.relative_squares * odds)

    def _with_intercept(self, slopes: np.ndarray) -> np.ndarray:
        """The curve with these slopes that just meets the error."""

        def error_at(intercept: float) -> float:
            variances = self._variances(np.array([intercept, *slopes]))
            return MEAN_ABSOLUTE_NORMAL * np.sqrt(variances).mean()

        # Where the floor alone meets the error, the curve that would halve what is left is still
        # of use: to a goal that is stricter, or that leaves more of the error to the vote.
        wanted = min(self.error, error_at(_INTERCEPTS[0]) / 2)
        least = bisect_left(_INTERCEPTS[:-1], True, key=lambda value: error_at(value) <= wanted)
        return np.array([_INTERCEPTS[least], *slopes])

    def _newton_step(self, curve: np.ndarray) -> np.ndarray | None:
        """At the best slopes, the hits that gain and the visits that cost have one mean."""
        hits, background = self.hits, self.background
        # The error is a mean of roots, so variance matters less in a count that has much.
        deviations = np.sqrt(self._variances(curve) + self.error**2)[self.owner]
        gains = self.relative_squares / hits.probabilities(curve) / deviations
        gains *= hits.on_slope(curve)
        costs = background.probabilities(curve) * background.on_slope(curve)
        if not gains.any() or not costs.any():
            return None
        gains, costs = gains / gains.sum(), costs / costs.sum()

        pull = gains @ hits.design - costs @ background.design
        pull[1:] -= _SHRINKAGE * curve[1:]
        curvature = (hits.design.T * gains) @ hits.design
        curvature += (background.design.T * costs) @ background.design
        curvature += (_SHRINKAGE + _DAMPING) * np.eye(len(curve))
        return np.linalg.solve(curvature, pull)[1:] / np.log(2)
