"""Compare each cell's rows with its visitors by byte products, and keep the pairs that may matter.

A pair's *rough* rdist is the squared distance between the two codes:

    rough = |q|² + |x|² - 2 step(q) step(x) (q · x)

It may matter to the query if it is within the query's limit, which falls as nearer rows are found,
and to the row if it is within the row's radius.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from lshdask.cpu.kernels import inlined, kernel
from lshdask.cpu.products import LANES, ROWS, strip_products
from lshdask.cpu.simd import CACHE_LINE, F32, I64, Emitter, emitted, lowest_bit, operation, prefetch
from lshdask.search.estimator import Pairs
from lshdask.search.nearest import farthest, key_of, offer

# A true neighbour's rough rdist may be larger than that of the kth, by rounding. Limits are widened
# by so many deviations of it. More would measure more pairs, and lose fewer.
_DEVIATIONS = 2.0


class Strips(NamedTuple):
    """A shard's rows by cell. Each cell is padded to whole strips; a *slot* is a place in them."""

    packed: np.ndarray  # the `Panel` of the slots' codes
    starts: np.ndarray  # [cell + 1] each cell's first strip
    rows: np.ndarray  # [slot] its row in the shard
    steps: np.ndarray  # [slot]
    squares: np.ndarray  # [slot] |x|²; NaN for padding, which so fails every comparison
    radii: np.ndarray  # [slot] widened; minus infinity if the row wants no pairs


class QueryBlock(NamedTuple):
    values: np.ndarray  # int8 [query, dimension]
    offsets: np.ndarray  # [query] for `strip_products`
    steps: np.ndarray  # [query]
    squares: np.ndarray  # [query] |q|²
    errors: np.ndarray  # [query] the length of rounding error that its limit is to allow for
    enough: np.ndarray  # [query] once it has k rough rdists within this, it wants no more
    visits: np.ndarray  # as `Cells.visits` gives them
    limits: np.ndarray  # [query] the rough rdist beyond which it wants no pair; it is updated
    heaps: np.ndarray  # [query, k] the keys of its least rough rdists in this shard; also updated


@inlined
def widened(rough: float, error: float, width: int) -> Any:
    """The largest rough rdist that a pair is likely to have, if it is as near as this one.

    For a difference d and a rounding error e of both codes, rough = |d|² + 2 d·e + |e|², and the
    deviation of 2 d·e is 2 |d| |e| / √width.
    """
    both_squared = 2 * error * error
    return np.float32(
        rough + both_squared + 2 * _DEVIATIONS * np.sqrt(rough * both_squared / width)
    )


@kernel
def all_widened(roughs: np.ndarray, errors: np.ndarray, width: int) -> np.ndarray:
    out = np.empty(len(roughs), np.float32)
    for i in range(len(roughs)):
        out[i] = widened(roughs[i], errors[i], width)
    return out


@kernel
def search_cells(
    strips: Strips, block: QueryBlock, found: Pairs, resume: tuple[int, int]
) -> tuple[int, tuple[int, int]]:
    """Go through the cells from a (cell, visitor), until `found` may not hold ROWS more visitors.

    Return the number of pairs, whose `row` is a slot, and where to resume.
    """
    visitors = np.empty(len(block.values) + 2 * ROWS, np.int32)
    dots = np.empty(ROWS * LANES, np.int16)
    roughs = np.empty(LANES, np.float32)
    cells, width = len(strips.starts) - 1, block.values.shape[1]
    first_cell, first_visitor = resume
    count = 0
    for cell in range(first_cell, cells):
        first_strip, last_strip = strips.starts[cell], strips.starts[cell + 1]
        if first_strip == last_strip:
            continue
        visiting = _list_visitors(block.visits, cell, visitors)
        for v in range(first_visitor if cell == first_cell else 0, visiting, ROWS):
            if count + ROWS * LANES * (last_strip - first_strip) > len(found.query):
                return count, (cell, v)
            _prefetch_codes(block.values, visitors, v + ROWS)
            for strip in range(first_strip, last_strip):
                codes, offsets = block.values, block.offsets
                strip_products(
                    strips.packed, strip, codes, offsets, width, visitors, v, dots, 0, LANES
                )
                for i in range(min(ROWS, visiting - v)):
                    query = visitors[v + i]
                    near = _near_lanes(strips, strip, block, query, dots, i, roughs)
                    if near:
                        count = _keep(near, roughs, strip, block, query, found, count)
    return count, (cells, 0)


@inlined
def _list_visitors(visits: np.ndarray, cell: int, visitors: np.ndarray) -> int:
    """Write a cell's visitors, and then some zeros, since they are read ROWS at a time."""
    count = 0
    for w in range(visits.shape[1]):
        word = visits[cell, w]
        while word:
            visitors[count] = 64 * w + lowest_bit(word)
            word &= word - np.uint64(1)
            count += 1
    for i in range(2 * ROWS):
        visitors[count + i] = 0
    return count


@inlined
def _prefetch_codes(values: np.ndarray, visitors: np.ndarray, first: int) -> None:
    width = values.shape[1]
    for v in range(first, first + ROWS):
        for offset in range(0, width, CACHE_LINE):
            prefetch(values, visitors[v] * width + offset)


@inlined
def _near_lanes(
    strips: Strips,
    strip: int,
    block: QueryBlock,
    query: int,
    dots: np.ndarray,
    line: int,
    roughs: np.ndarray,
) -> Any:
    """Turn a line of products into `roughs`, and return a bit for each pair that may matter."""
    q, first = np.uint32(query), strip * LANES
    scale = np.float32(-2) * block.steps[q]
    _rough_rdists(dots, line, strips.steps, strips.squares, first, scale, block.squares[q], roughs)
    return _within_either(roughs, strips.radii, first, block.limits[q])


@inlined
def _keep(
    near: Any, roughs: np.ndarray, strip: int, block: QueryBlock, q: int, found: Pairs, count: int
) -> int:
    """Append the marked lanes' pairs to found[:count], and lower the query's limit by them."""
    while near:
        lane = lowest_bit(near)
        near &= near - np.uint64(1)
        slot = strip * LANES + lane
        rough = roughs[lane] if roughs[lane] > 0 else np.float32(0)
        found.query[count], found.row[count], found.rdist[count] = q, slot, rough
        count += 1
        if rough < block.limits[q]:
            offer(block.heaps, q, key_of(rough, slot))
    kth = farthest(block.heaps, q)
    limit = widened(kth, block.errors[q], block.values.shape[1])
    if kth <= block.enough[q]:
        limit = np.float32(-np.inf)
    if limit < block.limits[q]:
        block.limits[q] = limit
    return count


_LANE_FLOATS = ir.VectorType(F32, LANES)


@operation
def _rough_rdists(
    _: Any, dots: Any, line: Any, steps: Any, squares: Any, at: Any, scale: Any, own: Any, out: Any
) -> Any:
    """out = own + squares[at:] + scale * steps[at:] * dots[line * LANES :], for LANES lanes."""

    def body(e: Emitter) -> None:
        b = e.b
        shorts = e.load(0, b.mul(e.args[1], I64(LANES)), ir.VectorType(ir.IntType(16), LANES))
        scales = b.fmul(e.load(2, e.args[4], _LANE_FLOATS), e.splat(e.args[5], LANES))
        both_squares = b.fadd(e.load(3, e.args[4], _LANE_FLOATS), e.splat(e.args[6], LANES))
        e.store(7, I64(0), b.fadd(both_squares, b.fmul(scales, b.sitofp(shorts, _LANE_FLOATS))))

    i, f = types.intp, types.float32
    return types.none(dots, i, steps, squares, i, f, f, out), emitted(body)


@operation
def _within_either(_: Any, roughs: Any, radii: Any, at: Any, limit: Any) -> Any:
    """A word whose bit i says whether roughs[i] is at most `limit`, or at most radii[at + i]."""

    def body(e: Emitter) -> Any:
        b, roughs = e.b, e.load(0, I64(0), _LANE_FLOATS)
        for_query = b.fcmp_ordered("<=", roughs, e.splat(e.args[3], LANES))
        for_row = b.fcmp_ordered("<=", roughs, e.load(1, e.args[2], _LANE_FLOATS))
        return b.zext(b.bitcast(b.or_(for_query, for_row), ir.IntType(LANES)), I64)

    return types.uint64(roughs, radii, types.intp, types.float32), emitted(body)


@kernel
def code_squares(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """float32 [vector]: the squared length of what each code stands for."""
    out = np.empty(len(values), np.float32)
    for i in range(len(values)):
        total = np.int32(0)
        for k in range(values.shape[1]):
            total = np.int32(total + np.int32(values[i, k]) * np.int32(values[i, k]))
        out[i] = steps[i] * steps[i] * np.float32(total)
    return out
