"""Partial results: each worker merges its tasks' parts, and the client fetches them now and then.

A batch is done only when its parts have reached the client, so a lost worker's are simply redone.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from distributed import Future

from lshdask.runtime import tasks
from lshdask.runtime.cluster import POLL, Cluster, answer, is_answered
from lshdask.runtime.fanout import Task
from lshdask.runtime.joins import Batch
from lshdask.runtime.memory import partial_room
from lshdask.runtime.sweeps import Sweep

_DELIVERIES = 6  # how often each row's line reaches the client, besides at the end
_MOST_UNMERGED = 3  # tasks' results that a worker keeps before it merges them
_LONGEST_UNSAVED = 300.0  # seconds for which finished work may stay out of the checkpoint
_SALVAGE_TIME = 10.0  # seconds


class Delivery(NamedTuple):
    batches: list[Batch]
    parts: Any  # as the sweep's `merged` takes them


def _jitter() -> float:
    return np.random.default_rng().uniform(0.5, 1)


@dataclass
class _Pile:
    """The results that have gathered on one worker."""

    results: list[Task] = field(default_factory=list)
    part_bytes: dict[range, float] = field(default_factory=dict)  # once they are merged
    since: float = field(default_factory=time.monotonic)
    # How full it may get. Workers fill up at one pace, and if all handed over at once, they would
    # idle while the client merges.
    limit: float = field(default_factory=_jitter)

    @property
    def bytes(self) -> float:
        return sum(self.part_bytes.values())


class Partials:
    """Decides when each worker's results are fetched.

    Fetching often keeps the checkpoint fresh, but every fetch costs the client the same. So work
    that is done earns a budget of bytes, and a pile is fetched when the budget covers it.
    """

    def __init__(self, cluster: Cluster, sweep: Sweep) -> None:
        self._cluster = cluster
        self._sweep = sweep
        self._piles: dict[str, _Pile] = {}  # by address
        self._handed_over: list[Task] = []
        self._bytes_per_work = _DELIVERIES * sweep.total_bytes / (sweep.work or 1)
        self._budget = 0.0
        self.fetched = 0.0  # bytes

    def add(self, task: Task, worker_is_idle: bool) -> None:
        """Note a finished task."""
        pile = self._piles.setdefault(task.address, _Pile())
        pile.results.append(task)
        for batch in task.batches:
            pile.part_bytes |= self._sweep.part_bytes(batch)
            self._budget += self._bytes_per_work * batch.work
        memory_used = pile.bytes / partial_room(self._cluster.worker_memory())
        time_used = (time.monotonic() - pile.since) / _LONGEST_UNSAVED
        is_full = max(memory_used, time_used) > pile.limit
        is_covered = pile.bytes <= max(self._budget - self.fetched, 0)
        if worker_is_idle or is_full or is_covered:
            self._hand_over(task.address)
        elif len(pile.results) > _MOST_UNMERGED:
            pile.results = [self._merged(pile.results)]

    def ready(self) -> Iterator[Delivery]:
        """What can be had without waiting for a task. What was on a lost worker is dropped."""
        for address in list(self._piles):
            if not self._cluster.has_worker(address):
                del self._piles[address]
        for result in list(self._handed_over):
            if result.future.done() or not self._cluster.has_worker(result.address):
                yield from self._fetch(result)

    def rest(self) -> Iterator[Delivery]:
        """All that is left, once no task is running."""
        for address in list(self._piles):
            self._hand_over(address)
        while self._handed_over:
            yield from self._fetch(self._handed_over[0])

    def salvage(self) -> Iterator[Delivery]:
        """What a run that is stopping can still get, within a few seconds."""
        deadline = time.monotonic() + _SALVAGE_TIME
        piled = [result for pile in self._piles.values() for result in pile.results]
        for result in self._handed_over + piled:
            parts = None
            with suppress(Exception):  # the cluster may be the reason for stopping
                request = self._cluster.request(result.future)
                if is_answered(request, within=max(deadline - time.monotonic(), 0.01)):
                    parts = answer(request)
            result.future.release()
            if parts is not None:
                yield Delivery(result.batches, parts)

    def _merged(self, results: list[Task]) -> Task:
        """One worker's results as one."""
        if len(results) == 1:
            return results[0]
        address = results[0].address
        futures: list[Future] = [result.future for result in results]
        reduction = self._sweep.reduction.narrowed(range(0), [])
        merged = self._cluster.submit(tasks.merge, reduction, futures, on=address, urgent=True)
        return Task(merged, address, [batch for result in results for batch in result.batches])

    def _hand_over(self, address: str) -> None:
        pile = self._piles[address]
        self._handed_over.append(self._merged(pile.results))
        self.fetched += pile.bytes
        del self._piles[address]

    def _fetch(self, result: Task) -> Iterator[Delivery]:
        """Yield a result, unless its worker is lost first."""
        request = self._cluster.request(result.future)
        while self._cluster.has_worker(result.address):
            if is_answered(request, within=POLL):
                yield Delivery(result.batches, answer(request))
                break
        self._handed_over = [other for other in self._handed_over if other is not result]
        result.future.release()
