"""If one of these fails, Dask has changed: mend runtime/dask_internals.py."""

import os
import platform
import subprocess
import sys

import dask
import pytest
from clusters import until
from distributed.batched import BatchedSend

from lshdask.runtime import dask_internals


def test_the_message_streams_are_hurried(client):
    streams = dask_internals.message_streams(client.cluster, client)
    assert [stream.interval for stream in streams] == [0.0005] * 4
    assert BatchedSend("2ms").interval == 0.002


def test_new_connections_ignore_a_later_timeout(client):
    cluster = client.cluster
    pools = [node.rpc for node in (cluster.scheduler, *cluster.workers.values())]
    assert [pool.timeout for pool in pools] == [30, 30]

    async def connect():
        comms = [await cluster.scheduler_comm.live_comm()]
        comms += [await pool.connect(cluster.scheduler_address) for pool in pools]
        for comm in comms:
            await comm.close()

    with dask.config.set({"distributed.comm.timeouts.connect": "no duration"}):
        cluster.sync(connect)


def test_workers_tell_their_status(client):
    ((address, facts),) = dask_internals.worker_facts(client).items()
    assert (facts["status"], facts["memory_limit"]) == ("running", 0)
    assert {address: facts["nthreads"]} == client.nthreads()


def test_stand_in_tasks_count_as_waiting_and_never_run(client):
    scheduler = client.cluster.scheduler
    stand_ins = dask_internals.stand_in_tasks(client, 100)
    until(lambda: len(scheduler.unrunnable) == 100)
    assert {future.status for future in stand_ins} == {"pending"}
    stand_ins.clear()
    until(lambda: not scheduler.unrunnable)


WATCHED = """
import sys, psutil, numpy, lshdask
def refuse(event, args):
    if event in ("socket.connect", "socket.sendto"):
        print("tried", args[1])
        raise OSError("no socket may be pointed anywhere")
sys.addaudithook(refuse)
with lshdask.ingest(numpy.eye(3)) as index:
    print(index.score(angle=60)["count"].tolist(), psutil.Process().net_connections())
"""


def test_the_embedded_cluster_opens_no_port_and_reaches_for_no_host():
    done = subprocess.run([sys.executable, "-c", WATCHED], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[1.0, 1.0, 1.0] []\n", "")


FAULTS = """
import numpy, resource
from lshdask.runtime.dask_internals import reusing_freed_memory
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        numpy.ones(2**17)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
print(reusing_freed_memory(faults), faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_task_reuses_freed_memory_and_the_worker_gets_its_setting_back():
    nannys = dask.config.get("distributed.nanny.pre-spawn-environ")
    env = os.environ | {name: str(value) for name, value in nannys.items()}
    done = subprocess.run([sys.executable, "-c", FAULTS], capture_output=True, text=True, env=env)
    in_a_task, afterwards = map(int, done.stdout.split())
    assert 10 * in_a_task < afterwards
