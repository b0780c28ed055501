"""Measure a run's error on rows whose true answers are known (docs/methods.md)."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc

from lshdask.methods.estimator import DENSE
from lshdask.operations.scoring import Scores, Shown
from lshdask.store.reader import Store

_BEYOND_CHANCE = 3  # standard errors
_FALSE_ALARM = 1e-5  # the chance that one test of misses fails a sound run
# A floor is a mean over all draws of the planes, but a run's trials share one draw. So its chance
# of a miss may be this many times the promised one, plus this much.
_MISS_FACTOR, _MISS_ALLOWANCE = 1.2, 0.002
_BAND_EDGES = (0, DENSE, 100, 1000, 10_000, None)  # true counts


class Misses(NamedTuple):
    """What `dedupe` did with the rows whose pairs it listed."""

    checked: int  # random kept rows
    missed: int  # those of them that have an earlier kept row in range
    kept: int
    dropped: int


def measure(
    truth: np.ndarray, count: np.ndarray, low: np.ndarray, high: np.ndarray
) -> dict[str, Any]:
    """The figures for one range. Each is None if no row could show it."""
    dense = truth >= DENSE
    relative = count[dense] / truth[dense] - 1
    covered = (low <= truth) & (truth <= high)
    return {
        "rows": len(truth),
        "dense_rows": int(dense.sum()),
        "error": _figure(np.abs(relative)),
        "error_p95": _figure(np.abs(relative), lambda errors: np.quantile(errors, 0.95)),
        "bias": _figure(relative),
        "sparse_absolute_error": _figure(np.abs(count - truth)[~dense]),
        "coverage": _figure(covered),
        "dense_coverage": _figure(covered[dense]),
    }


def count_audit(store: Store, scores: Scores, wanted: float, itself: bool) -> dict[str, Any]:
    """The figures of the worst range, those of each range, and the sample behind them.

    `store` is that of the rows that were counted.
    """
    ids, truth, shown = scores.audited(itself)
    each: list[dict[str, Any]] = []
    for r, span in enumerate(scores.estimator.question.ranges.spans):
        columns = np.array([truth[:, r], *(column[:, r] for column in shown)])
        bands = measure_bands(columns[0], Shown(*columns[1:]))
        figures = {"range": list(span), **measure(*columns)}
        each.append(figures | {"bands": bands, "worst_band": _worst_band(bands)})
    measured = [figures for figures in each if figures["error"] is not None]
    worst = max(measured, key=lambda figures: figures["error"], default=each[0])
    met = not measured or worst["error"] <= wanted
    return {
        **worst,
        "wanted": wanted,
        "met": met,
        "floor": scores.estimator.floor,
        "ranges": each,
        "sample": {
            "row": store.source_rows(ids).tolist(),
            "true": truth.T.astype(int).tolist(),
        },
    }


def measure_bands(truth: np.ndarray, shown: Shown) -> list[dict[str, Any]]:
    """For one range, the figures of each band of true counts that holds an audited row."""
    differences = shown.count - truth
    covered = (shown.low <= truth) & (truth <= shown.high)
    bands = []
    for least, beyond in pairwise(_BAND_EDGES):
        inside = (truth >= least) & (truth < (beyond or np.inf))
        if not inside.any():
            continue
        relative = differences[inside] / truth[inside] if least else np.empty(0)
        bands.append(
            {
                "counts": [least, beyond],
                "rows": int(inside.sum()),
                "error": _figure(np.abs(relative)),
                "bias": _figure(relative),
                "absolute_error": _figure(np.abs(differences[inside])),
                "coverage": _figure(covered[inside]),
            }
        )
    return bands


def recall_audit(truth: np.ndarray, found: np.ndarray, wanted: float) -> dict[str, Any]:
    """From some rows' true and found pairs. A shortfall counts when chance could not explain it."""
    true_pairs, found_pairs = float(truth.sum()), float(found.sum())
    recall = found_pairs / true_pairs if true_pairs else None
    # A row's pairs are found or missed together more often than independent ones would be, so the
    # variance between rows is used where it is above the binomial one.
    binomial = true_pairs * wanted * (1 - wanted)
    between_rows = np.square(found - (recall or 0) * truth).sum()
    standard_error = np.sqrt(max(binomial, between_rows))
    met = bool(found_pairs + _BEYOND_CHANCE * standard_error >= wanted * true_pairs)
    return {
        "rows": len(truth),
        "true_pairs": round(true_pairs),
        "recall": recall,
        "wanted": wanted,
        "met": met,
    }


def nearest_audit(true_kth: np.ndarray, rdists: np.ndarray, wanted: float) -> dict[str, Any]:
    """From some rows' true kth rdists, and the rdists [row, k] of the neighbours that they got.

    A neighbour is right if it is no farther than the true kth, so ties cannot count as misses.
    """
    k = rdists.shape[1]
    right = (rdists <= true_kth[:, None]).sum(1)
    sparsest = np.argsort(-true_kth, kind="stable")[: len(true_kth) // 10]
    audit = recall_audit(np.full(len(right), k), right, wanted)
    return audit | {"sparse_rows": len(sparsest), "sparse_recall": _figure(right[sparsest] / k)}


def dedupe_audit(misses: Misses, wanted: float) -> dict[str, Any]:
    """At a recall r, there are at most (1 - r) / r missed rows for each that was dropped."""
    # The number dropped is itself a matter of chance. This is the top of its score interval.
    most_dropped = (np.sqrt(misses.dropped + _BEYOND_CHANCE**2 / 4) + _BEYOND_CHANCE / 2) ** 2
    allowed_share = (1 - wanted) / wanted * most_dropped / max(misses.kept, 1)
    met = _chance_explains(misses.missed, misses.checked, allowed_share)
    return {
        "rows": misses.checked,
        "missed": misses.missed,
        "missed_share": misses.missed / max(misses.checked, 1),
        "wanted": wanted,
        "met": met,
    }


def _chance_explains(misses: int, trials: int, promised: float) -> bool:
    """Whether so many misses are plausible, if each trial misses with the `promised` chance."""
    chance = min(_MISS_FACTOR * promised + _MISS_ALLOWANCE, 1)
    return not misses or bool(bdtrc(misses - 1, trials, chance) > _FALSE_ALARM)


def _worst_band(bands: list[dict[str, Any]]) -> dict[str, Any] | None:
    inexact = [band for band in bands if band["error"]]
    return max(inexact, key=lambda band: band["error"], default=None)


def _figure(values: np.ndarray, statistic: Callable[[np.ndarray], Any] = np.mean) -> float | None:
    return round(float(statistic(values)), 6) if len(values) else None
