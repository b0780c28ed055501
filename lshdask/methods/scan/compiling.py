"""Compile `scan`'s kernels with no table at hand, so that a second process can share that wait.

A process compiles one kernel at a time, and a run needs the largest last. So this starts with that.
"""

import numpy as np

from lshdask.core.metrics import METRICS
from lshdask.core.options import Ranges
from lshdask.cpu.kernels import is_cached, is_compiled
from lshdask.methods.candidates import CodedVectors, Comparison
from lshdask.methods.estimator import Fitting, Pairs, Question
from lshdask.methods.scan.buckets import Buckets
from lshdask.methods.scan.estimator import Scan
from lshdask.methods.scan.kernel import Ballots, Rule, Tile, scan_tiles
from lshdask.methods.scan.sketches import Sketches

_ROWS, _DIMENSIONS = 1024, 64  # of a made-up table


def is_needed() -> bool:
    """Whether the kernels are yet to be compiled, and there is a cache to hand them over in."""
    return is_cached(scan_tiles) and not is_compiled(scan_tiles)


def compile_kernels() -> None:
    metric = METRICS["angle"]
    question = Question(Ranges(metric, ((0, 60),)), _DIMENSIONS, _ROWS, _ROWS, "dense", seed=0)
    scan_no_tiles(question)

    rng = np.random.default_rng(0)
    vectors = rng.standard_normal((_ROWS, _DIMENSIONS), np.float32)
    rows = metric.prepare(vectors, np.arange(_ROWS), _DIMENSIONS)
    scan = Scan(question, groups=1, planes=128, read=32, recall=0.9, sides=8, hashes=1)
    list(scan.pairs(scan.build(rows, rng, Fitting(rows)), rows, rows))


def scan_no_tiles(question: Question) -> None:
    """Call the largest kernel with arrays of the right types, which takes no other kernel."""

    def none(dtype: type, axes: int) -> np.ndarray:
        return np.zeros((0,) * axes, dtype)

    floats, numbers, bytes_ = none(np.float32, 2), none(np.int32, 1), none(np.uint8, 1)
    sketches = Sketches(
        places=numbers,
        ranks=none(np.int64, 1),
        grades=bytes_,
        levels=bytes_,
        lots=bytes_,
        classes=none(np.uint16, 1),
        factors=floats,
        tiers=none(np.int64, 1),
        addresses=none(np.uint16, 2),
        by_table=none(np.uint16, 2),
        signs=none(np.uint64, 2),
        chosen=none(np.uint16, 2),
        codes=none(np.int8, 2),
        sizes=floats,
        largest=floats,
    )
    buckets = Buckets(0, np.float32(1), numbers, numbers, numbers, numbers, none(np.int64, 2))
    rule = Rule(np.float32(0), none(np.uint8, 2), floats, floats)
    side = CodedVectors(floats, numbers, sketches.coded)
    comparison = Comparison(side, side, question.window, np.float32(0))
    room = Tile.empty(0, 0), Ballots.empty(), Pairs.empty(0)
    scan_tiles(sketches, sketches, buckets, rule, comparison, *room, (0, 0))
