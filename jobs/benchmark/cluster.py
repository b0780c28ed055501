"""Suites on worker processes."""

import tempfile
import time
import warnings
from pathlib import Path
from statistics import median

from distributed import Client, LocalCluster

import lshdask
from jobs.benchmark.data import Setting
from jobs.benchmark.measure import Table, compile_kernels, gigabytes, score

_LIMIT = "700MB"  # about 250 MB of a worker are Python and its libraries
_SHARDS = 500


def workers(setting: Setting) -> None:
    """One worker process against two."""
    table = Table()
    for data in setting.each("phrases"):
        compile_kernels(data)
        flags = "--angle", data.angle, *setting.flags, "--workers"
        runs = [[score(data.path, *flags, n) for n in (1, 2)] for _ in range(setting.repeat)]
        one, two = (median(done.run.seconds for done in same) for same in zip(*runs))
        table.add(
            {"data": data.name, "rows": f"{len(data.vectors):,}", "1 worker": f"{one:.1f} s"}
            | {"2 workers": f"{two:.1f} s", "faster": f"{one / two:.2f}×"}
            | {"same numbers": runs[0][0].table.equals(runs[0][1].table)}
        )


def memory(setting: Setting) -> None:
    """A vocabulary far larger than the workers' memory, and one in 500 shards."""
    table = Table()
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            memory_limit=_LIMIT,
            dashboard_address=None,
            **loopback,
        ) as cluster,
        Client(cluster) as client,
        tempfile.TemporaryDirectory(dir=setting.data) as scratch,
    ):
        data, before = next(setting.each("phrases")), set(client.nthreads())
        small = min(len(data.vectors) // _SHARDS, 100)
        for options in ({"limit": _SHARDS * small, "shard_size": small}, {}):
            start, store = time.perf_counter(), Path(scratch, "store.zarr")
            with (
                warnings.catch_warnings(record=True, action="always") as caught,
                lshdask.ingest(data.path, store, overwrite=True, **options) as index,  # type: ignore[arg-type]
            ):
                facts = index.score(angle=data.angle, method="scan").attrs["lshdask"]
            size = lshdask.info(store)["bytes"]
            limit = sum(w["memory_limit"] for w in client.scheduler_info()["workers"].values())
            table.add(
                {
                    "rows": f"{facts['rows']:,}",
                    "shards": facts["shards"],
                    "vectors": gigabytes(size),
                }
                | {
                    "workers' limits": gigabytes(limit),
                    "time": f"{time.perf_counter() - start:.0f} s",
                }
                | {"error": f"{facts['audit']['error'] or 0:.1%}"}
                | {"restarted": len(before - set(client.nthreads()))}
                | {"graph warnings": sum("large graph" in str(w.message) for w in caught)}
            )
