"""Run batches on every shard, keeping each worker busy and within its memory.

Shards and tables are results of ordinary tasks, so Dask rebuilds a lost worker's. Each task
prefers one worker but may run on any. A worker with nothing left builds its own copy of another's
shard, which is quicker than sending it and gives the same numbers.
"""

import queue
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from distributed import Future

from lshdask.engine import tasks
from lshdask.engine.cluster import AHEAD, Cluster, Worker, result
from lshdask.engine.dealing import Backlog, Batch, deal
from lshdask.engine.memory import shards_held
from lshdask.methods.estimator import Estimator, Question
from lshdask.store.layout import checksum
from lshdask.store.reader import Store


@dataclass(frozen=True)
class Work:
    estimator: Estimator
    function: Callable[..., Any]  # takes a list of tasks.Shard, and the arguments
    batches: Sequence[Batch]
    arguments: Callable[[Batch], tuple]
    pivots: Future | None = None
    copies: np.ndarray | None = None  # for each row of the store, if some are to be left out
    bundle: float = 0  # the most work of a task that takes the same queries to several shards
    tables: bool = True  # whether `function` needs them
    warm: bool = True  # whether finished shards stay on the workers while there is room

    @cached_property
    def kind(self) -> tuple:
        """Which rows a shard holds, and in what form."""
        return self.estimator.question.metric, self.copies is None or checksum(self.copies)

    @property
    def building(self) -> float:
        """Counted nanoseconds to have a shard ready."""
        method, question = self.estimator, self.estimator.question
        hashing = method.groups * method.hash_work() * (1 + method.arranges)
        return question.shard_rows * (question.row_bytes + hashing)


@dataclass
class _Held:
    kind: tuple = ()
    rows: Future | None = None
    question: Question | None = None
    layout: Future | None = None
    estimator: Estimator | None = None
    tables: Future | None = None


class Flight(NamedTuple):
    future: Future
    address: str
    batches: list[Batch]
    last: bool = False  # whether its worker had no other task when it landed


class Shards:
    """A store's shards on a cluster."""

    def __init__(self, store: Store, cluster: Cluster) -> None:
        self.store, self.cluster = store, cluster
        self._held: dict[str, dict[int, _Held]] = defaultdict(dict)

    def release(self) -> None:
        self._held.clear()

    def warm(self) -> int:
        return len({shard for held in self._held.values() for shard in held})

    def check(self, estimator: Estimator) -> None:
        for worker in self.cluster.workers():
            shards_held(estimator, worker)

    def each(self) -> list[Batch]:
        """One batch for each shard."""
        return [Batch(shard, shard, 0, 0) for shard in range(self.store.shards)]

    def results(self, work: Work) -> Iterator[tuple[Batch, Any]]:
        """Each task's first batch and its result, in any order."""
        for flight in self.fan_out(work):
            yield flight.batches[0], result(flight.future)

    def fan_out(self, work: Work) -> Generator[Flight, None, None]:
        """Yield each task when it is done. Its result is still on the worker."""
        backlog, flying = Backlog(work.batches), dict[Any, Flight]()
        busy: dict[str, Counter[int]] = defaultdict(Counter)  # each worker's batches, by shard
        load, landed = Counter[str](), queue.SimpleQueue[Any]()
        if any(
            h.rows and h.rows.cancelled() for held in self._held.values() for h in held.values()
        ):
            self.release()  # by a restart
        workers, hungry = list[Worker](), list[Worker]()
        try:
            while backlog.queues or flying:
                if (listed := self.cluster.workers()) is not workers:
                    workers = hungry = listed
                for gone in self._held.keys() - {worker.address for worker in workers}:
                    del self._held[gone], load[gone]
                    busy.pop(gone, None)
                    # If it was the last worker, Dask would keep its tasks from any that join.
                    for key in [key for key, flight in flying.items() if flight.address == gone]:
                        backlog.put(flying[key].batches)
                        flying.pop(key).future.release()
                self._deal(work, backlog, workers, hungry, busy)
                for worker in hungry:
                    address = worker.address
                    # Left until a batch needs it, a shard is built while the other threads idle.
                    for shard in filter(backlog.queues.__contains__, list(self._held[address])):
                        self._inputs(work, address, shard)
                    while load[address] < AHEAD * worker.threads and (
                        batches := backlog.take(self._held[address], work.bundle)
                    ):
                        future = self._start(work, address, batches)
                        future.add_done_callback(lambda done: landed.put(done.key))
                        flying[future.key] = Flight(future, address, batches)
                        busy[address].update(batch.shard for batch in batches)
                        load[address] += 1
                try:
                    flight = flying.pop(landed.get(timeout=1))
                except (queue.Empty, KeyError):
                    continue
                address = flight.address
                if flight.future.status in ("error", "cancelled"):
                    result(flight.future)
                hungry = [worker for worker in workers if worker.address == address]
                load[address] -= 1
                for batch in flight.batches:
                    busy[address][batch.shard] -= 1
                    if not (
                        work.warm or batch.shard in backlog.queues or busy[address][batch.shard]
                    ):
                        self._held[address].pop(batch.shard, None)
                yield flight._replace(last=not load[address])
            if not work.warm:
                self.release()
        except BaseException:
            self.release()  # what is held may be a failed task
            for flight in flying.values():
                flight.future.release()
            raise

    def _deal(
        self,
        work: Work,
        backlog: Backlog,
        workers: list[Worker],
        hungry: list[Worker],
        busy: dict[str, Counter[int]],
    ) -> None:
        """Give more shards to those of the hungry whose own have no batches left."""

        def trim(worker: Worker, most: int) -> None:
            held, using = self._held[worker.address], busy[worker.address]
            idle = sorted((s for s in held if not using[s]), key=lambda s: s in backlog.queues)
            for shard in idle[: max(len(held) - most, 0)]:
                del held[shard]

        room, needy = {worker: shards_held(work.estimator, worker) for worker in hungry}, {}
        for worker in hungry:
            trim(worker, room[worker])  # shards kept without tables may now be too many
            if backlog.queues and backlog.queues.keys().isdisjoint(self._held[worker.address]):
                needy[worker] = max(room[worker] - len(+busy[worker.address]), 0)
        if needy:
            held = {worker: self._held[worker.address].keys() for worker in workers}
            for worker, shards in deal(backlog, needy, held, work.building).items():
                trim(worker, room[worker] - len(shards))
                self._held[worker.address] |= {shard: _Held() for shard in shards}

    def _start(self, work: Work, address: str, batches: list[Batch]) -> Future:
        inputs = [self._inputs(work, address, batch.shard) for batch in batches]
        arguments = work.function, work.estimator, inputs, *work.arguments(batches[0])
        return self.cluster.submit(tasks.run, *arguments, on=address, name=work.function.__name__)

    def _inputs(self, work: Work, address: str, shard: int) -> list[Future | None]:
        """The shard's rows, tables and layout on a worker, each started if it is not there."""
        estimator, question, submit = work.estimator, work.estimator.question, self.cluster.submit
        held = self._held[address][shard]
        if held.kind != work.kind:
            span = self.store.shard(shard)
            copies = None if work.copies is None else work.copies[span.start : span.stop]
            rows = submit(tasks.load, self.store, question.metric, shard, copies, on=address)
            held = self._held[address][shard] = _Held(work.kind, rows)
        inputs = estimator, held.rows, shard, work.pivots
        if estimator.arranges and held.question != question:
            held.question, held.layout = question, submit(tasks.arrange, *inputs, on=address)
        layout = held.layout if estimator.arranges else None
        builds = estimator.builds and work.tables
        if builds and held.estimator != estimator:
            held.estimator = estimator
            held.tables = submit(tasks.build, *inputs, layout, on=address)
        return [held.rows, held.tables if builds else None, layout]
