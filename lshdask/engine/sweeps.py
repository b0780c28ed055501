"""A sweep takes many rows, of this store or another, past every shard. It can stop and go on."""

from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from distributed import Future

from lshdask.core.progress import Progress
from lshdask.engine import tasks
from lshdask.engine.checkpoint import Checkpoint, State
from lshdask.engine.dealing import Batch
from lshdask.engine.fanout import Shards, Work
from lshdask.engine.memory import sums_bytes
from lshdask.engine.partials import Delivery, Partials
from lshdask.engine.tasks import Asked
from lshdask.methods.estimator import BLOCK, Estimator

_BATCHES = 48  # at least about this many, so that workers finish together and little is redone
_BATCH_WORK = 2e7, 2e9  # nanoseconds: far above Dask's cost for a task, and short enough to stop
_BUNDLE = 4.5  # full batches in one task
_DELIVERIES = 6  # how often each row's sums reach the client, besides at the end
_LISTED = 2**23  # pairs that one task may be expected to list


@dataclass(frozen=True)
class Sweep:
    """Its sums have a place for each stored row that gains, and then for each row that asks."""

    shards: Shards
    asked: Asked
    copies: np.ndarray | None  # how many rows each stored row stands for; with 0 it is left out
    densest: float | None = None  # to list pairs rather than count: about the most that a row has

    def start(self, estimator: Estimator, truth: np.ndarray) -> State:
        size = max(int(self._aim(estimator) / self._each(estimator)), estimator.block)
        size = min(size // estimator.block * estimator.block, 256 * BLOCK)
        if self.densest:
            size = min(size, max(int(_LISTED / self.densest) // BLOCK, 1) * BLOCK)
        asking = len(self.asked.ids) * (self.asked.counted and not self.asked.once)
        rows = self._gaining + asking if self.densest is None else 0
        done = np.zeros(len(self.batches(estimator, size)), bool)
        distinct = self.copies is not None
        return State(estimator, size, distinct, truth, tasks.zeros(estimator, rows), done)

    def batches(self, estimator: Estimator, size: int) -> list[Batch]:
        """To meet each pair once, a shard takes the rows after it, and then its own."""
        ids, once, each = self.asked.ids, self.asked.once, self._each(estimator)
        step, found = estimator.question.shard_rows, list[Batch]()
        ends = np.minimum(np.arange(estimator.question.shards + 1) * step, estimator.question.rows)
        cuts = (np.searchsorted(ids, ends.astype(ids.dtype)) * once).tolist()
        for shard, (first, end) in enumerate(pairwise(cuts)):
            # Shards can share queries that are cut at the same rows. Format 1 did not do that.
            begin = end if self.copies is None or end == len(ids) else end // size * size
            for start in range(begin, len(ids), size):
                stop = min(start + size, len(ids))
                work = (stop - max(start, end)) * each
                found.append(Batch(len(found), shard, start, stop, False, work))
            for start in range(0, end - first, size):
                stop = min(start + size, end - first)
                work = (stop - start) * each * (end - first - (start + stop) / 2) / step
                found.append(Batch(len(found), shard, start, stop, True, work))
        return found

    def run(
        self,
        state: State,
        pivots: Future | None,
        checkpoint: Checkpoint | None,
        progress: Progress,
        name: str,
        warm: bool = False,
    ) -> float:
        """Do the batches that `state` lacks, and return the bytes of sums that were fetched."""
        estimator, cluster = state.estimator, self.shards.cluster
        every = self.batches(estimator, state.batch_rows)
        if state.done.any():
            done = f"{state.done.sum():,} of {len(every):,} batches are done"
            progress.note(f"Resuming from a checkpoint: {done}")
        rate = _DELIVERIES * state.sums.nbytes / (sum(batch.work for batch in every) or 1)
        partials = Partials(cluster, lambda batch: self._sizes(estimator, batch), rate)
        function = tasks.score if self.densest is None else tasks.listed
        bundle = _BUNDLE * min(self._aim(estimator), self._most_work(estimator))

        @cache
        def packed(start: int, stop: int) -> bytes:
            return self.asked.packed(slice(start, stop))

        def arguments(batch: Batch) -> tuple:
            return batch, packed(0, 0) if batch.own else packed(batch.start, batch.stop)

        def receive(deliveries: Any, saving: bool = True) -> None:
            for delivery in deliveries:
                self._add(state, delivery)
                if checkpoint and saving:
                    checkpoint.save(state)

        try:
            while left := [batch for batch in every if not state.done[batch.number]]:
                progress.stage(f"{name} by {estimator.name}", sum(batch.work for batch in left))
                work = Work(
                    estimator, function, left, arguments, pivots, self.copies, bundle, warm=warm
                )
                with closing(self.shards.fan_out(work)) as flights, cluster.demand() as want:
                    want(waiting := len(left))
                    for flight in flights:
                        partials.add(flight)
                        receive(partials.arrived())
                        want(waiting := waiting - len(flight.batches))
                        progress.advance(sum(batch.work for batch in flight.batches))
                receive(partials.rest())
        except BaseException:
            if checkpoint and not state.adding:
                receive(partials.salvage(), saving=False)
                if state.done.any():
                    with suppress(OSError):
                        checkpoint.save(state, now=True)
            raise
        return partials.fetched

    @property
    def _gaining(self) -> int:
        return self.shards.store.rows * (self.asked.once or self.asked.gains is not None)

    def _each(self, estimator: Estimator) -> float:
        return estimator.groups * estimator.query_work(estimator.question.shard_rows)

    def _aim(self, estimator: Estimator) -> float:
        meetings = len(self.asked.ids) * estimator.question.shards / (1 + self.asked.once)
        return float(np.clip(meetings * self._each(estimator) / _BATCHES, *_BATCH_WORK))

    def _most_work(self, estimator: Estimator) -> float:
        return self._each(estimator) * _LISTED / self.densest if self.densest else np.inf

    def _sizes(self, estimator: Estimator, batch: Batch) -> dict[Any, float]:
        if self.densest is not None:
            return {}
        shard = self.shards.store.shard(batch.shard)
        rows = {(False, shard.start): len(shard) * bool(self._gaining)}
        if self.asked.counted and not batch.own:
            rows[True, batch.start] = batch.stop - batch.start
        return {name: sums_bytes(estimator, count) for name, count in rows.items()}

    def _add(self, state: State, delivery: Delivery) -> None:
        batches, found = delivery
        numbers = [batch.number for batch in batches]
        if state.done[numbers].any():
            return
        state.adding = True
        if self.densest is not None:
            state.found.append(found)
        for (asking, first), sums in found.items() if self.densest is None else ():
            first += self._gaining * (asking and not self.asked.once)
            places: Any = slice(first, first + sums.shape[1])
            state.sums[:, self.asked.ids[places] if asking and self.asked.once else places] += sums
        state.done[numbers], state.adding = True, False
