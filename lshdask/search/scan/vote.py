"""The vote: count, for all the rows of a tile at once, the planes on which each disagrees.

Each row has a counter of PLACES bits. The counters are sliced like the rows' own bits: one vector
holds every row's ones, the next their twos, and so on. A tree of full adders sums planes into them.
A counter starts at 255 - the row's limit, so it overflows just when the limit is passed.

A row's inclusion probability is over the draw of the planes.
A query reads the h planes with its largest margins and the h with its smallest. Let U and V be
the tail probabilities of the first margin left out on each side. Then (U, V) is
Dirichlet(h + 1, h + 1, planes - 2 h - 1), and given U the h margins beyond it are independent
draws from that tail. So the disagreements are a sum of two binomials, and quadrature over (U, V)
gives their distribution.

A limit follows from the separation that two rows would have if they lay at the threshold. With
centring, that depends on how far each lies along the mean direction. It also follows from the
pair's grade of crowding. So rows are put in *classes* by those two, and each pair of classes has
the limit that its worst pair of rows needs.
"""

from functools import lru_cache, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.polynomial import hermite_e, legendre
from scipy.special import betaincinv, ndtr

from lshdask.cpu.hardware import register_bytes
from lshdask.cpu.simd import CACHE_LINE, I64, Emitter, emitted, operation
from lshdask.hashing import separation
from lshdask.hashing.families import ALONG, Family, grid
from lshdask.search.crowding import GRADES

ROUND = 32  # planes that one pass of the adder tree takes
MOST_READ = 224  # the counters must hold any limit
PLACES = 8  # bits of a counter

# The arguments of `vote`. Each array is followed by the places in it.
_BITS, _CHOSEN, _READ, _SPAN, _STARTS, _MARKS = 0, 1, 3, 4, 5, 7

_CELLS, ROUGH_CELLS = 512, 128  # of the grid of separations

# By grade, the most often that a pair at the threshold may fail the vote.
MOST_MISSED = (1.0, 1e-3, 1e-5)


@operation
def vote(
    _: Any,
    bits: Any,
    chosen: Any,
    list_starts: Any,
    read: Any,
    span: Any,
    starts: Any,
    starts_line: Any,
    marks: Any,
    marks_line: Any,
) -> Any:
    """Mark in a line of `marks` the rows that are within their limits; say whether any is.

    `read` planes are listed from chosen[list_starts[0]] on. Meanwhile the list at list_starts[1] is
    fetched, for a later call. Only the rows from span[0] to before span[1] take part. The
    counters start as the PLACES lines of `starts` from `starts_line` on.
    """

    def body(e: Emitter) -> Any:
        # One register's worth of rows at a time, as the counters of two would not fit in the rest.
        parts = [_Part(e, first) for first in range(0, CACHE_LINE, register_bytes())]
        marked = reduce(e.b.or_, (part.vote() for part in parts))
        whole = ir.IntType(8 * register_bytes())
        return e.b.icmp_unsigned("!=", e.b.bitcast(marked, whole), whole(0))

    i, two = types.intp, types.UniTuple(types.intp, 2)
    arguments = bits, chosen, two, i, two, starts, i, marks, i
    return types.boolean(*arguments), emitted(body)


class _Part:
    """Writes the code for one register's worth of a tile's rows, from the byte `first` on."""

    def __init__(self, e: Emitter, first: int) -> None:
        self.e, self.b, self.first = e, e.b, first
        self.words = ir.VectorType(I64, register_bytes() // 8)
        self.counters: list[Any] = []

    def vote(self) -> Any:
        """Store the marks, and return them."""
        e, b = self.e, self.b
        self._start_counters()
        first, stop = (self._from(b.extract_value(e.args[_SPAN], n)) for n in range(2))
        alive = cgutils.alloca_once_value(b, b.and_(first, b.not_(stop)))
        listed, later = (b.extract_value(e.args[_CHOSEN + 1], n) for n in range(2))
        depth = ROUND.bit_length() - 1
        with cgutils.for_range_slice(b, I64(0), e.args[_READ], I64(ROUND)) as (done, _):
            if self.first == 0:
                e.prefetch(_CHOSEN, b.add(later, done))
            overflow = self._carry(b.add(listed, done), depth)
            for counter in self.counters[depth:]:
                value = b.load(counter)
                b.store(b.xor(value, overflow), counter)
                overflow = b.and_(value, overflow)
            b.store(b.and_(b.load(alive), b.not_(overflow)), alive)
        e.store(_MARKS, self._word_of(e.args[_MARKS + 1]), b.load(alive))
        return b.load(alive)

    def _word_of(self, line: Any) -> Any:
        return self.b.add(self.b.mul(line, I64(CACHE_LINE // 8)), I64(self.first // 8))

    def _from(self, row: Any) -> Any:
        """The bits of the tile's rows from this one on. It may lie outside the tile."""
        b, lanes = self.b, self.words.count
        zeros, ones, widths = (ir.Constant(self.words, [n] * lanes) for n in (0, -1, 64))
        first_rows = ir.Constant(self.words, [8 * self.first + 64 * n for n in range(lanes)])
        shifts = b.sub(self.e.splat(row, lanes), first_rows)
        shifts = b.select(b.icmp_signed("<", shifts, zeros), zeros, shifts)
        return b.select(b.icmp_unsigned("<", shifts, widths), b.shl(ones, shifts), zeros)

    def _start_counters(self) -> None:
        e, b = self.e, self.b
        for place in range(PLACES):
            line = b.add(e.args[_STARTS + 1], I64(place))
            start = e.load(_STARTS, self._word_of(line), self.words)
            self.counters.append(cgutils.alloca_once_value(b, start))

    def _carry(self, listed: Any, place: int) -> Any:
        """Add the next 2 ** place planes to the counters below `place`; return what overflows."""
        if place > 2:
            starts = listed, self.b.add(listed, I64(2 ** (place - 1)))
            return self._add(place - 1, *(self._carry(start, place - 1) for start in starts))
        # At even places the voter's bit is 1, so a row disagrees where its own is 0. Three planes
        # are added apart from the counter, so that fewer steps have to wait for each other.
        w, x, y, z = (self._plane(self.b.add(listed, I64(n))) for n in range(4))
        ones, twos = self.e.full_add(w, x, z, negated=True)
        return self._add(1, twos, self._add(0, y, ones, negated=True))

    def _add(self, place: int, x: Any, y: Any, negated: bool = False) -> Any:
        total, carried = self.e.full_add(x, y, self.b.load(self.counters[place]), negated)
        self.b.store(total, self.counters[place])
        return carried

    def _plane(self, listed: Any) -> Any:
        e, b = self.e, self.b
        position = b.zext(b.load(e.address(_CHOSEN, listed)), I64)
        tile = e.address(_BITS, I64(self.first // 8))
        return b.load(b.bitcast(b.gep(tile, [position]), self.words.as_pointer()), align=8)


@lru_cache(maxsize=64)
def inclusion(family_type: type[Family], planes: int, read: int, rough: bool = False) -> np.ndarray:
    """P(at most `limit` of the planes read disagree), indexed [limit, grid cell].

    A rough table is for choosing parameters: it has fewer cells, and fixes U and V.
    """
    half, separations = read // 2, grid(ROUGH_CELLS if rough else _CELLS)
    # U + V and U / (U + V) are independent beta variables.
    totals, total_weights = _beta_nodes(read + 2, planes - read - 1, 1 if rough else 5)
    shares, share_weights = _beta_nodes(half + 1, half + 1, 1 if rough else 3)
    # The counts' generating function, at roots of unity, turns the convolution into a product.
    roots = np.exp(-2j * np.pi * np.arange(half + 1) / (read + 1))[:, None]
    spectrum = np.zeros((half + 1, len(separations)), complex)
    for total, total_weight in zip(totals, total_weights):
        rates = [_flip_rate(family_type, total * share, separations) for share in shares]
        for upper, lower, weight in zip(rates, rates[::-1], share_weights):
            one_each = (1 - upper + upper * roots) * (1 - lower + lower * roots)
            spectrum += total_weight * weight * one_each**half
    table = np.cumsum(np.fft.irfft(spectrum, read + 1, axis=0), axis=0)
    return table.clip(1e-9, 1).astype(np.float32)


def limits(table: np.ndarray, recall: float) -> np.ndarray:
    """For each grid cell, the least limit that picks a row there with probability `recall`."""
    return np.minimum((table < recall).sum(0), len(table) - 1).astype(np.uint8)


def _beta_nodes(a: int, b: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    scores, weights = hermite_e.hermegauss(count)
    return betaincinv(a, b, ndtr(scores)), weights / weights.sum()


def _flip_rate(family_type: type[Family], tail: float, separations: np.ndarray) -> np.ndarray:
    """The flip probability on a plane whose margin is drawn from the given upper tail."""
    nodes, weights = legendre.leggauss(16)
    root = (nodes + 1) / 2  # integrating over the square root tames the far end of the tail
    margins = family_type.margin_at(tail * root**2)
    return (weights * root) @ family_type.flip_given(margins[:, None], separations)


class Limits(NamedTuple):
    """A class is grade x bands + band, where a *band* is a range of alongs."""

    edges: np.ndarray  # the alongs between the bands
    table: np.ndarray  # uint8 [class, class]: how many of the planes read may disagree

    @classmethod
    def of(cls, family: Family, threshold: float, inclusion: np.ndarray, recall: float) -> Self:
        """`inclusion` has the probabilities of passing [limit, grid cell]."""
        # For made-up rows at every along, the grid cell of each pair if it lay at the threshold.
        ladder = family.factor_ladder()
        separations = separation(family, threshold, ladder[:, None], ladder)
        cells = np.ceil(np.sqrt(separations) * (inclusion.shape[1] - 1)).astype(np.intp)
        # Rows that lie between two rungs of the ladder take the worse of them.
        cells = np.maximum(cells[1:], cells[:-1])
        cells = np.maximum(cells[:, 1:], cells[:, :-1])

        by_grade = np.array([limits(inclusion, each) for each in recalls_by_grade(recall)])
        # A band ends where two rows that both lie there need another limit.
        own_limits = by_grade[0, cells.diagonal()].astype(int)
        starts = np.flatnonzero(np.diff(own_limits, prepend=-1))
        # [band, band]: the farthest cell of any pair with a row in each.
        worst = np.maximum.reduceat(np.maximum.reduceat(cells, starts), starts, axis=1)

        grades = range(GRADES)
        table = np.block([[by_grade[max(g, h)][worst] for h in grades] for g in grades])
        return cls(ladder[starts[1:], ALONG], np.ascontiguousarray(table))

    def classes(self, factors: np.ndarray, grades: np.ndarray) -> np.ndarray:
        """uint16, for rows with these factors [row, factor] and grades."""
        bands = self.edges.searchsorted(factors[:, ALONG], side="right")
        return (grades.astype(np.intp) * (len(self.edges) + 1) + bands).astype(np.uint16)


def recalls_by_grade(recall: float) -> list[float]:
    return [max(recall, 1 - missed) for missed in MOST_MISSED]
