"""The search for the densest rows, which are recounted exactly (docs/methods.md).

A row's *bound* is the most that its count could be. The *bar* is the nth highest count among the
recounted rows. A row whose bound is over the bar is a *contender*, and once there is none left,
the n densest are certain. Here a count includes the row and its copies, where the range does.
"""

from collections.abc import Iterator

import numpy as np

from lshdask.commands.copies import Copies
from lshdask.commands.run import Run
from lshdask.cpu import costs
from lshdask.methods import method_for
from lshdask.results.facts import LISTED
from lshdask.search.nearest import highest

_FIRST_SPARE = 30  # originals that the first round recounts, beyond those that are wanted
# Recounting the highest estimates lowers the table's sum. So without --top, the spare rows and all
# that are recounted are held to these shares of its originals.
_SPARE_SHARE, _MOST_SHARE = 0.001, 0.05
_FIRST_BAR = 0.97  # of the nth highest estimate: a guess at the bar, low so that one round may do
_ROUND_ROWS = 4096  # the most of one range in a round, after which the bar has risen
_BUDGET = 0.1  # of the run's counted work, for the rows that are only listed
_REGION = 0.75  # of the bar: rows above that show how far off the estimates near the bar are
# Times the worst error that was seen, since the next may be worse. With --top, cost is no object.
_CAUTION, _TOP_CAUTION = 1.25, 2
_COMMON_EXCESS = 0.9  # the quantile that is taken of the estimates' excess over the truth
_STEP = 2**18  # rows at a time, so that no step needs much memory


class DensestSearch:
    """Says which rows to recount next, and learns from their true counts.

    Only originals are recounted. `count` and `half_width` are [id, range], as in `Scores`.
    """

    def __init__(
        self,
        run: Run,
        asking: Copies,
        count: np.ndarray,
        half_width: np.ndarray,
        work: float,
        top: int | None,
    ) -> None:
        """`work` is the counted nanoseconds that the run has taken so far.

        `top` is how many of the densest rows must be certain, if the user has said.
        """
        self._asking = asking
        self._count = count
        self._half_width = half_width
        self._top = top
        self._ranges = range(len(run.question.ranges))
        self._hold_zero = run.question.ranges.hold_zero & (run.other is None)
        self._query_work = run.exact.estimator.total_work(1)
        self._budget = _BUDGET * work
        # The paper's methods err so widely that stopping early would lower the sum the more.
        is_papers = not method_for(run.options).symmetric
        self._most_originals = np.inf if is_papers else _MOST_SHARE * len(asking.distinct)

        self._is_recounted = np.zeros(len(count), bool)  # by id
        # For the rows that were recounted: [row, range].
        self._estimated = np.empty((0, len(self._ranges)))
        self._true = np.empty_like(self._estimated)

    def first_rows(self) -> np.ndarray:
        """The ids of the highest estimates, and if that is affordable, of the likely contenders."""
        n = min(max(self._top or 0, LISTED), _ROUND_ROWS)
        spare = _FIRST_SPARE
        if not self._top:
            spare = min(spare, int(_SPARE_SHARE * len(self._asking.distinct)))
        leading, likely = [], []
        for r in self._ranges:
            ids = self._contenders(r, -np.inf, 0, n + spare)
            wanted = ids[: self._sizes(ids).cumsum().searchsorted(n) + 1]
            nth = (self._count[wanted] + self._known(wanted))[:, r].min(initial=np.inf)
            leading.append(ids[: len(wanted) + spare])
            likely.append(self._contenders(r, _FIRST_BAR * nth, 0, _ROUND_ROWS))
        ids = np.unique(np.concatenate(leading + likely))
        return ids if self._affords(ids) else np.unique(np.concatenate(leading))

    def next_rows(self) -> np.ndarray:
        """The ids of the rows to recount next, or none if the search is over."""
        if self._top and len(ids := self._all_contenders(self._top)):
            return ids
        ids = self._all_contenders(LISTED)
        if self._affords(ids):
            return ids
        # The order stays uncertain, but the highest counts in the result may still be made exact.
        bars = [self._bar(r, LISTED) for r in self._ranges]
        ids = ids[(self._count[ids] + self._known(ids) > bars).any(1)]
        return ids if self._affords(ids) else ids[:0]

    def recounted(self, ids: np.ndarray, truth: np.ndarray) -> None:
        """Learn from the true neighbours of some originals, which replace their estimates."""
        known = self._known(ids)
        self._estimated = np.concatenate([self._estimated, self._count[ids].clip(0) + known])
        self._true = np.concatenate([self._true, truth + known])
        self._budget -= self._work(ids)
        self._is_recounted[ids] = True
        self._count[ids] = truth
        self._half_width[ids] = 0

    def finish(self) -> tuple[np.ndarray, list[int]]:
        """Give each copy its original's count, if that was recounted.

        Returns a mask of the recounted rows, and how many of each range's densest are certain.
        """
        originals = self._asking.originals
        is_exact = self._is_recounted[originals]
        for start in range(0, len(originals), _STEP):
            rows = start + np.flatnonzero(is_exact[start : start + _STEP])
            self._count[rows] = self._count[originals[rows]]
            self._half_width[rows] = 0
        return is_exact, [self._certain(r) for r in self._ranges]

    def _sizes(self, ids: np.ndarray) -> np.ndarray:
        """How many rows have each one's vector."""
        return self._asking.distinct.multiplicities[self._asking.positions(ids)].astype(np.int64)

    def _known(self, ids: np.ndarray) -> np.ndarray:
        """[row, range]: the neighbours that need no estimate."""
        return np.outer(self._sizes(ids), self._hold_zero)

    def _affords(self, ids: np.ndarray) -> bool:
        originals = np.count_nonzero(self._is_recounted) + len(ids)
        return bool(originals <= self._most_originals and self._work(ids) <= self._budget)

    def _work(self, ids: np.ndarray) -> float:
        neighbours = self._count[ids].clip(0).max(1).sum()
        return len(ids) * self._query_work + neighbours * costs.PAIR_CREDITING

    def _ranking(self, r: int) -> tuple[np.ndarray, np.ndarray]:
        """The recounted originals' counts, highest first, and the rows that each stands for."""
        ids = np.flatnonzero(self._is_recounted)
        counts = self._count[ids, r] + self._known(ids)[:, r]
        order = np.argsort(-counts)
        return counts[order], self._sizes(ids[order])

    def _bar(self, r: int, n: int) -> float:
        counts, sizes = self._ranking(r)
        nth = sizes.cumsum().searchsorted(n)
        return float(counts[nth]) if nth < len(counts) else -np.inf

    def _margin(self, r: int, bar: float) -> float:
        """The share by which an estimate near the bar may be too low.

        Intervals cannot be trusted here, as a tight cluster passes or fails the vote whole. The
        rows that were recounted are mostly those that came out too high, so their excess is taken
        to show how far another may have fallen short. But a rare large excess shows nothing, as it
        comes from one neighbour with a large weight.
        """
        estimated, true = self._estimated[:, r], self._true[:, r]
        near_the_bar = np.maximum(estimated, true) >= _REGION * bar
        excess = ((estimated - true) / np.maximum(estimated, 1))[near_the_bar]
        if not len(excess):
            return 0
        caution = _TOP_CAUTION if self._top else _CAUTION
        return caution * float(max(-excess.min(), np.quantile(excess, _COMMON_EXCESS)))

    def _unsure(self, r: int, margin: float) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The ids, estimates and bounds of the originals that are not recounted, in pieces."""
        distinct = self._asking.distinct
        for start in range(0, len(distinct), _STEP):
            some = distinct.take(slice(start, start + _STEP))
            estimates = self._count[some.ids, r].clip(0) + some.multiplicities * self._hold_zero[r]
            doubt = np.maximum(self._half_width[some.ids, r], margin * np.maximum(estimates, 1))
            unsure = ~self._is_recounted[some.ids] & ~np.isnan(estimates)
            # A true count is a whole number.
            yield some.ids[unsure], estimates[unsure], np.floor(estimates + doubt)[unsure]

    def _contenders(self, r: int, bar: float, margin: float, most: int) -> np.ndarray:
        """The ids of the contenders; of too many, those with the highest estimates."""
        best_ids, best = np.empty(0, np.int64), np.empty(0)
        for ids, estimates, bounds in self._unsure(r, margin):
            contends = np.maximum(bounds, estimates) > bar
            best_ids = np.concatenate([best_ids, ids[contends]])
            best = np.concatenate([best, estimates[contends]])
            kept = highest(best, most)
            best_ids, best = best_ids[kept], best[kept]
        return best_ids

    def _all_contenders(self, n: int) -> np.ndarray:
        """A round's contenders for the n densest, in all ranges."""
        each = []
        for r in self._ranges:
            bar = self._bar(r, n)
            each.append(self._contenders(r, bar, self._margin(r, bar), _ROUND_ROWS))
        return np.unique(np.concatenate(each))

    def _certain(self, r: int) -> int:
        """How many recounted rows no other row could pass."""
        # The listed rows may lie far below a small --top, where errors are of another size.
        margin = max(self._margin(r, self._bar(r, n)) for n in (self._top or LISTED, LISTED))
        farthest = max(bounds.max(initial=-np.inf) for _, _, bounds in self._unsure(r, margin))
        counts, sizes = self._ranking(r)
        return int(sizes[counts >= farthest].sum())
