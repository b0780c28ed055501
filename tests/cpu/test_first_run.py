"""What happens before any kernel has been compiled."""

import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import clustered, command, prepared, question

import lshdask
from lshdask.runtime import cluster
from lshdask.search import estimator, exact
from lshdask.search.estimator import Pairs
from lshdask.search.exact import CELLS, NOT_OWN, Pairwise
from lshdask.search.scan import method
from lshdask.search.scan.method import Scan
from lshdask.search.scan.tiles import scan_tiles

RNG = np.random.default_rng(0)
SLOW_JOB = """
from lshdask.cpu.kernels import kernel

@kernel
def total(n):
    return sum([float(i) for i in range(n)])

print(flush=True)
input()
print(total(4), "cached" if total.stats.cache_hits else "compiled")
"""


def test_a_small_table_needs_no_compiling(ingest, tmp_path):
    np.save(tmp_path / "v.npy", vectors := clustered(2000, 96))
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = command("score", "v.npy", "--angle", 55, "-o", "out.csv", cwd=tmp_path, env=env)
    assert done.returncode == 0, done.stderr
    assert not list(tmp_path.rglob("*.nbc"))
    counts = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1, usecols=2)
    assert np.array_equal(counts, ingest(vectors).score(angle=55, method="exact")["count"])


@pytest.mark.parametrize("own", [NOT_OWN, 100])
@pytest.mark.parametrize("coded", [False, True])
def test_collecting_equals_plain_numpy(own, coded):
    vectors = clustered(900, 100)
    rows, asked = prepared(vectors).vectors, question(vectors, [55, (50, 70)])
    queries = rows[100:400]
    ((_, rdists, tolerance),) = Pairwise(asked.metric, queries, coded).blocks(rows[50:])
    block = exact._RdistBlock(rdists, tolerance, 50, own)
    found = Pairs.empty(CELLS), Pairs.empty(CELLS)
    counts = exact._collect(block, asked.window, queries, rows, found[0])
    assert exact._collect_plainly(block, asked.window, queries, rows, found[1]) == counts
    assert counts[0] > 1000 and counts[1] >= 1000 * coded
    assert all(map(np.array_equal, *(pairs.take(slice(counts[0])) for pairs in found)))


@pytest.mark.parametrize("back", [False, True])
def test_crediting_equals_plain_numpy(back):
    places = RNG.integers(50, size=(2, 2000), dtype=np.int32)
    rdists, weights = RNG.random((2, 2000), np.float32)
    pairs = Pairs(*places, rdists, 1 / weights)
    copies = RNG.integers(-3, 2000, size=50, dtype=np.int32)
    ranges = np.float32([[0, 0.5], [0.3, 0.9]])
    sums = np.zeros((2, 50, 2, 2), np.int64)
    estimator._credit(sums[0], pairs, back, copies, ranges)
    estimator._credit_plainly(sums[1], pairs, back, copies, ranges)
    assert sums.all()
    assert np.array_equal(*sums)


def test_the_second_process_compiles_for_the_types_that_a_run_has():
    vectors = clustered(600, 96)
    rows, scan = prepared(vectors), Scan(question(vectors, 55), 1, 128, 32, 0.9)
    list(scan.pairs(scan.build(rows, RNG, estimator.Fitting()), rows, rows))
    before = list(scan_tiles.signatures)
    method.compile_kernels()
    assert scan_tiles.signatures == before


def test_two_processes_do_not_both_compile_a_kernel(tmp_path):
    (tmp_path / "job.py").write_text(SLOW_JOB)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    both = [subprocess.Popen([sys.executable, tmp_path / "job.py"], env=env, **pipes) for _ in "ab"]
    for process in both:
        process.stdout.readline()
    for process in both:
        print(file=process.stdin, flush=True)
    said = sorted(process.communicate()[0].strip() for process in both)
    assert said == ["6.0 cached", "6.0 compiled"]


def test_the_wait_is_explained_and_one_process_shares_it(monkeypatch, capsys):
    started = []
    monkeypatch.setattr(cluster, "_current_client", lambda: None)
    monkeypatch.setattr(cluster, "must_compile", lambda: True)
    monkeypatch.setattr(cluster, "CPU_COUNT", 2)
    monkeypatch.setattr(cluster, "start_child", lambda line, _: started.append(line))
    with lshdask.ingest(clustered()) as index:
        index.score(angle=55, progress=True)
        assert not started
        for call in (index.score, index.dedupe, index.pairs):
            call(angle=40, method="scan", progress=True)
            assert "Compiling the kernels" in capsys.readouterr().err
    (line,) = started
    subprocess.run(line, check=True)
