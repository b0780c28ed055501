"""Vectors in one byte a value, which settle most pairs with a quarter of the memory traffic.

A code is v / step, rounded, for v the vector less a centre. Only the pairs that it leaves too close
to an end of a range need their float32 vectors.

Some queries of a block, the tile's *visitors*, go through each step together while its rows are in
cache. Throughout, `found.query` holds a visitor's number and `found.row` a position in tile order.

The loops avoid branches, whose outcome the processor could not guess. They write every item to the
next free place, and move on from that place only if the item is to be kept: `kept += condition`.
The next item must then wait for that condition, so a costly one is worked out in a loop before.
"""

from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu import products
from lshdask.cpu.kernels import inlined, kernel
from lshdask.cpu.products import AT_ONCE, PEAK, byte_dots
from lshdask.cpu.simd import (
    ALWAYS_STORE,
    SQUARED,
    WIDTH,
    aligned,
    lowest_bit,
    peak,
    prefetch,
    rdist,
    reduce_aligned,
    to_bytes,
)
from lshdask.search.estimator import Pairs, Window

STEP, SQUARE, LENGTH, ERROR, AS_QUERY, AS_ROW = range(6)

# With a dither, a value's rounding error is uniform and independent of the data. A dot product's
# error is then sub-Gaussian, and this many steps are usually 5.7 deviations, and 4 at worst.
_DITHERED = 4 / 12**0.5

TILE = 512  # rows whose marks, or whose bits on one plane, fill a cache line
WORDS = TILE // 64
TOGETHER = 256  # visitors of a tile that go through the steps at once
HAND_OVER = 2**15  # pairs found before a kernel returns them, while they are still in cache

_AHEAD = 3  # candidates between asking for a row and using it
_PREFETCHED = 8 * WIDTH  # floats of a vector to ask for; the processor then fetches the rest itself
_UNDECIDED = np.float32(-1)  # in place of an rdist

u: Any = np.uint64  # for indexes: Numba tests a signed one for being negative


class Codes(NamedTuple):
    values: np.ndarray  # int8
    # For each vector: its step, |v|², |v|, the most that it can move a product with a unit vector,
    # and what to take from a product of codes when it is the query, and when it is the row.
    sizes: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_aligned(self)

    def take(self, which: slice) -> "Codes":
        return Codes(self.values[which], self.sizes[which])


def code_width(floats: int) -> int:
    return -(-floats // products.BYTES) * products.BYTES


def empty_codes(rows: int, width: int) -> Codes:
    return Codes(aligned((rows, width), np.int8), np.zeros((rows, 6), np.float32))


class Coder(NamedTuple):
    """One draw of dithered codes."""

    centre: np.ndarray  # empty if there are to be no codes
    dither: np.ndarray

    @classmethod
    def of(cls, vectors: np.ndarray, floats: int, rng: np.random.Generator) -> "Coder":
        centre = vectors[:: len(vectors) // 4096 + 1, :floats].mean(0)
        return cls(centre, rng.random(floats, np.float32) - 0.5)

    @property
    def width(self) -> int:
        return code_width(len(self.centre))

    def fill(self, vectors: np.ndarray, out: Codes) -> Codes:
        if self.width:
            encode(vectors, self.centre, self.dither, np.inf, out)
        return out

    def codes(self, vectors: np.ndarray) -> Codes:
        return self.fill(vectors, empty_codes(len(vectors), self.width))


@kernel
def encode(
    vectors: np.ndarray, centre: np.ndarray, dither: np.ndarray, longest: float, codes: Codes
) -> None:
    """No code is longer than `longest`. With a dither of zeros, ERROR is a certain bound."""
    values, sizes = codes
    width = vectors.shape[1]
    work = np.zeros((4, width), np.float32)
    moved, rounded, shaken = work[0], work[1], work[3]
    for k in range(width):
        shaken[k] = dither[k]
    dithered = rdist(SQUARED, work, 3, work, 2, width) > 0
    for i in range(len(vectors)):
        for k in range(width):
            moved[k] = vectors[i, k] - centre[k]
        square = rdist(SQUARED, work, 0, work, 2, width)
        step = max(peak(moved, width) / (PEAK - 0.6), np.sqrt(square) / longest, 1e-30)
        scale, total = np.float32(1 / step), np.int32(0)
        for k in range(width):
            moved[k] *= scale
            rounded[k] = np.rint(moved[k] + shaken[k])
        to_bytes(rounded, np.float32(1), np.float32(PEAK), values, i * values.shape[1], width)
        for k in range(width, values.shape[1]):
            values[i, k] = 0
        if dithered:
            for k in range(width):
                total = np.int32(total + values[i, k])
            # (c - u)·(d - u) = c·d - h(c) - h(d), for h(c) = c·u - u·u / 2 = (c·c - |c - u|²) / 2.
            whole = rdist(SQUARED, work, 1, work, 2, width)
            half, error = (whole - rdist(SQUARED, work, 1, work, 3, width)) / 2, _DITHERED
        else:
            half, error = 0.0, np.sqrt(rdist(SQUARED, work, 0, work, 1, width))
        sizes[i, STEP], sizes[i, SQUARE], sizes[i, LENGTH] = step, square, np.sqrt(square)
        sizes[i, ERROR], sizes[i, AS_QUERY], sizes[i, AS_ROW] = (
            error * step,
            half,
            half + PEAK * total,
        )


@inlined
def rough_rdist(dot: float, left_sizes: np.ndarray, q: int, sizes: np.ndarray, x: int) -> Any:
    """The squared distance between two coded vectors, from what `byte_dots` gives for them."""
    steps = left_sizes[q, STEP] * sizes[x, STEP]
    product = (dot - left_sizes[q, AS_QUERY] - sizes[x, AS_ROW]) * steps
    return left_sizes[q, SQUARE] + sizes[x, SQUARE] - (product + product)


@inlined
def tolerance(left_sizes: np.ndarray, q: int, sizes: np.ndarray, x: int) -> Any:
    """How far off that may be."""
    off = left_sizes[q, ERROR] * sizes[x, LENGTH] + left_sizes[q, LENGTH] * sizes[x, ERROR]
    return off + off + np.float32(2e-5) * (left_sizes[q, SQUARE] + sizes[x, SQUARE])


def largest(sizes: np.ndarray) -> np.ndarray:
    """The sizes of a vector that has each at its largest."""
    return np.array([[column.max() for column in sizes.T]])  # several times as quick as `max(0)`


def loosest(left_largest: np.ndarray, right_largest: np.ndarray) -> np.float32:
    """A tolerance that holds for all pairs, from the `largest` sizes of both sides."""
    plain: Any = tolerance
    return np.float32(plain.py_func(left_largest, 0, right_largest, 0))


class CodedVectors(NamedTuple):
    """One side of a comparison. Item i has the code codes[i] and the vector vectors[places[i]]."""

    vectors: np.ndarray
    places: np.ndarray
    codes: Codes  # of no width, if the metric has none


class Comparison(NamedTuple):
    """All that is needed to tell whether a query and a row are in range."""

    queries: CodedVectors
    rows: CodedVectors
    window: Window
    loosest: np.float32  # the largest tolerance of any pair of their codes


class Visitors(NamedTuple):
    """Who visits a tile, and room to work in. Each has a *line* of marks: a bit for each row."""

    queries: np.ndarray  # [visitor] its number in the block
    marked: np.ndarray  # the visitors whose lines may have marks
    pending: np.ndarray  # words with marks that are yet to be listed
    spots: np.ndarray  # for each such word, visitor x TILE + the row of its first bit

    @classmethod
    def of(cls, count: int) -> "Visitors":
        """The first `count` queries of a block."""
        return cls(
            queries=np.arange(count, dtype=np.uint32),
            marked=np.arange(count, dtype=np.uint32),
            pending=np.empty(count * WORDS, np.uint64),
            spots=np.empty(count * WORDS, np.uint32),
        )


def room_for_pairs(visitors: int) -> Pairs:
    """Enough for HAND_OVER pairs, and then for all those of a tile with so many visitors."""
    return Pairs.empty(HAND_OVER + visitors * TILE + AT_ONCE)


@inlined
def list_marked(
    marks: np.ndarray,
    some: tuple[int, int],
    visitors: Visitors,
    tile: int,
    found: Pairs,
    end: int,
) -> int:
    """Append a candidate for each bit of marks[visitor, word] to found[:end]; return the new end.

    `some` says where in `visitors.marked` to start and stop.
    """
    _, marked, pending, spots = visitors
    query, row = found.query, found.row
    left = 0
    for n in range(some[0], some[1]):
        visitor = marked[u(n)]
        for w in range(WORDS):
            word = marks[visitor, w]
            pending[u(left)] = word
            spots[u(left)] = visitor * TILE + w * 64
            left += word != 0

    first_row = tile * TILE
    while left:  # each round takes one bit from every word that has any left
        listed, left = left, 0
        for i in range(listed):
            word, spot = pending[u(i)], u(spots[u(i)])
            v = spot // u(TILE)
            x = first_row + np.int64(spot % u(TILE)) + lowest_bit(word)
            query[u(end)], row[u(end)] = v, x
            end += 1
            word &= word - u(1)
            pending[u(left)], spots[u(left)] = word, spot
            left += word != 0
    return end


@inlined
def measure(comparison: Comparison, visitors: Visitors, found: Pairs, start: int, stop: int) -> int:
    """Give the candidates found[start:stop] their rdists, keep those in range, return their end."""
    if comparison.rows.codes.values.shape[1]:
        _multiply_codes(comparison, visitors.queries, found, start, stop)
        stop = _drop_far(comparison, visitors.queries, found, start, stop)
        _doubt_borderline(comparison, visitors.queries, found, start, stop)
    else:
        for i in range(start, stop):
            found.rdist[u(i)] = _UNDECIDED
    _measure_undecided(comparison, visitors, found, start, stop)
    return _keep_in_range(comparison.window, found, start, stop)


@inlined
def _multiply_codes(
    comparison: Comparison, queries: np.ndarray, found: Pairs, start: int, stop: int
) -> None:
    """Write the product of each candidate's two codes in the place of its rdist."""
    codes = comparison.queries.codes.values
    row_codes, row_sizes = comparison.rows.codes
    query, row, dots = found.query, found.row, found.rdist
    for i in range(stop, stop + AT_ONCE - 1):  # stand-ins, to fill the last turn
        query[u(i)], row[u(i)] = 0, 0
    for i in range(start, stop, AT_ONCE):
        a, b, c, d = u(i), u(i + 1), u(i + 2), u(i + 3)
        lefts = (
            queries[u(query[a])],
            queries[u(query[b])],
            queries[u(query[c])],
            queries[u(query[d])],
        )
        rights = row[a], row[b], row[c], row[d]
        for x in rights:
            prefetch(row_sizes, x * row_sizes.shape[1])
        byte_dots(codes, lefts, row_codes, rights, codes.shape[1], dots, i)


@inlined
def _drop_far(
    comparison: Comparison, queries: np.ndarray, found: Pairs, start: int, stop: int
) -> int:
    """Turn products into rough rdists, and keep the candidates that could be in range."""
    sizes, row_sizes = comparison.queries.codes.sizes, comparison.rows.codes.sizes
    query, row, rdists = found.query, found.row, found.rdist
    farthest = comparison.window.most + comparison.loosest
    for i in range(start, stop):
        q, x = u(queries[u(query[u(i)])]), u(row[u(i)])
        rdists[u(i)] = rough_rdist(rdists[u(i)], sizes, q, row_sizes, x)
    kept = start
    for i in range(start, stop):
        v, x, value = query[u(i)], row[u(i)], rdists[u(i)]
        query[u(kept)], row[u(kept)], rdists[u(kept)] = v, x, value
        kept += not value > farthest
    return kept


@inlined
def _doubt_borderline(
    comparison: Comparison, queries: np.ndarray, found: Pairs, start: int, stop: int
) -> None:
    """Mark as undecided each rough rdist that is within its tolerance of an end of a range."""
    sizes, row_sizes = comparison.queries.codes.sizes, comparison.rows.codes.sizes
    query, row, rdists = found.query, found.row, found.rdist
    ends = comparison.window.ends
    for i in range(start, stop):
        rdists[u(i)] = max(rdists[u(i)], np.float32(0))
    # Nothing lies below 0, so that end is a border only to a range that also stops there.
    first_border = 1 if ends[0] == 0 and len(ends) > 1 else 0
    for border in range(first_border, len(ends)):
        end = ends[u(border)]
        for i in range(start, stop):
            value = rdists[u(i)]
            off = tolerance(sizes, u(queries[u(query[u(i)])]), row_sizes, u(row[u(i)]))
            rdists[u(i)] = (_UNDECIDED if abs(value - end) <= off else value) + ALWAYS_STORE


@inlined
def _measure_undecided(
    comparison: Comparison, visitors: Visitors, found: Pairs, start: int, stop: int
) -> None:
    """Work out the undecided rdists from the vectors themselves."""
    vectors, places = comparison.queries.vectors, comparison.queries.places
    row_vectors, row_places = comparison.rows.vectors, comparison.rows.places
    query, row, rdists = found.query, found.row, found.rdist
    kind, width = comparison.window.kind, row_vectors.shape[1]
    queries = visitors.queries
    undecided = visitors.spots  # free, now that the marks are listed
    for first in range(start, stop, len(undecided)):
        count = 0
        for i in range(first, min(first + len(undecided), stop)):
            undecided[u(count)] = i
            count += not rdists[u(i)] >= 0  # NaN too, from codes that overflowed
        for n in range(count):
            later = undecided[u(min(n + _AHEAD, count - 1))]
            later_row = row_places[u(row[later])] * width
            later_query = places[queries[u(query[later])]] * width
            for offset in range(0, min(width, _PREFETCHED), WIDTH):
                prefetch(row_vectors, later_row + offset)
                prefetch(vectors, later_query + offset)
            now = undecided[u(n)]
            q, x = places[queries[u(query[now])]], row_places[u(row[now])]
            rdists[now] = rdist(kind, vectors, q, row_vectors, x, width)


@inlined
def _keep_in_range(window: Window, found: Pairs, start: int, stop: int) -> int:
    query, row, rdists = found.query, found.row, found.rdist
    kept = start
    for i in range(start, stop):
        v, x, value = query[u(i)], row[u(i)], rdists[u(i)]
        query[u(kept)], row[u(kept)], rdists[u(kept)] = v, x, value
        kept += (value >= window.least) & (value <= window.most)
    return kept
