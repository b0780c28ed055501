"""Time a command, watch its memory, and judge its counts."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil

import lshdask
from jobs.benchmark.data import CHECKED, Data
from jobs.benchmark.figures import percent
from lshdask.methods import METHODS
from lshdask.metrics import METRICS, Ranges
from lshdask.search.estimator import Estimator, Question

LSHDASK = [sys.executable, "-m", "lshdask"]


class Run(NamedTuple):
    seconds: float
    peak: float  # bytes resident, summed over the command's processes
    out: str
    err: str
    cpu: list[float]  # seconds of the command's own process, and then of each child


def run(*command: Any, env: Mapping[str, str] | None = None) -> Run:
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        start, peak = time.perf_counter(), 0
        child = psutil.Popen([*map(str, command)], stdout=out, stderr=err, env=env)
        family, looks, cpu = [child], 0, {child.pid: 0.0}
        while child.poll() is None:
            with suppress(psutil.Error):
                looks += 1
                family = family if looks % 50 else [child, *child.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                cpu |= {member.pid: sum(member.cpu_times()[:2]) for member in family}
            time.sleep(0.02)
        seconds = time.perf_counter() - start
        out.seek(0), err.seek(0)
        if child.returncode:
            raise subprocess.SubprocessError(f"{command} failed: {err.read()}")
        return Run(seconds, peak, out.read(), err.read(), list(cpu.values()))


def timed(work: Callable[[], Any], repeat: int = 1) -> float:
    """The least of some runs, for steps so short that one interruption would swamp them."""
    seconds = []
    for _ in range(repeat):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


class Scored(NamedTuple):
    run: Run
    table: pd.DataFrame
    facts: dict[str, Any]


def score(
    source: Path, *flags: Any, env: Mapping[str, str] | None = None, command: str = "score"
) -> Scored:
    """The whole command: start-up, reading, hashing, counting, the audit and writing."""
    with tempfile.TemporaryDirectory(dir=source.parent) as scratch:
        output = Path(scratch, "density.parquet")
        done = run(*LSHDASK, command, source, *flags, "-o", output, "--quiet", env=env)
        return Scored(done, pd.read_parquet(output), lshdask.info(output))


@cache
def score_once(data: Data, *flags: Any) -> Scored:
    """For long runs that several suites need, so that all their tables have the same figure."""
    compile_kernels(data)
    return score(data.path, "--angle", data.angle, *flags)


def compile_kernels(
    data: Data, *flags: Any, env: Mapping[str, str] | None = None, command: str = "score"
) -> float:
    """Fill the caches with a run that needs every kernel, and return its time."""
    with tempfile.TemporaryDirectory(dir=data.path.parent) as scratch:
        rng, path = np.random.default_rng(0), Path(scratch, "clusters.npy")
        centres = rng.standard_normal((300, 64), np.float32)
        np.save(path, centres.repeat(200, 0) + 0.6 * rng.standard_normal((60_000, 64), np.float32))
        extent = () if command in ("knn", "topics") else ("--angle", 45)
        done = score(path, *extent, "--method", "scan", *flags, env=env, command=command)
        return done.run.seconds


def estimator_of(facts: dict[str, Any]) -> Estimator:
    """The method of a result for angles, with its parameters."""
    given: Any = {n: tuple(v) if type(v) is list else v for n, v in facts["parameters"].items()}
    ranges, rows = Ranges(METRICS["angle"], (tuple(facts["ranges"][0]),)), facts["rows"]
    shape = facts["dimensions"], rows, -(-rows // facts["shards"])
    return METHODS[facts["method"]](Question(ranges, *shape, given.pop("family", ""), 0), **given)


def judged(counts: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """Error and bias, on the rows whose true count is 10 or more."""
    relative = counts[truth >= 10] / truth[truth >= 10] - 1
    return float(np.abs(relative).mean()), float(relative.mean())


def accuracy(tables: list[pd.DataFrame], sample: np.ndarray, truth: np.ndarray) -> dict[str, Any]:
    """Means over some runs."""
    count, low, high = (
        np.array([t[name].to_numpy()[sample] for t in tables]) for name in ("count", "low", "high")
    )
    error, bias = np.mean([judged(counts, truth) for counts in count], 0)
    inside, bands = (
        ((low <= truth) & (truth <= high)).mean(0),
        np.digitize(truth, [2, 10, 100, 1000]),
    )
    each = (f"{inside[bands == b].mean():.0%}" if b in bands else "–" for b in range(1, 5))
    return {
        "error": percent(error),
        "bias": percent(bias, signed=True),
        "inside their intervals": percent(inside.mean()),
        "by band": ", ".join(each),
    }


def rare_rows(data: Data, tables: list[pd.DataFrame]) -> dict[str, str]:
    """The summed count of rows with 1 to 8 others in range, over the truth.

    A random sample may hold few, so the first run picks the rows, and the others are judged.
    """
    if len(tables) < 2:
        return {"rare rows": "–"}
    rows = np.flatnonzero(tables[0]["count"] < 20)
    rows = np.random.default_rng(0).permutation(rows)[:CHECKED]
    with lshdask.ingest(data.path, scratch=data.path.parent) as index:
        others = (
            index.count(rows.astype(str), angle=data.angle, method="exact")["count"].to_numpy() - 1
        )
    rare = (others >= 1) & (others <= 8)
    found = np.mean([(table["count"].to_numpy()[rows[rare]] - 1).sum() for table in tables[1:]])
    bias = percent(found / others[rare].sum() - 1, signed=True)
    return {"rare rows": f"{bias} on {rare.sum():,}"}
