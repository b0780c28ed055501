"""`--queries`: a second table is read as the source was."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, true_counts

from lshdask import InputError, LshdaskWarning

TUNED, PLAIN = clustered(120, 8), clustered(120, 8, seed=1)
TRUTH = true_counts(TUNED, 60)[:20].tolist()
TABLE = pd.DataFrame(
    {
        "id": [f"id{row}" for row in range(120)],
        "title": [f"title {row}" for row in range(120)],
        "embedding": list(PLAIN),
        "tuned": list(TUNED),
    }
)


@pytest.mark.parametrize("command", ["score", "count"])
def test_the_sources_flags_hold_for_the_queries(cli, command):
    TABLE.to_parquet("all.parquet")
    TABLE[:20].to_parquet("some.parquet")
    flags = "--vector-column", "tuned", "--key-column", "title", "--angle", 60, "-o", "d.parquet"
    code, _, err = cli(command, "all.parquet", "--queries", "some.parquet", *flags)
    result = pd.read_parquet("d.parquet")
    assert code == 0
    assert result["count"].tolist() == TRUTH
    assert result["key"].tolist() == TABLE["title"][:20].tolist()
    assert "Read queries: Parquet, 20 x 8, vectors from 'tuned', keys from 'title'" in err


def test_named_dimensions_are_matched_by_name(cli):
    table = pd.DataFrame(TUNED, columns=list("hgfedcba"))
    table.to_csv("all.csv", index=False)
    table[sorted(table)][:20].to_csv("some.csv", index=False)
    out = cli("count", "all.csv", "--queries", "some.csv", "--angle", 60, "--json")[1]
    assert [record["count"] for record in json.loads(out)] == TRUTH


def test_a_table_that_differs_has_flags_of_its_own(cli):
    TABLE.to_parquet("all.parquet")
    other = {"name": TABLE["title"], "first": TABLE["embedding"], "second": TABLE["tuned"]}
    pd.DataFrame(other)[:20].to_parquet("some.parquet")
    line = "score all.parquet --vector-column tuned --queries some.parquet --angle 60 -o d.parquet"
    code, _, err = cli(*line.split())
    assert code == 2
    assert "--queries-vector-column" in err
    assert cli(*line.split(), "--queries-vector-column", "second", "--queries-limit", 5)[0] == 0
    assert pd.read_parquet("d.parquet")["count"].tolist() == TRUTH[:5]
    code, _, err = cli("score", "all.parquet", "--queries-limit", 5, "--angle", 9, "-o", "d.csv")
    assert (code, err) == (2, "error: --queries-limit needs --queries\n")


def test_the_flags_are_keywords_in_python(ingest):
    index = ingest(TABLE, vector_column="tuned")
    table = index.score(angle=60, queries=TABLE[:20], key_column="title")
    assert table["count"].tolist() == TRUTH
    assert table["key"][0] == "title 0"
    assert index.count(TABLE, angle=60, limit=20)["count"].tolist() == TRUTH
    assert len(index.pairs(angle=60, queries=TABLE, reading={"limit": 20})) == sum(TRUTH)
    with pytest.raises(InputError, match="none were given"):
        index.score(angle=60, key_column="title")
    with pytest.raises(InputError, match="none were given"):
        index.score(angle=60, keys=np.arange(120))
    with pytest.raises(InputError, match="not 'key-column'"):
        index.count(TABLE, angle=60, reading={"key-column": "title"})
    with pytest.raises(InputError, match="limit is given twice"):
        index.count(TABLE, angle=60, limit=20, reading={"limit": 5})


def test_vectors_have_no_self_to_exclude(ingest):
    index = ingest(TUNED)
    for ask in (index.neighbors, index.count, index.score):
        with pytest.raises(InputError, match="exclude_self cannot apply"):
            ask(queries=TUNED[:3], angle=60, exclude_self=True)


def test_a_baseline_takes_a_second_table(ingest):
    table = ingest(TUNED).score(queries=TUNED[:2], angle=60, method="uniform")
    assert table["count"].to_numpy() == pytest.approx(np.array(TRUTH[:2]), rel=0.3)


def test_naming_the_sources_other_column_for_the_queries_alone_is_warned_of(ingest):
    with pytest.warns(LshdaskWarning, match="'tuned', which the source has too"):
        ingest(TABLE).pairs(angle=10, queries=TABLE[:20], vector_column="tuned")


@pytest.mark.parametrize("limit", [None, 50])
def test_a_header_among_the_keys_never_shifts_them(ingest, tmp_path, limit):
    np.save(tmp_path / "v.npy", TUNED)
    TABLE[["title"]].to_csv(tmp_path / "k.csv", index=False)
    given = {"keys": tmp_path / "k.csv", "limit": limit}
    with pytest.raises(InputError, match="121 keys for 120 vectors; if 'title' is a CSV's header"):
        ingest(tmp_path / "v.npy", **given)
    index = ingest(tmp_path / "v.npy", key_column="title", **given)
    assert index.count("title 3", angle=60)["row"].tolist() == [3]


def test_queries_that_are_the_source_itself_are_warned_of(ingest):
    with pytest.warns(LshdaskWarning, match="very same table"):
        ingest(TUNED).pairs(angle=10, queries=TUNED)


def test_a_table_is_not_deduplicated_against_itself(ingest):
    with pytest.raises(InputError, match="every row would be dropped"):
        ingest(TUNED).dedupe(angle=10, against=TUNED)


def test_unsigned_bytes_have_no_angle_with_signed_vectors(ingest):
    unsigned = np.random.default_rng(0).integers(0, 256, (40, 64), np.uint8)
    index = ingest(unsigned / 128 - 1)
    for call in (
        lambda: index.score(angle=60, queries=unsigned),
        lambda: index.dedupe(angle=60, against=unsigned),
        lambda: index.count(unsigned[:1], angle=60),
    ):
        with pytest.raises(InputError, match="zero point"):
            call()
    assert ingest(unsigned / 255).count(unsigned[:1], angle=1)["count"][0] == 1


def test_stored_bytes_must_be_ingested_again_to_be_bits(ingest, tmp_path):
    packed = np.random.default_rng(0).integers(0, 256, (40, 64), np.uint8)
    with pytest.raises(InputError, match="again with --metric hamming"):
        ingest(packed, tmp_path / "u.zarr").knn(metric="hamming")
    with pytest.raises(InputError, match="again with --metric hamming"):
        ingest(packed, metric="hamming").knn(queries=tmp_path / "u.zarr")
