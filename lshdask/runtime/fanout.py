"""Run a sweep's batches on the shards, keeping each worker busy and within its memory.

Dask is given only a few tasks for each thread at a time. Given them all, it would move shards
between workers by its own guesses, and overfill them. Each task prefers one worker but may run on
any. A worker with nothing left builds its own copy of another's shard, which is quicker than
sending it and gives the same numbers.
"""

import concurrent.futures
import queue
from collections import Counter, defaultdict, deque
from collections.abc import Generator, Iterable
from typing import Any, NamedTuple

from distributed import Future

from lshdask.progress import Progress
from lshdask.runtime import tasks
from lshdask.runtime.cluster import POLL, TASKS_PER_THREAD, Cluster, answer
from lshdask.runtime.joins import Batch
from lshdask.runtime.rows import RowSet, ScatteredRows
from lshdask.runtime.shards import HeldShard, Shards
from lshdask.runtime.sweeps import Delivery, Sweep
from lshdask.runtime.workers import Worker, shards_held, tasks_at_once

_INLINE = 2**16  # bytes of queries that travel in each task, sooner than in one of their own


def _turn(batch: Batch) -> tuple[bool, int, int]:
    """The order in which a shard's batches run.

    In a self-join all shards meet the last rows, so they start there and keep in step, which lets
    one task take the same queries to several. A shard's own batches are short, so they come last.
    """
    return batch.own, -batch.queries.start, batch.share.number


class Backlog:
    """The batches that have not started, in a queue for each shard."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self.queues: dict[int, deque[Batch]] = {}
        self.work: dict[int, float] = defaultdict(float)
        self.put(batches)

    def put(self, batches: Iterable[Batch]) -> None:
        """Add batches at the front of their queues."""
        for batch in sorted(batches, key=_turn, reverse=True):
            self.queues.setdefault(batch.shard, deque()).appendleft(batch)
            self.work[batch.shard] += batch.work

    def take(self, shards: Iterable[int], most_work: float) -> list[Batch]:
        """One task: these shards' next batch, with those of other shards that have its queries."""
        heads = [self.queues[shard][0] for shard in shards if shard in self.queues]
        if not heads:
            return []
        first = min(heads, key=_turn)
        bundle = [first]
        work = first.work
        for head in heads:
            if head is first or head.own or _turn(head) != _turn(first):
                continue
            if work + head.work < most_work:
                bundle.append(head)
                work += head.work
        for batch in bundle:
            self.queues[batch.shard].popleft()
            self.work[batch.shard] -= batch.work
            if not self.queues[batch.shard]:
                del self.queues[batch.shard]
        return bundle

    def next_shards(self, holders: Counter[int], workers: int, building_work: float) -> list[int]:
        """For a worker whose own shards are done. `holders` counts the workers that hold each.

        It gets its share of the shards that nobody holds. If there are none, it helps with the one
        that has the most work left, if that saves more than it takes to build the shard.
        """
        unheld = sorted(shard for shard in self.queues if not holders[shard])
        if unheld:
            return unheld[::workers]  # spread out, as in a self-join early shards meet more rows
        slowest = max(self.queues, key=lambda shard: self.work[shard] / holders[shard])
        return [slowest] if self.work[slowest] / holders[slowest] > 2 * building_work else []


class _Task(NamedTuple):
    future: Future
    address: str  # of the worker that it was meant for
    batches: list[Batch]


class FanOut:
    """Runs some of a sweep's batches."""

    def __init__(
        self, cluster: Cluster, shards: Shards, sweep: Sweep, batches: list[Batch]
    ) -> None:
        self._cluster = cluster
        self._shards = shards
        self._sweep = sweep
        self._backlog = Backlog(batches)
        self._running: dict[concurrent.futures.Future, _Task] = {}  # by the request for its result
        self._answered: queue.SimpleQueue[concurrent.futures.Future] = queue.SimpleQueue()
        self._sent_queries: dict[range, Any] = {}

    def deliveries(self, progress: Progress, stage: str) -> Generator[Delivery, None, None]:
        """Yield each task's result, as they come."""
        done = self._sweep.work - sum(self._backlog.work.values())
        progress.stage(stage, self._sweep.work, done)
        # One batch of each shard does not count, so that a single query starts no new workers.
        waiting = sum(len(batches) - 1 for batches in self._backlog.queues.values())
        try:
            with self._cluster.demand() as show_demand:
                while self._backlog.queues or self._running:
                    self._feed_workers()
                    show_demand(max(waiting, 0))
                    if delivery := self._next_finished():
                        yield delivery
                        waiting -= len(delivery.batches)
                        progress.advance(sum(batch.work for batch in delivery.batches))
        except BaseException:
            self._shards.release()  # what is held may be a failed task
            for task in self._running.values():
                task.future.release()
            raise

    def _feed_workers(self) -> None:
        workers = self._cluster.workers()
        self._forget_lost_workers(workers)
        running = defaultdict(list)
        for task in self._running.values():
            running[task.address].append(task)
        for worker in workers:
            self._feed(worker, running[worker.address])

    def _forget_lost_workers(self, workers: list[Worker]) -> None:
        for address in self._shards.held.keys() - {worker.address for worker in workers}:
            del self._shards.held[address]
            # If it was the last worker, Dask would keep its tasks from any that join.
            for request, task in list(self._running.items()):
                if task.address == address:
                    self._backlog.put(task.batches)
                    self._running.pop(request).future.release()

    def _feed(self, worker: Worker, running: list[_Task]) -> None:
        """Give a worker as many tasks as it has room for."""
        if len(running) >= TASKS_PER_THREAD * worker.threads:
            return
        most_tasks = tasks_at_once(self._sweep.method.estimator, worker)
        # Extra tasks wait on the worker, so that no thread idles. If memory allows fewer tasks than
        # there are threads, the spare threads would start them, so there are none.
        if most_tasks == worker.threads:
            most_tasks *= TASKS_PER_THREAD
        self._deal_shards(worker, {batch.shard for task in running for batch in task.batches})

        held = self._shards.held[worker.address]
        # Left until a batch needs it, a shard would be built while the other threads idle.
        for shard in [shard for shard in held if shard in self._backlog.queues]:
            self._prepare(worker, shard)
        # Tasks get shorter as the work runs out, so that the threads finish together.
        even_share = sum(self._backlog.work.values()) / self._cluster.room()
        most_work = min(self._sweep.most_task_work, even_share)
        for _ in range(most_tasks - len(running)):
            if batches := self._backlog.take(held, most_work):
                self._submit(worker, batches)

    def _deal_shards(self, worker: Worker, in_use: set[int]) -> None:
        """Give a worker more shards if its own are done, and drop those it then has no room for."""
        held, waiting = self._shards.held[worker.address], self._backlog.queues.keys()
        capacity = shards_held(self._sweep.method.estimator, worker)
        dealt = []
        if waiting and waiting.isdisjoint(held):
            holders = Counter(shard for shards in self._shards.held.values() for shard in shards)
            workers = len(self._cluster.workers())
            dealt = self._backlog.next_shards(holders, workers, self._sweep.building_work)
            dealt = dealt[: max(capacity - len(in_use), 0)]
        # An earlier sweep may have left more shards than fit beside this one's tables.
        excess = max(len(held) + len(dealt) - capacity, 0)
        finished_first = sorted(held.keys() - in_use, key=lambda shard: shard in waiting)
        for shard in finished_first[:excess]:
            del held[shard]
        held |= {shard: HeldShard() for shard in dealt}

    def _prepare(self, worker: Worker, shard: int) -> tasks.ShardInputs:
        return self._shards.prepare(worker, shard, self._sweep.join.rows, self._sweep.method)

    def _submit(self, worker: Worker, batches: list[Batch]) -> None:
        assignment = self._sweep.assignment(batches)
        queries = None if batches[0].own else self._queries(batches[0].queries)
        held = [self._prepare(worker, batch.shard) for batch in batches]
        future = self._cluster.submit(tasks.meet, assignment, queries, held, on=worker.address)
        request = self._cluster.request(future)
        self._running[request] = _Task(future, worker.address, batches)
        request.add_done_callback(self._answered.put)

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

    def _next_finished(self) -> Delivery | None:
        """The result of the next task to finish, if one does soon; or its error."""
        try:
            request = self._answered.get(timeout=POLL)
        except queue.Empty:
            return None
        task = self._running.pop(request, None)
        if task is None:
            return None  # it was given up with its worker
        try:
            return Delivery(task.batches, answer(request))
        finally:
            task.future.release()
