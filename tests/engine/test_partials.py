from collections import Counter
from unittest.mock import Mock

from lshdask.engine.dealing import Batch
from lshdask.engine.fanout import Flight
from lshdask.engine.memory import partial_room
from lshdask.engine.partials import Partials


def test_workers_of_one_pace_hand_over_their_sums_apart_and_within_their_room():
    workers, tasks, memory = 64, 100, 1e9
    size = partial_room(memory) / tasks
    partials = Partials(Mock(worker_memory=lambda: memory), lambda batch: {batch.number: size}, 0)
    first = {}
    for turn in range(tasks + 1):
        for worker in range(workers):
            before = partials.fetched
            partials.add(Flight(None, str(worker), [Batch(turn, worker, 0, 0)]))
            if partials.fetched > before:
                first.setdefault(worker, turn)
    assert len(first) == workers
    assert max(Counter(first.values()).values()) < workers / 4
