"""The cluster that an index works on: the user's, or one embedded in this process."""

import asyncio
import concurrent.futures
import json
import logging
import os
import subprocess
import sys
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta
from distributed import Client as Client
from distributed import Future, KilledWorker
from distributed.security import Security
from distributed.system import MEMORY_LIMIT

from lshdask.errors import InputError, LshdaskError, warn
from lshdask.files import Json, temporary_folder
from lshdask.progress import duration
from lshdask.runtime import dask_internals
from lshdask.runtime.workers import Roster, Worker, seconds_set
from lshdask.search.scan.method import must_compile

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

TASKS_PER_THREAD = 2  # one that runs, and one that is ready to
POLL = 1.0  # seconds between looks at which workers are up

_COMPILING = "from lshdask.search.scan.method import compile_kernels; compile_kernels()"
_NO_KEYS = (
    "it needs TLS keys, and Dask's settings have none. For cluster/local.sh, run the `export` line "
    "that it printed; for another cluster, set distributed.comm.tls"
)
_QUIET_WAIT = 10.0  # seconds without a worker before the user is told
# An adaptive cluster wants a thread for every ten tasks that wait, and we want one for two batches.
_STAND_INS_PER_BATCH = 5
_MOST_STAND_INS = 2560
_STAND_INS_SLACK = 0.8  # they are withdrawn in steps, when only this share is still wanted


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
    scheduler_options: Json = dict(_NO_DASHBOARD)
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


def private_settings() -> Json:
    """`distributed` settings with new TLS keys, for a cluster that serves only their holders."""
    security = Security.temporary()
    pair = {"cert": security.tls_client_cert, "key": security.tls_client_key}
    tls = {"ca-file": security.tls_ca_file, "client": pair, "scheduler": pair, "worker": pair}
    no_web_pages: Json = {"http": {"routes": []}}  # as those ask for no key
    return {
        "comm": {"require-encryption": True, "tls": tls},
        "scheduler": no_web_pages,
        "worker": no_web_pages,
    }


def write_settings(settings: Json, folder: str) -> None:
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


class Cluster:
    """Connects on first use, and closes only what it opened."""

    def __init__(self, client: Any, scheduler: str | None, workers: int | None) -> None:
        if sum(given is not None for given in (client, scheduler, workers)) > 1:
            raise InputError("give only one of a client, a scheduler and a number of workers")
        if client is None and scheduler is None and workers is None:
            client = _current_client()
        if getattr(client, "asynchronous", False):
            raise InputError(
                "the Dask client is asynchronous, but lshdask's calls block, and would stall its "
                "event loop; call lshdask in a thread, with scheduler=client.scheduler.address"
            )
        self.embedded = client is None and scheduler is None
        self._client = client
        self._scheduler = scheduler
        self._processes = workers
        self._children: list[subprocess.Popen] = []
        self._opened = ExitStack()
        self._task_mark = uuid.uuid4().hex[:8]
        default_memory = MEMORY_LIMIT / (self._processes or 1)
        self._roster = Roster(default_memory, not self.embedded, self._task_mark)
        self._workers: list[Worker] = []
        self._listed_at = 0.0
        self._is_compiling = False

    @property
    def client(self) -> Client:
        if self._client is None:
            if self._scheduler:
                self._client = self._connect(self._scheduler)
            else:
                self._client, self._children = embed(self._processes, self._opened)
            self._opened.callback(setattr, self, "_client", None)
        if self._client.status != "running":
            raise LshdaskError("the Dask client is closed, or has lost its scheduler")
        return self._client

    def close(self) -> None:
        self._opened.close()
        self._workers = []

    def compile_beside(self) -> bool:
        """Whether this is a first run. If so, another process takes a share of the compiling."""
        if not self.embedded or not must_compile():
            return False
        if CPU_COUNT > 1 and not self._is_compiling:
            self._is_compiling = True
            with suppress(OSError):  # then the workers compile them all
                start_child([sys.executable, "-P", "-c", _COMPILING], self._opened)
        return True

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
        """The workers that can be given work; if there are none, waits for one."""
        if not self._workers or time.monotonic() > self._listed_at + POLL:
            self._workers = self._list() or self._wait_for_workers()
            self._listed_at = time.monotonic()
        return self._workers

    def room(self) -> int:
        """How many tasks keep all workers busy."""
        return TASKS_PER_THREAD * sum(worker.threads for worker in self.workers())

    def submit(
        self, function: Callable[..., Any], *args: Any, on: str | None = None, urgent: bool = False
    ) -> Future:
        """A task that prefers the worker `on`, but may run on any."""
        key = f"{function.__name__}-{self._task_mark}{uuid.uuid4().hex[:24]}"
        return self.client.submit(
            dask_internals.reusing_freed_memory,
            function,
            *args,
            key=key,
            priority=int(urgent),
            workers=[on] if on else None,
            allow_other_workers=bool(on),
        )

    def request(self, future: Future) -> concurrent.futures.Future:
        """Start to fetch a task's result. `answer` gives it.

        Dask's own `result` cancels its fetch on a Ctrl-C or a timeout. All fetches that are under
        way share one request, so that can leave the client unable to fetch anything again. This
        one is never cancelled.
        """

        async def fetch() -> Any:
            return await future

        loop: Any = self.client.loop  # Tornado's, around asyncio's
        return asyncio.run_coroutine_threadsafe(fetch(), loop.asyncio_loop)

    def outcome(self, future: Future) -> Any:
        """A task's result; or an error, rather than a wait without end, if no worker is left."""
        request = self.request(future)
        while not concurrent.futures.wait([request], POLL).done:
            self.workers()
        return answer(request)

    def map(self, function: Callable[..., Any], arguments: Iterable[tuple]) -> Iterator[Any]:
        """The results of tasks that may run anywhere, in order."""
        started: deque[Future] = deque()
        for each in arguments:
            while len(started) >= self.room():
                yield self.outcome(started.popleft())
            started.append(self.submit(function, *each))
        while started:
            yield self.outcome(started.popleft())

    @contextmanager
    def demand(self) -> Iterator[Callable[[int], None]]:
        """Yield a function that shows the scheduler how many batches wait, so that it can adapt."""
        stand_ins: list[Future] = []

        def show(batches: int) -> None:
            if self.embedded:
                return
            wanted = min(_STAND_INS_PER_BATCH * batches, _MOST_STAND_INS)
            if wanted > len(stand_ins):
                missing = wanted - len(stand_ins)
                stand_ins.extend(dask_internals.stand_in_tasks(self.client, missing))
            elif wanted < _STAND_INS_SLACK * len(stand_ins):
                del stand_ins[wanted:]

        try:
            yield show
        finally:
            stand_ins.clear()

    def _list(self) -> list[Worker]:
        try:
            return self._roster.usable(self.client)
        except OSError as error:
            raise LshdaskError(f"lost the connection to the scheduler: {error}") from None

    def _wait_for_workers(self) -> list[Worker]:
        patience = seconds_set("worker-timeout", "10 minutes")
        start = time.monotonic()
        warned = False
        with self.demand() as show:
            show(1)
            while not (workers := self._list()):
                waited = time.monotonic() - start
                children_died = self._children and not count_alive(self._children)
                if waited > patience or children_died:
                    raise LshdaskError(
                        f"the cluster has no workers, after {waited:.0f} s of waiting"
                    )
                if waited > _QUIET_WAIT and not warned:
                    warned = True
                    warn(f"the cluster has no workers; waiting up to {duration(patience)} for one")
                time.sleep(0.05)
        return workers

    def _connect(self, address: str) -> Client:
        timeout = seconds_set("connect-timeout", "10 s")
        try:
            client = dask_internals.BoundedClient(address, timeout=timeout, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            cause = str(error.__cause__ or error) or "the attempt timed out"
            if "ssl_context" in cause:
                cause = _NO_KEYS
            raise InputError(f"cannot reach the scheduler at {address}: {cause}") from None
        return self._opened.enter_context(closing(client))


def answer(request: concurrent.futures.Future) -> Any:
    """The result of a `Cluster.request`, with Dask's failures put in the user's words."""
    try:
        return request.result()
    except KilledWorker as error:
        raise LshdaskError(
            f"several workers died on one task ({error.task}), most likely for lack of memory; "
            f"give them more, or ingest with a smaller --shard-size"
        ) from None
    except (concurrent.futures.CancelledError, asyncio.CancelledError) as error:
        raise LshdaskError(f"the scheduler was lost, or cancelled the work: {error}") from None


def _current_client() -> Client | None:
    try:
        return Client.current()
    except ValueError:
        return None
