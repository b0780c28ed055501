"""The regions of two tables taken together, and which of them changed beyond chance.

If nothing has changed, each row of a region is from the second table with one probability p. A
two-sided binomial test asks whether a region's split fits that, with Bonferroni's correction for
the number of *candidates*. Those are the topics, the communities at other resolutions, and the
crowds of near-copies: a change in one half of a topic could be lost in the whole, and a change in a
large cluster could be lost in its parts.

Where candidates overlap, the surest change becomes a region, and the others are tested again
without its rows. What is left of each topic is a region that has not changed.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import betainc

from lshdask.commands.topics.communities import NONE, RESOLUTION, NodeGraph

_FALSE_ALARM = 0.02  # a bound on the chance that two like tables are said to differ
_OTHER_RESOLUTIONS = (RESOLUTION / 8, 4 * RESOLUTION, 16 * RESOLUTION)
_CROWD = 10  # near-copies, from which a node is tested by itself
_NEARLY_NONE = 0.1  # of the rows that one table should have, under which a region is new or gone
_LINKED = 0.05  # of a region's edges; if so many lead to another that changed alike, they are one


class Regions(NamedTuple):
    of_nodes: np.ndarray  # [node]; region 0 is the largest
    before: np.ndarray  # [region] its rows in each table
    after: np.ndarray
    signs: np.ndarray  # [region] 1 if it grew beyond chance, -1 if it shrank, and otherwise 0
    ratio: float  # of the rows after to those before, in a region that has not changed

    @classmethod
    def of(cls, graph: NodeGraph, first_after: int, seed: int, ratio: float | None = None) -> Self:
        """The graph's rows from `first_after` on are the second table's.

        Unless the `ratio` is given, it is that of the regions which have not changed. So a large
        new region does not make all the others seem to shrink.
        """
        sides = np.split(graph.node_of, [first_after])
        nodes = _Split(*(np.bincount(each[each != NONE], minlength=graph.nodes) for each in sides))
        topics = graph.communities(seed)
        crowds = np.where(nodes.rows >= _CROWD, np.cumsum(nodes.rows >= _CROWD), 0)
        others = [graph.communities(seed, each) for each in _OTHER_RESOLUTIONS]
        partitions = [topics, *others, crowds]
        level = _FALSE_ALARM / sum(each.max() + 1 for each in partitions)
        tested = ratio or _usual_ratio(nodes, topics, level)

        changed = _surest_changes(nodes, partitions, tested, level)
        left_of_topics = changed.max() + 1 + topics  # numbers that no change has
        _, parts = np.unique(
            np.where(changed == NONE, left_of_topics, changed), return_inverse=True
        )
        split = nodes.summed(parts)
        signs = np.zeros(len(split.rows), int)
        of_changed = parts[changed != NONE]
        signs[of_changed] = np.sign(split.after - tested * split.before)[of_changed]

        regions = graph.numbered_by_size(_joined(graph, parts, signs)[parts])
        region_signs = np.zeros(regions.max() + 1, int)
        region_signs[regions] = signs[parts]
        unchanged = nodes.take(changed == NONE)
        if ratio is None and unchanged.before.any() and unchanged.after.any():
            ratio = unchanged.ratio()
        return cls(regions, *nodes.summed(regions), region_signs, ratio or tested)

    def changes(self) -> np.ndarray:
        """[region] new, grew, shrank, gone or same."""
        expected = self.before * self.ratio
        cases = {
            "new": (self.signs > 0) & (expected < _NEARLY_NONE * self.after),
            "grew": self.signs > 0,
            "gone": (self.signs < 0) & (self.after < _NEARLY_NONE * expected),
            "shrank": self.signs < 0,
        }
        return np.select(list(cases.values()), list(cases), "same")


class _Split(NamedTuple):
    """The rows that some nodes or topics have in each table."""

    before: np.ndarray
    after: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return self.before + self.after

    def take(self, which: np.ndarray) -> "_Split":
        return _Split(self.before[which], self.after[which])

    def summed(self, topics: np.ndarray) -> "_Split":
        return _Split(*(np.bincount(topics, side).astype(np.int64) for side in self))

    def ratio(self) -> float:
        return float(self.after.sum() / self.before.sum())

    def p_values(self, ratio: float, effects: np.ndarray | float = 1) -> np.ndarray:
        """Two-sided. Both counts are first divided by the design `effects`.

        Of b + a rows, at least a are from the second table with the probability I_p(a, b + 1).
        """
        p = ratio / (1 + ratio)
        before, after = self.before / effects, self.after / effects
        so_many = np.where(after > 0, betainc(after, before + 1, p), 1)
        so_few = np.where(before > 0, betainc(before, after + 1, 1 - p), 1)
        return 2 * np.minimum(so_many, so_few)


def _surest_changes(
    nodes: _Split, partitions: list[np.ndarray], ratio: float, level: float
) -> np.ndarray:
    """[node] the number of the changed candidate that takes it, or NONE.

    Each partition gives every node a candidate. The last is of the crowds, with 0 for no crowd. A
    round takes each candidate that has changed more surely than any that it overlaps. The surest
    of all is such a one, so the rounds end.
    """
    changed = np.full(len(nodes.rows), NONE)
    while len(free := np.flatnonzero(changed == NONE)):
        left, own = nodes.take(free), [each[free] for each in partitions]
        effects = [*(_design_effects(left, each) for each in own[:-1]), np.ones(1)]
        p_values = np.array(
            [left.summed(each).p_values(ratio, effect)[each] for each, effect in zip(own, effects)]
        )
        p_values[-1, own[-1] == 0] = 1
        if p_values.min() >= level:
            break
        surest = p_values.argmin(0)
        for number, candidates in enumerate(own):
            is_passed_over = (surest != number) | (p_values[number] >= level)
            nodes_passed_over = np.bincount(candidates, weights=is_passed_over)  # [candidate]
            is_taken = nodes_passed_over[candidates] == 0
            changed[free[is_taken]] = changed.max() + 1 + candidates[is_taken]
    return changed


def _design_effects(nodes: _Split, topics: np.ndarray) -> np.ndarray:
    """[topic] by what factor the variance of its split exceeds the binomial one (Kish, 1965).

    Near-copies that are all in one table came together, and so are not separate evidence.
    """
    is_one_sided = (nodes.before == 0) | (nodes.after == 0)
    variances = np.bincount(topics, np.where(is_one_sided, nodes.rows**2, nodes.rows))
    return variances.clip(1) / np.bincount(topics, nodes.rows).clip(1)


def _usual_ratio(nodes: _Split, topics: np.ndarray, level: float) -> float:
    """That of the topics which do not differ from the median one; or with none, of the tables.

    In that median a topic weighs the rows that it has in both, so a new or a gone one has no say.
    """
    split = nodes.summed(topics)
    overlaps = np.minimum(split.before, split.after)
    if not overlaps.any():
        return split.ratio()
    ratios = split.after / split.before.clip(1)
    median = np.quantile(ratios, 0.5, weights=overlaps, method="inverted_cdf")
    return split.take(split.p_values(median) >= level).ratio()


def _joined(graph: NodeGraph, parts: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """[part] its region. Leiden cuts a large, even cluster into parts, which all change alike."""
    changed = np.flatnonzero(signs[parts])
    tails = parts[changed].repeat(graph.neighbours.shape[1])
    heads = parts[graph.neighbours[changed]].ravel()
    is_alike = signs[tails] == signs[heads]
    shares = 1 / np.bincount(tails)[tails[is_alike]]
    links = csr_array((shares, (tails[is_alike], heads[is_alike])), (len(signs),) * 2)
    return connected_components(links >= _LINKED, directed=False)[1]
