"""Suites that set the methods side by side, at equal error."""

import sys
import time
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import lshdask
from jobs.benchmark.data import Data, Setting
from jobs.benchmark.figures import Table, percent, ratio
from jobs.benchmark.measure import judged, timed
from jobs.benchmark.peers import yardstick

_PAPERS = ("lsh-count", "multi-probe")
_ERROR = 0.2  # the paper's own figure
_FEW = 8  # keys in a small count


class Trial(NamedTuple):
    fixed: float  # seconds for the pilot and the tables
    each: float  # seconds for one more query
    few: float  # seconds for a few keys
    error: float
    bias: float


def _trial(index: lshdask.Index, data: Data, **options: Any) -> Trial:
    """Count the rows whose true counts are known, once the plan is made and the tables built."""
    keys = data.sample.astype(str)
    cold = timed(lambda: index.count(keys[:_FEW], angle=data.angle, **options))
    few = timed(lambda: index.count(keys[:_FEW], angle=data.angle, **options), repeat=3)
    vectors, start = np.array(data.vectors[data.sample]), time.perf_counter()
    table = index.count(vectors, angle=data.angle, **options)
    each, made = (time.perf_counter() - start) / len(keys), table.attrs["lshdask"]
    print(made["method"], made["parameters"], file=sys.stderr)
    table = index.count(keys, angle=data.angle, **options)
    return Trial(cold - few, each, few, *judged(table["count"].to_numpy(), data.truth))


def methods(setting: Setting) -> None:
    """The paper's methods against the yardstick, scaled from a sample of queries to every row."""
    table, error = Table("methods"), float(setting.flags[-1]) if setting.flags else _ERROR
    for data in setting.each("minilm", "glove"):
        stick = yardstick(data)
        for method in setting.peers or _PAPERS:
            with lshdask.ingest(data.path, scratch=setting.data) as index:
                trials = [
                    _trial(index, data, method=method, error=error, seed=seed)
                    for seed in range(setting.repeat)
                ]
            mean = Trial(*np.mean(trials, 0))
            seconds = mean.fixed + mean.each * len(data.vectors)
            table.add(
                {
                    "data": data.title,
                    "method": f"`{method}`",
                    "lead over the matmul": ratio(stick / seconds),
                    "error": percent(mean.error),
                    "bias": percent(mean.bias, signed=True),
                }
            )


def crossover(setting: Setting) -> None:
    """Each method's time for a query at equal error, as the rows grow; plots it."""
    table, name = Table(), (setting.sets or ["lines"])[0]
    rows, times = len(setting.load(name).vectors), dict[str, list[tuple[int, float]]]()
    for data in (*(setting.load(name, rows // part) for part in (32, 8, 3)), setting.load(name)):
        with lshdask.ingest(data.path, scratch=setting.data) as index:
            for method in setting.peers or ("exact", "scan", *_PAPERS):
                trial = _trial(index, data, method=method, error=_ERROR)
                times.setdefault(method, []).append((index.rows, 1e6 * trial.each))
                table.add(
                    {"rows": f"{index.rows:,}", "method": method, "fixed": f"{trial.fixed:.1f} s"}
                    | {"a query": f"{1e6 * trial.each:,.0f} µs"}
                    | {f"{_FEW} keys": f"{1e3 * trial.few:.0f} ms"}
                    | {"error": f"{trial.error:.1%}", "bias": f"{trial.bias:+.1%}"}
                )
    figure = Figure((5.5, 3.4), layout="constrained")
    ax = figure.add_subplot(xscale="log", yscale="log", xlabel="rows", ylabel="µs for a query")
    for (method, points), marker in zip(times.items(), "s*o^"):
        ax.plot(*zip(*points), marker=marker, label=method)
    ax.legend(frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(setting.data / "crossover.png", dpi=110)
