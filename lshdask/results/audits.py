"""An audit in words. A result of an earlier release has no bands."""

from typing import Any, NamedTuple

Audit = dict[str, Any]
Lines = list[tuple[str, str]]


class Shortfall(NamedTuple):
    target: str  # "error" or "recall"
    measured: str  # such as "an error of 7.0% on 300 rows, above the 5.0% wanted"


def shortfalls(audit: Audit) -> list[Shortfall]:
    """Each reason why the audit of any command is not met."""
    found = []
    wanted = audit.get("wanted")
    if audit.get("error") is not None and audit["error"] > wanted:
        text = f"an error of {audit['error']:.1%} on {audit['dense_rows']} rows"
        found.append(Shortfall("error", f"{text}, above the {wanted:.1%} wanted"))
    if not _sample_met(audit):
        if "missed" in audit:
            text = f"{audit['missed']:,} missed duplicates among {audit['rows']:,} kept rows"
            text += f", too many for the recall of {wanted:.1%} wanted"
        else:
            text = f"a recall of {audit['recall']:.1%} on {audit['true_pairs']:,} pairs"
            text += f", below the {wanted:.1%} wanted"
        found.append(Shortfall("recall", text))
    if "against" in audit:
        found += shortfalls(audit["against"])
    return found


def shortfall_text(audit: Audit) -> str:
    return "; and ".join(shortfall.measured for shortfall in shortfalls(audit))


def score_lines(audit: Audit, prefixes: list[str]) -> Lines:
    """`prefixes` name the ranges, where there are several."""
    lines = []
    for prefix, figures in zip(prefixes, audit["ranges"]):
        texts = {
            "Error": _error_text(figures, audit["wanted"]),
            "Audit": _coverage_text(figures),
            "Bands": _bands_text(figures),
        }
        lines += [(name, prefix + text) for name, text in texts.items() if text]
    return lines


def pairs_lines(audit: Audit) -> Lines:
    text = f"not measured, as none of the {audit['rows']:,} audited rows has a pair"
    if audit["recall"] is not None:
        verdict = "wanted" if _sample_met(audit) else "wanted: MISSED"
        text = f"{audit['recall']:.1%} ({audit['wanted']:.1%} {verdict})"
        text += f" of the {audit['true_pairs']:,} true pairs of {audit['rows']:,} random rows"
    return [("Recall", text)]


def knn_lines(audit: Audit) -> Lines:
    if audit["recall"] is None:
        return [("Recall", "not measured, as there was no row to check")]
    verdict = "wanted" if audit["met"] else "wanted: MISSED"
    text = f"{audit['recall']:.1%} ({audit['wanted']:.1%} {verdict})"
    text += f" of the true neighbours of {audit['rows']:,} random rows"
    if audit["sparse_recall"] is not None:
        text += f"; {audit['sparse_recall']:.1%} for the sparsest {audit['sparse_rows']} of them"
    return [("Recall", text)]


def dedupe_lines(audit: Audit, kept: int) -> Lines:
    against = []
    if "against" in audit:
        against = [(name, f"other table: {text}") for name, text in pairs_lines(audit["against"])]
    if not audit["rows"]:
        return [*against, ("Audit", "there was no row to check")]
    text = f"{audit['missed']:,} of {audit['rows']:,} random kept rows still have an earlier "
    text += "kept row in range"
    # A sample that holds none does not show that there are none.
    if audit["missed"]:
        text += f": about {audit['missed_share'] * kept:,.0f} in all"
    if not _sample_met(audit):
        text += f" (a recall of {audit['wanted']:.1%} wanted: MISSED)"
    return [*against, ("Audit", text)]


def band_text(band: dict[str, Any]) -> str:
    least, beyond = band["counts"]
    if beyond is None:
        return f"{least:,} or more"
    return f"{least:,} to {beyond - 1:,}" if least else f"under {beyond:,}"


def _sample_met(audit: Audit) -> bool:
    """Whether the random rows of `pairs` or `dedupe` bear out the recall."""
    return "error" in audit or bool(audit.get("sample_met", audit.get("met", True)))


def _error_text(figures: dict[str, Any], wanted: float) -> str:
    if figures["error"] is None:
        return "not measured, as no audited row has a count of 10 or more"
    verdict = "wanted" if figures["error"] <= wanted else "wanted: MISSED"
    parts = [f"{figures['error']:.1%} mean ({wanted:.1%} {verdict})"]
    if worst := figures.get("worst_band"):
        parts.append(f"{worst['error']:.1%} in the worst band ({band_text(worst)})")
    parts += [
        f"{figures['error_p95']:.1%} at the 95th percentile",
        f"bias {figures['bias']:+.1%}",
        f"on {figures['dense_rows']} rows with a count of 10 or more",
    ]
    return ", ".join(parts)


def _coverage_text(figures: dict[str, Any]) -> str:
    if not figures["rows"]:
        return ""
    text = f"{figures['coverage']:.1%} of {figures['rows']} true counts lie in their intervals"
    if figures["sparse_absolute_error"] is not None:
        text += f"; counts under 10 are off by {figures['sparse_absolute_error']:.2f}"
    return text


def _bands_text(figures: dict[str, Any]) -> str:
    """Empty where no count is off, as in an exact run."""
    bands = [band for band in figures.get("bands", ()) if band["error"] is not None]
    if not any(band["error"] for band in bands):
        return ""
    return "; ".join(
        f"{band['error']:.1%} on {band['rows']} with a count of {band_text(band)}" for band in bands
    )
