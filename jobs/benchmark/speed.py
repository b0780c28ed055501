"""Suites that time the whole `score` command."""

import os
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

import lshdask
from jobs.benchmark import rivals
from jobs.benchmark.data import Setting
from jobs.benchmark.figures import Measured, Table, duration, gigabytes, number, ratio
from jobs.benchmark.measure import Scored, accuracy, compile_kernels, rare_rows, score, score_once
from jobs.benchmark.peers import FIXED, SWEPT, yardstick

_FIRST_RUN_ROWS = (2000, 100_000)
_SHORT_RUNS = 3
_STAGES = {"ingest": "reading", "plan": "plan", "count": "counting", "check": "checks"}
_AVX2 = "+sse3,+ssse3,+sse4.1,+sse4.2,+popcnt,+avx,+avx2,+fma,+bmi,+bmi2,+lzcnt,+f16c"


def speed(setting: Setting) -> None:
    """`score` against the exact yardstick and any --peers: time, error, intervals and memory."""
    times, errors, stages = Table("speed"), Table("accuracy"), Table("stages")
    sticks: dict[Path, float] = {}
    for data in setting.each("sentences", "minilm", "xlmr", "glove"):
        runs = [score_once(data, *setting.flags, "--seed", seed) for seed in range(setting.repeat)]
        typical = sorted(runs, key=lambda done: done.run.seconds)[len(runs) // 2]
        # The matmul's time hardly depends on the angle, so a table keeps its quickest.
        stick = sticks[data.path] = min(yardstick(data), sticks.get(data.path, np.inf))
        seconds = typical.run.seconds
        tables = [done.table for done in runs]
        judgement = accuracy(tables, data.sample, data.truth)
        error = judgement.pop("error")
        row = {"data": data.title, "time": duration(seconds), "error": error}
        row |= {"matmul": duration(stick), "lead over the matmul": ratio(stick / seconds)}
        if setting.peers:
            row |= rivals.compared(data, setting.peers, seconds, error.value)
        times.add(row)
        memory = gigabytes(max(done.run.peak for done in runs))
        errors.add({"data": data.title} | judgement | rare_rows(data, tables))
        stages.add({"data": data.title} | _stage_shares(typical) | {"peak memory": memory})


def _stage_shares(done: Scored) -> dict[str, Measured]:
    seconds = {title: done.facts["timings"][name] for name, title in _STAGES.items()}
    seconds["the rest"] = done.run.seconds - sum(seconds.values())
    return {title: Measured(each / done.run.seconds, "{:.0%}") for title, each in seconds.items()}


def peers(setting: Setting) -> None:
    """`speed`, beside every method, FAISS and scikit-learn; plots error against time."""
    speed(replace(setting, peers=setting.peers or [*SWEPT, *FIXED]))
    points = [row for name, row in Table.named_rows if name == rivals.POINTS]
    rivals.plot(points).savefig(setting.data / "peers.png", dpi=110)


def first(setting: Setting) -> None:
    """A run with no compiled kernels, and the next."""
    table = Table("first")
    for rows in _FIRST_RUN_ROWS:
        data = setting.load((setting.sets or ["sentences"])[0], rows)
        with tempfile.TemporaryDirectory() as cache:
            env = os.environ | {"NUMBA_CACHE_DIR": cache}
            cold, warm = (score(data.path, "--angle", data.angle, env=env).run for _ in range(2))
        times = {"first run": duration(cold.seconds), "later runs": duration(warm.seconds)}
        table.add({"rows": number(rows)} | times)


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
    """Time on a quarter of the rows (a tenth of clusters) and on all."""
    table = Table("growth")
    for name in setting.sets or ["lines"]:
        whole = setting.load(name)
        factor = 10 if whole.name == "clusters" else 4
        part = setting.load(name, len(whole.vectors) // factor)
        more = score_once(whole, *setting.flags, "--seed", 0)
        # One slow moment of the host could double a short run, and flatter the ratio.
        flags = "--angle", part.angle, *setting.flags
        runs = [score(part.path, *flags) for _ in range(_SHORT_RUNS)]
        less = min(runs, key=lambda done: done.run.seconds)
        slower = more.run.seconds / less.run.seconds
        table.add(
            {
                "data": whole.title,
                "fewer rows": number(len(part.vectors)),
                "their time": duration(less.run.seconds),
                "more rows": number(len(whole.vectors)),
                "slower by": ratio(slower),
                "exponent": Measured(np.log(slower) / np.log(factor), "{:.2f}"),
            }
        )
