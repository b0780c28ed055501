"""Suites on a table that changes."""

import json
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lshdask
from jobs.benchmark.data import Data, Setting, unit
from jobs.benchmark.figures import Table, duration
from jobs.benchmark.measure import LSHDASK, accuracy, compile_kernels, run
from lshdask.nightly_job.night import Rejected

_NIGHTS = 30
_CALM_ROWS = 60_000
_CALM_CHANGE = 0.02  # the largest share of the rows that leaves or comes in an ordinary night


def _save(path: Path, vectors: np.ndarray, rows: np.ndarray) -> None:
    out = np.lib.format.open_memmap(path, "w+", np.float32, (len(rows), vectors.shape[1]))
    for start in range(0, len(rows), 2**16):
        out[start : start + 2**16] = vectors[rows[start : start + 2**16]]
    out.flush()


def _judged(path: Path, angle: float, table: pd.DataFrame) -> dict[str, str]:
    data = Data("", path, angle)
    return accuracy([table], data.sample, data.truth)


def update(setting: Setting) -> None:
    """0.5% of the rows removed, 1% added, the rest shuffled: the job, and `score` from stores."""
    table = Table("update")
    for data in setting.each("lines"):
        compile_kernels(data)
        order = np.random.default_rng(0).permutation(rows := len(data.vectors))
        shuffled = np.random.default_rng(1).permutation(order[: -rows // 200])
        with tempfile.TemporaryDirectory(dir=setting.data) as scratch:
            source, job, out = (Path(scratch, name) for name in ("v.npy", "job.toml", "out"))
            job.write_text(f'source = "v.npy"\nfolder = "out"\nscore.angle = {data.angle}')
            seconds, records = [], []
            for today in (np.sort(order[rows // 100 :]), shuffled, None):
                if today is not None:
                    _save(source, data.vectors, today)
                seconds.append(run(*LSHDASK, "nightly", job).seconds)
                records.append(json.loads((out / "latest.json").read_text()))
            first, second = (lshdask.info(out / record["result"]) for record in records[:2])
            line = (
                *LSHDASK,
                "score",
                second["store"],
                "--angle",
                data.angle,
                "-o",
                out / "d.parquet",
            )
            updated = run(*line, "--previous", out / records[0]["result"]).seconds
            counts, facts = pd.read_parquet(out / "d.parquet"), lshdask.info(out / "d.parquet")
            print(*map(facts.get, ("parameters", "timings", "update")), file=sys.stderr)
            # This leaves start-up and writing out of the full run, but not out of the update.
            full = first["timings"]["total"] - first["timings"]["ingest"]
            print(first["parameters"], first["audit"]["error"], file=sys.stderr)
            table.add(
                {
                    "data": data.title,
                    "a full run": duration(full),
                    "the update": duration(updated),
                    "its error": _judged(source, data.angle, counts)["error"],
                    "the job's night": duration(seconds[1]),
                    "with no change": duration(seconds[2]),
                }
            )


def nights(setting: Setting) -> None:
    """30 nights that each remove 1% of the rows and add 1%; one cluster leaves and one comes."""
    table, rng = Table(), np.random.default_rng(0)
    for data in setting.each("minilm"):
        vectors, ranked = unit(data.vectors), data.sample[np.argsort(-data.truth)]
        leaving = vectors @ vectors[ranked[0]] >= data.floor
        centre = next(
            row for row in ranked if not leaving[row] and vectors[row] @ vectors[ranked[0]] < 0.3
        )
        coming = (vectors @ vectors[centre] >= data.floor) & ~leaving
        present, step = ~coming & (rng.random(len(vectors)) < 0.75), len(vectors) * 3 // 400
        unused, counts = ~present & ~coming, None
        with tempfile.TemporaryDirectory(dir=setting.data) as scratch:
            for night in range(_NIGHTS + 1):
                if night:
                    present[rng.choice(np.flatnonzero(present), step, replace=False)] = False
                    new = rng.choice(np.flatnonzero(unused), step, replace=False)
                    present[new], unused[new] = True, False
                    present &= ~(leaving & (rng.random(len(vectors)) < 0.9 * (night == 10)))
                    present |= coming & (night == 20)
                rows, path = rng.permutation(np.flatnonzero(present)), Path(scratch, f"{night}.npy")
                store = Path(scratch, f"{night % 2}.zarr")
                with lshdask.ingest(vectors[rows], store, overwrite=True) as index:
                    counts = index.score(angle=data.angle, previous=counts)
                if night % 10 == 0:
                    _save(path, vectors, rows)
                    facts = counts.attrs["lshdask"]
                    table.add(
                        {"night": night, "updates in a row": facts.get("updates", 0)}
                        | {"time": f"{facts['timings']['total']:.1f} s", "method": facts["method"]}
                        | {"clusters": f"{leaving.sum():,}, {coming.sum():,}"}
                        | _judged(path, data.angle, counts)
                    )


def alarms(setting: Setting) -> None:
    """30 ordinary nights for each seed: how many the job rejects, and how near each check comes."""
    table = Table()
    for data in setting.each("sentences"):
        for seed in range(setting.repeat):
            with tempfile.TemporaryDirectory(dir=setting.data) as scratch:
                records = list(_calm_nights(data, Path(scratch), seed))
            nearest: dict[str, float] = defaultdict(float)
            for record in records:
                for check in record["checks"]:
                    nearest[check["name"]] = max(nearest[check["name"]], check["value"])
            rejected = sum(record["verdict"] != "passed" for record in records)
            largest = {name: f"{value:.2%}" for name, value in nearest.items()}
            table.add({"data": data.name, "seed": seed, "alarms": rejected} | largest)


def _calm_nights(data: Data, folder: Path, seed: int) -> Iterator[dict[str, Any]]:
    """Random rows leave. New ones come in the corpus's own order, so often on a single topic."""
    rng = np.random.default_rng(seed)
    job = folder / "job.toml"
    job.write_text(
        f'source = "v.npy"\nfolder = "out"\nkeep = 2\ningest.keys = "keys.txt"\nscore.seed = {seed}'
    )
    shuffled = rng.permutation(len(data.vectors))
    present = shuffled[: min(_CALM_ROWS, len(shuffled) // 3)]
    unused = np.sort(shuffled[len(present) :])
    unused = np.roll(unused, rng.integers(len(unused)))
    for _ in range(_NIGHTS + 1):
        _save(folder / "v.npy", data.vectors, present)
        np.savetxt(folder / "keys.txt", present, "row%d")
        try:
            record = lshdask.nightly(job, progress=False)
        except Rejected as alarm:
            record = alarm.record
            lshdask.nightly(job, accept=True)  # so that the next night is set against this one
        yield record
        leaving, coming = rng.integers(1, int(_CALM_CHANGE * len(present)), size=2)
        arrivals, unused = np.split(unused, [coming])
        present = np.concatenate([rng.permutation(present)[leaving:], arrivals])
