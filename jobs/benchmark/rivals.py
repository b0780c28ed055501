"""Run the peers, find the quickest FAISS that is as accurate as we are, and plot them all."""

import json
import os
import sys
from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from threadpoolctl import threadpool_info

from jobs.benchmark.data import Data
from jobs.benchmark.figures import Measured, Table, duration, percent, ratio
from jobs.benchmark.measure import run

POINTS = "points"  # the name of the table of every setting that was tried

_PATIENCE = 5  # times our own time, past which no slower setting of FAISS is tried
_MARKERS = "*.xPdsD^v<>"

Row = dict[str, Any]


def compared(data: Data, names: list[str], seconds: float, error: float) -> Row:
    """The cells that set these peers' quickest FAISS beside our time and error."""
    table = Table(POINTS)
    table.add(_point(data, "lshdask", "", seconds, error))
    as_accurate = []
    for point in _points(data, names, error, _PATIENCE * seconds):
        table.add(point)
        if point["program"].startswith("FAISS") and point["error"].value <= error:
            as_accurate.append(point)
    best = min(as_accurate, key=lambda point: point["time"].value, default=None)
    if best is None or best["time"].value > _PATIENCE * seconds:
        return {"FAISS": "none", "lead over FAISS": Measured(_PATIENCE, "over {:.0f}×")}
    return {"FAISS": best["time"], "lead over FAISS": ratio(best["time"].value / seconds)}


def _point(data: Data, program: str, setting: str, seconds: float, error: float) -> Row:
    named = {"data": data.title, "program": program, "setting": setting}
    return named | {"time": duration(seconds), "error": percent(error)}


def _points(data: Data, names: list[str], error: float, most_seconds: float) -> Iterator[Row]:
    # FAISS brings an older OpenBLAS, which takes a newer CPU for an ancient one unless told.
    cores = [blas["architecture"] for blas in threadpool_info() if "architecture" in blas]
    env = os.environ | ({"OPENBLAS_CORETYPE": cores[0]} if cores else {})
    for name in names:
        arguments = name, data.path, data.angle, error, most_seconds
        command = sys.executable, "-m", "jobs.benchmark.peers", *arguments
        child = run(*command, env=env if name.startswith("FAISS") else None)
        for line in child.out.splitlines():
            setting, seconds, its_error, _ = json.loads(line)
            yield _point(data, name, setting, seconds, its_error)


def plot(points: list[Row]) -> Figure:
    """Error against time, with a panel for each set."""
    titles = list(dict.fromkeys(point["data"] for point in points))
    programs = list(dict.fromkeys(point["program"] for point in points))
    columns = min(len(titles), 3)
    rows = -(-len(titles) // columns)
    figure = Figure((3.6 * columns, 2.8 * rows + 0.6), layout="constrained")
    for place, title in enumerate(titles, 1):
        ax = figure.add_subplot(rows, columns, place)
        for program, marker in zip(programs, _MARKERS):
            own = [p for p in points if (p["data"], p["program"]) == (title, program)]
            times = [p["time"].value for p in own]
            errors = [min(100 * p["error"].value, 100) for p in own]
            size = 13 if program == "lshdask" else 6
            (line,) = ax.plot(times, errors, marker, label=program, markersize=size, clip_on=False)
            line.set_in_layout(False)
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        ax.set(title=title, xscale="log", xlabel="seconds for every row", ylabel="error (%)")
        ax.set_ylim(0, 100)
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
            axis.set_minor_formatter(NullFormatter())
        ax.spines[["top", "right"]].set_visible(False)
    labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(*labels, loc="outside lower center", ncols=2 * columns, frameon=False)
    return figure
