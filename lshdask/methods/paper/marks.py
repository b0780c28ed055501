"""The rows that some queries have drawn, a bit each, so that they are checked a tile at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu.kernels import inlined, kernel
from lshdask.cpu.simd import aligned
from lshdask.methods.candidates import (
    HAND_OVER,
    TILE,
    WORDS,
    CodedVectors,
    Comparison,
    Visitors,
    list_marked,
    measure,
    room_for_pairs,
    u,
)
from lshdask.methods.codes import Codes, largest, loosest
from lshdask.methods.estimator import Pairs, Window

SPANS = 1024  # buckets that are fetched ahead, and then marked


class Marks(NamedTuple):
    words: np.ndarray  # [tile, query, word]
    times: np.ndarray  # [query, row]; empty if a row counts once however often it is drawn

    @classmethod
    def empty(cls, queries: int, rows: int, most: int) -> "Marks":
        """`most` is how often a row can count."""
        # With an even number of lines to a tile, a query's would crowd into few cache sets.
        words = aligned((-(-rows // TILE), queries | 1, WORDS), np.uint64)
        words.fill(0)
        times = np.zeros((queries * (most > 1), rows), np.uint16 if most < 2**16 else np.uint32)
        return cls(words, times)

    def near(
        self,
        window: Window,
        queries: np.ndarray,
        theirs: Codes,
        rows: np.ndarray,
        codes: Codes,
        largest_sizes: np.ndarray,
    ) -> Iterator[Pairs]:
        """Unmark all rows, and yield those in the window, each with its times as its weight.

        `largest_sizes` has the largest of each of the rows' codes' sizes.
        """
        in_order = np.arange(max(len(rows), len(queries)), dtype=np.int32)
        comparison = Comparison(
            CodedVectors(queries, in_order, theirs),
            CodedVectors(rows, in_order, codes),
            window,
            loosest(largest(theirs.sizes), largest_sizes),
        )
        visitors = Visitors.of(len(queries))  # every query visits every tile
        found, tile = room_for_pairs(len(queries)), 0
        while tile < len(self.words):
            tile, count = _check(self, comparison, visitors, found, tile)
            yield found.take(slice(count))


@inlined
def mark(words: Any, times: Any, q: int, members: Any, spans: Any, count: int, step: float) -> None:
    """Mark every step-th member of some spans: (table, first place, end), as floats."""
    for n in range(count):
        k, place, end = u(spans[u(n), 0]), spans[u(n), 1], spans[u(n), 2]
        while place < end:
            x = u(members[k, u(np.int64(place))])
            words[x >> u(9), u(q), (x >> u(6)) & u(7)] |= u(1) << (x & u(63))
            if len(times):
                times[u(q), x] += 1
            place += step


@inlined
def past(first: float, size: int, step: float, rate: float) -> float:
    """Of samples at first, first + step and so on, how far beyond `size` the next one lies."""
    return max(first - size + np.ceil((size - first) * rate) * step, 0.0)


@kernel
def _check(
    marks: Marks, comparison: Comparison, visitors: Visitors, found: Pairs, tile: int
) -> tuple[int, int]:
    """Check and unmark from `tile` on until enough is found; return the next tile, and a count."""
    words, times = marks
    query, row, _, weight = found
    count: Any = np.int64(0)
    while tile < len(words) and count < HAND_OVER:
        lines = words[tile, : len(visitors.queries)]
        listed = list_marked(lines, (0, len(lines)), visitors, tile, found, count)
        lines.fill(0)
        if len(times):
            drawn_by, drawn = query[count:listed].copy(), row[count:listed].copy()
        end = measure(comparison, visitors, found, count, listed)
        for i in range(count, end):
            weight[u(i)] = times[u(query[u(i)]), u(row[u(i)])] if len(times) else 1
        if len(times):
            for i in range(len(drawn)):
                times[drawn_by[i], drawn[i]] = 0
        count, tile = end, tile + 1
    return tile, count
