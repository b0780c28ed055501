"""The cluster that an index works on: the user's, or one embedded in this process."""

import pkgutil
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, NamedTuple

import dask
import distributed
from dask.utils import parse_timedelta
from distributed import Future, KilledWorker
from distributed.system import MEMORY_LIMIT

from lshdask.core.errors import InputError, LshdaskError, warn
from lshdask.core.options import whole
from lshdask.core.progress import duration
from lshdask.core.version import VERSION
from lshdask.engine.embedded import alive, embed

AHEAD = 2  # tasks in flight for each thread

_VERSION_NAME = "lshdask:__version__"
_FRESH = 1.0  # seconds for which a list of workers is trusted
# An adaptive cluster wants a thread for every ten tasks that wait, and we want one for two batches.
_SIGNS, _MOST_SIGNS = 5, 2560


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
        if getattr(client, "asynchronous", False):
            raise InputError(
                "the Dask client is asynchronous, but lshdask's calls block, and would stall its "
                "event loop; call lshdask in a thread, with scheduler=client.scheduler.address"
            )
        self.embedded = client is None and scheduler is None
        self._client, self._scheduler = client, scheduler
        self._processes = None if workers is None else whole("workers", workers)
        self._children: list[Any] = []
        self._opened = ExitStack()
        self._limits: dict[str, float] = {}  # of the workers whose version has been checked
        self._workers, self._listed = list[Worker](), 0.0

    @property
    def client(self) -> distributed.Client:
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
        found = self._list() or self._wait()
        self._workers, self._listed = found, time.monotonic()
        return found

    def submit(
        self,
        function: Callable[..., Any],
        *args: Any,
        on: str | None = None,
        name: str = "",
        urgent: bool = False,
    ) -> Future:
        """A task that prefers the worker `on`, but may run on any."""
        where = {"workers": [on], "allow_other_workers": True} if on else {}
        key = f"{name or function.__name__}-{uuid.uuid4().hex}"
        return self.client.submit(function, *args, key=key, priority=int(urgent), **where)

    def room(self) -> int:
        """How many tasks keep all workers busy."""
        return AHEAD * sum(worker.threads for worker in self.workers())

    def outcome(self, future: Future) -> Any:
        """A task's result; or an error, rather than a wait without end, if no worker is left."""
        while not future.done():
            self.workers()
            with suppress(TimeoutError):
                future.exception(timeout=1)
        return result(future)

    def map(self, function: Callable[..., Any], arguments: Sequence[tuple]) -> Iterator[Any]:
        """The results of tasks that may run anywhere, in order."""
        waiting, futures = deque(arguments), deque[Future]()
        while waiting or futures:
            while waiting and len(futures) < self.room():
                futures.append(self.submit(function, *waiting.popleft()))
            yield self.outcome(futures.popleft())

    @contextmanager
    def demand(self) -> Iterator[Callable[[int], None]]:
        """Yield a function that shows the scheduler how many batches wait, so that it can adapt.

        The batches stay on the client until their turn. In their place stand tasks that ask for a
        resource that no worker has, and so never run.
        """
        signs: list[Future] = []

        def want(batches: int) -> None:
            wanted = 0 if self.embedded else min(_SIGNS * batches, _MOST_SIGNS)
            if wanted > len(signs):
                key, never = f"waiting-{uuid.uuid4().hex}", {"lshdask-waiting": 1}
                keys = [(key, number) for number in range(wanted - len(signs))]
                signs.extend(self.client.map(int, range(len(keys)), key=keys, resources=never))
            if wanted < 0.8 * len(signs):
                del signs[wanted:]

        try:
            yield want
        finally:
            signs.clear()

    def _wait(self) -> list[Worker]:
        patience = parse_timedelta(dask.config.get("lshdask.worker-timeout", "10 minutes"))
        start, said = time.monotonic(), False
        with self.demand() as want:
            want(1)
            while not (found := self._list()):
                waited = time.monotonic() - start
                if waited > patience or (self._children and not alive(self._children)):
                    raise LshdaskError(
                        f"the cluster has no workers, after {waited:.0f} s of waiting"
                    )
                if waited > 10 and not said:
                    said = True
                    warn(f"the cluster has no workers; waiting up to {duration(patience)} for one")
                time.sleep(0.05)
        return found

    def _list(self) -> list[Worker]:
        try:
            threads = self.client.nthreads()
            if new := sorted(threads.keys() - self._limits.keys()):
                self._limits |= dict.fromkeys(new, 0) if self.embedded else self._greet(new)
        except OSError as error:
            raise LshdaskError(f"lost the connection to the scheduler: {error}") from None
        share = MEMORY_LIMIT / (self._processes or 1)
        known = sorted(threads.keys() & self._limits.keys())
        return [Worker(a, threads[a], self._limits[a] or share) for a in known]

    def _greet(self, addresses: list[str]) -> dict[str, float]:
        """Check new workers' versions, and return the memory limits of those that answer."""
        ask = pkgutil.resolve_name  # of the standard library, so it needs no lshdask at that end
        answers = self.client.run(ask, _VERSION_NAME, workers=addresses, on_error="return")
        found = {f"worker {a}": v for a, v in answers.items() if not isinstance(v, OSError)}
        if not self._limits:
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
        return self.client.run(_memory_limit, workers=addresses, on_error="ignore")

    def _connect(self, address: str) -> distributed.Client:
        timeout = dask.config.get("lshdask.connect-timeout", "10 s")
        try:
            client = distributed.Client(address, timeout=timeout, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            cause = error.__cause__ or error
            raise InputError(f"cannot reach the scheduler at {address}: {cause}") from None
        return self._opened.enter_context(closing(client))


def _memory_limit(dask_worker: Any) -> float:
    return dask_worker.memory_manager.memory_limit or 0


def result(future: Future, timeout: float | None = None) -> Any:
    try:
        return future.result(timeout)
    except KilledWorker as error:
        raise LshdaskError(
            f"several workers died on one task ({error.task}), most likely for lack of memory; "
            f"give them more, or ingest with a smaller --shard-size"
        ) from None
    except CancelledError as error:
        raise LshdaskError(f"the scheduler was lost, or cancelled the work: {error}") from None


def _current_client() -> distributed.Client | None:
    try:
        return distributed.Client.current()
    except ValueError:
        return None
