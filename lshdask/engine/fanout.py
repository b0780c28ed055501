"""Run batches on every shard, keeping each worker busy and within its memory.

Shards and tables are results of ordinary tasks, so Dask rebuilds a lost worker's. Each task
prefers one worker but may run on any. A worker with nothing left builds its own copy of another's
shard, which is quicker than sending it and gives the same numbers.
"""

import queue
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from distributed import Future, KilledWorker

from lshdask.core.errors import LshdaskError
from lshdask.core.metrics import Metric
from lshdask.engine import tasks
from lshdask.engine.cluster import Cluster, Worker
from lshdask.engine.memory import shards_held
from lshdask.methods.estimator import Estimator, Question
from lshdask.store.reader import Store

_AHEAD = 2  # tasks in flight for each thread


@dataclass(frozen=True)
class Work:
    estimator: Estimator
    function: Callable[..., Any]  # takes a tasks.Shard and a batch's arguments
    batches: Sequence[Sequence[tuple[Any, tuple]]]  # each shard's (label, arguments)
    pivots: Future | None = None
    copies: np.ndarray | None = None  # for each row of the store, if repeats are to be left out
    home: Callable[[Any], int | None] | None = (
        None  # from a label, the shard that its queries are of
    )
    tables: bool = True  # whether `function` needs them
    warm: bool = True  # whether finished shards stay on the workers while there is room


@dataclass
class _Held:
    kind: tuple[Metric, bool]  # and whether repeats are left out
    rows: Future
    question: Question | None = None
    layout: Future | None = None
    estimator: Estimator | None = None
    tables: Future | None = None


class _Flight(NamedTuple):
    future: Future
    address: str
    shard: int
    batch: tuple[Any, tuple]


class Shards:
    """A store's shards on a cluster."""

    def __init__(self, store: Store, cluster: Cluster) -> None:
        self.store, self.cluster = store, cluster
        self._held: dict[str, dict[int, _Held]] = defaultdict(dict)

    def release(self) -> None:
        self._held.clear()

    def warm(self) -> int:
        return len({shard for held in self._held.values() for shard in held})

    def submit(self, function: Callable[..., Any], *args: Any, on: str | None = None) -> Future:
        name = args[0].__name__ if function is tasks.run else function.__name__
        where = {"workers": [on], "allow_other_workers": True} if on else {}
        return self.cluster.client.submit(
            function, *args, key=f"{name}-{uuid.uuid4().hex}", **where
        )

    def map(self, function: Callable[..., Any], arguments: Sequence[tuple]) -> Iterator[Any]:
        """The results of tasks that need no shard, in order."""
        waiting, futures = deque(arguments), deque[Future]()
        while waiting or futures:
            room = _AHEAD * sum(worker.threads for worker in self.cluster.workers())
            while waiting and len(futures) < room:
                futures.append(self.submit(function, *waiting.popleft()))
            with suppress(TimeoutError):  # to see whether any worker is left
                futures[0].exception(timeout=1)
            if futures[0].done():
                yield result(futures.popleft())

    def check(self, estimator: Estimator) -> None:
        for worker in self.cluster.workers():
            shards_held(estimator, worker)

    def fan_out(self, work: Work) -> Generator[tuple[Any, Any], None, None]:
        """Yield each batch's label and result, in any order."""
        todo = {shard: deque(batches) for shard, batches in enumerate(work.batches) if batches}
        flying: dict[Any, _Flight] = {}
        busy: dict[str, Counter[int]] = defaultdict(Counter)
        landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            while todo or flying:
                workers = self.cluster.workers()
                for gone in self._held.keys() - {worker.address for worker in workers}:
                    del self._held[gone]
                    busy.pop(gone, None)
                    # If it was the last worker, Dask would keep its tasks from any that join.
                    for key in [key for key, flight in flying.items() if flight.address == gone]:
                        lost = flying.pop(key)
                        todo.setdefault(lost.shard, deque()).appendleft(lost.batch)
                        lost.future.release()
                for worker in workers:
                    load = busy[worker.address]
                    while load.total() < _AHEAD * worker.threads:
                        if (shard := self._pick(work, worker, todo, load)) is None:
                            break
                        batch = todo[shard].popleft()
                        if not todo[shard]:
                            del todo[shard]
                        future = self._start(work, worker.address, shard, *batch)
                        future.add_done_callback(lambda done: landed.put(done.key))
                        flying[future.key] = _Flight(future, worker.address, shard, batch)
                        load[shard] += 1
                try:
                    future, address, shard, batch = flying.pop(landed.get(timeout=1))
                except (queue.Empty, KeyError):
                    continue
                busy[address][shard] -= 1
                if not work.warm and shard not in todo:
                    for address, held in self._held.items():
                        if not busy[address][shard]:
                            held.pop(shard, None)
                yield batch[0], result(future)
        except BaseException:
            self.release()  # what is held may be a failed task
            for flight in flying.values():
                flight.future.release()
            raise

    def _pick(
        self, work: Work, worker: Worker, todo: dict[int, deque], load: Counter
    ) -> int | None:
        """The shard of this worker's next task."""
        held, room = self._held[worker.address], shards_held(work.estimator, worker)
        mine = [shard for shard in held if shard in todo]
        # A shard is built by one task, so a worker's threads start on one each.
        if len(mine) < min(worker.threads, room):
            holders = Counter(shard for theirs in self._held.values() for shard in theirs)
            new = next((shard for shard in todo if not holders[shard]), None)
            if new is None and not mine and todo:
                longest = max(todo, key=lambda shard: len(todo[shard]) / holders[shard])
                new = longest if len(todo[longest]) > holders[longest] else None
            if new is not None:
                idle = [shard for shard in held if shard not in todo and not load[shard]]
                for shard in idle[: max(len(held) + 1 - room, 0)]:
                    del held[shard]
                if len(held) < room:
                    return new
        # Shards that were kept without tables may be too many now that they need some.
        for shard in [shard for shard in held if not load[shard]][room:]:
            del held[shard]
        mine = [shard for shard in mine if shard in held][: worker.threads]
        return min(mine, key=lambda shard: load[shard], default=None)

    def _start(self, work: Work, address: str, shard: int, label: Any, args: tuple) -> Future:
        inputs, home = self._inputs(work, address, shard), work.home and work.home(label)
        # Another shard's tables are borrowed only where its rows already are, and never sent.
        if home is not None and home in self._held[address]:
            for other in list(self._held[address]):  # all at once, so that no thread waits for one
                self._inputs(work, address, other)
            args += self._inputs(work, address, home)[:2]
        return self.submit(tasks.run, work.function, work.estimator, *inputs, *args, on=address)

    def _inputs(self, work: Work, address: str, shard: int) -> tuple[Future | None, ...]:
        """The shard's rows, tables and layout on a worker, each started if it is not there."""
        estimator, question = work.estimator, work.estimator.question
        held, kind = self._held[address].get(shard), (question.metric, work.copies is None)
        if held is None or held.kind != kind:
            span = self.store.shard(shard)
            copies = None if work.copies is None else work.copies[span.start : span.stop]
            rows = self.submit(tasks.load, self.store, question.metric, shard, copies, on=address)
            held = self._held[address][shard] = _Held(kind, rows)
        inputs = estimator, held.rows, shard, work.pivots
        if estimator.arranges and held.question != question:
            held.question, held.layout = question, self.submit(tasks.arrange, *inputs, on=address)
        layout, builds = (
            held.layout if estimator.arranges else None,
            estimator.builds and work.tables,
        )
        if builds and held.estimator != estimator:
            held.estimator, held.tables = (
                estimator,
                self.submit(tasks.build, *inputs, layout, on=address),
            )
        return held.rows, held.tables if builds else None, layout


def result(future: Future) -> Any:
    try:
        return future.result()
    except KilledWorker as error:
        raise LshdaskError(
            f"several workers died on one task ({error.task}), most likely for lack of memory; "
            f"give them more, or ingest with a smaller --shard-size"
        ) from None
    except CancelledError as error:
        raise LshdaskError(f"the scheduler was lost, or cancelled the work: {error}") from None
