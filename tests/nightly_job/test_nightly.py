import json
import os
import shutil
import subprocess
from contextlib import suppress
from itertools import chain, count

import fsspec
import numpy as np
import pandas as pd
import pytest
from helpers import LSHDASK, clustered, true_counts

import lshdask
from lshdask.cli import main
from lshdask.files import replacing

VECTORS = clustered(1500)
KEYS = [f"word{i}" for i in range(1500)]


@pytest.fixture
def night(tmp_path, capsys):
    def run(vectors=None, keys=KEYS, score='angle = 55\nmethod = "scan"', top=""):
        if vectors is not None:
            pd.DataFrame({"key": keys, "vector": list(vectors)}).to_parquet(tmp_path / "v.parquet")
        text = f'source = "v.parquet"\nfolder = "out"\n{top}\n[score]\n{score}'
        (tmp_path / "n.toml").write_text(text)
        return main(["nightly", str(tmp_path / "n.toml")]), capsys.readouterr().err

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
    assert len(list(tmp_path.glob("out/stores/*"))) == 1
    assert len(list(tmp_path.glob("out/runs/*/density.parquet"))) == 3


def test_two_runs_at_once_both_finish_whole(night, tmp_path):
    night(VECTORS[:1450], KEYS[:1450])
    line = [*LSHDASK, "nightly", tmp_path / "n.toml"]
    pd.DataFrame({"key": KEYS, "vector": list(VECTORS)}).to_parquet(tmp_path / "v.parquet")
    for seed in (0, 1):  # each ingests for itself; then both share a checkpoint
        (tmp_path / "n.toml").write_text((tmp_path / "n.toml").read_text() + "\nseed = 1" * seed)
        runs = [subprocess.Popen(line) for _ in range(2)]
        assert [run.wait(200) for run in runs] == [0, 0]
        last = [pd.read_parquet(tmp_path / "out" / r["result"]) for r in records(tmp_path)[-2:]]
        assert last[0].equals(last[1])
    assert len(records(tmp_path)) == 5
    assert latest(tmp_path) in records(tmp_path)[-2:]


def test_a_night_updates_unless_told_not_to_or_nothing_changed(night, tmp_path, cli):
    night(VECTORS[:1450], KEYS[:1450])
    night(VECTORS[10:], KEYS[10:])
    second = latest(tmp_path)
    assert [second["update"][name] for name in ("added", "removed")] == [50, 10]
    assert [entry["rows"] for entry in second["history"]] == [1450, 1490]
    page = (tmp_path / "out" / second["report"]).read_text("utf-8")
    assert all(text in page for text in ("50 rows added, 10 removed", "<td>1,450</td>"))
    for _ in range(2):  # the second time it is written anew, with the same rows
        assert "nothing has changed" in cli("nightly", "n.toml")[1]
        (tmp_path / "v.parquet").touch()
    assert (latest(tmp_path), len(records(tmp_path))) == (second, 2)
    night(VECTORS, score='angle = 55\nmethod = "scan"\nincremental = false')
    assert "update" not in latest(tmp_path)


def test_keep_prunes_only_what_the_job_wrote_and_has_ended(night, tmp_path):
    for rows in (100, 101):
        night(VECTORS[:rows], KEYS[:rows])
    first, second = sorted(tmp_path.glob("out/runs/*"))
    started = {"status": "started", "against": None}
    (second / "run.json").write_text(json.dumps(records(tmp_path)[1] | started))
    night(VECTORS[:102], KEYS[:102])
    theirs = [first / "notes.txt", tmp_path / "out/stores/mine.zarr", tmp_path / "out/runs/mine"]
    for path in theirs:
        path.write_text("mine")
    night(VECTORS[:103], KEYS[:103], top="keep = 1")
    assert [record["run"] for record in records(tmp_path)] == [second.name, latest(tmp_path)["run"]]
    assert [path.name for path in first.iterdir()] == ["notes.txt"]
    stores = {tmp_path / "out" / record["store"] for record in records(tmp_path)}
    assert set(tmp_path.glob("out/stores/*")) == {*stores, theirs[1]}
    assert all(path.exists() for path in theirs)


class Killed(BaseException):
    pass


@pytest.mark.filterwarnings("ignore::lshdask.LshdaskWarning")
@pytest.mark.parametrize("place", ["local", "s3"])
def test_a_kill_at_any_step_leaves_a_whole_run(tmp_path, monkeypatch, request, client, place):
    """From some write on, all fail: nothing is tidied, as after a kill."""
    fs, folder = fsspec.filesystem("file"), str(tmp_path / "out")
    steps = [(os, "rename"), (os, "replace"), (os, "remove"), (os, "rmdir"), (shutil, "rmtree")]
    if place == "s3":
        fs, bucket = request.getfixturevalue("s3")
        folder, steps = f"s3://{bucket}/out", [(fs, "cp_file"), (fs, "rm_file")]
    job = tmp_path / "n.toml"
    settings = "keep = 1\nscore.angle = 55\nchecks.rows_gained = false"
    job.write_text(f'source = "v.npy"\nfolder = "{folder}"\n{settings}')
    left, nights = [np.inf], count(200)

    def mortal(step):
        def call(*args, **options):
            left[0] -= "/out" in str(args)
            if left[0] < 0 and "/out" in str(args):
                raise Killed
            return step(*args, **options)

        return call

    def run(allowed):
        left[0] = allowed
        with suppress(Killed):
            lshdask.nightly(job)
        fs.invalidate_cache()
        record = json.loads(fs.cat_file(f"{folder}/latest.json"))
        with fs.open(f"{folder}/{record['result']}") as file:  # pandas would pass the mock by
            table = pd.read_parquet(file)
        assert table["count"].tolist() == true_counts(VECTORS[: len(table)], 55).tolist()
        assert fs.exists(f"{folder}/{record['report']}")
        return len(table)

    for owner, name in steps:
        monkeypatch.setattr(owner, name, mortal(getattr(owner, name)))

    def write_empty_page(_, url, *__):
        with replacing(url):
            pass

    monkeypatch.setattr("lshdask.nightly_job.night.write_score_page", write_empty_page)
    with client.as_current():
        for allowed in chain([np.inf], count(0, 1 if place == "local" else 19)):
            np.save(tmp_path / "v.npy", VECTORS[: (rows := next(nights))])
            if run(allowed) == rows and 0 <= left[0] < np.inf:
                break
        np.save(tmp_path / "v.npy", VECTORS[:300])
        assert run(np.inf) == 300
    assert allowed > 20


def test_a_mistyped_setting_is_refused(night):
    code, err = night(VECTORS, score="angel = 55")
    assert code == 2
    assert "'angel' is not one of angle" in err


def test_a_run_keeps_its_stores_while_another_publishes(night, tmp_path, monkeypatch):
    night(VECTORS[:1480], KEYS[:1480])
    score = lshdask.Index.score

    def overtaken(index, **keywords):
        monkeypatch.setattr(lshdask.Index, "score", score)
        assert night(VECTORS, top="keep = 1")[0] == 0
        return score(index, **keywords)

    monkeypatch.setattr(lshdask.Index, "score", overtaken)
    code, error = night(VECTORS[:1490], KEYS[:1490])
    assert code == 0, error
    _, slow, quick = records(tmp_path)
    assert (slow["update"]["added"], slow["unchecked"], latest(tmp_path)) == (10, [], quick)
