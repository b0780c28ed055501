"""Spread one task's work over several threads, where a worker has fewer shards than threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")

_RUNS_PER_THREAD = 8  # so that the threads finish together


def for_each(function: Callable[[Item], None], items: Sequence[Item], threads: int) -> None:
    """Call a function on each item. A thread takes a run of consecutive items at a time."""

    def take(run: Sequence[Item]) -> None:
        for item in run:
            function(item)

    if threads == 1 or len(items) <= 1:
        take(items)
        return
    size = -(-len(items) // (threads * _RUNS_PER_THREAD))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(take, [items[start : start + size] for start in range(0, len(items), size)]))
