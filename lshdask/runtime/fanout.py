"""Run a sweep's batches on the shards, keeping each worker busy and within its memory.

Each task prefers one worker but may run on any. A worker with nothing left builds its own copy of
another's shard, which is quicker than sending it and gives the same numbers.
"""

import queue
from collections import Counter, defaultdict
from collections.abc import Generator
from typing import Any, NamedTuple

from distributed import Future

from lshdask.runtime import tasks
from lshdask.runtime.cluster import POLL, TASKS_PER_THREAD, Cluster
from lshdask.runtime.dealing import Backlog, deal
from lshdask.runtime.joins import Batch
from lshdask.runtime.memory import shards_held, tasks_at_once
from lshdask.runtime.roster import Worker
from lshdask.runtime.rows import RowSet, ScatteredRows
from lshdask.runtime.shards import HeldShard, Shards
from lshdask.runtime.sweeps import Sweep

_INLINE = 2**16  # bytes of queries that travel in each task, sooner than in one of their own


class Task(NamedTuple):
    """A task that has been submitted."""

    future: Future
    address: str  # of the worker that it was meant for
    batches: list[Batch]


class FanOut:
    """Runs some of a sweep's batches once. Unless `keep_shards`, each is dropped when done."""

    def __init__(
        self,
        cluster: Cluster,
        shards: Shards,
        sweep: Sweep,
        batches: list[Batch],
        keep_shards: bool,
    ) -> None:
        self._cluster = cluster
        self._shards = shards
        self._sweep = sweep
        self._keep_shards = keep_shards
        self._backlog = Backlog(batches)
        self._running: dict[Any, Task] = {}  # by Dask's key
        self._finished_keys: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._task_counts: Counter[str] = Counter()  # of those running, by address
        self._shard_use: dict[str, Counter[int]] = defaultdict(Counter)  # their batches, by shard
        self._sent_queries: dict[range, Any] = {}

    def finished_tasks(self) -> Generator[Task, None, None]:
        """Yield each task when it is done. Its result is still on the worker."""
        workers: list[Worker] = []
        hungry: list[Worker] = []  # those that may have room for another task
        try:
            while self._backlog.queues or self._running:
                listed = self._cluster.workers()
                if listed is not workers:  # a new list, about once a second
                    workers = hungry = listed
                    self._forget_lost_workers(workers)
                self._deal_shards(workers, hungry)
                for worker in hungry:
                    self._feed(worker)
                if task := self._next_finished():
                    hungry = [worker for worker in workers if worker.address == task.address]
                    yield task
            if not self._keep_shards:
                self._shards.release()
        except BaseException:
            self._shards.release()  # what is held may be a failed task
            for task in self._running.values():
                task.future.release()
            raise

    def is_idle(self, address: str) -> bool:
        return not self._task_counts[address]

    def _forget_lost_workers(self, workers: list[Worker]) -> None:
        for address in self._shards.held.keys() - {worker.address for worker in workers}:
            del self._shards.held[address]
            del self._task_counts[address]
            self._shard_use.pop(address, None)
            # If it was the last worker, Dask would keep its tasks from any that join.
            for key, task in list(self._running.items()):
                if task.address == address:
                    self._backlog.put(task.batches)
                    self._running.pop(key).future.release()

    def _deal_shards(self, workers: list[Worker], hungry: list[Worker]) -> None:
        """Give more shards to those of the hungry whose own have no batches left."""
        held, waiting = self._shards.held, self._backlog.queues.keys()
        capacity = {worker: shards_held(self._sweep.method.estimator, worker) for worker in hungry}
        room = {}
        for worker in hungry:
            # Shards that were kept without tables may be too many with them.
            self._drop_idle_shards(worker, keep=capacity[worker])
            if waiting and waiting.isdisjoint(held[worker.address]):
                in_use = sum(batches > 0 for batches in self._shard_use[worker.address].values())
                room[worker] = max(capacity[worker] - in_use, 0)
        if not room:
            return
        holdings = {worker: held[worker.address].keys() for worker in workers}
        dealt = deal(self._backlog, room, holdings, self._sweep.building_work)
        for worker, shards in dealt.items():
            self._drop_idle_shards(worker, keep=capacity[worker] - len(shards))
            held[worker.address] |= {shard: HeldShard() for shard in shards}

    def _drop_idle_shards(self, worker: Worker, keep: int) -> None:
        """Bring a worker down to so many shards. Those with no batches left go first."""
        held = self._shards.held[worker.address]
        idle = [shard for shard in held if not self._shard_use[worker.address][shard]]
        idle.sort(key=lambda shard: shard in self._backlog.queues)
        for shard in idle[: max(len(held) - keep, 0)]:
            del held[shard]

    def _feed(self, worker: Worker) -> None:
        address = worker.address
        held = self._shards.held[address]
        # Left until a batch needs it, a shard would be built while the other threads idle.
        for shard in list(held):
            if shard in self._backlog.queues:
                self._prepare(worker, shard)
        # With little work in all, the threads are better off with a shard each.
        even_share = self._sweep.work / (2 * self._cluster.room())
        most_work = min(self._sweep.most_task_work, even_share)
        most_tasks = tasks_at_once(self._sweep.method.estimator, worker)
        if most_tasks == worker.threads:  # otherwise a spare thread would start those that wait
            most_tasks *= TASKS_PER_THREAD
        while self._task_counts[address] < most_tasks:
            batches = self._backlog.take(held, most_work)
            if not batches:
                break
            self._submit(worker, batches)

    def _prepare(self, worker: Worker, shard: int) -> tasks.ShardInputs:
        return self._shards.prepare(worker, shard, self._sweep.join.rows, self._sweep.method)

    def _submit(self, worker: Worker, batches: list[Batch]) -> None:
        address = worker.address
        assignment = self._sweep.assignment(batches)
        queries = None if batches[0].own else self._queries(batches[0].queries)
        held = [self._prepare(worker, batch.shard) for batch in batches]
        future = self._cluster.submit(tasks.meet, assignment, queries, held, on=address)
        finished_keys = self._finished_keys
        future.add_done_callback(lambda done: finished_keys.put(done.key))
        self._running[future.key] = Task(future, address, batches)
        self._task_counts[address] += 1
        self._shard_use[address].update(batch.shard for batch in batches)

    def _queries(self, positions: range) -> Any:
        """A batch's queries in the form in which they reach a task, which all shards share."""
        if positions not in self._sent_queries:
            self._sent_queries[positions] = self._send_queries(positions)
        return self._sent_queries[positions]

    def _send_queries(self, positions: range) -> Any:
        queries = self._sweep.join.queries
        metric = self._sweep.method.estimator.question.metric
        if isinstance(queries, RowSet):
            return queries.packed(positions)  # which each task reads from the store
        if isinstance(queries, ScatteredRows):
            return self._shards.shared(queries, metric)
        rows = queries.take(slice(positions.start, positions.stop))
        if rows.vectors.nbytes <= _INLINE:
            return rows
        return self._cluster.submit(tasks.share, rows, metric)

    def _next_finished(self) -> Task | None:
        """The next task to finish, if one does soon. Raises its error if it failed."""
        try:
            key = self._finished_keys.get(timeout=POLL)
        except queue.Empty:
            return None
        task = self._running.pop(key, None)
        if task is None:
            return None  # it was given up with its worker
        if task.future.status in ("error", "cancelled"):
            self._cluster.outcome(task.future)
        self._task_counts[task.address] -= 1
        in_use = self._shard_use[task.address]
        for batch in task.batches:
            in_use[batch.shard] -= 1
            needed = in_use[batch.shard] or batch.shard in self._backlog.queues
            if not needed and not self._keep_shards:
                self._shards.held[task.address].pop(batch.shard, None)
        return task
