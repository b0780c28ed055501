"""What the releases promised and stored, and what an installed wheel offers. Lists only grow."""

import inspect
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv

import pandas as pd
import pyarrow.parquet as pq
import pytest
from helpers import ROOT

import lshdask

RANGE = "angle cosine radius metric exclude_self"
METHOD = "method error seed tables bits hamming samples groups family"
READING = "keys metric limit skip_invalid tensor key_column vector_column encoding shard_size"
ASKING = f"file reading output progress {METHOD}"
# The arguments that may be given by position, and the keywords.
CALLS = {
    "ingest": ("source store", f"{READING} overwrite scratch client scheduler workers progress"),
    "open": ("store", "client scheduler workers"),
    "info": ("location", ""),
    "write_report": ("result output", "against"),
    "Index.score": ("self", f"{RANGE} {METHOD} output checkpoint progress"),
    "Index.count": ("self queries", f"{RANGE} {ASKING}"),
    "Index.neighbors": ("self queries", f"{RANGE} {ASKING} k recall"),
    "Index.profile": ("self queries", f"{ASKING} distances metric exclude_self"),
    "Index.plot_profile": ("self queries", f"{ASKING} distances metric exclude_self ax"),
    "Index.suggest_angle": ("self count", ""),
    "Index.suggest_radius": ("self count", "metric"),
    "Index.close": ("self", ""),
    "bounds.collision_probability": ("angle", "bits hamming"),
    "bounds.joint_collision_probability": ("query_x query_y x_y", "bits hamming"),
    "bounds.lsh_count": ("", "epsilon delta angle bits hamming pool count"),
    "bounds.multi_probe": ("", "epsilon delta probability buckets"),
}
WORKING = f"{READING} workers scheduler quiet -q"
FLAGS = {
    "score": f"{WORKING} {RANGE} {METHOD} output -o checkpoint",
    "ingest": f"{WORKING} overwrite",
    "count": f"{WORKING} {RANGE} {METHOD} output -o queries json",
    "neighbors": f"{WORKING} {RANGE} {METHOD} output -o queries json recall -k",
    "info": "json",
    "report": "output -o against",
}
COUNTS = ["row", "key", "count", "low", "high", "range_min", "range_max"]
FACTS = """format command created versions source fingerprint rows dimensions shards skipped metric
ranges exclude_self method parameters seed timings cluster batches batches_resumed advice audit"""
AUDIT = """rows dense_rows error error_p95 bias sparse_absolute_error coverage dense_coverage range
wanted met ranges sample"""


@pytest.mark.parametrize("name", CALLS)
def test_each_function_takes_what_it_took(name):
    found = lshdask
    for part in name.split("."):
        found = getattr(found, part)
    positional, keywords = map(str.split, CALLS[name])
    parameters = inspect.signature(found).parameters
    assert list(parameters)[: len(positional)] == positional
    assert set(keywords) <= set(parameters)
    assert all(p.kind is not p.VAR_KEYWORD for p in parameters.values())


@pytest.mark.parametrize("command", FLAGS)
def test_each_command_takes_what_it_took(cli, command):
    flags = {n if n[0] == "-" else "--" + n.replace("_", "-") for n in FLAGS[command].split()}
    assert flags <= set(re.findall(r"(?<![\w-])--?[\w-]+", cli(command, "--help-all")[1]))


def test_the_other_names_and_the_columns(ingest):
    assert issubclass(lshdask.InputError, lshdask.LshdaskError)
    assert issubclass(lshdask.InputError, ValueError)
    assert issubclass(lshdask.LshdaskWarning, UserWarning)
    assert lshdask.bounds.Budget._fields == ("tables", "samples", "groups")
    assert lshdask.__version__
    index = ingest([[1, 0], [1, 1], [0, 1]])
    assert (index.rows, index.dimensions, index.shards, index.metric) == (3, 2, 1, "angle")
    table = index.score(angle=60)
    assert list(table) == list(index.count("0", angle=60)) == COUNTS
    assert list(index.profile("0")) == [*COUNTS[:5], "distance"]
    assert list(index.neighbors("0", k=1)) == ["query", "key", "row", "distance", "query_row"]
    assert set(FACTS.split()) <= set(table.attrs["lshdask"])
    assert set(AUDIT.split()) <= set(table.attrs["lshdask"]["audit"])


RELEASED = ROOT / "tests/released"
RESULTS = sorted(set(RELEASED.rglob("*.parquet")) - set(RELEASED.rglob("table.parquet")))


def has_all_of(found, stored):
    """Whether JSON holds all that was stored. It may have more."""
    if isinstance(stored, dict):
        return all(has_all_of(found[name], value) for name, value in stored.items())
    if isinstance(stored, list):
        return len(found) == len(stored) and all(map(has_all_of, found, stored))
    return found == stored


@pytest.mark.parametrize("path", RESULTS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_released_result_opens_whole(cli, info, path):
    stored = json.loads(pq.read_schema(path).metadata[b"lshdask"])
    assert has_all_of(lshdask.info(path), stored)
    assert stored["command"] in info(path)["Kind"]
    if stored["command"] in ("score", "knn", "pairs", "dedupe"):
        assert cli("report", path, "-o", "page.html") == (0, "", "")


def test_a_released_store_gives_its_results_counts_and_serves_an_update(client):
    folder = RELEASED / "8397e2f"
    earlier = folder / "exact.parquet"
    table = pd.read_parquet(folder / "table.parquet")
    with lshdask.open(folder / "store.zarr", client=client) as index:
        assert index.score(angle=40, method="exact")["count"].equals(
            pd.read_parquet(earlier)["count"]
        )
        assert index.count(table[:2], angle=40)["key"].tolist() == table["text"][:2].tolist()
        assert index.sample(n=10, scores=earlier)["keep"].sum() == 10
    with lshdask.ingest(table[3:], client=client) as index:
        updated = index.score(
            previous=earlier, previous_store=folder / "store.zarr", method="exact"
        )
        assert updated.attrs["lshdask"]["update"]["removed"] == 3
        assert updated["count"].equals(index.score(angle=40, method="exact")["count"])


def test_a_released_jobs_rejected_night_is_accepted_and_the_next_follows(cli, tmp_path):
    shutil.copytree(RELEASED / "8397e2f/nightly", tmp_path / "out")
    runs = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("out/runs/*/run.json"))]
    assert [run["verdict"] for run in runs] == ["passed", "passed", "warned", "rejected"]
    pd.read_parquet(RELEASED / "8397e2f/table.parquet")[:98].to_parquet("table.parquet")
    settings = 'score.angle = 40\nscore.columns = ["kind"]'
    (tmp_path / "job.toml").write_text(f'source = "table.parquet"\nfolder = "out"\n{settings}')
    assert cli("nightly", "job.toml", "--accept")[0] == 0
    accepted = json.loads((tmp_path / "out/latest.json").read_text())
    changed = {name: accepted[name] for name in ("status", "verdict", "summary")}
    assert has_all_of(accepted, runs[-1] | changed)
    record = lshdask.nightly("job.toml")
    assert (record["against"], record["update"]["removed"]) == (runs[-1]["run"], 2)
    assert [night["run"] for night in record["history"][:-1]] == [run["run"] for run in runs]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The programs of an environment that has the wheel, and borrows this one's libraries."""
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    venv.create(folder / "env")
    programs, (wheel,) = folder / "env/bin", folder.glob("*.whl")
    pip = [sys.executable, "-m", "pip", "--python", programs / "python"]
    subprocess.run([*pip, "install", "-q", "--no-deps", "--no-index", wheel], check=True)
    (packages,) = folder.glob("env/lib/*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    return programs


SCRIPT = """
import lshdask

with lshdask.ingest("glove.txt", keys=["a", "b"], limit=2) as index:
    rows: int = index.rows
    angle: float = index.suggest_angle(20)
    table = index.score(angle=[angle, (50, 60)], error=0.02, output="density.parquet")
    index.neighbors("cake", k=10, exclude_self=True)
lshdask.write_report(table, "report.html")
print(lshdask.info("density.parquet")["rows"], lshdask.nightly("job.toml")["run"])
print(lshdask.bounds.collision_probability(60, bits=20, hamming=2) + 1)
"""


def test_a_users_script_is_type_checked(installed, tmp_path):
    (tmp_path / "good.py").write_text(SCRIPT)
    (tmp_path / "bad.py").write_text(SCRIPT.replace("error=", "eror="))
    mypy = [sys.executable, "-m", "mypy", "--strict", "--python-executable", installed / "python"]
    done = subprocess.run(
        [*mypy, "good.py", "bad.py"], cwd=tmp_path, capture_output=True, text=True
    )
    (error,) = [line for line in done.stdout.splitlines() if ": error:" in line]
    assert error.startswith('bad.py:7: error: Unexpected keyword argument "eror"')


def test_the_wheels_nightly_job_goes_on_from_a_released_folder(installed, tmp_path):
    folder = shutil.copytree(ROOT / "tests/released/nightly-1", tmp_path / "job")
    before = json.loads((folder / "out/latest.json").read_text())
    source = (folder / "vectors.csv").read_text()
    (folder / "vectors.csv").write_text(source.replace("w7,", "fresh,"))
    (folder / "job.toml").write_text('source = "vectors.csv"\nfolder = "out"\nscore.angle = 40')
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run([installed / "lshdask", "nightly", "job.toml"], cwd=folder, env=env, check=True)
    after = json.loads((folder / "out/latest.json").read_text())
    assert [after[name] for name in ("against", "new", "gone", "moved")] == [before["run"], 1, 1, 0]
    assert [entry["run"] for entry in after["history"]] == [before["run"], after["run"]]


def test_a_released_centred_store_keeps_its_mean(client):
    vectors = [[3, 4], [0, 2], [-1, 0], [0, 0]]
    assert lshdask.info(RELEASED / "2/store.zarr")["mean"] == pytest.approx([-0.4 / 3, 0.6])
    with lshdask.open(RELEASED / "2/store.zarr", client=client) as index:
        found = index.neighbors(vectors[:3], k=1)
    assert found["key"].tolist() == ["a", "b", "c"] and found["distance"].max() < 0.01
