"""The paper's hash tables: buckets, counts vectors and counts matrices.

M_i[s, a] is the number of rows in the buckets at Hamming distance s from address i that share its
first a bits; here bit 0 comes first. The counts vector of i is M_i[:, 0].
"""

from typing import NamedTuple

import numpy as np

from lshdask.core.simd import kernel


class Buckets(NamedTuple):
    """K tables of t bits. Table k's bucket i is rows[k, starts[k, i] : starts[k, i + 1]]."""

    starts: np.ndarray
    rows: np.ndarray
    # matrices[k, s - 1, i, a] is M_i[s, a], for 1 <= s < the largest distance sampled. Level 0 is
    # a bucket's size, and the last level is only ever read at the query's own address, so neither
    # is stored.
    matrices: np.ndarray


def addresses(margins: np.ndarray, bits: int) -> np.ndarray:
    """Each row's bucket in each table, from tables x bits margins."""
    signs = (margins > 0).reshape(len(margins), -1, bits)
    return signs @ (1 << np.arange(bits, dtype=np.int32))


def bucket_bytes(rows: int, tables: int, bits: int, farthest: int) -> float:
    return 4.0 * tables * (rows + 2**bits * (1 + bits * max(farthest - 1, 0)))


def build_buckets(where: np.ndarray, bits: int, farthest: int) -> Buckets:
    """Tables from the rows' addresses, ready to sample up to a Hamming distance."""
    count, tables = where.shape
    buckets = Buckets(
        np.zeros((tables, 2**bits + 1), np.int32),
        np.empty((tables, count), np.int32),
        np.empty((tables, max(farthest - 1, 0), 2**bits, bits), np.int32),
    )
    for k, column in enumerate(where.T):
        np.cumsum(np.bincount(column, minlength=2**bits), out=buckets.starts[k, 1:])
        buckets.rows[k] = np.argsort(column, kind="stable")
        if farthest > 1:
            _fill_matrices(buckets.starts, buckets.matrices, k)
    return buckets


def counts_vectors(sizes: np.ndarray) -> np.ndarray:
    """Algorithm 1: from one table's bucket sizes, the rows at each distance from each address."""
    bits, every = len(sizes).bit_length() - 1, np.arange(len(sizes))
    counts = np.zeros((bits + 1, len(sizes)), np.int64)
    counts[0] = sizes
    for r in range(1, bits + 1):
        passed = sum(counts[r - 1, every ^ 1 << bit] for bit in range(bits))
        counts[r] = (passed - (bits - r + 2) * (counts[r - 2] if r > 1 else 0)) // r
    return counts.T


@kernel
def matrix_line(
    starts: np.ndarray, matrices: np.ndarray, k: int, i: int, s: int, out: np.ndarray
) -> None:
    """Set out[a] to M_i[s, a] = M_i[s, a + 1] + M_j[s - 1, a + 1], j being i with bit a flipped."""
    bits, total = matrices.shape[3], 0
    for a in range(bits - 1, -1, -1):
        j = i ^ 1 << a
        if s == 0:
            total = starts[k, i + 1] - starts[k, i]
        elif s == 1:
            total += starts[k, j + 1] - starts[k, j]
        elif a + 1 < bits:
            total += matrices[k, s - 2, j, a + 1]
        out[a] = total


@kernel
def _fill_matrices(starts: np.ndarray, matrices: np.ndarray, k: int) -> None:
    for s in range(1, matrices.shape[1] + 1):
        for i in range(matrices.shape[2]):
            matrix_line(starts, matrices, k, i, s, matrices[k, s - 1, i])
