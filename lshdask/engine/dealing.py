"""Which worker takes which shards, and which of their batches make a task."""

from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from lshdask.engine.cluster import Worker


class Batch(NamedTuple):
    """Some queries against one shard. With `own`, they are the shard's own rows."""

    number: int
    shard: int
    start: int
    stop: int
    own: bool = False
    work: float = 0  # counted nanoseconds


def _turn(batch: Batch) -> tuple[bool, int]:
    """All shards meet the last rows, so from there they keep in step. Small tasks come last."""
    return batch.own, batch.start if batch.own else -batch.start


class Backlog:
    """The batches that have not started."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self.queues: dict[int, deque[Batch]] = {}
        self.work: dict[int, float] = defaultdict(float)
        self.put(batches)

    def put(self, batches: Iterable[Batch]) -> None:
        for batch in sorted(batches, key=_turn, reverse=True):
            self.queues.setdefault(batch.shard, deque()).appendleft(batch)
            self.work[batch.shard] += batch.work

    def take(self, shards: Iterable[int], most: float) -> list[Batch]:
        """The next batch, and up to `most` work in all with the same queries on other shards."""
        heads = [self.queues[shard][0] for shard in shards if shard in self.queues]
        bundle = [min(heads, key=_turn)] if heads else []
        for head in heads:
            first, work = bundle[0], head.work + sum(batch.work for batch in bundle)
            same = (head.start, head.stop) == (first.start, first.stop) and head is not first
            if same and not (head.own or first.own) and work < most:
                bundle.append(head)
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
    """Shards for the workers that have run out, each of which has `room` for so many.

    Once every shard has a holder, they share one, if that saves more than `building` it again.
    """
    holders = Counter(shard for theirs in held.values() for shard in theirs)
    free = sorted(shard for shard in backlog.queues if not holders[shard])
    dealt: dict[Worker, list[int]] = {worker: [] for worker in room}
    weights = dict.fromkeys(room, 0.0)
    fair = -(-len(backlog.queues) * 5 // (4 * sum(worker.threads for worker in held)))
    # An earlier shard meets more rows. The pilot deals in the same way, so its shards stay put.
    for shard in free:
        able = [w for w in room if len(dealt[w]) < min(room[w], fair * w.threads)]
        if not able:
            break
        worker = min(able, key=lambda worker: weights[worker] / worker.threads)
        dealt[worker].append(shard)
        weights[worker] += free[-1] + 0.5 - shard
        holders[shard] += 1

    def share(shard: int) -> float:
        return backlog.work[shard] / holders[shard] if shard in backlog.queues else 0

    for worker in (worker for worker in room if room[worker] and not dealt[worker]):
        theirs = {w: [*held[w], *dealt.get(w, ())] for w in held}
        waits = {w: sum(map(share, shards)) / w.threads for w, shards in theirs.items()}
        slowest = max(waits, key=waits.__getitem__)
        if waits[slowest] > 2 * building:
            shard = max(theirs[slowest], key=share)
            dealt[worker].append(shard)
            holders[shard] += 1
    return dealt
