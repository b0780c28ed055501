"""Suites that time the whole `score` command."""

import json
import os
import sys
import tempfile
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter
from threadpoolctl import threadpool_info

import lshdask
from jobs.benchmark.data import Data, Setting
from jobs.benchmark.measure import (
    Table,
    accuracy,
    compile_kernels,
    gigabytes,
    judged,
    rare_rows,
    run,
    score,
)
from jobs.benchmark.peers import FIXED, SWEPT, yardstick

_PATIENCE = 5  # times our own time, past which no slower setting of FAISS is tried
_AVX2 = "+sse3,+ssse3,+sse4.1,+sse4.2,+popcnt,+avx,+avx2,+fma,+bmi,+bmi2,+lzcnt,+f16c"


def speed(setting: Setting) -> None:
    """`score` against the exact yardstick: time, error, bias, intervals and memory."""
    table = Table()
    for data in setting.each("sentences", "minilm", "xlmr", "glove"):
        compile_kernels(data)
        sticks, runs = [yardstick(data)], []
        for seed in range(setting.repeat):
            runs.append(score(data.path, "--angle", data.angle, "--seed", seed, *setting.flags))
            sticks.append(yardstick(data))
            print(
                f"{runs[-1].run.seconds:.1f} s",
                *map(runs[-1].facts.get, ("parameters", "timings")),
                file=sys.stderr,
            )
        seconds, tables = median(done.run.seconds for done in runs), [done.table for done in runs]
        table.add(
            {"data": f"{data.name}, {data.angle:g}°", "method": runs[-1].facts["method"]}
            | {"time": f"{seconds:.1f} s", "yardstick": f"{median(sticks):.0f} s"}
            | {"faster": f"{median(sticks) / seconds:.1f}×"}
            | accuracy(tables, data.sample, data.truth)
            | rare_rows(data, tables)
            | {"memory": gigabytes(max(done.run.peak for done in runs))}
        )


class Point(NamedTuple):
    name: str
    setting: str
    seconds: float
    error: float
    bias: float
    peak: float


def _points(data: Data, setting: Setting) -> Iterator[Point]:
    compile_kernels(data)
    done = score(data.path, "--angle", data.angle, *setting.flags)
    error, bias = judged(done.table["count"].to_numpy()[data.sample], data.truth)
    yield Point("lshdask", "", done.run.seconds, error, bias, done.run.peak)
    goal = error, _PATIENCE * done.run.seconds
    # FAISS brings an older OpenBLAS, which takes a newer CPU for an ancient one unless told.
    cores = [blas["architecture"] for blas in threadpool_info() if "architecture" in blas]
    env = os.environ | ({"OPENBLAS_CORETYPE": cores[0]} if cores else {})
    for name in setting.peers or [*SWEPT, *FIXED]:
        command = sys.executable, "-m", "jobs.benchmark.peers", name, data.path, data.angle, *goal
        child = run(*command, env=env if name.startswith("FAISS") else None)
        for line in child.out.splitlines():
            yield Point._make([name, *json.loads(line), child.peak])


def peers(setting: Setting) -> None:
    """Each method beside a matmul, FAISS and scikit-learn; plots error against time."""
    table, found = Table(), dict[str, list[Point]]()
    for data in setting.each("sentences", "minilm", "xlmr", "glove"):
        for point in _points(data, setting):
            found.setdefault(f"{data.name}, {data.angle:g}°", []).append(point)
            scaled = "" if point.name == "lshdask" else " (scaled)"
            table.add(
                {"data": data.name, "program": point.name, "setting": point.setting}
                | {"time": f"{point.seconds:,.1f} s{scaled}", "error": f"{point.error:.1%}"}
                | {"bias": f"{point.bias:+.1%}", "memory": gigabytes(point.peak)}
            )
        _plot(found).savefig(setting.data / "peers.png", dpi=110)
    table = Table()
    for title, (ours, *others) in found.items():
        rivals = [p for p in others if p.name.startswith("FAISS") and p.error <= ours.error]
        best = min(rivals, key=lambda point: point.seconds, default=None)
        if best is None or best.seconds > _PATIENCE * ours.seconds:
            best = Point("none", "was found", _PATIENCE * ours.seconds, 0, 0, 0)
        table.add(
            {"data": title, "quickest FAISS with no more error": f"{best.name} {best.setting}"}
            | {
                "lshdask is faster by": "over " * (best.name == "none")
                + f"{best.seconds / ours.seconds:.1f}×"
            }
        )


def _plot(found: dict[str, list[Point]]) -> Figure:
    columns = min(len(found), 2)
    rows = -(-len(found) // columns)
    figure = Figure((4.6 * columns, 3 * rows + 0.7), layout="constrained")
    for number, (title, points) in enumerate(found.items(), 1):
        ax = figure.add_subplot(rows, columns, number)
        for name, marker in zip(["lshdask", *SWEPT, *FIXED], "*.xPdsD^v<>"):
            mine = [(p.seconds, 100 * p.error) for p in points if p.name == name]
            size = 13 if name == "lshdask" else 7
            ax.plot(*zip(*mine), marker, label=name, markersize=size, clip_on=False)
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        ax.set(title=title, xscale="log", xlabel="seconds for every row", ylabel="error (%)")
        ax.set_ylim(0, 100)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set(
                major_formatter=StrMethodFormatter("{x:,.0f}"), minor_formatter=NullFormatter()
            )
        ax.spines[["top", "right"]].set_visible(False)
    labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(*labels, loc="outside lower center", ncols=2 * columns, frameon=False)
    return figure


def cpu(setting: Setting) -> None:
    """Kernels compiled for this CPU, for AVX2 and for any: time to compile, and speed."""
    table = Table()
    targets = {
        "this CPU": {},
        "AVX2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": _AVX2},
        "generic": {"NUMBA_CPU_NAME": "generic"},
    }
    for data in setting.each("minilm"):
        native = 0.0
        for name, variables in targets.items():
            with tempfile.TemporaryDirectory() as cache:
                env = os.environ | variables | {"NUMBA_CACHE_DIR": cache}
                compiling = compile_kernels(data, env=env) - compile_kernels(data, env=env)
                runs = [
                    score(data.path, "--angle", data.angle, env=env) for _ in range(setting.repeat)
                ]
            seconds = median(done.run.seconds for done in runs)
            native = native or seconds
            table.add(
                {"data": data.name, "compiled for": name, "compiling": f"{compiling:.1f} s"}
                | {"score": f"{seconds:.1f} s", "speed": f"{native / seconds:.0%}"}
            )


def metrics(setting: Setting) -> None:
    """Euclidean, Hamming and Manhattan: `auto` beside `exact`."""
    words, bits = setting.load("glove").vectors, setting.load("minilm").vectors > 0
    whole = np.rint((words - words.min()) * (255 / np.ptp(words)))
    cases = {"euclidean": words, "hamming": bits, "manhattan": whole.astype(np.uint8)}
    table, path = Table(), setting.data / "metric.npy"
    for metric, vectors in cases.items():
        setting.save(path, vectors)
        with lshdask.ingest(path, metric=metric) as index:
            radius = index.suggest_radius(20)
        flags = "--metric", metric, "--radius", radius
        score(path, *flags, "--limit", 3000, "--method", "scan")
        exact, auto = (score(path, *flags, "--method", name) for name in ("exact", "auto"))
        truth = exact.table["count"].to_numpy()
        table.add(
            {"metric": metric, "radius": f"{radius:g}", "mean count": f"{truth.mean():,.0f}"}
            | {"exact": f"{exact.run.seconds:.1f} s"}
            | {"auto": f"{auto.run.seconds:.1f} s, by {auto.facts['method']}"}
            | accuracy([auto.table], np.arange(len(truth)), truth)
        )
    path.unlink()


def growth(setting: Setting) -> None:
    """Time on a random sixteenth and quarter of the rows, and on all; the exponent between them."""
    table = Table()
    for name in setting.sets or ["lines"]:
        before, rows = None, len(setting.load(name).vectors)
        for data in (
            setting.load(name, rows // 16),
            setting.load(name, rows // 4),
            setting.load(name),
        ):
            compile_kernels(data)
            done = score(data.path, "--angle", data.angle, *setting.flags).run
            exponent = f"{np.log(done.seconds / before) / np.log(4):.2f}" if before else ""
            table.add(
                {"data": f"{name}, {data.angle:g}°", "rows": f"{len(data.vectors):,}"}
                | {
                    "time": f"{done.seconds:.1f} s",
                    "exponent": exponent,
                    "memory": gigabytes(done.peak),
                }
            )
            before = done.seconds
