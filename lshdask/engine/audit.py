"""Measure a run's error on rows whose true counts are known."""

from typing import Any

import numpy as np

from lshdask.methods.estimator import DENSE


def measure(
    truth: np.ndarray, count: np.ndarray, low: np.ndarray, high: np.ndarray
) -> dict[str, Any]:
    """The figures that docs/methods.md defines; None where no row could show one."""
    dense = truth >= DENSE
    relative = count[dense] / truth[dense] - 1
    inside = (low <= truth) & (truth <= high)

    def of(values: np.ndarray, statistic: Any = np.mean) -> float | None:
        return round(float(statistic(values)), 6) if len(values) else None

    return {
        "rows": len(truth),
        "dense_rows": int(dense.sum()),
        "error": of(np.abs(relative)),
        "error_p95": of(np.abs(relative), lambda values: np.quantile(values, 0.95)),
        "bias": of(relative),
        "sparse_absolute_error": of(np.abs(count - truth)[~dense]),
        "coverage": of(inside),
        "dense_coverage": of(inside[dense]),
    }


def audit(
    spans: Any, wanted: float, rows: np.ndarray, truth: np.ndarray, *estimates: np.ndarray
) -> dict[str, Any]:
    """The figures of the worst range, those of each range, and the sample behind them."""
    ranges = [
        {"range": list(span), **measure(truth[:, r], *(e[:, r] for e in estimates))}
        for r, span in enumerate(spans)
    ]
    worst = max(ranges, key=lambda figures: -1 if figures["error"] is None else figures["error"])
    sample = {"row": rows.tolist(), "true": truth.T.astype(int).tolist()}
    met = (worst["error"] or 0) <= wanted
    return worst | {"wanted": wanted, "met": met, "ranges": ranges, "sample": sample}


def recall_audit(truth: np.ndarray, found: np.ndarray, wanted: float) -> dict[str, Any]:
    """From some rows' true and found pairs. A miss counts when chance could not explain it."""
    total = float(truth.sum())
    recall = float(found.sum()) / total if total else None
    # A row's pairs are found or missed together more often than independent ones would be.
    spread = max(np.square(found - (recall or 0) * truth).sum(), total * wanted * (1 - wanted))
    met = bool(found.sum() + 3 * np.sqrt(spread) >= wanted * total)
    figures = {"rows": len(truth), "true_pairs": round(total), "recall": recall}
    return figures | {"wanted": wanted, "met": met}
