"""The cost model beside this machine: kernels are timed on random vectors, at several sizes."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

from jobs.benchmark.data import Setting
from jobs.benchmark.figures import Table
from jobs.benchmark.measure import timed
from lshdask.cpu import costs as model
from lshdask.hashing.projections import ACHash, BytePlanes, Dense, DHHash
from lshdask.metrics import METRICS, Ranges, Rows
from lshdask.paper.table_method import Marks
from lshdask.search.codes import TILE, Coder, largest
from lshdask.search.estimator import (
    BLOCK,
    EVERYTHING,
    Fitting,
    Pairs,
    Question,
    Share,
    credit,
    keep_near,
)
from lshdask.search.exact import Exact
from lshdask.search.scan.method import Scan

Fitted = Iterator[tuple[str, float]]  # a constant's name in cpu/costs.py, and its value here

_DIMENSIONS = (64, 128, 256, 512)
_ROWS = 2**15
_RUNS = 4  # of each timing, of which the quickest counts
_NARROW = 20  # degrees, or a radius, within which random vectors have no neighbour


def _nanoseconds(work: Callable[[], Any]) -> float:
    return 1e9 * timed(work, _RUNS)


def _nanoseconds_for_all(pairs: Callable[..., Iterator[Pairs]], *args: Any) -> float:
    return _nanoseconds(lambda: deque(pairs(*args), maxlen=0))


def _fit(terms: Sequence[Sequence[float]], times: Sequence[float]) -> np.ndarray:
    """The costs, none negative, for which terms @ costs has the least relative error."""
    return nnls(np.array(terms, float) / np.array(times)[:, None], np.ones(len(times)))[0]


def _rate(cost: float) -> float:
    return 1 / cost if cost else np.inf


def _random_shard(
    dimensions: int, rows: int = _ROWS, metric: str = "angle", most: float = _NARROW
) -> tuple[Question, Rows]:
    vectors = np.random.default_rng(0).standard_normal((rows, dimensions), np.float32)
    ranges = Ranges(METRICS[metric], ((0.0, most),))
    question = Question(ranges, dimensions, rows, rows, "dense", seed=0)
    return question, question.metric.prepare(vectors, np.arange(rows), dimensions)


def _block_pair(dimensions: int, metric: str) -> float:
    question, rows = _random_shard(dimensions, _ROWS // 8, metric)
    elapsed = _nanoseconds_for_all(Exact(question, 1).pairs, None, rows, rows.take(slice(BLOCK)))
    return elapsed / (BLOCK * question.rows)


def _distances() -> Fitted:
    terms = [(1, dimensions) for dimensions in _DIMENSIONS]
    fixed, each = _fit(terms, [_block_pair(dimensions, "angle") for dimensions in _DIMENSIONS])
    yield "BLOCK_PAIR", fixed
    yield "BLOCK_FLOAT_IN_BYTES", each
    yield "BLOCK_FLOAT_BY_MATMUL", _block_pair(2560, "angle") / 2560  # too long for byte codes
    yield "BLOCK_FLOAT_BY_TERMS", _block_pair(256, "manhattan") / 256

    sizes, times, count = [], [], 2**18
    for dimensions in _DIMENSIONS:
        question, rows = _random_shard(dimensions)
        pairs = Pairs.empty(count)
        pairs.query[:] = 0
        pairs.row[:] = np.random.default_rng(0).integers(1, _ROWS, size=count)
        check = partial(keep_near, question.window, rows.vectors, rows.vectors, pairs, 0, count)
        sizes.append((1, question.row_bytes))
        times.append(_nanoseconds(check) / count)
    fixed, each = _fit(sizes, times)
    yield "FETCH", fixed
    yield "FETCH_BYTE_RATE", _rate(each)


def _projections() -> Fitted:
    rng = np.random.default_rng(0)

    def each_vector(project: Callable[[np.ndarray], Any], dimensions: int) -> float:
        return _nanoseconds(partial(project, _random_shard(dimensions, TILE)[1].vectors)) / TILE

    dense = Dense(512, 512, rng)
    in_floats = each_vector(dense, 512)
    in_bytes = each_vector(BytePlanes(dense.planes, np.zeros(512, np.float32), 0, rng), 512)
    yield "DENSE_PRODUCT_RATE", dense.planes.size / in_floats
    yield "BYTE_PLANES_SPEEDUP", in_floats / in_bytes

    shapes = list(product((1024, 4096), (256, 1024)))  # dimensions and planes
    times = [
        each_vector(ACHash(dimensions, planes, rng), dimensions) for dimensions, planes in shapes
    ]
    yield from zip(("ACHASH_ENTRY", "ACHASH_PLANE"), _fit(shapes, times))
    yield "DHHASH_ENTRY", each_vector(DHHash(2048, 512, rng), 2048) / 2048


def _sketches() -> Fitted:
    shapes, times = list(product((256, 1024), (64, 512))), []  # planes and dimensions
    for planes, dimensions in shapes:
        question, rows = _random_shard(dimensions, TILE)
        scan = Scan(question, 1, planes, read=64, recall=0.9)
        sketcher = scan.build(rows, np.random.default_rng(0), Fitting()).sketcher
        sketching = _nanoseconds(partial(sketcher.sketch, rows))
        projecting = _nanoseconds(partial(sketcher.family.margins, rows.vectors))
        times.append((sketching - projecting) / TILE)
    yield from zip(("SKETCH_PLANE", "SKETCH_FLOAT"), _fit(shapes, times))


def _votes() -> Fitted:
    question, rows = _random_shard(64)
    terms, times = [], []
    for planes, read in product((512, 1024, 2048), (64, 128, 224)):
        scan = Scan(question, 1, planes, read, recall=0.9)
        table = scan.build(rows, np.random.default_rng(0), Fitting())
        elapsed = _nanoseconds_for_all(scan.own_pairs, table, rows, EVERYTHING)
        terms.append((1, read, read * planes))
        times.append(elapsed / (_ROWS**2 / 2 / TILE))
    fixed, each_plane, growth = _fit(terms, times)
    yield "VOTE_TILE", fixed
    yield "VOTE_PLANE", each_plane
    yield "VOTE_PLANES_CACHED", _rate(growth)


def _candidate(dimensions: int) -> float:
    """Listing and ruling out a marked row, where one row in 64 is marked."""
    question, rows = _random_shard(dimensions)
    rng, queries = np.random.default_rng(0), slice(TILE - 1)
    codes = Coder.of(rows.vectors, question.coded, rng).codes(rows.vectors)
    marks = Marks.empty(TILE - 1, _ROWS, most=1)
    words = np.uint64(1) << rng.integers(64, size=marks.words.shape, dtype=np.uint64)
    sides = rows.vectors[queries], codes.take(queries), rows.vectors, codes, largest(codes.sizes)

    def check() -> Iterator[Pairs]:
        marks.words[:] = words
        return marks.near(question.window, *sides)

    return _nanoseconds_for_all(check) / words.size


def _neighbours() -> Fitted:
    times = [_candidate(dimensions) for dimensions in _DIMENSIONS]
    fixed, each = _fit([(1, dimensions) for dimensions in _DIMENSIONS], times)
    yield "CANDIDATE", fixed
    yield "BUCKET_CODE_RATE", _rate(each)

    question, rows = _random_shard(_DIMENSIONS[0], _ROWS // 8, most=170)  # all are neighbours
    scan = Scan(question, 1, planes=128, read=32, recall=0.9)
    table = scan.build(rows, np.random.default_rng(0), Fitting())
    sums, ranges = np.zeros((question.rows, 1, 2), np.int64), question.ranges.rdists

    def count() -> int:
        found = 0
        for pairs in scan.own_pairs(table, rows, Share(0, 4)):
            credit(sums, pairs, False, rows.copies, ranges)
            credit(sums, pairs, True, rows.copies, ranges)
            found += len(pairs.query)
        return found

    yield "PAIR_CREDITING", _nanoseconds(count) / count() - times[0]


@threadpool_limits.wrap(1)
def costs(setting: Setting) -> None:
    """The main constants of the cost model, each beside the value that fits this machine."""
    table = Table()
    for part in (_distances, _projections, _sketches, _votes, _neighbours):
        for name, fitted in part():
            assumed = getattr(model, name)
            table.add(
                {"constant": name, "in cpu/costs.py": f"{assumed:.4g}", "fitted": f"{fitted:.4g}"}
                | {"ratio": f"{fitted / assumed:.2f}"}
            )
