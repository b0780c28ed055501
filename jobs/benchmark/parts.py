"""Suites on single parts, on one core and without Dask."""

from functools import partial

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from jobs.benchmark.data import Setting
from jobs.benchmark.figures import Measured, Table, gigabytes, number
from jobs.benchmark.measure import judged, timed
from jobs.one_shard import OneShard
from lshdask.hashing.projections import PROJECTIONS
from lshdask.paper.lsh_count import pool_sizes
from lshdask.paper.table_method import addresses
from lshdask.search.estimator import BLOCK
from lshdask.store.writer import default_shard_rows

_SEEDS = 6


def _gather(rows: np.ndarray, queries: np.ndarray, picks: np.ndarray, floor: float) -> int:
    near = 0
    for q in range(len(queries)):
        query = queries[q]
        for x in picks[q]:
            row, total = rows[x], np.float32(0)
            for k in range(len(row)):
                total += query[k] * row[k]
            near += int(total >= floor)
    return near


@threadpool_limits.wrap(1)
def sampler(setting: Setting) -> None:
    """LSH Count beside a compiled loop over as many random rows; the size of its tables."""
    gather, table = numba.njit(fastmath=True)(_gather), Table()
    for data in setting.each("glove", "minilm"):
        shard = OneShard(data.vectors, data.angle)
        method = shard.method(method="lsh-count", groups=1, tables=20, hamming=2, samples=5000)
        tables, queries = shard.build(method, 0), shard.queries(data.sample[:BLOCK])
        where = addresses(tables[0].family.margins(queries.vectors), method.bits)
        drawn = np.minimum(pool_sizes(tables[0].buckets, where, np.arange(3)).sum(1), 5000).sum()
        picks = np.random.default_rng(0).integers(
            len(shard.rows.ids), size=(len(queries.ids), 5000)
        )
        ours = timed(partial(shard.count, method, tables, queries), 5) / drawn
        plain = timed(partial(gather, shard.rows.vectors, queries.vectors, picks, data.floor), 5)
        plain /= picks.size
        table.add(
            {"data": data.name, "lsh-count": f"{1e9 * ours:.0f} ns a sample"}
            | {"plain loop": f"{1e9 * plain:.0f} ns a row", "ratio": f"{ours / plain:.1f}"}
        )
    table = Table()
    for data in setting.each("phrases"):
        vectors, built = data.vectors, 0
        step = default_shard_rows(len(vectors), vectors[0].nbytes, most_rows=len(vectors))
        for start in range(0, len(vectors), step):
            shard = OneShard(vectors[start : start + step], data.angle)
            method = shard.method(method="lsh-count", groups=1, tables=20, hamming=3)
            built += sum(array.nbytes for array in shard.build(method, 0)[0].buckets)
        table.add(
            {"data": data.name, "tables, K=20, distances 0 to 3": gigabytes(built)}
            | {"vectors": gigabytes(vectors.nbytes), "ratio": f"{built / vectors.nbytes:.2f}"}
        )


@threadpool_limits.wrap(1)
def families(setting: Setting) -> None:
    """The time of each projection by dimensions, and the bias that it causes in counts."""
    table, rng = Table("projections"), np.random.default_rng(0)
    for dimensions in (128, 512, 1024, 2048, 8192):
        vectors, row = rng.standard_normal((BLOCK, dimensions), np.float32), {}
        for name, projection in PROJECTIONS.items():
            project = projection(int(dimensions), 512, rng)
            row[name] = Measured(timed(partial(project, vectors), 7) / BLOCK * 1e6, "{:.1f} µs")
        table.add({"dimensions": number(dimensions)} | row)
    table = Table("families")
    for data in setting.each("glove", "minilm"):
        chord = 2 * np.sin(np.radians(data.angle) / 2)
        for metric, reach in (("angle", data.angle), ("euclidean", chord)):
            row = {}
            for name in PROJECTIONS:
                shard = OneShard(data.vectors, reach, metric, name)
                method, queries = shard.method(method="scan", tables=16), shard.queries(data.sample)
                runs = [shard.count(method, shard.build(method, s), queries) for s in range(_SEEDS)]
                _, biases = np.array([judged(counts, data.truth) for counts in runs]).T
                standard_error = biases.std(ddof=1) / np.sqrt(_SEEDS)
                row[name] = Measured(biases.mean(), f"{{:+.2%}} ± {standard_error:.2%}")
            table.add({"data": f"{data.name}, {metric}"} | row)


@threadpool_limits.wrap(1)
def groups(setting: Setting) -> None:
    """What the median over groups does to sparse and dense counts, for the same budget."""
    table = Table()
    for data in setting.each("glove"):
        shard = OneShard(data.vectors, data.angle)
        queries, truth = shard.queries(data.sample[:BLOCK]), data.truth[:BLOCK]
        sparse = (truth > 1) & (truth < 10)
        for name in ("lsh-count", "multi-probe"):
            for count in (1, 2, 4, 5, 10):
                method = shard.method(method=name, groups=count)
                runs = np.array(
                    [shard.count(method, shard.build(method, s), queries) for s in range(3)]
                )
                error, bias = np.mean([judged(counts, truth) for counts in runs], 0)
                lost = (runs[:, sparse] - 1).mean() / (truth[sparse] - 1).mean() - 1
                table.add(
                    {"data": data.name, "method": name, "groups": count, "error": f"{error:.1%}"}
                    | {"bias": f"{bias:+.1%}", "bias on 1 to 8 other neighbours": f"{lost:+.0%}"}
                )
