"""Suites on worker processes."""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from distributed import Client, LocalCluster

from jobs.benchmark.data import Data, Setting, unit
from jobs.benchmark.figures import Table, gigabytes, percent, ratio
from jobs.benchmark.measure import LSHDASK, compile_kernels, estimator_of, run, score
from lshdask.runtime import workers as planned
from lshdask.runtime.workers import Worker

LOOPBACK = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
_PARTS = 40


@contextmanager
def _cluster(workers: int, threads: int, memory: float) -> Iterator[Client]:
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            memory_limit=int(memory),
            dashboard_address=None,
            **LOOPBACK,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def _peak() -> float:
    """Linux's own record. That of `getrusage` starts at the size of the parent process."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024.0 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def workers(setting: Setting) -> None:
    """Two worker processes against one, and the CPU time of the client and the scheduler."""
    table = Table("workers")
    for data in setting.each("lines"):
        compile_kernels(data)
        flags = "--angle", data.angle, *setting.flags, "--workers"
        one, two = (score(data.path, *flags, count) for count in (1, 2))
        client, *of_workers = two.run.cpu  # the scheduler is a thread of the client's process
        table.add(
            {
                "data": data.title,
                "two workers are quicker by": ratio(one.run.seconds / two.run.seconds),
                "client and scheduler, over the workers' CPU time": percent(
                    client / sum(of_workers)
                ),
                "same numbers": "yes" if one.table.equals(two.table) else "no",
            }
        )


def shards(setting: Setting) -> None:
    """Time, and the sums that reach the client, with 4, 48 and 64 shards and by default."""
    table = Table()
    for data in setting.each("lines"):
        compile_kernels(data)
        for count in setting.peers or ("default", "4", "48", "64"):
            size = (
                () if count == "default" else ("--shard-size", -(-len(data.vectors) // int(count)))
            )
            done = score(data.path, "--angle", data.angle, *size, *setting.flags)
            table.add(
                {"data": data.name, "shards": done.facts["shards"]}
                | {"time": f"{done.run.seconds:.1f} s", "error": done.facts["audit"]["error"]}
                | {"bytes a row": round(done.facts["fetched"] / done.facts["rows"])}
            )


def _afresh(line: tuple, store: Path) -> float:
    """Seconds to write a store, with none to delete first and no earlier write left to flush."""
    shutil.rmtree(store, ignore_errors=True)
    os.sync()
    return run(*line).seconds


def folder(setting: Setting) -> None:
    """`ingest` of a Parquet folder on one worker process and on two."""
    table = Table()
    for data in setting.each("lines"):
        with (
            tempfile.TemporaryDirectory(dir=setting.data) as scratch,
            _cluster(2, 1, 4e9) as client,
        ):
            source, store = Path(scratch, "parts"), Path(scratch, "store.zarr")
            source.mkdir()
            for n, part in enumerate(np.array_split(data.vectors, _PARTS)):
                vectors = pa.FixedSizeListArray.from_arrays(part.ravel(), part.shape[1])
                keys = [f"{n}-{i}" for i in range(len(part))]
                pq.write_table(pa.table({"id": keys, "vector": vectors}), source / f"{n}.parquet")
            line = *LSHDASK, "ingest", source, store, "-q", "--scheduler", client.scheduler.address
            seconds = {}
            for count in (2, 1):
                client.cluster.scale(count)
                while len(client.nthreads()) != count:
                    time.sleep(0.1)
                seconds[count] = median(_afresh(line, store) for _ in range(setting.repeat))
        table.add(
            {
                "data": data.name,
                "1 worker": f"{seconds[1]:.1f} s",
                "2 workers": f"{seconds[2]:.1f} s",
            }
            | {"faster": f"{seconds[1] / seconds[2]:.2f}×"}
        )


def _typical_angle(data: Data, count: int) -> float:
    queries, best = unit(data.vectors[data.sample[:101]]), np.empty((101, 0), np.float32)
    for start in range(0, len(data.vectors), 2**16):
        best = np.hstack([best, queries @ unit(data.vectors[start : start + 2**16]).T])
        best = np.partition(best, -count)[:, -count:]
    return round(float(np.degrees(np.arccos(np.median(best.min(1))))), 1)


def large(setting: Setting) -> None:
    """Two workers of 4 GB, at the angle where the median row has 50 neighbours."""
    table = Table()
    for data in setting.each("clusters"):
        compile_kernels(data)
        angle = setting.angle or _typical_angle(data, 50)
        with _cluster(2, 1, 4e9) as client:
            before = set(client.nthreads())
            done = score(data.path, "--angle", angle, "--scheduler", client.scheduler.address)
            restarted, peak = len(before - set(client.nthreads())), max(client.run(_peak).values())
        facts, audit = done.facts, done.facts["audit"]
        print(facts["parameters"], facts["timings"], file=sys.stderr)
        predicted = planned.peak(estimator_of(facts), Worker("", 1, 4e9))
        table.add(
            {"rows": f"{facts['rows']:,}", "angle": angle, "shards": facts["shards"]}
            | {
                "median count": round(facts["counts"][0]["median"]),
                "time": f"{done.run.seconds:.0f} s",
            }
            | {name: f"{audit[name]:.1%}" for name in ("error", "bias", "coverage")}
            | {"client": gigabytes(done.run.peak), "worker": gigabytes(peak)}
            | {"predicted": gigabytes(predicted), "restarted": restarted}
        )


def memory(setting: Setting) -> None:
    """For each method, a worker's peak memory beside the plan's prediction."""
    table, worker = Table(), Worker("", 2, 2e9)
    for data in setting.each("minilm"):
        for method in setting.peers or ("scan", "exact", "lsh-count", "multi-probe"):
            flags = "--angle", data.angle, "--method", method, *setting.flags
            compile_kernels(data, *flags[2:], "--limit", 60_000 if method == "scan" else 3000)
            with _cluster(1, worker.threads, worker.memory) as client:
                facts = score(data.path, *flags, "--scheduler", client.scheduler.address).facts
                (peak,) = client.run(_peak).values()
            predicted = planned.peak(estimator_of(facts), worker)
            table.add(
                {"data": data.name, "method": method, "shards": facts["shards"]}
                | {"peak": gigabytes(peak), "predicted": gigabytes(predicted)}
            )
