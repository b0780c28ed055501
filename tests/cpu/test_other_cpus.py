"""Kernels, and the tables that they read, on CPUs unlike this one."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from distributed.protocol import deserialize_bytes, serialize_bytes
from helpers import FEW_TABLES, ROOT, clustered, prepared, question

from lshdask.cpu import products
from lshdask.cpu.hardware import has_feature
from lshdask.cpu.products import Panel
from lshdask.cpu.simd import CACHE_LINE
from lshdask.search.estimator import Fitting
from lshdask.search.nearest import joined
from lshdask.search.scan.method import Scan

CPUS = {
    "generic": {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
    "avx2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2"},
}
# A kernel's twin is a test with one of these in its name.
TWINS = "plain_numpy or brute_force"
# These reach all the code that differs between CPUs: byte products, `byte_dots` and the vote.
TESTED = ["tests/cpu", "tests/search/cells", "tests/search/test_codes.py"]
TESTED += ["tests/search/scan/test_scan.py"]
SERIALIZERS = {
    "pickle": (pickle.dumps, pickle.loads),
    "dask": (serialize_bytes, deserialize_bytes),
}
SCAN_ELSEWHERE = """
import pickle, sys
from lshdask.search.nearest import joined
scan, table, rows, queries = pickle.load(sys.stdin.buffer)
pickle.dump(joined(scan.pairs(table, rows, queries)), sys.stdout.buffer)
"""


@pytest.mark.parametrize("cpu", CPUS)
def test_every_twin_agrees_on_a_lesser_cpu(cpu):
    if cpu == "avx2" and not has_feature("avx512f"):
        pytest.skip("this CPU has no more than AVX2")
    line = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", "-k", TWINS, *TESTED]
    env = os.environ | CPUS[cpu] | {"PYTEST_ADDOPTS": ""}
    done = subprocess.run(line, env=env, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def scanned():
    """A table with byte planes, tables and rough counts, which all use panels; and its pairs."""
    vectors = clustered(2000, 96)
    rows, rng = prepared(vectors), np.random.default_rng(0)
    pivots = rows.take(np.arange(0, 2000, 5))
    queries = rows.take(np.arange(300))
    scan = Scan(question(vectors, 55), 1, 128, 32, 0.9, sampled=10, **FEW_TABLES)
    table = scan.build(rows, rng, Fitting(pivots))
    pairs = joined(scan.pairs(table, rows, queries))
    assert table.sketcher.family.bytes and len(pairs.query) > 1000
    return scan, table, rows, queries, pairs


def assert_same_pairs(found, expected):
    assert np.array_equal(found.query, expected.query)
    assert np.array_equal(found.row, expected.row)
    assert found.weight == pytest.approx(expected.weight, rel=1e-5)


@pytest.mark.parametrize("serializer", SERIALIZERS)
def test_a_table_packed_for_other_lanes_is_packed_again(scanned, monkeypatch, serializer):
    scan, table, rows, queries, expected = scanned
    dumps, loads = SERIALIZERS[serializer]
    planes, other_lanes = table.sketcher.family.bytes, {2: 4, 4: 2}[products._lane_bytes()]
    with monkeypatch.context() as patch:
        patch.setattr(products, "_lane_bytes", lambda: other_lanes)
        patch.setattr(planes, "panel", Panel(planes.panel.vectors))
        assert planes.panel.packed.shape[3] == other_lanes
        sent = dumps([table, planes.panel])

    moved, panel = loads(sent)
    assert np.array_equal(panel.packed, planes.panel.packed)
    assert_same_pairs(joined(scan.pairs(moved, rows, queries)), expected)
    for array in (panel.packed, moved.sketches.signs, moved.sketches.chosen, moved.sketches.codes):
        assert array.ctypes.data % CACHE_LINE == 0


def test_a_table_finds_the_same_pairs_on_a_generic_cpu(scanned):
    *job, expected = scanned
    line, env = [sys.executable, "-c", SCAN_ELSEWHERE], os.environ | CPUS["generic"]
    found = subprocess.check_output(line, input=pickle.dumps(job), env=env, cwd=ROOT)
    assert_same_pairs(pickle.loads(found), expected)


def test_rough_counts_do_not_depend_on_where_the_counter_was_made(scanned):
    scan, table, rows, _, _ = scanned
    pivots = rows.take(np.arange(0, 2000, 5))
    script = (
        "import pickle, sys; from lshdask.search.pilot import RoughCounter;"
        "question, pivots, rows = pickle.load(sys.stdin.buffer);"
        "pickle.dump(RoughCounter.of(question, pivots).counts(rows), sys.stdout.buffer)"
    )
    job, env = pickle.dumps((scan.question, pivots, rows)), os.environ | CPUS["generic"]
    found = subprocess.check_output([sys.executable, "-c", script], input=job, env=env, cwd=ROOT)
    assert np.array_equal(pickle.loads(found), table.sketcher.counter.counts(rows))
