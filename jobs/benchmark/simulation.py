"""A large plan on many workers in this process, with sleeps in place of the kernels.

The client, the scheduler and the transfer of sums are real. Nothing is read from a store.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import dask
import numpy as np
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from jobs.benchmark.cluster import LOOPBACK
from jobs.benchmark.data import Setting
from jobs.benchmark.measure import Table, compile_kernels, estimator_of, gigabytes, score
from lshdask.core.progress import Progress
from lshdask.engine import cluster, tasks
from lshdask.engine.copies import Copies
from lshdask.engine.fanout import Shards, Work
from lshdask.engine.sweeps import Sweep
from lshdask.methods.estimator import Estimator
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


def _load(store: Store, metric: Any, shard: int, copies: Any) -> int:
    _sleep("building", _PLAN["building"])
    return shard


def _nothing(*_: Any) -> None:
    return None


def _run(function: Callable, estimator: Estimator, inputs: list, batch: Any, asked: bytes) -> dict:
    found, rows, step = {}, estimator.question.rows, estimator.question.shard_rows
    _sleep("batches", sum(_PLAN["work"][shard, batch.start, batch.own] for shard, *_ in inputs))
    sizes = {(False, n * step): min(step, rows - n * step) for n, *_ in inputs}
    if not batch.own:
        sizes[True, batch.start] = batch.stop - batch.start
    for name, size in sizes.items():
        found[name] = np.broadcast_to(tasks.zeros(estimator, 1), (1, size, 1, 2))
    return found


def _add_up(results: list[dict]) -> dict:
    return {name: sums for parts in results for name, sums in parts.items()}


def _memory_limit() -> float:
    return _MEMORY


def _sweep(method: Estimator, on: Any) -> tuple[Sweep, Any, list, float]:
    question = method.question
    store = Store("", "", question.rows, question.dimensions, False, 1, question.shard_rows, {})
    copies = Copies.none(store.rows)
    sweep = Sweep(Shards(store, on), copies.asked(store), copies.counts)
    state = sweep.start(method, np.empty(0))
    building = Work(method, _nothing, [], tuple).building
    return sweep, state, sweep.batches(method, state.batch_rows), building


def simulation(setting: Setting) -> None:
    """How busy 64 workers are kept by a plan for 100 million rows, paced by a real run.

    `-- 4` makes the sleeps four times shorter, which is harder on the client.
    """
    data = next(setting.each("lines"))
    compile_kernels(data)
    facts = score(data.path, "--angle", data.angle).facts
    method = estimator_of(facts)
    *_, batches, building = _sweep(method, None)
    counted = sum(batch.work for batch in batches) + facts["shards"] * building
    hurry = float(setting.flags[-1]) if setting.flags else 1
    _PLAN["pace"] = CPU_COUNT * facts["timings"]["count"] / counted / hurry
    size = default_shard_rows(_ROWS, 4 * facts["dimensions"], _MEMORY)
    method = replace(method, question=replace(method.question, rows=_ROWS, shard_rows=size))
    fakes = {"load": _load, "arrange": _nothing, "build": _nothing, "run": _run, "add_up": _add_up}
    with dask.config.set(_QUIET), ExitStack() as stack:
        stack.enter_context(patch.multiple(tasks, **fakes))  # type: ignore[call-overload]
        stack.enter_context(patch.object(cluster, "_memory_limit", _memory_limit))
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
        sweep, state, batches, _PLAN["building"] = _sweep(
            method, cluster.Cluster(client, None, None)
        )
        _PLAN["work"] = {(batch.shard, batch.start, batch.own): batch.work for batch in batches}
        start, own = time.perf_counter(), time.thread_time()
        fetched = sweep.run(state, None, None, Progress(True), "Sleeping")
        seconds, own = time.perf_counter() - start, time.thread_time() - own
    busy = {kind: sum(slept) / (_WORKERS * seconds) for kind, slept in _SLEPT.items()}
    Table().add(
        {
            "shards": method.question.shards,
            "tasks": len(_SLEPT["batches"]),
            "time": f"{seconds:.0f} s",
        }
        | {"busy": f"{sum(busy.values()):.1%}", "of it building": f"{busy['building']:.1%}"}
        | {"client's thread busy": f"{own / seconds:.0%}", "sums fetched": gigabytes(fetched)}
    )
