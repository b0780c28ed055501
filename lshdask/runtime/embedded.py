"""A cluster inside this process, for users who bring none."""

import logging
import os
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT

from lshdask.core.scratch import temporary_folder
from lshdask.runtime import dask_internals

_LOOPBACK = "127.0.0.1"
_NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
# With no dashboard, nobody would see what these timers measure.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "10 s",
    "distributed.admin.tick.interval": "1 s",
}


def embed(
    processes: int | None, opened: ExitStack
) -> tuple[distributed.Client, list[subprocess.Popen]]:
    """Start a cluster, and return its client and its child processes. Closing `opened` stops all.

    With no `processes`, there is one worker with a thread for each core, as the kernels release
    the GIL. It talks to the scheduler in memory, so no port is open on which another user of the
    machine could send it a task. Worker processes need a port, which is on loopback.
    """
    scratch = temporary_folder(opened)
    scheduler_options: dict[str, Any] = dict(_NO_DASHBOARD)
    workers = {}
    if processes:
        scheduler_options |= {"protocol": "tcp", "host": _LOOPBACK, "port": 0}
    else:
        dask_internals.name_this_host(_LOOPBACK)
        scheduler_options |= {"protocol": "inproc"}
        worker_options = _NO_DASHBOARD | {
            "protocol": "inproc",
            "nthreads": CPU_COUNT,
            "memory_limit": 0,  # the process is the user's, so its size says nothing about ours
        }
        workers[0] = {"cls": distributed.Worker, "options": worker_options}
    # With a time to live, the scheduler would drop its workers after the machine has slept.
    settings: dict[str, Any] = {
        "temporary-directory": scratch,
        "distributed.scheduler.worker-ttl": None,
    }
    settings |= _UNWATCHED
    with dask.config.set(settings):
        cluster = distributed.SpecCluster(
            scheduler={"cls": distributed.Scheduler, "options": scheduler_options},
            workers=workers,
            silence_logs=logging.CRITICAL,
        )
    opened.callback(cluster.close)
    dask_internals.stop_web_servers(cluster)

    children = [_spawn(cluster.scheduler_address, scratch, opened) for _ in range(processes or 0)]
    client = opened.enter_context(closing(distributed.Client(cluster, set_as_default=False)))
    while len(client.nthreads()) < count_alive(children):
        time.sleep(0.02)
    dask_internals.send_messages_sooner(cluster, client)
    return client, children


def count_alive(children: list[subprocess.Popen]) -> int:
    return sum(child.poll() is None for child in children)


def _spawn(scheduler: str, scratch: str, opened: ExitStack) -> subprocess.Popen:
    # Unlike multiprocessing, this does not import the user's script, which needs no guard.
    command = [sys.executable, "-P", "-m", "dask", "worker", scheduler]
    command += ["--nthreads=1", "--memory-limit=0", "--no-nanny", "--no-dashboard"]
    command += [f"--host={_LOOPBACK}", f"--dashboard-address={_LOOPBACK}:0"]
    command += [f"--local-directory={scratch}", "--death-timeout=60"]
    return start_child(command, opened)


def start_child(command: list[str], opened: ExitStack) -> subprocess.Popen:
    """A quiet process that finds the same modules as this one, and lasts until `opened` closes."""
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    quiet = subprocess.DEVNULL
    child = subprocess.Popen(command, env=env, stdout=quiet, stderr=quiet, start_new_session=True)
    opened.callback(child.wait)
    opened.callback(child.kill)
    return child
