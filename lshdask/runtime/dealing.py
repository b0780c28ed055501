"""Which worker takes which shards, and which of their batches make a task."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterable, Mapping

from lshdask.runtime.joins import Batch
from lshdask.runtime.roster import Worker

_OVER_FAIR = 1.25  # times its even share of the shards, the most that a worker is dealt at once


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


def deal(
    backlog: Backlog,
    room: Mapping[Worker, int],
    held: Mapping[Worker, Collection[int]],
    building: float,
) -> dict[Worker, list[int]]:
    """More shards for the workers that have run out of batches.

    `room` says how many more each of those can hold, and `held` has every worker's shards.
    `building` is the counted nanoseconds that it takes to have a shard ready.
    """
    holders = Counter(shard for shards in held.values() for shard in shards)
    unheld = sorted(shard for shard in backlog.queues if not holders[shard])
    threads = sum(worker.threads for worker in held)
    fair = math.ceil(_OVER_FAIR * len(backlog.queues) / threads)
    most = {worker: min(room[worker], fair * worker.threads) for worker in room}
    dealt = _deal_evenly(unheld, most)
    holders.update(shard for shards in dealt.values() for shard in shards)

    def work_per_holder(shard: int) -> float:
        return backlog.work[shard] / holders[shard] if shard in backlog.queues else 0

    # A worker that is still idle helps the slowest, if that saves more than building a shard costs.
    for worker in room:
        if dealt[worker] or not room[worker]:
            continue
        shards_of = {other: [*held[other], *dealt.get(other, ())] for other in held}
        time_left = {
            other: sum(map(work_per_holder, shards)) / other.threads
            for other, shards in shards_of.items()
        }
        slowest = max(time_left, key=time_left.__getitem__)
        if time_left[slowest] > 2 * building:
            shard = max(shards_of[slowest], key=work_per_holder)
            dealt[worker].append(shard)
            holders[shard] += 1
    return dealt


def _deal_evenly(shards: list[int], most: Mapping[Worker, int]) -> dict[Worker, list[int]]:
    """Give each shard in turn to the worker with the least work for each of its threads.

    Work is reckoned as in a self-join, where an earlier shard meets more rows. The pilot is dealt
    by the same rule, so the shards that it loads stay where they are.
    """
    dealt: dict[Worker, list[int]] = {worker: [] for worker in most}
    work = dict.fromkeys(most, 0.0)
    for shard in shards:
        able = [worker for worker in most if len(dealt[worker]) < most[worker]]
        if not able:
            break
        chosen = min(able, key=lambda worker: work[worker] / worker.threads)
        dealt[chosen].append(shard)
        later_shards = shards[-1] - shard
        work[chosen] += later_shards + 0.5  # and half a shard for the pairs within itself
    return dealt
