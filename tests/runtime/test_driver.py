"""The driver takes any reduction, on any join."""

import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, clustered, distances, prepared, question
from mean_distance import MeanDistance

from lshdask.runtime import tasks
from lshdask.runtime.checkpoint import digest
from lshdask.runtime.rows import Loaded
from lshdask.search.scan.method import Scan

# With "die", it kills itself and its workers as soon as it has saved some batches.
PROGRAM = """
import sys, numpy, psutil, lshdask
from mean_distance import mean_distance
from lshdask.commands.score import ScoreRequest
from lshdask.runtime.checkpoint import Checkpoint

def save_and_die(*args, save=Checkpoint.save):
    save(*args)
    for process in (*psutil.Process().children(), psutil.Process()):
        process.kill()

if sys.argv[1] == "die":
    Checkpoint.save = save_and_die
request = ScoreRequest(angle=55, checkpoint="checkpoint")
with lshdask.open("store", workers=2) as index, index._opened.running(request) as run:
    numpy.save("means.npy", mean_distance(run))
    print(run.driver.totals.resumed, run.driver.totals.batches, len(run.driver.cluster.workers()))
"""


def test_a_new_operation_runs_on_two_workers_survives_a_kill_and_resumes(ingest, tmp_path):
    assert len((ROOT / "tests/mean_distance.py").read_text().splitlines()) < 50
    vectors = clustered(2500)
    vectors[[3, 1200]] = 0  # which have no angle, and so are not loaded
    ingest(vectors, tmp_path / "store", shard_size=400)
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    env = os.environ | {"PYTHONPATH": path, "TMPDIR": str(tmp_path)}

    def run(fate):
        line = [sys.executable, "-c", PROGRAM, fate]
        return subprocess.run(line, cwd=tmp_path, env=env, capture_output=True, text=True)

    assert run("die").returncode == -9
    done = run("live")
    assert done.returncode == 0, done.stderr
    resumed, batches, workers = map(int, done.stdout.split())
    assert 0 < resumed < batches
    assert workers == 2

    apart = distances(vectors, vectors)
    near = (apart <= 55) & ~np.eye(len(vectors), dtype=bool)
    expected = np.where(near, apart, 0).sum(1) / np.maximum(near.sum(1), 1)
    assert np.load(tmp_path / "means.npy") == pytest.approx(expected, abs=1e-3)


def test_a_digest_follows_every_field_and_every_value():
    vectors = clustered(10)
    values = [
        *(MeanDistance(question(vectors, *more)) for more in ([55], [56], [55, "euclidean"])),
        MeanDistance(question(vectors, 55, seed=1)),
        *(vectors, vectors[::-1], vectors.T, vectors.view(np.int32)),
    ]
    assert len({digest(value) for value in values}) == len(values)
    assert digest(values[0], vectors) == digest(MeanDistance(question(vectors, 55)), vectors.copy())
    with pytest.raises(TypeError, match="no digest"):
        digest(object())


def test_each_seed_and_group_has_planes_of_its_own():
    vectors = clustered(200)

    def planes(seed, shard):
        scan = Scan(question(vectors, 55, seed=seed), groups=2, planes=64, read=32, recall=0.9)
        tables = tasks.build(scan, Loaded.whole(prepared(vectors)), shard, None)
        return [table.sketches.signs.tobytes() for table in tables]

    assert planes(0, 0) == planes(0, 1)
    assert len({*planes(0, 0), *planes(1, 0)}) == 4
