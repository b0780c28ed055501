"""The cluster that an index works on: the user's, or one embedded in this process."""

import logging
import os
import pkgutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

import dask
import distributed
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta
from distributed.system import MEMORY_LIMIT

from lshdask.core.errors import InputError, LshdaskError, warn
from lshdask.core.options import whole
from lshdask.core.version import VERSION

_LOOPBACK = "127.0.0.1"
_VERSION_NAME = "lshdask:__version__"
_FRESH = 1.0  # seconds for which a list of workers is trusted


class Worker(NamedTuple):
    address: str
    threads: int
    memory: float


class Cluster:
    """Connects on first use, and closes only what it opened."""

    def __init__(self, client: Any, scheduler: str | None, workers: int | None) -> None:
        if sum(given is not None for given in (client, scheduler, workers)) > 1:
            raise InputError("give only one of a client, a scheduler and a number of workers")
        if client is None and scheduler is None and workers is None:
            client = _current_client()
        self.embedded = client is None and scheduler is None
        self._client, self._scheduler = client, scheduler
        self._processes = None if workers is None else whole("workers", workers)
        self._children: list[subprocess.Popen] = []
        self._opened = ExitStack()
        self._checked: set[str] = set()
        self._workers, self._listed = list[Worker](), 0.0

    @property
    def client(self) -> distributed.Client:
        if self._client is None:
            self._client = self._connect(self._scheduler) if self._scheduler else self._embed()
            self._opened.callback(setattr, self, "_client", None)
        if self._client.status != "running":
            raise LshdaskError("the Dask client is closed, or has lost its scheduler")
        return self._client

    def close(self) -> None:
        self._opened.close()
        self._workers = []

    def describe(self) -> str:
        """One line for people, which does not start an embedded cluster."""
        if self._client is None:
            return "embedded, not started" if self.embedded else "not connected"
        threads = self._client.nthreads()
        where = "embedded" if self.embedded else self._client.scheduler.address
        return f"{where}; workers: {len(threads)}, threads: {sum(threads.values())}"

    def worker_memory(self) -> float:
        """What shards are sized for. It does not depend on the number of embedded workers."""
        return MEMORY_LIMIT if self.embedded else min(worker.memory for worker in self.workers())

    def workers(self) -> list[Worker]:
        """The workers that are up; if there are none, waits for one."""
        if self._workers and time.monotonic() < self._listed + _FRESH:
            return self._workers
        patience = parse_timedelta(dask.config.get("lshdask.worker-timeout", "10 minutes"))
        start, said = time.monotonic(), False
        while not (found := self._list()):
            waited = time.monotonic() - start
            if waited > patience or (self._children and not self._alive()):
                raise LshdaskError(f"the cluster has no workers, after {waited:.0f} s of waiting")
            if waited > 10 and not said:
                said = True
                warn(f"the cluster has no workers; waiting up to {patience:.0f} s for one")
            time.sleep(0.05)
        self._workers, self._listed = found, time.monotonic()
        return found

    def _list(self) -> list[Worker]:
        try:
            found = self.client.scheduler_info(n_workers=-1)["workers"]
            self._check_versions(sorted(set(found) - self._checked))
        except OSError as error:
            raise LshdaskError(f"lost the connection to the scheduler: {error}") from None
        share = MEMORY_LIMIT / (self._processes or 1)
        return [
            Worker(a, w["nthreads"], w["memory_limit"] or share) for a, w in sorted(found.items())
        ]

    def _check_versions(self, addresses: list[str]) -> None:
        """Ask through the standard library, which needs no lshdask at the other end."""
        if not addresses or self.embedded:
            return
        ask = pkgutil.resolve_name
        answers = self.client.run(ask, _VERSION_NAME, workers=addresses, on_error="return")
        found = {f"worker {a}": v for a, v in answers.items() if not isinstance(v, OSError)}
        if not self._checked:
            try:
                found["scheduler"] = self.client.run_on_scheduler(ask, _VERSION_NAME)
            except (ImportError, AttributeError) as error:
                found["scheduler"] = error
        for name, version in found.items():
            if version != VERSION:
                has = (
                    f"lshdask {version}" if isinstance(version, str) else f"no lshdask ({version})"
                )
                raise LshdaskError(
                    f"the {name} has {has}; install lshdask {VERSION}, the client's "
                    f"version, on the scheduler and on every worker"
                )
        self._checked.update(addresses)

    def _connect(self, address: str) -> distributed.Client:
        timeout = dask.config.get("lshdask.connect-timeout", "10 s")
        try:
            client = distributed.Client(address, timeout=timeout, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            cause = error.__cause__ or error
            raise InputError(f"cannot reach the scheduler at {address}: {cause}") from None
        return self._opened.enter_context(closing(client))

    def _embed(self) -> distributed.Client:
        """One worker with a thread for each core, as the kernels release the GIL; or processes."""
        scratch = self._opened.enter_context(
            tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        )
        cluster = distributed.LocalCluster(
            n_workers=0 if self._processes else 1,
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
        self._opened.callback(cluster.close)
        self._opened.callback(self._stop_children)
        # Unlike multiprocessing, this does not import the user's script, which needs no guard.
        command = [
            sys.executable,
            "-P",
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
        ]
        command += ["--nthreads=1", "--memory-limit=0", "--no-nanny", "--no-dashboard"]
        command += [f"--host={_LOOPBACK}", f"--dashboard-address={_LOOPBACK}:0"]
        command += [f"--local-directory={scratch}", "--death-timeout=60"]
        env = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        for _ in range(self._processes or 0):
            quiet = subprocess.DEVNULL
            child = subprocess.Popen(
                command, env=env, stdout=quiet, stderr=quiet, start_new_session=True
            )
            self._children.append(child)
        client = distributed.Client(cluster, set_as_default=False)
        self._opened.enter_context(closing(client))
        while len(client.nthreads()) < self._alive():
            time.sleep(0.02)
        _hurry(cluster, client)
        return client

    def _alive(self) -> int:
        return sum(child.poll() is None for child in self._children)

    def _stop_children(self) -> None:
        while self._children:
            child = self._children.pop()
            child.kill()
            child.wait()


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


def _current_client() -> distributed.Client | None:
    try:
        return distributed.Client.current()
    except ValueError:
        return None
