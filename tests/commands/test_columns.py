"""`columns=`: a result carries the source's own columns, and never those of other rows."""

import json
import os

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import lshdask
from lshdask import InputError, LshdaskWarning

ROWS = 40


def corpus(rows=ROWS):
    """Each even row has a near-copy after it. The ids are too large for a float."""
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(rows // 2, 16)).repeat(2, 0) + rng.normal(0, 0.01, (rows, 16))
    return pd.DataFrame(
        {
            "id": 2**60 + np.arange(rows),
            "text": [f"line {i}" for i in range(rows)],
            "quality": np.where(np.arange(rows) % 5, np.arange(rows) / 4, np.nan),
            "embedding": vectors.tolist(),
        }
    )


def saved(frame, kind, folder):
    path = folder / f"corpus.{kind}"
    arrow = pa.Table.from_pandas(frame, preserve_index=False)
    if kind == "parquet":
        pq.write_table(arrow, path, row_group_size=7)
    elif kind == "arrow":
        pyarrow.feather.write_feather(arrow, path)
    elif kind in ("csv", "tsv"):
        frame.to_csv(path, sep="," if kind == "csv" else "\t", index=False)
    elif kind == "jsonl":
        path.write_text("".join(json.dumps(record) + "\n" for record in arrow.to_pylist()))
    elif kind == "parts":
        path.mkdir(exist_ok=True)
        for start in range(0, len(arrow), 15):
            pq.write_table(arrow.slice(start, 15), path / f"part-{start}.parquet")
    elif kind == "delta":
        pytest.importorskip("deltalake").write_deltalake(path, arrow, mode="overwrite")
    else:
        return {"pandas": frame, "polars": pl.from_arrow(arrow), "table": arrow}[kind]
    return path


def as_earlier_release(store):
    """Take out the record of the source, which stores used not to have."""
    path = store / "vectors" / "zarr.json"
    metadata = json.loads(path.read_text())
    del metadata["attributes"]["lshdask_source"]
    path.write_text(json.dumps(metadata))


KINDS = ["parquet", "arrow", "csv", "tsv", "jsonl", "parts", "delta", "pandas", "polars", "table"]


@pytest.mark.parametrize("kind", KINDS)
def test_columns_keep_their_types_and_rows_despite_skips_and_a_limit(ingest, tmp_path, kind):
    frame = corpus()
    frame.at[3, "embedding"] = [1.0]
    with pytest.warns(LshdaskWarning, match="skipped 1"):
        index = ingest(saved(frame, kind, tmp_path), skip_invalid=True, limit=33)
    found = index.count(["line 32", "line 0", "line 4"], angle=5, columns="quality,id,text")
    expected = frame.loc[[32, 0, 4], ["quality", "id", "text"]].reset_index(drop=True)
    pd.testing.assert_frame_equal(found.iloc[:, -3:], expected)
    assert found.attrs["lshdask"]["columns"] == ["quality", "id", "text"]


def test_every_result_carries_them(ingest, tmp_path):
    frame = corpus()
    index = ingest(frame)
    for result in (
        index.score(angle=[5, 60], columns=["id"]),
        index.dedupe(angle=5, columns=["id"]),
        index.neighbors("line 7", k=3, columns=["id"]),
        index.neighbors("line 7", angle=5, columns=["id"]),
    ):
        assert result["id"].tolist() == frame["id"][result["row"]].tolist()

    queries = frame.iloc[[9, 2]].assign(id=[-1, -2]).reset_index(drop=True)
    assert index.score(angle=5, queries=queries, columns="id")["id"].tolist() == [-1, -2]
    index.pairs(angle=5, queries=queries, columns="id", output=tmp_path / "p.parquet", stream=True)
    pairs = pd.read_parquet(tmp_path / "p.parquet")
    assert pairs["id"].tolist() == [-1, -1, -2, -2]
    assert (pairs["other_id"] - 2**60).tolist() == [8, 9, 2, 3]
    assert list(index.pairs(angle=0.1, columns="id"))[-2:] == ["id", "other_id"]


def test_types_are_settled_by_all_rows(ingest, file):
    """The last of several blocks is the first to show what each column holds."""
    vector = np.ones(4096, int).tolist()
    records = [{"n": i, "code": i, "meta": {"a": 1}, "embedding": vector} for i in range(40)]
    records[-1] |= {"n": 0.5, "code": "007", "late": True, "meta": {"b": "x"}}
    lines = file("".join(json.dumps(record) + "\n" for record in records), "a.jsonl")
    sheet = file(pd.DataFrame(records).drop(columns="meta").to_csv(index=False), "a.csv")
    for source in (sheet, lines):
        index = ingest(source, key_column="")
        found = index.count(["1", "39"], angle=5, columns="n,code,late")
        assert found[["n", "code", "late"]].values.tolist() == [[1, "1", None], [0.5, "007", True]]
    assert index.count("39", angle=5, columns="meta.b")["meta.b"].tolist() == ["x"]


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("kind", ["parquet", "csv", "parts"])
def test_a_store_goes_back_to_its_source_unless_it_changed(ingest, client, tmp_path, kind, earlier):
    frame, store = corpus(), tmp_path / "store.zarr"
    ingest(saved(frame, kind, tmp_path), store)
    if earlier:
        as_earlier_release(store)
    with lshdask.open(store, client=client) as index:
        assert index.count("line 1", angle=5, columns="id")["id"].tolist() == [2**60 + 1]
        swapped = frame.iloc[[1, 0, *range(2, ROWS)]]
        for changed in (swapped, pd.concat([frame, frame[:1]]), frame[:-1]):
            saved(changed, kind, tmp_path)
            with pytest.raises(InputError, match="changed"):
                index.count("line 1", angle=5, columns="id")


def test_a_change_is_seen_though_the_size_and_the_time_are_kept(ingest, tmp_path):
    path = tmp_path / "corpus.parquet"
    frame = corpus()[["id", "embedding"]]
    options = {"compression": None, "use_dictionary": False, "index": False}
    frame.to_parquet(path, **options)
    index, before = ingest(path), path.stat()
    frame[::-1].to_parquet(path, **options)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    with pytest.raises(InputError, match="changed"):
        index.score(angle=5, columns="id")


def test_a_frame_that_was_changed_in_place_is_refused(ingest):
    frame = corpus()
    index = ingest(frame)
    frame["embedding"] = frame["embedding"].to_numpy()[::-1]
    with pytest.raises(InputError, match="row 0 has another key or vector"):
        index.score(angle=5, columns="id")


def test_a_copy_of_a_store_and_packed_bits_find_their_columns(ingest, tmp_path):
    frame = corpus()
    frame["embedding"] = list(np.packbits(np.array(frame["embedding"].tolist()) > 0, axis=1))
    ingest(saved(frame, "arrow", tmp_path), tmp_path / "a.zarr", metric="hamming")
    copy = ingest(tmp_path / "a.zarr", metric="hamming", limit=9)
    assert copy.count("line 8", radius=1, columns="id")["id"].tolist() == [2**60 + 8]


def test_sources_with_no_columns_to_go_back_to_are_refused(ingest, client, tmp_path, file):
    with pytest.raises(InputError, match="only vectors and keys"):
        ingest(np.eye(3)).score(angle=5, columns="id")
    with pytest.raises(InputError, match="read only once"):
        ingest(pa.table(corpus()).to_reader()).score(angle=5, columns="id")
    with pytest.raises(InputError, match="not rows of the source"):
        ingest(corpus()).count(np.ones(16), angle=5, columns="id")
    batch = {"model": "m", "data": [{"embedding": [0.5, i]} for i in (0.5, 1.5, 2.5)]}
    with pytest.raises(InputError, match="holds several vectors"):
        ingest(file(json.dumps(batch)), key_column="").score(angle=5, columns="model")
    ingest(corpus(), tmp_path / "a.zarr")
    reopened = lshdask.open(tmp_path / "a.zarr", client=client)
    with reopened, pytest.raises(InputError, match="made from the DataFrame"):
        reopened.score(angle=5, columns="id")


@pytest.mark.parametrize(
    ("command", "names", "message"),
    [
        ("score", "id,txt", "has no column 'txt'; it has 'id', 'text', 'quality', 'embedding'"),
        ("score", "count", "'count' clashes"),
        ("pairs", "id,other_id", "'other_id' clashes"),
        ("dedupe", "id,", "columns must be names"),
    ],
)
def test_a_wrong_name_is_refused_before_the_vectors_are_read(
    cli, tmp_path, command, names, message
):
    frame = corpus()
    frame.at[30, "embedding"] = [1.0]  # which would be refused first
    source = saved(frame, "parquet", tmp_path)
    code, _, error = cli(command, source, "--angle", 5, "--columns", names, "-o", "out.csv")
    assert code == 2
    assert message in error


def test_the_terminal_and_csv_show_text_as_text(cli, tmp_path):
    frame = corpus().assign(note="=1+1\x1b[2J", tags=[["@a"]] * ROWS)
    frame["kind"] = pd.Categorical(["+x"] * ROWS)
    flags = [saved(frame, "parquet", tmp_path), "--key-column", "id", "--angle", 5]
    _, shown, _ = cli("dedupe", *flags, "--columns", "text,note,tags,kind", "-o", "out.csv")
    assert "keeps   line " in shown
    assert "\x1b" not in shown
    written = pd.read_csv("out.csv", encoding="utf-8-sig")
    assert written.iloc[0, -4:].tolist() == ["line 0", "'=1+1\\x1b[2J", '["@a"]', "'+x"]

    _, shown, _ = cli("neighbors", *flags, 2**60, "--columns", "text,note,tags")
    assert "line 1  =1+1\\x1b[2J  ['@a']" in shown
    _, shown, _ = cli("count", *flags, 2**60, "--columns", "quality,tags", "--json")
    assert json.loads(shown)[0].items() >= {"quality": None, "tags": ["@a"]}.items()
