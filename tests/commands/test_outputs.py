"""No output replaces an input, and a result lines up with the frame that it is of."""

import os
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import clustered

import lshdask
from lshdask import InputError
from lshdask.results.outputs import check_apart

VECTORS = clustered(60)
TABLE = pd.DataFrame({"key": [f"doc{i}" for i in range(60)], "vector": list(VECTORS)})


@pytest.fixture
def inputs(tmp_path, monkeypatch, ingest):
    """A working folder of inputs, which must all be as they were after the test."""
    monkeypatch.chdir(tmp_path)
    for folder in ("parts", "linked"):
        os.mkdir(folder)
    for name in ("t.parquet", "other.parquet", "parts/p0.parquet", "parts/p1.parquet"):
        TABLE.to_parquet(name)
    np.save("v.npy", VECTORS)
    Path("keys.csv").write_text("\n".join(TABLE["key"]))
    os.symlink(tmp_path / "t.parquet", "linked/p0.parquet")
    os.symlink("parts", "alias")
    ingest("v.npy", "s.zarr", keys="keys.csv")
    ingest("other.parquet", "other.zarr")
    TABLE.to_parquet("s.zarr/mine.parquet")

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before = contents()
    yield tmp_path
    assert contents() == before


@pytest.mark.parametrize(
    ("source", "output"),
    [
        ("t.parquet", "t.parquet"),
        ("file://{}/t.parquet", "t.parquet"),
        ("t.parquet", "file://{}/parts/../t.parquet"),
        ("parts/*.parquet", "parts/p0.parquet"),
        ("parts/*.parquet", "parts/new.parquet"),
        ("alias/*.parquet", "parts/new.parquet"),
        ("parts", "alias/p0.parquet"),
        ("linked/p0.parquet", "t.parquet"),
        ("linked/*.parquet", "t.parquet"),
        ("linked", "t.parquet"),
        ("other.zarr", "other.parquet"),
    ],
)
def test_no_output_replaces_or_joins_the_source(inputs, ingest, source, output):
    index, output = ingest(source.format(inputs)), output.format(inputs)
    with pytest.raises(InputError, match=r"the output .* input"):
        index.score(angle=60, output=output)
    with pytest.raises(InputError, match=r"the output .* input"):
        index.sample(n=5, angle=60, table=output)


def test_every_call_spares_its_keys_and_second_tables(inputs, ingest, client):
    index, other = ingest("v.npy", keys="keys.csv"), "other.parquet"
    with lshdask.open("s.zarr", client=client) as opened:
        calls = [
            lambda: index.knn(output="keys.csv"),
            lambda: opened.knn(output="keys.csv"),
            lambda: index.dedupe(preview=True, output="keys.csv"),
            lambda: index.profile("doc1", output="keys.csv"),
            lambda: index.score(angle=60, queries=other, output=other),
            lambda: index.pairs(angle=60, queries="other.zarr", output=other),
            lambda: index.knn(queries="v.npy", keys=other, output=other),
            lambda: index.graph(k=2, queries="parts", checkpoint="parts/saved"),
            lambda: index.dedupe(angle=60, against=other, output=other),
            lambda: index.sample(n=5, scores=other, output=other),
            lambda: index.count(file=other, angle=60, output=other),
            lambda: index.neighbors(Path(other), k=1, output=other),
            lambda: ingest("s.zarr", "s.zarr", limit=5, overwrite=True),
            lambda: ingest("s.zarr/mine.parquet", "s.zarr", overwrite=True),
            lambda: ingest("parts", "parts/s.zarr"),
        ]
        for call in calls:
            with pytest.raises(InputError, match=r"the output .* input"):
                call()


def test_a_lazy_source_lets_only_a_result_be_replaced(inputs, ingest, tmp_path_factory):
    result = tmp_path_factory.mktemp("results") / "r.parquet"
    in_parts = dd.read_parquet("t.parquet")
    stream = pa.RecordBatchReader.from_stream(pq.read_table("t.parquet"))
    for lazy in (in_parts, pl.scan_parquet("t.parquet"), stream):
        index = ingest(lazy)
        with pytest.raises(InputError, match="may be an input"):
            index.score(angle=60, output="t.parquet")
        index.score(angle=60, output=result)
    with pytest.raises(InputError, match="may be an input"):
        ingest("v.npy").score(angle=60, queries=in_parts, output="t.parquet")
    with pytest.raises(InputError, match="may be an input"):
        index.count(in_parts, angle=60, output="t.parquet")
    check_apart(["t.parquet"], [TABLE, pa.table(TABLE), pl.DataFrame({"a": [1]}), VECTORS])


def test_a_result_stands_for_what_it_was_made_from(inputs, ingest, client, tmp_path_factory):
    result = tmp_path_factory.mktemp("results") / "r.parquet"
    with lshdask.open("other.zarr", client=client) as index:
        table = index.score(angle=60, output=result)
    for previous in (result, table):
        with pytest.raises(InputError, match="is also an input"):
            ingest("t.parquet").score(previous=previous, output="other.parquet")
    with ingest("parts") as index:
        index.score(angle=60, output=result)
    with pytest.raises(InputError, match="would become a part of it"):
        lshdask.write_report(result, "parts/r.html")


def test_the_metadata_of_an_iceberg_table_stands_for_the_table(tmp_path):
    metadata = tmp_path / "ice/metadata/00001-x.metadata.json"
    metadata.parent.mkdir(parents=True)
    metadata.write_text("{}")
    check_apart([tmp_path / "beside.parquet"], [metadata])
    with pytest.raises(InputError, match="lies in the input"):
        check_apart([tmp_path / "ice/data/0.parquet"], [metadata])


def test_a_job_does_not_write_into_its_source(inputs, tmp_path_factory):
    job = tmp_path_factory.mktemp("job") / "job.toml"
    job.write_text(f'source = "{inputs}/parts"\nfolder = "{inputs}/parts/out"')
    with pytest.raises(InputError, match="would become a part of it"):
        lshdask.nightly(job)


def test_both_names_of_s3_are_one_place(s3, ingest):
    fs, bucket = s3
    fs.pipe_file(f"{bucket}/t.parquet", TABLE.to_parquet())
    with pytest.raises(InputError, match="is also an input"):
        ingest(f"s3a://{bucket}/t.parquet").dedupe(angle=60, table=f"s3://{bucket}/t.parquet")


def test_an_output_may_lie_beside_the_inputs_and_update_itself(ingest, tmp_path):
    TABLE.to_parquet(tmp_path / "part-0.parquet")
    index, output = ingest(tmp_path / "part-*.parquet"), tmp_path / "density.parquet"
    first = index.score(angle=60, output=output)
    assert index.score(previous=output, output=output).equals(first)


def test_a_shuffled_frame_is_filtered_by_its_own_rows(ingest, tmp_path):
    frame = pd.DataFrame({"vector": [*VECTORS, *VECTORS], "doc": [*range(60)] * 2})
    frame = frame.sample(frac=1, random_state=0)
    index = ingest(frame, vector_column="vector")
    kept = index.dedupe(angle=1)
    assert sorted(frame[kept.keep]["doc"]) == list(range(60))

    scores, nearest = index.score(angle=60), index.knn(k=2)
    sample = index.sample(n=5, scores=scores)
    for result in (kept, scores, nearest, sample, index.score(previous=scores)):
        pd.testing.assert_index_equal(result.index, frame.index)
    for result in (kept, scores, nearest):
        lshdask.write_report(result, tmp_path / "page.html")
    assert index.score(angle=[50, 60]).index.equals(frame.index.repeat(2))


def test_a_result_for_queries_has_their_index(ingest):
    index, queries = ingest(TABLE), TABLE.iloc[[9, 2, 30]]
    for result in (
        index.score(angle=60, queries=queries),
        index.knn(k=2, queries=queries),
        index.count(queries, angle=60),
        index.count(queries["key"], angle=60),
        index.count(queries["vector"], angle=60),
    ):
        assert (result.index.tolist(), "lshdask" in result.attrs) == ([9, 2, 30], True)


def test_skipped_rows_leave_their_labels_out(ingest):
    frame = TABLE.assign(vector=[VECTORS[0] * np.nan, *VECTORS[1:]]).set_index("key")
    with pytest.warns(lshdask.LshdaskWarning, match="skipped 1 of 60"):
        scores = ingest(frame, skip_invalid=True).score(angle=60)
    assert scores.index.tolist() == frame.index[1:].tolist()
    assert len(scores.sort_values("key")) == 59  # which an index of that name would make ambiguous


def test_a_frame_with_skipped_rows_is_filtered_by_position(ingest):
    frame = TABLE.assign(vector=[VECTORS[0] * np.nan, VECTORS[2], *VECTORS[2:]])
    with pytest.warns(lshdask.LshdaskWarning, match="skipped 1 of 60"):
        result = ingest(frame, skip_invalid=True).dedupe(angle=1)
    kept = frame.iloc[result.loc[result["keep"], "row"]]
    assert kept.index.tolist() == [1, *range(3, 60)]
