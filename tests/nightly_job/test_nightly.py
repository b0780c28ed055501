import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import clustered

from jobs import nightly

VECTORS = clustered(1500)
KEYS = [f"word{i}" for i in range(1500)]


@pytest.fixture
def night(tmp_path, capsys):
    def run(vectors=None, keys=KEYS, score='angle = 55\nmethod = "scan"'):
        if vectors is not None:
            pd.DataFrame({"key": keys, "vector": list(vectors)}).to_parquet(tmp_path / "v.parquet")
        (tmp_path / "n.toml").write_text(f'source = "v.parquet"\nfolder = "out"\n[score]\n{score}')
        return nightly.main([str(tmp_path / "n.toml")]), capsys.readouterr().err

    return run


def latest(folder):
    return json.loads((folder / "out/latest.json").read_text())


def records(folder):
    return [json.loads(path.read_text()) for path in sorted(folder.glob("out/runs/*/run.json"))]


def test_two_nights_and_a_failing_audit(night, tmp_path):
    assert night(VECTORS)[0] == 0
    first = latest(tmp_path)
    assert pd.read_parquet(tmp_path / "out" / first["result"])["key"].tolist() == KEYS
    assert first["ingested"]
    assert "changes" not in first

    changed = VECTORS.copy()
    changed[np.argmax(pd.read_parquet(tmp_path / "out" / first["result"])["count"])] *= -1
    assert night(changed, ["fresh", *KEYS[1:]])[0] == 0
    second = latest(tmp_path)
    changes = (
        pd.read_parquet(tmp_path / "out" / second["changes"]).groupby("change")["key"].agg(list)
    )
    flipped = KEYS[np.flatnonzero((changed != VECTORS).any(1))[0]]
    assert changes.to_dict() == {"new": ["fresh"], "gone": ["word0"], "moved": [flipped]}
    assert (second["against"], second["ingested"]) == (first["run"], True)
    assert "Moved: 1" in (tmp_path / "out" / second["report"]).read_text("utf-8")

    code, err = night(score='angle = 55\nmethod = "lsh-count"\nsamples = 20')
    rejected = records(tmp_path)[-1]
    assert (code, latest(tmp_path)) == (1, second)
    assert "not published" in err
    assert (rejected["status"], rejected["ingested"]) == ("rejected", False)
    assert (tmp_path / "out" / rejected["result"]).exists()


def test_a_broken_source_leaves_yesterday_and_a_reason(night, tmp_path):
    night(VECTORS)
    before = latest(tmp_path)
    assert night(VECTORS * np.nan)[0] == 2
    assert latest(tmp_path) == before
    assert "NaN" in records(tmp_path)[-1]["reason"]


def test_old_stores_are_removed_and_results_kept(night, tmp_path):
    for rows in (100, 101, 102):
        night(VECTORS[:rows], KEYS[:rows])
    assert len(list(tmp_path.glob("out/stores/*"))) == 2
    assert len(list(tmp_path.glob("out/runs/*/density.parquet"))) == 3


def test_two_runs_at_once_both_finish_whole(night, tmp_path):
    night(VECTORS)
    line = [sys.executable, nightly.__file__, tmp_path / "n.toml"]
    for touched in (True, False):  # each ingests for itself; then both share a checkpoint
        (tmp_path / "v.parquet").touch() if touched else None
        runs = [subprocess.Popen(line) for _ in range(2)]
        assert [run.wait(200) for run in runs] == [0, 0]
    tables = [pd.read_parquet(tmp_path / "out" / record["result"]) for record in records(tmp_path)]
    assert [table.equals(tables[0]) for table in tables] == [True] * 5
    assert latest(tmp_path) in records(tmp_path)[-2:]


def test_a_mistyped_setting_is_refused(night):
    code, err = night(VECTORS, score="angel = 55")
    assert code == 2
    assert "'angel' is not one of angle" in err
