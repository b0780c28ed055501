import csv
import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, lines_of, true_counts

VECTORS = clustered(300)
TRUTH = true_counts(VECTORS, 60)
NASTY = ["=1+1", "@cmd", "\x1b[31mred", "[bold]x[/bold]", "-5", "a\u202eb"]
KEYS = NASTY + [f"word{i}" for i in range(len(NASTY), 300)]


@pytest.fixture(autouse=True)
def source(tmp_path):
    pd.DataFrame({"key": KEYS, "vector": list(VECTORS)}).to_parquet(tmp_path / "v.parquet")


def test_score_needs_no_other_step(cli):
    code, out, _ = cli("score", "v.parquet", "--angle", 60, "--angle", "40:60", "-o", "d.parquet")
    table = pd.read_parquet("d.parquet")
    assert code == 0
    assert all(word in out for word in ("300 rows", "Error", "Densest", "Counts"))
    assert table["key"][::2].tolist() == KEYS
    assert table["count"][::2].tolist() == list(TRUTH)
    assert sorted(os.listdir()) == ["d.parquet", "v.parquet"]
    facts = json.loads(cli("info", "d.parquet", "--json")[1])
    assert (facts["ranges"], facts["audit"]["error"]) == ([[0, 60], [40, 60]], 0)
    assert "Versions" in cli("info", "d.parquet")[1]
    assert cli("report", "d.parquet", "-o", "r.html", "--against", "d.parquet") == (0, "", "")


def test_a_store_answers_count_and_neighbors(cli):
    assert cli("ingest", "v.parquet", "s.zarr", "--shard-size", 100)[0] == 0
    assert json.loads(cli("info", "s.zarr", "--json")[1])["shards"] == 3
    out = cli("count", "s.zarr", "word9", "--cosine", 0.5, "--json", "word8", "--", "-5")[1]
    assert [record["count"] for record in json.loads(out)] == list(TRUTH[[9, 8, 4]])
    records = json.loads(cli("neighbors", "s.zarr", "word9", "--angle", 60, "--json")[1])
    assert (len(records), records[0]["key"], records[0]["distance"]) == (TRUTH[9], "word9", 0)
    assert len(cli("neighbors", "s.zarr", "word9", "-k", 4)[1].splitlines()) == 5
    np.save("q.npy", VECTORS[:5])
    assert cli("count", "s.zarr", "--queries", "q.npy", "--angle", 60, "-o", "q.csv")[:2] == (0, "")
    assert pd.read_csv("q.csv")["count"].tolist() == list(TRUTH[:5])


def test_each_run_says_what_it_read_and_info_says_it_first(cli):
    line = "Parquet, 300 x 24, vectors from 'vector', keys from 'key'"
    code, out, _ = cli("info", "v.parquet")
    assert (code, os.listdir()) == (0, ["v.parquet"])
    assert line in out
    assert "'=1+1', '@cmd', '\\x1b[31mred'" in out
    facts = json.loads(cli("info", "v.parquet", "--json", "--key-column", "", "--limit", 7)[1])
    assert (facts["kind"], facts["rows"], facts["first_keys"]) == ("source", 7, list("01234"))
    assert line in cli("ingest", "v.parquet", "s.zarr")[1]
    assert line in cli("score", "v.parquet", "--angle", 60, "-o", "d.parquet")[2]
    assert line in cli("count", "s.zarr", "word9", "--angle", 60)[2]
    assert line in cli("info", "d.parquet")[1]
    assert not cli("count", "s.zarr", "word9", "--angle", 60, "-q")[2]


def test_keys_stay_text_in_terminals_and_spreadsheets(cli):
    out = cli("count", "v.parquet", "--angle", 60, "--", *NASTY)[1]
    assert "[bold]x[/bold]" in out
    assert "\\x1b[31mred" in out
    assert not {"\x1b", "\u202e"} & set(out)
    cli("score", "v.parquet", "--angle", 60, "-o", "d.csv")
    with open("d.csv", encoding="utf-8-sig", newline="") as file:
        keys = [record["key"] for record in csv.DictReader(file)]
    assert keys[:6] == ["'=1+1", "'@cmd", "\\x1b[31mred", "[bold]x[/bold]", "-5", "a\\u202eb"]


@pytest.mark.parametrize(
    "line, words",
    [
        ("score none.txt --angle 60 -o d.parquet", "none.txt: there is no such file"),
        ("score v.parquet --angle 181 -o d.parquet", "impossible"),
        ("score v.parquet --angle 60 -o d.xlsx", "must end in"),
        ("score v.parquet --angle 60 -o none/d.parquet", "does not exist"),
        ("score v.parquet --angle 60 -o v.parquet", "also an input"),
        ("score v.parquet --angle 60 -o d.parquet --method lsh-count --bits 30", "of memory"),
        ("score v.parquet --angle 60 -o d.parquet --workers 0", "at least 1"),
        ("count v.parquet wrod10 --angle 60", "'word10'"),
        ("count v.parquet --angle 60", "keys or vectors, or a file"),
        ("ingest v.parquet .", "not an lshdask store"),
        ("info none.txt", "no such file"),
        ("report v.parquet -o r.html", "neither a store nor"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(cli, line, words):
    code, out, err = cli(*line.split())
    assert (code, out, len(err.splitlines())) == (2, "", 1)
    assert words in err
    assert os.listdir() == ["v.parquet"]


def test_an_unreachable_scheduler_is_named(cli, port):
    import dask

    with dask.config.set({"lshdask.connect-timeout": "0.3 s"}):
        flags = "--angle", 60, "-o", "d.parquet", "--scheduler", f"tcp://127.0.0.1:{port}"
        code, _, err = cli("score", "v.parquet", *flags)
    assert code == 2
    assert f"cannot reach the scheduler at tcp://127.0.0.1:{port}" in err
    assert os.listdir() == ["v.parquet"]


def test_help_loads_nothing_heavy():
    line = [sys.executable, "-X", "importtime", "-m", "lshdask", "score", "--help"]
    done = subprocess.run(line, capture_output=True, text=True)
    assert "--angle" in done.stdout
    assert "numpy" not in done.stderr


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_stop_that_lands_in_a_finalizer_is_not_lost(name):
    program = f"""
import signal, sys, time
from lshdask.cli import guarded
class Future:
    def __del__(self):
        signal.raise_signal(signal.{name})
def work():
    Future()
    for _ in range(3000):
        time.sleep(0.01)
    return 0
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(guarded(work))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("error: stopped;") and done.stderr.count("\n") == 1


def test_score_prints_a_few_lines_and_a_short_help(cli):
    np.save("v.npy", clustered(3000))
    for flags in (
        ["--angle", 55],
        [],
        ["--angle", 5, "--angle", 6, "--top", 3, "--method", "scan"],
    ):
        code, printed, _ = cli("score", "v.npy", *flags, "-o", "d.parquet")
        assert (code, lines_of(printed)[0][0]) == (0, "Scored")
        assert len(printed.splitlines()) <= 7
    short, full = (cli("score", flag)[1] for flag in ("--help", "--help-all"))
    assert len(short.splitlines()) <= 45
    assert "lshdask score vectors.parquet" in short
    assert all(flag in full and flag not in short for flag in ("--bits", "--queries-limit"))


@pytest.mark.parametrize(
    "line", ["score --angle 55", "knn", "dedupe --angle 55", "pairs --angle 55"]
)
def test_a_row_is_shown_by_its_text_and_its_label(cli, tmp_path, line):
    category = "a label that is far longer than any text"
    texts = [f"text {number}" for number in range(200)]
    frame = pd.DataFrame({"text": texts, "category": category, "vector": list(clustered(200))})
    frame.to_parquet("v.parquet")
    command, *flags = line.split()
    printed = cli(command, "v.parquet", *flags, "--columns", "category", "-o", "r.parquet")[1]
    if command != "pairs":  # which names no rows
        assert re.search(rf"text «?\d+»?'? \('{category}'\)", printed)
    cli("report", "r.parquet", "-o", "r.html")
    page = re.sub("<.*?>", "", (tmp_path / "r.html").read_text("utf-8"))
    assert re.search(rf"text \d+\s*(row \d+ · )?category:? {category}", page)


def test_help_needs_no_heavy_import():
    code = "import sys, lshdask.cli; print({'numpy', 'fsspec'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
