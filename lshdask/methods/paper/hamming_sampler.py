"""The Hamming sampler: rows drawn evenly from the buckets at given distances from an address."""

import numpy as np

from lshdask.core.simd import kernel
from lshdask.methods.paper.counts_matrices import Buckets, matrix_line


@kernel
def sample(
    buckets: Buckets, k: int, i: int, s: int, line: np.ndarray, ranks: np.ndarray, out: np.ndarray
) -> None:
    """Algorithm 2: for each rank, that row among those at distance s from address i in table k.

    `line` is M_i[s, :]. The paper tosses a coin for each bit; one uniform rank below M_i[s, 0]
    holds all those tosses. The next bit to flip is the last a with rank < M[s, a], which takes at
    most t steps for each of the s flips. `ranks` is overwritten.
    """
    starts, rows, matrices = buckets
    bits = len(line)
    # One flip for all ranks, then the next: the look-ups of different ranks overlap in memory.
    for n in range(len(ranks)):
        out[n] = i
    for left in range(s, 0, -1):
        for n in range(len(ranks)):
            rank, passed, below = ranks[n], np.int32(0), np.int32(0)
            for a in range(bits):
                count = line[a] if left == s else matrices[k, left - 1, out[n], a]
                passed += np.int32(rank < count)
                below = max(below, count if count <= rank else np.int32(0))
            ranks[n] = rank - below
            out[n] ^= 1 << passed - 1
    for n in range(len(ranks)):
        ranks[n] += starts[k, out[n]]
    for n in range(len(ranks)):
        out[n] = rows[k, ranks[n]]


@kernel
def pool_size(buckets: Buckets, address: np.ndarray, hamming: np.ndarray, lines: np.ndarray) -> int:
    """Fill lines[k, h] with M[hamming[h], :] at the query's address; return the pool's size."""
    pool = 0
    for k in range(len(address)):
        for h in range(len(hamming)):
            matrix_line(buckets.starts, buckets.matrices, k, address[k], hamming[h], lines[k, h])
            pool += lines[k, h, 0]
    return pool


@kernel
def draw_rows(
    buckets: Buckets,
    address: np.ndarray,
    hamming: np.ndarray,
    budget: int,
    phase: float,
    out: np.ndarray,
) -> tuple[int, float]:
    """Put up to `budget` rows of the pool in `out`; return their number and the step between them.

    Ranks are evenly spaced from a random phase. Each member of the pool is then drawn with
    probability 1 / step, as with independent draws, but none twice.
    """
    lines = np.empty((len(address), len(hamming), buckets.matrices.shape[3]), np.int32)
    pool = pool_size(buckets, address, hamming, lines)
    wanted = min(budget, pool)
    step = pool / max(wanted, 1)
    ranks = np.empty(wanted, np.int32)
    drawn, passed = 0, 0
    for k in range(len(address)):
        for h in range(len(hamming)):
            first, size = drawn, lines[k, h, 0]
            while drawn < wanted:
                rank = min(int((drawn + phase) * step), pool - 1) - passed
                if rank >= size:
                    break
                ranks[drawn] = rank
                drawn += 1
            these = slice(first, drawn)
            sample(buckets, k, address[k], hamming[h], lines[k, h], ranks[these], out[these])
            passed += size
    return drawn, step
