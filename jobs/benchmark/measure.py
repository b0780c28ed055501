"""Time a command, watch its memory, judge its counts, and print rows of a table."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil

import lshdask
from jobs.benchmark.data import Data

LSHDASK = [sys.executable, "-m", "lshdask"]


class Run(NamedTuple):
    seconds: float
    peak: float  # bytes resident, summed over the command's processes
    out: str
    err: str


def run(*command: Any, env: Mapping[str, str] | None = None) -> Run:
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        start, peak = time.perf_counter(), 0
        child = psutil.Popen([*map(str, command)], stdout=out, stderr=err, env=env)
        family, looks = [child], 0
        while child.poll() is None:
            with suppress(psutil.Error):
                looks += 1
                family = family if looks % 50 else [child, *child.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.02)
        seconds = time.perf_counter() - start
        out.seek(0), err.seek(0)
        if child.returncode:
            raise subprocess.SubprocessError(f"{command} failed: {err.read()}")
        return Run(seconds, peak, out.read(), err.read())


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


def score(source: Path, *flags: Any, env: Mapping[str, str] | None = None) -> Scored:
    """The whole command: start-up, reading, hashing, counting, the audit and writing."""
    with tempfile.TemporaryDirectory(dir=source.parent) as scratch:
        output = Path(scratch, "density.parquet")
        done = run(*LSHDASK, "score", source, *flags, "-o", output, "--quiet", env=env)
        return Scored(done, pd.read_parquet(output), lshdask.info(output))


def compile_kernels(data: Data, *flags: Any, env: Mapping[str, str] | None = None) -> float:
    """Fill the caches with a run that is just large enough to use cells, and return its time."""
    with tempfile.TemporaryDirectory(dir=data.path.parent) as scratch:
        rng, path = np.random.default_rng(0), Path(scratch, "clusters.npy")
        centres = rng.standard_normal((300, 64), np.float32)
        np.save(path, centres.repeat(200, 0) + 0.6 * rng.standard_normal((60_000, 64), np.float32))
        return score(path, "--angle", 45, "--method", "scan", *flags, env=env).run.seconds


def judged(counts: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """Error and bias, on the rows whose true count is 10 or more."""
    relative = counts[truth >= 10] / truth[truth >= 10] - 1
    return float(np.abs(relative).mean()), float(relative.mean())


def accuracy(table: pd.DataFrame, sample: np.ndarray, truth: np.ndarray) -> dict[str, str]:
    count, low, high = (table[name].to_numpy()[sample] for name in ("count", "low", "high"))
    error, bias = judged(count, truth)
    inside = (low <= truth) & (truth <= high)
    both = f"{inside.mean():.1%}, {inside[truth >= 10].mean():.1%}"
    return {"error": f"{error:.1%}", "bias": f"{bias:+.1%}", "inside (all, dense)": both}


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.2f} GB"


class Table:
    """Prints each row as soon as it is known."""

    def __init__(self) -> None:
        self.started = False

    def add(self, row: dict[str, Any]) -> None:
        if not self.started:
            print(f"\n| {' | '.join(row)} |\n|{'---|' * len(row)}")
        self.started = True
        print(f"| {' | '.join(map(str, row.values()))} |", flush=True)
