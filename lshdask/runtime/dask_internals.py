"""All that lshdask needs of Dask and that Dask has no public way to do.

Each has a test in tests/runtime/, which fails if Dask changes.
"""

import ctypes
import os
import platform
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import distributed
from distributed import Future
from distributed.comm import inproc

from lshdask.files import Json

_MESSAGE_DELAY = 0.0005  # seconds
_GREETING_TIME = 2.0  # seconds past a client's timeout, for a scheduler that was reached late

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # options of glibc's `mallopt`
_USUAL_MMAP_THRESHOLD = 2**17
_REUSED_BYTES = 2**24  # the largest array that comes from the heap; twice that may be kept
_tasks_lock = threading.Lock()
_running_tasks = 0


def worker_facts(client: distributed.Client) -> dict[str, Json]:
    """Each worker's `nthreads`, `memory_limit` and `status`, by its address.

    `Client.scheduler_info` answers from a cache, which a timer may refill with five workers only.
    """
    return client.sync(client.scheduler.identity, n_workers=-1)["workers"]


def name_this_host(address: str) -> None:
    """Give Dask's in-process transport the address that it would otherwise look up.

    It does that by pointing a socket at a public host, which firewalls notice.
    """
    if inproc.global_manager._ip is None:
        inproc.global_manager._ip = address


def stop_web_servers(cluster: distributed.SpecCluster) -> None:
    """A scheduler and a worker each open a port for their web pages, even with no dashboard."""

    async def stop() -> None:
        for node in (cluster.scheduler, *cluster.workers.values()):
            node.http_server.stop()

    cluster.sync(stop)


def fix_connect_timeout(cluster: distributed.SpecCluster, seconds: float) -> None:
    """Unlike a client, a cluster and its nodes look this setting up for each new connection."""
    cluster.scheduler_comm.timeout = seconds
    for node in (cluster.scheduler, *cluster.workers.values()):
        node.rpc.timeout = seconds


def send_messages_sooner(cluster: distributed.SpecCluster, client: distributed.Client) -> None:
    """Dask holds messages for 2 to 10 ms to send them together, which a single count would feel."""
    with suppress(AttributeError):  # without this, all still works
        for stream in message_streams(cluster, client):
            stream.interval = _MESSAGE_DELAY


def message_streams(cluster: distributed.SpecCluster, client: distributed.Client) -> list[Any]:
    return [
        client.scheduler_comm,
        *(worker.batched_stream for worker in cluster.workers.values()),
        *cluster.scheduler.client_comms.values(),
        *cluster.scheduler.stream_comms.values(),
    ]


def stand_in_tasks(client: distributed.Client, count: int) -> list[Future]:
    """Tasks that never run, but make an adaptive cluster grow as waiting work would.

    Our batches stay on the client until their turn, so the scheduler cannot see them. These ask
    for a resource that no worker has. Dropping their futures withdraws them.
    """
    name = f"waiting-{uuid.uuid4().hex}"
    keys = [(name, number) for number in range(count)]
    return client.map(int, range(count), key=keys, resources={"lshdask-waiting": 1})


def reusing_freed_memory(function: Callable[..., Any], *args: Any) -> Any:
    """Run a task with an allocator that keeps some freed memory, as it does outside Dask.

    A nanny sets MALLOC_TRIM_THRESHOLD_, so that a worker's size shows what it really holds. glibc
    then gets each temporary array from the system afresh, and the page faults can double a task's
    time. When the last of our tasks ends, the worker has its own setting back.
    """
    global _running_tasks
    dask_threshold = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not dask_threshold.isdigit() or platform.libc_ver()[0] != "glibc":
        return function(*args)
    libc = ctypes.CDLL(None)
    with _tasks_lock:
        _running_tasks += 1
        libc.mallopt(_M_MMAP_THRESHOLD, _REUSED_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, 2 * _REUSED_BYTES)
    try:
        return function(*args)
    finally:
        with _tasks_lock:
            _running_tasks -= 1
            if not _running_tasks:
                mmap_threshold = os.environ.get("MALLOC_MMAP_THRESHOLD_", _USUAL_MMAP_THRESHOLD)
                libc.mallopt(_M_MMAP_THRESHOLD, int(mmap_threshold))
                libc.mallopt(_M_TRIM_THRESHOLD, int(dask_threshold))
                libc.malloc_trim(0)


class BoundedClient(distributed.Client):
    """A client that connects within about its timeout, or else closes itself.

    Dask would wait for ever for a peer that accepts the connection and then says nothing. And it
    leaves a failed client to the garbage collector, which may deadlock with the next one's start.
    """

    def start(self, **options: Any) -> None:
        try:
            super().start(**options, callback_timeout=options["timeout"] + _GREETING_TIME)
        except BaseException:
            self.close()
            raise
