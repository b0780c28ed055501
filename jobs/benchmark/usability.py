"""Suites on the waits that a person feels."""

import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

import lshdask
from jobs.benchmark.data import Setting
from jobs.benchmark.figures import Table, gigabytes
from jobs.benchmark.measure import LSHDASK, Run, run, timed
from jobs.benchmark.writers import WRITERS

_GENSIM = """
import sys
from gensim.models import KeyedVectors
KeyedVectors.load_word2vec_format(sys.argv[1], no_header=True)
"""


def ingest(setting: Setting) -> None:
    """Reading GloVe text beside gensim, each a whole process; memory on ten times as much."""
    text, table = setting.glove_file(), Table()
    setting.data.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=setting.data) as scratch:

        def ours(source: Path, *flags: object) -> Run:
            store = Path(scratch, "store.zarr")
            done = run(*LSHDASK, "ingest", source, store, *flags)
            shutil.rmtree(store)
            return done

        ours(text, "--limit", 10)
        runs = {
            "lshdask ingest": sorted(ours(text) for _ in range(3))[1],
            "gensim": run(sys.executable, "-c", _GENSIM, text),
        }
        with Path(scratch, "tenfold.txt").open("wb") as tenfold:
            for _ in range(10):
                with text.open("rb") as file:
                    shutil.copyfileobj(file, tenfold)
        runs["lshdask ingest, ten times the file"] = ours(Path(tenfold.name))
    for name, done in runs.items():
        table.add(
            {"program": name, "time": f"{done.seconds:.1f} s", "memory": gigabytes(done.peak)}
        )


def latency(setting: Setting) -> None:
    """A warm count of one key, and `lshdask --help`."""
    table = Table()
    for data in setting.each("minilm"):
        with lshdask.ingest(data.path) as index:
            keys = data.sample[:101].astype(str)
            first, *warm = (timed(partial(index.count, [key], angle=data.angle)) for key in keys)
        table.add({"step": f"first count on {data.name}", "time": f"{1000 * first:.0f} ms"})
        table.add({"step": "later counts, median", "time": f"{1000 * median(warm):.0f} ms"})
    seconds = median(run(*LSHDASK, "--help").seconds for _ in range(9))
    table.add({"step": "lshdask --help, median", "time": f"{1000 * seconds:.0f} ms"})


def formats(setting: Setting) -> None:
    """Peak memory of ingesting each format, and of ingesting ten times as much."""
    table, rng = Table(), np.random.default_rng(0)
    setting.data.mkdir(exist_ok=True)
    for name, write in WRITERS.items():
        peaks: dict[str, str] = {}
        for rows in np.array([1, 10]) * (2000 if name == "xlsx" else setting.rows or 40_000):
            vectors = rng.standard_normal((rows, 128), np.float32).round(3)
            with tempfile.TemporaryDirectory(dir=setting.data) as scratch:
                write(Path(scratch, f"v.{name}"), vectors)
                done = run(*LSHDASK, "ingest", f"{scratch}/v.{name}", f"{scratch}/store.zarr")
            peaks["small" if not peaks else "ten times"] = gigabytes(done.peak)
        table.add({"format": name} | peaks)
