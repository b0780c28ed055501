"""Queries in a crowd of near-copies, which are closer together than their codes can resolve.

By the codes, each row of such a crowd could be any other's nearest, so all their pairs would be
measured. Seen from the crowd's own centre they are well apart, so a crowd is searched from there.
"""

import numpy as np

from lshdask.core.metrics import Rows, metric_named
from lshdask.methods.estimator import Pairs
from lshdask.methods.nearest import k_nearest
from lshdask.methods.pairwise import Pairwise

_BLUR = 40  # times a code's squared error: the rdist within which codes rank rows badly
_SPREAD = 4  # times that rdist, within which a crowd's queries lie of any one of them
_LEAST_QUERIES = 32  # of one crowd in one block; the pairs of fewer are simply measured
_LEADERS = 32  # queries that are tried at once as the middles of crowds
_EUCLIDEAN = metric_named("euclidean")


def blur_of(errors: np.ndarray) -> np.ndarray:
    """For codes whose rounding errors have these lengths, the least radius that they resolve."""
    return np.float32(_BLUR) * errors * errors


def crowds_among(queries: Rows, blurs: np.ndarray) -> list[np.ndarray]:
    """The positions of the queries in each large crowd."""
    left = np.flatnonzero(queries.radii <= blurs)
    crowds: list[np.ndarray] = []
    while len(left) >= _LEAST_QUERIES:
        leaders = left[:: len(left) // _LEADERS][:_LEADERS]
        between = Pairwise(_EUCLIDEAN, queries.vectors[leaders], coded=False)
        is_near = between.matrix(queries.vectors[left]) <= _SPREAD * blurs[leaders, None]
        is_left = np.ones(len(left), bool)
        for is_member in is_near:
            is_member &= is_left
            if is_member.sum() >= _LEAST_QUERIES:
                crowds.append(left[is_member])
                is_left &= ~is_member
        if is_left.all():
            break
        left = left[is_left]
    return crowds


def nearest_in_crowd(crowd: Rows, rows: Rows, among: np.ndarray, k: int) -> Pairs:
    """For each query of a crowd, its k nearest of the rows at the ascending positions `among`."""
    assert crowd.radii is not None
    centre = crowd.vectors.mean(0)
    queries, candidates = crowd.vectors - centre, rows.vectors[among] - centre
    # A row beyond this would only coarsen the codes. The radii are rough, so they count twice.
    reach = np.linalg.norm(queries, axis=1).max() + 2 * np.sqrt(crowd.radii.max())
    is_within = np.einsum("ij,ij->i", candidates, candidates) <= reach**2
    among = among[is_within]
    if not len(among):
        return Pairs.empty(0)
    moved = Rows(candidates[is_within], rows.ids[among], rows.copies[among])
    pairs = k_nearest(_EUCLIDEAN, moved, crowd._replace(vectors=queries), k)
    pairs.row[:] = among[pairs.row]
    return pairs
