"""Partial sums: each worker adds up its tasks' results, and the client fetches them now and then.

A batch is done only when its sums have reached the client, so a lost worker's are simply redone.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from distributed import Future

from lshdask.engine import tasks
from lshdask.engine.cluster import Cluster, result
from lshdask.engine.dealing import Batch
from lshdask.engine.fanout import Flight
from lshdask.engine.memory import partial_room

_LOOSE = 3  # results that a worker keeps before it adds them up
_LONGEST = 300.0  # seconds for which finished work may stay out of the checkpoint
_PATIENCE = 10.0  # seconds

Delivery = tuple[list[Batch], Any]


@dataclass
class _Partial:
    results: list[tuple[list[Batch], Future]] = field(default_factory=list)
    sizes: dict[Any, float] = field(default_factory=dict)  # the bytes of each array in their sum
    since: float = field(default_factory=time.monotonic)
    # Workers fill up at one pace. If all sent at once, they would idle while the client adds.
    jitter: float = field(default_factory=lambda: np.random.default_rng().uniform(0.5, 1))


class Partials:
    """`sizes` names the arrays that a batch adds to. `rate` is the bytes to fetch for its work."""

    def __init__(
        self, cluster: Cluster, sizes: Callable[[Batch], dict[Any, float]], rate: float
    ) -> None:
        self._cluster, self._sizes, self._rate = cluster, sizes, rate
        self._open: dict[str, _Partial] = {}
        self._sent: list[tuple[str, _Partial]] = []
        self._allowance = self.fetched = 0.0

    def add(self, flight: Flight) -> None:
        partial = self._open.setdefault(flight.address, _Partial())
        partial.results.append((flight.batches, flight.future))
        for batch in flight.batches:
            partial.sizes |= self._sizes(batch)
            self._allowance += self._rate * batch.work
        size, room = sum(partial.sizes.values()), partial_room(self._cluster.worker_memory())
        fullness = max(size / room, (time.monotonic() - partial.since) / _LONGEST)
        overdue = flight.last or fullness > partial.jitter
        if overdue or not size or size <= self._allowance - self.fetched:
            self._send(flight.address)
        elif len(partial.results) > _LOOSE:
            self._merge(flight.address, partial)

    def arrived(self) -> Iterator[Delivery]:
        """What can be had without waiting. What was on a worker that is gone is dropped."""
        present = {worker.address for worker in self._cluster.workers()}
        self._open = {address: p for address, p in self._open.items() if address in present}
        for address, partial in list(self._sent):
            ((batches, future),) = partial.results
            if address not in present or future.done():
                found = self._fetch(address, future)
                self._sent = [item for item in self._sent if item[1] is not partial]
                if found is not None:
                    yield batches, found

    def rest(self) -> Iterator[Delivery]:
        for address in list(self._open):
            self._send(address)
        while self._sent:
            with suppress(TimeoutError):
                self._sent[0][1].results[0][1].exception(timeout=1)
            yield from self.arrived()

    def salvage(self) -> Iterator[Delivery]:
        """What a run that is stopping can still get, within a few seconds."""
        deadline = time.monotonic() + _PATIENCE
        for _, partial in (*self._sent, *self._open.items()):
            for batches, future in partial.results:
                with suppress(Exception):
                    yield batches, future.result(max(deadline - time.monotonic(), 0.01))

    def _merge(self, address: str, partial: _Partial) -> None:
        if len(partial.results) > 1:
            lists, futures = zip(*partial.results)
            merged = self._cluster.submit(tasks.add_up, list(futures), on=address, urgent=True)
            partial.results = [([batch for batches in lists for batch in batches], merged)]

    def _send(self, address: str) -> None:
        partial = self._open[address]
        self._merge(address, partial)
        self.fetched += sum(partial.sizes.values())
        self._sent.append((address, self._open.pop(address)))

    def _fetch(self, address: str, future: Future) -> Any:
        patience = _PATIENCE
        while any(worker.address == address for worker in self._cluster.workers()):
            with suppress(TimeoutError):
                return result(future, patience)
            patience *= 2
        return None
