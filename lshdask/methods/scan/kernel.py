"""`scan`'s inner loops: vote, list the marked rows, measure them, weigh the near ones.

Each step is a loop of its own over a whole block of queries and one tile of rows. That keeps the
step's data in cache, and leaves the processor almost no branch to guess.
"""

from typing import Any, NamedTuple

import numpy as np

from lshdask.core.simd import WIDTH, inlined, kernel, lowest_bit, prefetch, rdist, scramble
from lshdask.hashing.family import grid_position
from lshdask.methods.estimator import Pairs, Window, interpolate
from lshdask.methods.scan.codes import rough_rdist
from lshdask.methods.scan.slices import TILE, WORDS, vote
from lshdask.methods.scan.thinning import LEVELS, fill_masks

HAND_OVER = 2**15  # pairs found before the kernel returns them, while they are still in cache
_AHEAD = 8  # candidates between asking for a row and using it
u: Any = np.uint64  # Numba tests a signed index for being negative


class Sketches(NamedTuple):
    """What the kernel knows of each vector besides its coordinates."""

    chosen: np.ndarray  # the planes that it reads as a query
    factors: np.ndarray
    levels: np.ndarray
    ids: np.ndarray
    codes: np.ndarray
    sizes: np.ndarray

    def take(self, which: slice) -> "Sketches":
        return Sketches(*(column[which] for column in self))


class Rule(NamedTuple):
    base: np.float32
    chances: np.ndarray  # [limit, grid cell]
    limits: np.ndarray  # [grid cell]
    salt: int


@kernel
def scan_tiles(
    bits: np.ndarray,
    order: np.ndarray,
    row_sketches: Sketches,
    rows: np.ndarray,
    queries: np.ndarray,
    places: np.ndarray,
    sketches: Sketches,
    own: int,
    window: Window,
    rule: Rule,
    tile: int,
    found: Pairs,
) -> tuple[int, int]:
    """Scan from `tile` on until enough is found; return the next tile and the pairs' number.

    Query q is queries[places[q]]. With own >= 0 it is also the table's row own + q, and looks
    only at the rows after it.
    """
    chosen, factors, levels, ids, codes, sizes = sketches
    _, row_factors, row_levels, _, row_codes, row_sizes = row_sketches
    query, row, rdists, weight = found
    base, chances, limits, salt = rule
    kind, least, most, ends = window
    block, read = chosen.shape
    limit, phases = np.empty(block, np.int32), np.empty(block, np.int32)
    voted, spots = np.empty(block + 1, np.uint32), np.empty(block * WORDS + 1, np.uint32)
    words, pending = np.empty((block + 1, WORDS), np.uint64), np.empty(len(spots), np.uint64)
    masks = np.zeros((2**LEVELS, WORDS), np.uint64)
    for q in range(block):
        phases[q] = scramble(salt, ids[q], 0)
    count, size, width = 0, bits.shape[1] * WORDS, codes.shape[1]
    while tile < len(bits) and count < HAND_OVER:
        start, stop = tile * TILE, min(tile * TILE + TILE, len(order))
        fill_masks(row_levels[start:stop], masks)
        _set_limits(base, most, limits, factors, row_factors, start, stop - 1, limit)

        hits, coming = 0, min(tile + 1, len(bits) - 1) * size
        for q in range(block if own < 0 else min(block, stop - own)):
            prefetch(bits, coming + min(q * WORDS, size - 1))
            # Fetch the tile's codes while the votes keep the processor busy: a row to two queries.
            for line in range(q * width // 2, (q + 1) * width // 2, 64):
                prefetch(row_codes, start * width + line)
            stride = 1 << levels[u(q)]
            mask = stride + (phases[u(q)] + tile & stride - 1)
            marked = vote(
                bits, tile * size, chosen, q * read, read, limit[u(q)], masks, mask, words, hits
            )
            voted[u(hits)] = q
            hits += marked != 0

        end = _list_marked(words, voted, hits, start, own, spots, pending, query, row, count)
        if codes.shape[1]:
            end = _sift(
                least,
                most,
                ends,
                codes,
                sizes,
                row_codes,
                row_sizes,
                query,
                row,
                rdists,
                count,
                end,
            )
        else:
            rdists[count:end].fill(-1)
        _measure(kind, queries, places, rows, order, query, row, rdists, spots, count, end)

        for i in range(count, end):
            q, x, value = u(query[u(i)]), u(row[u(i)]), rdists[u(i)]
            chance = interpolate(
                chances, limit[q], grid_position(base, value, factors, q, row_factors, x)
            )
            query[u(count)], row[u(count)], rdists[u(count)] = places[q], order[x], value
            weight[u(count)] = (1 << min(levels[q], row_levels[x])) / chance
            count += (value >= least) & (value <= most)
        tile += 1
    return tile, count


@inlined
def _set_limits(
    base: float,
    threshold: float,
    limits: Any,
    queries: Any,
    rows: Any,
    first: int,
    last: int,
    out: Any,
) -> None:
    """Each query's limit for a tile: the larger of those for its first and last rows."""
    cells = np.float32(len(limits) - 1)
    for q in range(len(out)):
        position = max(
            grid_position(base, threshold, queries, u(q), rows, u(first)),
            grid_position(base, threshold, queries, u(q), rows, u(last)),
        )
        out[u(q)] = np.int32(position * cells + np.float32(0.5))
    for q in range(len(out)):
        out[u(q)] = limits[u(out[u(q)])]


@inlined
def _list_marked(
    words: Any,
    voted: Any,
    hits: int,
    start: int,
    own: int,
    spots: Any,
    pending: Any,
    query: Any,
    row: Any,
    end: int,
) -> int:
    """Append the marked (query, row) pairs at `end`; each round takes a bit from every word."""
    left = 0
    for hit in range(hits):
        for w in range(WORDS):
            word = words[u(hit), w]
            pending[u(left)], spots[u(left)] = word, voted[u(hit)] * TILE + w * 64
            left += word != 0
    first = own if own >= 0 else -(2**40)
    while left:
        listed, left = left, 0
        for i in range(listed):
            word, spot = pending[u(i)], np.int64(spots[u(i)])
            q, x = spot // TILE, start + spot % TILE + lowest_bit(word)
            query[u(end)], row[u(end)] = q, x
            end += x > first + q
            word &= word - u(1)
            pending[u(left)], spots[u(left)] = word, spot
            left += word != 0
    return end


@inlined
def _sift(
    least: float,
    most: float,
    ends: Any,
    codes: Any,
    sizes: Any,
    row_codes: Any,
    row_sizes: Any,
    query: Any,
    row: Any,
    rdists: Any,
    start: int,
    stop: int,
) -> int:
    """Drop the candidates that their codes rule out. Those undecided get an rdist of -1."""
    width, kept = codes.shape[1], start
    for i in range(start, stop):
        ahead = row[u(min(i + _AHEAD, stop - 1))] * width
        for line in range(0, width, 64):
            prefetch(row_codes, ahead + line)
        q, x = u(query[u(i)]), u(row[u(i)])
        value, tolerance = rough_rdist(codes, sizes, q, row_codes, row_sizes, x)
        close = False
        for e in range(len(ends)):
            close |= (abs(value - ends[u(e)]) <= tolerance) & (ends[u(e)] > 0)
        query[u(kept)], row[u(kept)] = q, x
        rdists[u(kept)] = np.float32(-1) if close else max(value, np.float32(0))
        kept += not ((value + tolerance < least) | (value - tolerance > most))
    return kept


@inlined
def _measure(
    kind: int,
    queries: Any,
    places: Any,
    rows: Any,
    order: Any,
    query: Any,
    row: Any,
    rdists: Any,
    spare: Any,
    start: int,
    stop: int,
) -> None:
    """Work out the rdists that are undecided from the vectors themselves."""
    width = rows.shape[1]
    for first in range(start, stop, len(spare)):
        count = 0
        for i in range(first, min(first + len(spare), stop)):
            spare[u(count)] = i
            count += not rdists[u(i)] >= 0
        for n in range(count):
            i = spare[u(min(n + _AHEAD // 2, count - 1))]
            for line in range(0, min(width, 8 * WIDTH), WIDTH):
                prefetch(rows, order[u(row[i])] * width + line)
                prefetch(queries, places[u(query[i])] * width + line)
            i = spare[u(n)]
            rdists[i] = rdist(kind, queries, places[u(query[i])], rows, order[u(row[i])], width)
