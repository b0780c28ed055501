"""Data, true counts worked out by SciPy, and the estimators without Dask."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import lshdask
from jobs.one_shard import shard_sums
from lshdask import methods
from lshdask.hashing import family_name
from lshdask.metrics import METRICS, Ranges
from lshdask.options import Options
from lshdask.progress import Progress
from lshdask.runtime import tasks
from lshdask.runtime.fanout import FanOut
from lshdask.runtime.rows import Loaded
from lshdask.search.estimator import Question
from lshdask.search.intervals import median_of_means

ROOT = Path(__file__).parents[1]
LSHDASK = [sys.executable, "-m", "lshdask"]
# With so few tables many pairs never meet, so a fault in any probability shows in the totals.
FEW_TABLES = {"tables": (5, 7, 9), "sides": 4, "hashes": 1}


def command(*args, **options):
    line = [*LSHDASK, *map(str, args)]
    return subprocess.run(line, capture_output=True, text=True, timeout=300, **options)


def interrupt(monkeypatch, call, stage="Scoring", after=2):
    """Stop `call` as Ctrl-C would, once a few tasks are done; return their number of batches."""
    ended, next_finished, original_stage = [], FanOut._next_finished, Progress.stage

    def start_stage(*args):
        ended.clear()
        original_stage(*args)

    def advance(progress, _):
        if progress._name.startswith(stage):
            advance.calls += 1
            if advance.calls == after:
                raise KeyboardInterrupt

    def note_batches(fan_out):
        if delivery := next_finished(fan_out):
            ended.extend(delivery.batches)
        return delivery

    advance.calls = 0
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Progress, "advance", advance)
        patch.setattr(Progress, "stage", start_stage)
        patch.setattr(FanOut, "_next_finished", note_batches)
        call()
    return len(ended)


def need_hub(source):
    try:
        lshdask.ingest(source, limit=10).close()
    except lshdask.InputError as error:
        if "cannot be reached" not in str(error):
            raise
        pytest.skip(f"offline: {error}")
    return source


def clustered(rows=1500, dimensions=24, spread=0.8, seed=0):
    rng = np.random.default_rng(seed)
    centres = rng.standard_normal((max(rows // 60, 1), dimensions))
    noise = spread * rng.standard_normal((rows, dimensions))
    return (centres[rng.integers(len(centres), size=rows)] + noise).astype(np.float32)


def for_metric(metric, rows=1500):
    """Vectors, and a reach at which a row has a few dozen neighbours."""
    vectors = clustered(rows, 96 if metric == "hamming" else 24)
    return {
        "angle": (vectors, 55),
        "euclidean": (vectors + 100, 5.8),
        "hamming": (vectors > 0, 29),
        "manhattan": (np.rint(4 * vectors), 92),
    }[metric]


def distances(queries, vectors, metric="angle"):
    if metric == "angle":
        return np.degrees(np.arccos((1 - cdist(queries, vectors, "cosine")).clip(-1, 1)))
    return cdist(queries, vectors, "euclidean" if metric == "euclidean" else "cityblock")


def true_counts(vectors, span, metric="angle", queries=None):
    least, most = span if isinstance(span, tuple) else (0, span)
    found = distances(vectors if queries is None else queries, vectors, metric)
    return ((found >= least) & (found <= most)).sum(1)


def reach(metric, span):
    return {"metric": metric, "angle" if metric == "angle" else "radius": span}


def question(vectors, span, metric="angle", shards=1, seed=0, family=None):
    ends = (span, None, None) if metric == "angle" else (None, None, span)
    rows, dimensions = vectors.shape
    family = family_name(metric, family, dimensions)
    ranges = Ranges.parse(METRICS[metric], *ends)
    return Question(ranges, dimensions, rows, -(-rows // shards), family, seed)


def prepared(vectors, metric="angle"):
    return METRICS[metric].prepare(np.float32(vectors), np.arange(len(vectors)), vectors.shape[1])


def estimate(estimator, rows, queries):
    """Each query's count in the first range, without itself, over all shards."""
    step, sums = estimator.question.shard_rows, 0
    for number, start in enumerate(range(0, len(rows.ids), step)):
        shard = Loaded.whole(rows.take(slice(start, start + step)))
        pivots = rows.take(slice(None, None, len(rows.ids) // 300 + 1))
        tables = tasks.build(estimator, shard, number, pivots)
        sums = sums + shard_sums(estimator, shard.rows, tables, queries)
    return median_of_means(sums).count[:, 0]


def totals_over_seeds(vectors, span, metric="angle", shards=1, seeds=24, adjust=None, **options):
    """For each seed, the first 200 rows' estimated neighbours over their true neighbours."""
    rows = prepared(vectors, metric)
    truth = true_counts(vectors, span, metric, vectors[:200]) - (not isinstance(span, tuple))
    ratios = []
    for seed in range(seeds):
        asked = question(vectors, span, metric, shards, seed, options.get("family"))
        estimator = methods.configure(asked, Options(**options))
        estimator = adjust(estimator) if adjust else estimator
        ratios.append(estimate(estimator, rows, rows.take(slice(200))).sum() / truth.sum())
    return np.array(ratios)


def assert_unbiased(ratios):
    """Within four standard errors of 1, which are so small that a 10% fault could not hide."""
    tolerance = 4 * np.std(ratios, ddof=1) / np.sqrt(len(ratios))
    assert 0 < tolerance < 0.05
    assert abs(np.mean(ratios) - 1) < tolerance


def assert_rate(hits, expected):
    """Independent trials along the first axis, within four standard errors of their chance."""
    hits = np.asarray(hits)
    tolerance = 4 * np.sqrt(expected * (1 - expected) / len(hits)) + 1e-9
    assert np.all(np.abs(hits.mean(0) - expected) < tolerance)


def pair_at(degrees, dimensions=16):
    angle = np.radians(degrees)
    frame = np.linalg.qr(np.random.default_rng(7).standard_normal((dimensions, 2)))[0]
    return np.array([[1, 0], [np.cos(angle), np.sin(angle)]]) @ frame.T


def unit(vectors):
    return np.float32(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def turned(vectors, towards, degrees):
    """Each unit vector, turned by an angle towards another."""
    aside = unit(towards - (towards * vectors).sum(1, keepdims=True) * vectors)
    return unit(np.cos(np.radians(degrees)) * vectors + np.sin(np.radians(degrees)) * aside)


def lines_of(printed):
    """What a command printed, as (name, text)."""
    return [(*re.split(r"(?<=\S)  +", line, maxsplit=1), "")[:2] for line in printed.splitlines()]
