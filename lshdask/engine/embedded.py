"""A cluster on loopback, for users who bring none."""

import logging
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing, suppress

import distributed
from dask.system import CPU_COUNT

_LOOPBACK = "127.0.0.1"


def embed(processes: int | None, opened: ExitStack) -> tuple[distributed.Client, list]:
    """One worker with a thread for each core, as the kernels release the GIL; or `processes`.

    Return a client and the child processes. Closing `opened` stops them all.
    """
    scratch = opened.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
    cluster = distributed.LocalCluster(
        n_workers=0 if processes else 1,
        threads_per_worker=CPU_COUNT,
        processes=False,
        protocol="tcp",
        host=_LOOPBACK,
        memory_limit=0,  # the process is the user's, so its size says nothing about ours
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
        silence_logs=logging.CRITICAL,
        local_directory=scratch,
    )
    opened.callback(cluster.close)
    children = [_spawn(cluster.scheduler_address, scratch, opened) for _ in range(processes or 0)]
    client = opened.enter_context(closing(distributed.Client(cluster, set_as_default=False)))
    while len(client.nthreads()) < alive(children):
        time.sleep(0.02)
    _hurry(cluster, client)
    return client, children


def alive(children: list[subprocess.Popen]) -> int:
    return sum(child.poll() is None for child in children)


def _spawn(scheduler: str, scratch: str, opened: ExitStack) -> subprocess.Popen:
    # Unlike multiprocessing, this does not import the user's script, which needs no guard.
    command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker", scheduler]
    command += ["--nthreads=1", "--memory-limit=0", "--no-nanny", "--no-dashboard"]
    command += [f"--host={_LOOPBACK}", f"--dashboard-address={_LOOPBACK}:0"]
    command += [f"--local-directory={scratch}", "--death-timeout=60"]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    quiet = subprocess.DEVNULL
    child = subprocess.Popen(command, env=env, stdout=quiet, stderr=quiet, start_new_session=True)
    opened.callback(child.wait)
    opened.callback(child.kill)
    return child


def _hurry(cluster: distributed.LocalCluster, client: distributed.Client) -> None:
    """Dask holds messages for 2 to 10 ms to send them together, which a single count would feel.

    These attributes are not public. Without them all still works, and a test says that they went.
    """
    with suppress(AttributeError):
        streams = [client.scheduler_comm, *(w.batched_stream for w in cluster.workers.values())]
        streams += [
            *cluster.scheduler.client_comms.values(),
            *cluster.scheduler.stream_comms.values(),
        ]
        for stream in streams:
            stream.interval = 0.0005
