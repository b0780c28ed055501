"""Workers that are unlike each other, or short of memory."""

import dask
import numpy as np
import pytest
from clusters import LOCAL, cluster, until
from distributed import Client, LocalCluster
from distributed.core import Status
from helpers import clustered, true_counts

import lshdask
from lshdask import InputError, LshdaskError, LshdaskWarning
from lshdask.runtime.cluster import Cluster

# Few machines have both kinds of CPU. This worker lays its panels out as the other kind does, and
# multiplies without them.
OTHER_CPU = """
from lshdask.cpu import products
other_width = 6 - products._lane_bytes()
products._lane_bytes = lambda width=other_width: width
products.has_byte_products = lambda: False
"""


def test_tables_may_move_to_a_worker_with_another_cpu(port, tmp_path, monkeypatch):
    vectors = clustered(3000, 64, spread=0.9)
    truth = true_counts(vectors, 55, queries=vectors[:200])
    with cluster(port, tmp_path, workers=1) as (client, _, start):
        (first,) = client.nthreads()
        client.run(exec, OTHER_CPU, {})
        with lshdask.ingest(vectors, client=client) as index:
            before = index.count(vectors[:200], angle=55, method="scan")
            start()
            client.wait_for_workers(2, timeout=120)
            # Retiring copies the tables to the second worker, and Dask then runs the tasks there.
            # The client is kept from noticing, or it would have the tables built anew.
            monkeypatch.setattr(Cluster, "workers", lambda self: self._workers)
            client.retire_workers([first])
            after = index.count(vectors[:200], angle=55, method="scan")
            assert first not in client.nthreads()
    assert after["count"].sum() == pytest.approx(truth.sum(), rel=0.02)
    assert after.equals(before)


@pytest.fixture
def two_workers(monkeypatch):
    monkeypatch.setattr("lshdask.runtime.workers._BRIEF_PAUSE", 0)
    monkeypatch.setattr("lshdask.runtime.cluster.POLL", 0.001)
    with (
        LocalCluster(n_workers=2, processes=False, **LOCAL) as local,
        Client(local, set_as_default=False) as client,
        dask.config.set({"lshdask.pause-timeout": "1 s"}),
    ):
        yield client


def set_status(client, worker, status):
    worker.loop.add_callback(setattr, worker, "status", status)
    until(lambda: client.cluster.scheduler.workers[worker.address].status == status)


def test_a_paused_workers_shards_go_to_the_others_and_with_none_the_run_stops(two_workers):
    vectors, workers = clustered(1200), list(two_workers.cluster.workers.values())
    expected = true_counts(vectors, 55).tolist()
    with lshdask.ingest(vectors, client=two_workers, shard_size=300) as index:
        index.count("0", angle=55)  # both now hold shards
        set_status(two_workers, workers[0], Status.paused)
        with pytest.warns(LshdaskWarning, match="paused the worker"):
            assert index.count(vectors, angle=55)["count"].tolist() == expected
        set_status(two_workers, workers[1], Status.paused)
        with (
            pytest.warns(LshdaskWarning, match="paused the worker"),
            pytest.raises(LshdaskError, match=r"stays paused.*more memory"),
        ):
            index.score(angle=55)
        for worker in workers:
            set_status(two_workers, worker, Status.running)
        assert index.score(angle=55)["count"].tolist() == expected


def test_a_plan_that_would_pause_its_worker_is_refused():
    """The process and one task need 390 MB, which is 87% of this limit."""
    with (
        dask.config.set({f"distributed.worker.memory.{n}": False for n in ("pause", "spill")}),
        LocalCluster(n_workers=1, processes=False, **LOCAL | {"memory_limit": 450e6}) as local,
        Client(local, set_as_default=False) as client,
        lshdask.ingest(np.eye(3), client=client) as index,
        pytest.raises(InputError, match="Dask pauses it at 360 MB"),
    ):
        index.score(angle=55)
