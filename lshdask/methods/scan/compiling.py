"""Compile `scan`'s kernels with no table at hand, so that a second process can share that wait.

A process compiles one kernel at a time, and a run needs the largest last. So this starts with that.
"""

import numpy as np

from lshdask.core.metrics import METRICS
from lshdask.core.options import Ranges
from lshdask.cpu.kernels import is_cached, is_compiled
from lshdask.methods.candidates import NOT_OWN, WORDS, CodedVectors, Comparison
from lshdask.methods.codes import empty_codes
from lshdask.methods.estimator import Pairs, Question
from lshdask.methods.scan.estimator import Scan
from lshdask.methods.scan.kernel import Ballots, QueryBlock, Tiles, scan_tiles
from lshdask.methods.scan.knots import VoteRule
from lshdask.methods.scan.steps import Visits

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
    scan = Scan(question, groups=1, planes=128, read=32, recall=0.9, visit_floor=0.9)
    table = scan.build(rows, rng, rows, scan.arrange(rows, rng, rows))
    list(scan.pairs(table, rows, rows))


def scan_no_tiles(question: Question) -> None:
    """Call the largest kernel with arrays of the right types, which takes no other kernel."""

    def none(dtype: type, axes: int) -> np.ndarray:
        return np.zeros((0,) * axes, dtype)

    floats, words = none(np.float32, 2), np.zeros((0, 0, WORDS), np.uint64)
    bytes_, byte_lines, knots = (none(np.uint8, axes) for axes in (1, 2, 3))
    rule = VoteRule(np.float32(0), np.float32(0), byte_lines, floats)
    tiles = Tiles(words, words, knots, bytes_, floats, bytes_, none(np.int32, 1), rule)
    block = QueryBlock(none(np.uint16, 2), knots, floats, bytes_, bytes_, NOT_OWN)
    visits = Visits(0, none(np.uint32, 1), byte_lines)
    side = CodedVectors(floats, none(np.int32, 1), empty_codes(0, 0))
    comparison = Comparison(side, side, question.window, np.float32(0))
    scan_tiles(tiles, block, visits, comparison, Ballots.empty(), Pairs.empty(0), (0, 0))
