"""A large plan on many workers in this process, with sleeps in place of the kernels.

The client, the scheduler and the transfer of sums are real. Nothing is read from a store.
"""

import time
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from unittest.mock import Mock, patch

import dask
import numpy as np
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from jobs.benchmark.cluster import LOOPBACK
from jobs.benchmark.data import Setting
from jobs.benchmark.figures import Table, gigabytes
from jobs.benchmark.measure import compile_kernels, estimator_of, score
from lshdask.commands.score.counts import Counts
from lshdask.progress import Progress
from lshdask.runtime import tasks, workers
from lshdask.runtime.cluster import Cluster
from lshdask.runtime.driver import Driver
from lshdask.runtime.joins import SelfJoin
from lshdask.runtime.rows import PackedRows, RowSet
from lshdask.runtime.shards import Method, Shards
from lshdask.runtime.sweeps import Sweep
from lshdask.runtime.workers import Worker, stored_shard_rows
from lshdask.search.estimator import Estimator
from lshdask.store.reader import Store
from lshdask.store.writer import default_shard_rows

_ROWS, _WORKERS, _MEMORY = 10**8, 64, 8e9
# Real workers each have a process for this housekeeping. Here it would take half of the only one.
_QUIET = {
    "distributed.admin.system-monitor.interval": "60 s",
    "distributed.admin.tick.interval": "2 s",
    "distributed.worker.profile.enabled": False,
}
_SLEPT: dict[str, list[float]] = defaultdict(list)
_PLAN: dict[str, Any] = {}


def _sleep(kind: str, work: float) -> None:
    time.sleep(work * _PLAN["pace"])
    _SLEPT[kind].append(work * _PLAN["pace"])


def _load(rows: PackedRows, metric: Any, threads: int) -> None:
    _sleep("building", _PLAN["building"])


def _nothing(*_: Any) -> None:
    return None


def _meet(assignment: tasks.Assignment, queries: Any, held: list) -> tasks.Parts:
    batch = assignment.batch
    _sleep("batches", sum(_PLAN["work"][shard, batch.queries, batch.own] for shard, *_ in held))
    line = assignment.reduction.empty(1)
    spans = filter(None, [assignment.query_lines, *assignment.shard_lines.values()])
    return {lines: np.broadcast_to(line, (len(lines), *line.shape[1:])) for lines in spans}


def _with_memory(address: str, threads: int, memory: float) -> Worker:
    return Worker(address, threads, _MEMORY)


def _sweep(method: Estimator) -> Sweep:
    question = method.question
    store = Store("", "", question.rows, question.dimensions, False, 1, question.shard_rows, Mock())
    return Sweep(SelfJoin(RowSet.all(store)), Method(method), Counts.by(method))


def simulation(setting: Setting) -> None:
    """How busy 64 workers are kept by a plan for 100 million rows, paced by a real run.

    `-- 4` makes the sleeps four times shorter, which is harder on the client.
    """
    data = next(setting.each("lines"))
    compile_kernels(data)
    facts = score(data.path, "--angle", data.angle).facts
    method = estimator_of(facts)
    real = _sweep(method)
    counted = real.work + facts["shards"] * real.building_work
    hurry = float(setting.flags[-1]) if setting.flags else 1
    _PLAN["pace"] = CPU_COUNT * facts["timings"]["count"] / counted / hurry
    row_bytes = 4 * facts["dimensions"]
    size = default_shard_rows(_ROWS, row_bytes, stored_shard_rows(row_bytes, _MEMORY))
    method = replace(method, question=replace(method.question, rows=_ROWS, shard_rows=size))
    fakes = {"load": _load, "build": _nothing, "meet": _meet}
    with dask.config.set(_QUIET), ExitStack() as stack:
        stack.enter_context(patch.multiple(tasks, **fakes))  # type: ignore[call-overload]
        # A real limit would make Dask pause them all, as they share one process.
        stack.enter_context(patch.object(workers, "Worker", _with_memory))
        local = LocalCluster(
            n_workers=_WORKERS,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            memory_limit=0,
            dashboard_address=None,
            **LOOPBACK,
        )
        client = stack.enter_context(Client(stack.enter_context(local)))
        cluster, sweep = Cluster(client, None, None), _sweep(method)
        driver = Driver(cluster, Shards(cluster), Progress(True))
        _PLAN["building"] = sweep.building_work
        _PLAN["work"] = {(b.shard, b.queries, b.own): b.work for b in sweep.batches}
        start, own = time.perf_counter(), time.thread_time()
        driver.run(sweep.join, sweep.method, sweep.reduction, "Sleeping")
        seconds, own = time.perf_counter() - start, time.thread_time() - own
    busy = {kind: sum(slept) / (_WORKERS * seconds) for kind, slept in _SLEPT.items()}
    Table().add(
        {
            "shards": method.question.shards,
            "tasks": len(_SLEPT["batches"]),
            "time": f"{seconds:.0f} s",
        }
        | {"busy": f"{sum(busy.values()):.1%}", "of it building": f"{busy['building']:.1%}"}
        | {
            "client's thread busy": f"{own / seconds:.0%}",
            "sums fetched": gigabytes(driver.totals.fetched),
        }
    )
