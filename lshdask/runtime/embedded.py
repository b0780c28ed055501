"""A cluster inside this process, for users who bring none."""

import json
import logging
import os
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta
from distributed.security import Security

from lshdask.core.scratch import temporary_folder
from lshdask.runtime import dask_internals

_LOOPBACK = "127.0.0.1"
_NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
# Where the embedded cluster departs from Dask's defaults.
_SETTINGS = {
    # With a time to live, the scheduler would drop its workers after the machine has slept.
    "scheduler": {"worker-ttl": None},
    # With no dashboard, nobody would see what these timers measure.
    "worker": {"profile": {"enabled": False}},
    "admin": {"system-monitor": {"interval": "10 s"}, "tick": {"interval": "1 s"}},
}
# These variables would outrank the file of settings that a worker process is given.
_OVERRIDES = ("DASK_DISTRIBUTED__", "DASK_INTERNAL_INHERIT_CONFIG")


def embed(
    processes: int | None, opened: ExitStack
) -> tuple[distributed.Client, list[subprocess.Popen]]:
    """Start a cluster, and return its client and its child processes. Closing `opened` stops all.

    With no `processes`, there is one worker with a thread for each core, as the kernels release
    the GIL. It talks to the scheduler in memory, so no port is open on which another user of the
    machine could send it a task. Worker processes need ports, which admit only this run's keys.

    The user's `distributed` settings are meant for other clusters, so this one ignores them.
    """
    scratch = temporary_folder(opened)
    defaults = dask.config.merge(*dask.config.defaults)["distributed"]
    settings = dask.config.merge(defaults, _SETTINGS)
    scheduler_options: dict[str, Any] = dict(_NO_DASHBOARD)
    workers = {}
    if processes:
        settings = dask.config.merge(settings, private_settings())
        write_settings(settings, scratch)
        scheduler_options |= {"protocol": "tls", "host": _LOOPBACK, "port": 0}
    else:
        dask_internals.name_this_host(_LOOPBACK)
        scheduler_options |= {"protocol": "inproc"}
        worker_options = _NO_DASHBOARD | {
            "protocol": "inproc",
            "nthreads": CPU_COUNT,
            "memory_limit": 0,  # the process is the user's, so its size says nothing about ours
        }
        workers[0] = {"cls": distributed.Worker, "options": worker_options}
    with dask.config.set({"distributed": settings, "temporary-directory": scratch}):
        cluster = distributed.SpecCluster(
            scheduler={"cls": distributed.Scheduler, "options": scheduler_options},
            workers=workers,
            silence_logs=logging.CRITICAL,
        )
        opened.callback(cluster.close)
        dask_internals.stop_web_servers(cluster)
        connect_timeout = parse_timedelta(settings["comm"]["timeouts"]["connect"])
        dask_internals.fix_connect_timeout(cluster, connect_timeout)
        address = cluster.scheduler_address
        children = [_spawn(address, scratch, opened) for _ in range(processes or 0)]
        client = opened.enter_context(closing(distributed.Client(cluster, set_as_default=False)))

    while len(client.nthreads()) < count_alive(children):
        time.sleep(0.02)
    dask_internals.send_messages_sooner(cluster, client)
    return client, children


def private_settings() -> dict[str, Any]:
    """`distributed` settings with new TLS keys, for a cluster that serves only their holders."""
    security = Security.temporary()
    pair = {"cert": security.tls_client_cert, "key": security.tls_client_key}
    tls = {"ca-file": security.tls_ca_file, "client": pair, "scheduler": pair, "worker": pair}
    no_web_pages: dict[str, Any] = {"http": {"routes": []}}  # as those ask for no key
    return {
        "comm": {"require-encryption": True, "tls": tls},
        "scheduler": no_web_pages,
        "worker": no_web_pages,
    }


def write_settings(settings: dict[str, Any], folder: str) -> None:
    """Put `distributed` settings in a private folder, for processes whose DASK_CONFIG names it."""
    Path(folder, "distributed.json").write_text(json.dumps({"distributed": settings}))


def count_alive(children: list[subprocess.Popen]) -> int:
    return sum(child.poll() is None for child in children)


def _spawn(scheduler: str, scratch: str, opened: ExitStack) -> subprocess.Popen:
    # Unlike multiprocessing, this does not import the user's script, which needs no guard.
    command = [sys.executable, "-P", "-m", "dask", "worker", scheduler]
    command += ["--nthreads=1", "--memory-limit=0", "--no-nanny", "--no-dashboard"]
    command += [f"--host={_LOOPBACK}", f"--dashboard-address={_LOOPBACK}:0"]
    command += [f"--local-directory={scratch}", "--death-timeout=60"]
    env = {name: value for name, value in os.environ.items() if not name.startswith(_OVERRIDES)}
    return start_child(command, opened, env | {"DASK_CONFIG": scratch})


def start_child(
    command: list[str], opened: ExitStack, env: Mapping[str, str] = os.environ
) -> subprocess.Popen:
    """A quiet process that finds the same modules as this one, and lasts until `opened` closes."""
    env = {**env, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    quiet = subprocess.DEVNULL
    child = subprocess.Popen(command, env=env, stdout=quiet, stderr=quiet, start_new_session=True)
    opened.callback(child.wait)
    opened.callback(child.kill)
    return child
