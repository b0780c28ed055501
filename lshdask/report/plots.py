"""The plots. Only `profile` may touch pyplot, whose state is the user's."""

import base64
import io
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import font_manager, ticker
from matplotlib.figure import Figure

from lshdask.errors import printable
from lshdask.results.result import TAG

_BINS = 50
_LONGEST_LABEL = 44  # characters

_BLUE, _GREY, _RED = "#2b6cb0", "#718096", "#c53030"
_WIDE = 7.6  # inches, of a picture that has texts in it
_MARKERS = "osD^vP"  # of the changed regions that are named
_DATES = 4  # that label the nights of a history


class Histogram:
    def __init__(self, least: float, most: float) -> None:
        # NumPy widens a range that is a single point.
        self.edges = np.histogram_bin_edges([], _BINS, (least, most)).clip(0)
        self.counts = np.zeros(_BINS, np.int64)
        self._range = least, most

    @classmethod
    def of(cls, values: np.ndarray) -> "Histogram":
        """Of at least one value."""
        histogram = cls(values.min(), values.max())
        histogram.add(values)
        return histogram

    def add(self, values: np.ndarray) -> None:
        self.counts += np.histogram(values, _BINS, self._range)[0]

    def picture(self, x_label: str, y_label: str) -> str:
        """On a log scale, where a few rows can be seen beside a heap of identical ones."""
        ax = new_axes()
        ax.stairs(self.counts, self.edges, fill=True, color=_BLUE)
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
        ax.set(xlabel=x_label, ylabel=y_label, ylim=(0, 2 * max(self.counts.max(), 1)))
        ax.spines[["top", "right"]].set_visible(False)
        return picture(ax)


def distance_label(metric: str) -> str:
    return "angle (degrees)" if metric == "angle" else f"{metric} distance"


def new_axes(inches: tuple[float, float] = (5.4, 3.4)) -> Any:
    return Figure(inches, layout="constrained").subplots()


def _tidy(ax: Any, x: str, y: str, logs: str) -> Any:
    """Label the axes, and give those named in `logs` a log scale that has room for zero."""
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    for name in logs:
        getattr(ax, f"set_{name}scale")("symlog", linthresh=1, linscale=0.3)
        getattr(ax, f"{name}axis").set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    return ax


def distribution(counts: np.ndarray, ax: Any) -> Any:
    top = max(counts.max(initial=0), 10) + 1
    edges = np.unique(np.rint(np.geomspace(1, top + 1, 48))) - 0.5
    edges = np.append(0, edges) if (counts < 0.5).any() else edges
    # Bins hold whole counts, so the low ones are wider on a log scale; even that out.
    widths = np.diff(np.log(np.maximum(edges, 0.25)))
    heights = np.histogram(counts, edges)[0] / np.maximum(widths / widths[-1], 1)
    ax.stairs(heights, edges, fill=True, color=_BLUE)
    if len(counts):
        middle = np.median(counts)
        ax.axvline(middle, color="black", linestyle="--", lw=1, label=f"median {middle:,.0f}")
        ax.legend(frameon=False)
    _tidy(ax, "neighbours of a row", "rows (scaled to equal bins)", "xy")
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, 2 * max(heights.max(), 1)))
    return ax


def against_truth(truth: np.ndarray, records: pd.DataFrame, ax: Any) -> Any:
    count, low, high = (records[name].to_numpy() for name in ("count", "low", "high"))
    inside, top = (low <= truth) & (truth <= high), 1.5 * max(high.max(initial=0), 10)
    ax.plot([0, top], [0, top], color=_GREY, lw=1)
    for which, colour, word in ((inside, _BLUE, "inside"), (~inside, "#c05621", "outside")):
        label = f"truth {word} the interval ({which.sum()})"
        ax.plot(truth[which], count[which], ".", color=colour, markersize=4, label=label)
    ax.legend(frameon=False, loc="upper left")
    _tidy(ax, "true count", "estimate", "xy").set(xlim=(0, top), ylim=(0, top))
    return ax


def history(dates: list[str], values: np.ndarray, rejected: np.ndarray, label: str, ax: Any) -> Any:
    """One figure of each night, oldest first. The line joins only those that were published."""
    places = np.arange(len(dates))
    ax.plot(
        places[~rejected], values[~rejected], "o-", color=_BLUE, markersize=4, label="published"
    )
    if rejected.any():
        marks = places[rejected], np.nan_to_num(values[rejected])
        ax.plot(*marks, "X", color=_RED, markersize=8, clip_on=False, label="rejected")
    for place in places[rejected]:
        ax.axvspan(place - 0.5, place + 0.5, color=_RED, alpha=0.08, lw=0)
    ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))

    dated = np.unique(np.linspace(0, len(dates) - 1, _DATES).round().astype(int))
    ax.set_xticks(dated, [dates[place] for place in dated])
    ax.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    top = 1.1 * max(np.nan_to_num(values).max(), 1)
    _tidy(ax, "run", label, "").set(ylim=(0, top), xlim=(-0.5, len(dates) - 0.5))
    return ax


def topic_sizes(names: list[str], sizes: list[int]) -> Any:
    """A bar for each topic, from the top down."""
    ax = new_axes((_WIDE, 0.8 + 0.22 * len(sizes)))
    ax.barh(range(len(sizes)), sizes, color=_BLUE)
    ax.set_yticks([])
    beside = {"ha": "right", "va": "center", "transform": ax.get_yaxis_transform(), "fontsize": 9}
    label_keys([ax.text(-0.01, place, name, **beside) for place, name in enumerate(names)])
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    _tidy(ax, "rows", "", "").set(ylim=(len(sizes) - 0.4, -0.6))
    return ax


def before_and_after(regions: pd.DataFrame, ratio: float, names: dict[int, str]) -> Any:
    """A dot for each record of `compare`. The first few that have `names` are in the legend."""
    ax = new_axes((_WIDE, 5.4))
    ends = ["rows_before", "rows_after"]
    top = 1.08 * regions[ends].to_numpy().max()
    ax.plot([0, top], [0, top * ratio], color=_GREY, lw=1)
    colours = np.where(regions["change"] == "same", _GREY, _RED)
    ax.scatter(*regions[ends].to_numpy().T, 14, colours, alpha=0.6, lw=0, clip_on=False)

    marks, labels = [], []
    for (topic, name), marker in zip(names.items(), _MARKERS):
        change, before, after = regions.set_index("topic").loc[topic, ["change", *ends]]
        colour = _RED if change in ("new", "grew") else _BLUE
        marks += ax.plot(before, after, marker, color=colour, markersize=9, clip_on=False)
        labels.append(f"{change}: {name}")
    if marks:
        legend = ax.figure.legend(marks, labels, frameon=False, ncols=2, loc="outside lower left")
        label_keys(legend.get_texts())
    _tidy(ax, "rows before", "rows after", "").set(xlim=(0, top), ylim=(0, top))
    return ax


def overlaps(shares: np.ndarray, k: int) -> Any:
    ax = new_axes()
    ax.bar(range(k + 1), np.bincount(np.rint(shares * k).astype(int), minlength=k + 1), color=_BLUE)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return _tidy(ax, f"neighbours that stayed, of {k}", "keys", "y")


def profile(table: pd.DataFrame, ax: Any = None) -> Any:
    """A line for each query of `Index.profile`, in a band that is its interval."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
    metric, lines, keys = table.attrs[TAG]["metric"], [], []
    for (_, key), records in pd.DataFrame(table).groupby(["row", "key"], sort=False):
        records = records.sort_values("distance")
        lines += ax.plot(records["distance"], records["count"])
        band = records["distance"], records["low"], records["high"]
        ax.fill_between(*band, color=lines[-1].get_color(), alpha=0.25, lw=0)
        keys.append(key)
    label_keys(ax.legend(lines, keys, frameon=False, loc="upper left").get_texts())
    _tidy(ax, distance_label(metric), "rows this near or nearer", "y").set_ylim(bottom=0)
    return ax


def label_keys(texts: list[Any]) -> None:
    """A key is not a formula, and what no installed font can draw is spelled out."""
    for text in texts:
        key = printable(text.get_text())
        key = key if len(key) <= _LONGEST_LABEL else key[: _LONGEST_LABEL - 1] + "…"
        families = {c: _family_with(c) for c in key if not c.isascii()}
        spelled = "".join(c if families.get(c, True) else ascii(c)[1:-1] for c in key)
        fallbacks = [family for family in dict.fromkeys(families.values()) if family]
        text.set(text=spelled, parse_math=False, family=[*text.get_family(), *fallbacks])


@cache
def _family_with(character: str) -> str | None:
    names = {font.name for font in font_manager.fontManager.ttflist if font.weight == 400}
    for name in ["DejaVu Sans", *sorted(n for n in names if not n.startswith("Last Resort"))]:
        font = font_manager.get_font(
            font_manager.findfont(font_manager.FontProperties(family=[name]))
        )
        if font.get_char_index(ord(character)):
            return name
    return None


def picture(ax: Any) -> str:
    """As a URL that holds the image."""
    file = io.BytesIO()
    ax.figure.savefig(file, format="png", dpi=160, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
