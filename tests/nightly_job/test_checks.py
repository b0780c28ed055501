"""Nights on which the data goes wrong, and nights on which it does not."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from fsspec.implementations.local import LocalFileSystem
from helpers import clustered

import lshdask

ROWS = 1600
POOL = clustered(ROWS + 400, 48, spread=0.7)
SOURCES = np.random.default_rng(0).choice(["web", "news", "books", "code", "forum"], len(POOL))
JOB = 'source = "v.parquet"\nfolder = "out"\n[score]\ncolumns = ["source"]\n'

pytestmark = pytest.mark.usefixtures("client")


def table(rows=slice(ROWS)):
    columns = {"key": [f"doc{i}" for i in range(len(POOL))], "source": SOURCES}
    return pd.DataFrame(columns | {"vector": list(POOL)}).iloc[rows]


def with_vectors(vectors):
    return table().assign(vector=[*np.float32(vectors), *POOL[len(vectors) : ROWS]])


def spam_in_place_of_a_source():
    vectors = 1 + 0.01 * np.random.default_rng(1).standard_normal((80, 48), np.float32)
    spam = {"key": [f"spam{i}" for i in range(80)], "source": "ads", "vector": list(vectors)}
    return pd.concat([table().query("source != 'forum'"), pd.DataFrame(spam)])


BAD_NIGHTS = {
    "spam": (spam_in_place_of_a_source(), ["rows_lost", "new_cluster"], "80 new rows form one"),
    "noise": (
        with_vectors(np.random.default_rng(2).standard_normal((ROWS, 48))),
        ["vectors_changed", "count_shift", "empty_audit"],
        "the vectors of 100% of the keys changed",
    ),
    "cut": (table(slice(200)), ["rows_lost"], "1,400 rows are gone"),
    "doubled": (table(slice(None)), ["rows_gained"], "400 rows are new"),
    "same": (
        with_vectors(np.ones((200, 48))),
        ["identical_vectors", "vectors_changed", "new_cluster", "count_shift"],
        "identical to an earlier row's went from 0 to 199",
    ),
    "zeros": (with_vectors(np.zeros((20, 48))), ["zero_vectors"], "zero vectors went from 0 to 20"),
}


@pytest.fixture(scope="module")
def first_night(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("job")
    table().to_parquet(folder / "v.parquet", index=False)
    (folder / "job.toml").write_text(JOB)
    lshdask.nightly(folder / "job.toml")
    return folder


@pytest.fixture
def night(first_night, tmp_path, cli):
    """Runs the job on a table, after a first night that was published."""
    shutil.copytree(first_night / "out", tmp_path / "out")

    def run(frame, settings=""):
        frame.to_parquet("v.parquet", index=False)
        (tmp_path / "job.toml").write_text(f"{settings}\n{JOB}")
        return cli("nightly", "job.toml")

    return run


def latest(folder):
    return json.loads((folder / "out/latest.json").read_text())


def last_record(folder):
    return json.loads(max(folder.glob("out/runs/*/run.json")).read_text())


@pytest.mark.parametrize("name", BAD_NIGHTS)
def test_a_bad_night_is_rejected_for_its_cause(night, tmp_path, name):
    frame, failing, cause = BAD_NIGHTS[name]
    before = latest(tmp_path)
    code, printed, _ = night(frame)
    record = last_record(tmp_path)
    assert (code, latest(tmp_path), record["status"]) == (1, before, "rejected")
    assert [check["name"] for check in record["checks"] if not check["passed"]] == failing
    assert list(record)[:2] == ["format", "verdict"]
    assert printed.startswith("Rejected")
    assert cause in printed
    assert cause in record["reason"]
    page = (tmp_path / "out" / record["report"]).read_text("utf-8")
    assert page.index("Rejected") < page.index("What changed") < page.index("The table")
    assert page.index("The table") < page.index("A typical row has")


def test_findings_say_what_the_rows_share(night, tmp_path):
    night(spam_in_place_of_a_source())
    gone, new = last_record(tmp_path)["findings"][:2]
    lost = np.count_nonzero(SOURCES[:ROWS] == "forum")
    assert gone["text"] == f"{lost} rows are gone, 100% with source = forum"
    assert (new["rows"], new["within"] < 2, new["shared"][0]["value"]) == (80, True, "ads")
    assert gone["shared"][0]["share_of_table"] == lost / ROWS
    assert all(key.startswith("spam") for key in new["examples"])

    results = [
        tmp_path / "out" / each["result"] for each in (last_record(tmp_path), latest(tmp_path))
    ]
    lshdask.write_report(results[0], "page.html", against=results[1])
    assert "100% with source = forum" in (tmp_path / "page.html").read_text("utf-8")


def test_examples_are_texts_where_keys_are_numbers(ingest, tmp_path):
    frame = table(slice(300)).rename(columns={"key": "text"}).assign(id=range(300))
    before, after = (
        ingest(rows, key_column="id").score(angle=50, columns="source,text")
        for rows in (frame, frame[1:])
    )
    lshdask.write_report(after, tmp_path / "page.html", against=before)
    assert "Such as <bdi>doc0</bdi>" in (tmp_path / "page.html").read_text("utf-8")


def test_a_rejected_night_is_no_base_and_the_first_range_is_kept(night, tmp_path):
    first = latest(tmp_path)
    assert night(BAD_NIGHTS["noise"][0])[0] == 1
    code, printed, warned = night(table(slice(16, ROWS + 16)))
    record = latest(tmp_path)
    assert (code, warned.count("warning"), printed.startswith("Passed")) == (0, 0, True)
    assert (record["against"], record["ranges"]) == (first["run"], first["ranges"])
    assert (record["update"]["added"], record["update"]["removed"]) == (16, 16)
    assert len(record["rejections"]) == 1
    assert "<td>rejected</td>" in (tmp_path / "out" / record["report"]).read_text("utf-8")


def test_accept_publishes_the_rejected_run_without_scoring(night, tmp_path, cli):
    night(table(slice(200)))
    rejected = last_record(tmp_path)
    (tmp_path / "v.parquet").unlink()
    code, _, warned = cli("nightly", "job.toml", "--accept")
    assert (code, "may have changed since" in warned) == (0, True)
    assert (latest(tmp_path)["run"], latest(tmp_path)["verdict"]) == (rejected["run"], "accepted")
    code, _, error = cli("nightly", "job.toml", "--accept")
    assert (code, "nothing to accept" in error) == (2, True)
    assert night(table(slice(201)))[0] == 0


@pytest.mark.parametrize(
    "checks", ["checks = false", "checks.rows_lost = false", "checks.rows_lost = 0.9"]
)
def test_checks_can_be_loosened_or_switched_off(night, tmp_path, checks):
    code, _, _ = night(table(slice(1200)), checks)
    assert (code, latest(tmp_path)["rows"], latest(tmp_path)["verdict"]) == (0, 1200, "passed")


def test_a_job_with_no_checks_table_keeps_the_good_run(night, tmp_path):
    before = latest(tmp_path)
    assert night(table(slice(80)), "keep = 1")[0] == 1
    assert latest(tmp_path) == before
    assert len(pd.read_parquet(tmp_path / "out" / before["result"])) == ROWS


@pytest.mark.parametrize(
    "fault", ["result gone", "result 500", "chunk gone", "record gone", "record cut"]
)
def test_a_night_that_cannot_be_checked_waits_to_be_accepted(
    night, tmp_path, cli, monkeypatch, fault
):
    before, open_file = latest(tmp_path), LocalFileSystem._open

    def failing(fs, path, *args, **options):
        if path.endswith(before["result"]):
            raise OSError("the server answered 500")
        return open_file(fs, path, *args, **options)

    if fault == "result gone":
        (tmp_path / "out" / before["result"]).unlink()
    elif fault == "result 500":
        monkeypatch.setattr(LocalFileSystem, "_open", failing)
    elif fault == "chunk gone":
        (tmp_path / "out" / before["store"] / "vectors/c.0.0").unlink()
    elif fault == "record cut":
        (tmp_path / "out/latest.json").write_text(json.dumps(before)[:100])
    else:
        (tmp_path / "out/latest.json").unlink()
    code, printed, _ = night(table(slice(5, ROWS)), "checks = {}")
    assert (code, printed.startswith("Rejected: it could not be checked")) == (1, True)
    assert fault.startswith("record") or latest(tmp_path) == before
    assert cli("nightly", "job.toml", "--accept")[0] == 0
    assert latest(tmp_path)["rows"] == ROWS - 5


def test_a_rejected_night_cannot_be_accepted_once_a_later_one_has_passed(night, tmp_path, cli):
    assert night(table(slice(80)))[0] == 1
    assert night(table(slice(5, ROWS)))[0] == 0
    (tmp_path / "out/latest.json").unlink()
    code, _, error = cli("nightly", "job.toml", "--accept")
    assert (code, "nothing to accept" in error) == (2, True)


def test_the_record_of_a_newer_release_is_not_replaced(night, tmp_path):
    (tmp_path / "out/latest.json").write_text('{"format": 99}')
    code, _, error = night(table(), "checks = false")
    assert (code, "upgrade" in error, latest(tmp_path)) == (2, True, {"format": 99})


@pytest.mark.parametrize("setting", ["rows_lost = 5", 'count_shift = "big"', "row_lost = 0.1"])
def test_a_mistyped_check_is_refused(night, setting):
    code, _, error = night(table(), f"checks.{setting}")
    assert (code, setting.split()[0] in error) == (2, True)


def test_a_changed_column_is_a_change(night, tmp_path):
    assert night(table().assign(source="merged"))[0] == 0
    assert set(pd.read_parquet(tmp_path / "out" / latest(tmp_path)["result"])["source"]) == {
        "merged"
    }
