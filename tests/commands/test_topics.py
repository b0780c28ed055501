"""`topics`, and `compare`, which finds its regions in the same way."""

import numpy as np
import pandas as pd
import pytest
from helpers import lines_of
from sklearn.metrics import adjusted_mutual_info_score

import lshdask
from lshdask import InputError, LshdaskWarning

pytestmark = pytest.mark.usefixtures("client")

TOPICS = 24
CENTRES = np.random.default_rng(0).standard_normal((TOPICS + 1, 48))


def drawn(sizes, seed, spread=0.7):
    """A table with so many rows around each of the centres, in a random order."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.arange(len(sizes)).repeat(sizes))
    vectors = np.float32(CENTRES[labels] + spread * rng.standard_normal((len(labels), 48)))
    keys = [f"{seed}-{row} on {label}" for row, label in enumerate(labels)]
    return pd.DataFrame({"key": keys, "label": labels, "embedding": list(vectors)})


def copies_of(table, times, noise):
    vectors = np.stack(table["embedding"]).repeat(times, 0)
    vectors += noise * np.random.default_rng(1).standard_normal(vectors.shape, np.float32)
    return table.loc[table.index.repeat(times)].assign(embedding=list(vectors))


def changes(regions):
    """By the label of its first example, the change of each region that has one."""
    changed = regions[regions["change"] != "same"]
    return sorted(
        (int(e[0].split()[-1]), c) for e, c in zip(changed["examples"], changed["change"])
    )


TABLE = drawn(40 + 4 * np.arange(TOPICS), seed=0)
EVEN = [100] * TOPICS


@pytest.mark.parametrize("metric", ["angle", "euclidean", "manhattan", "hamming"])
def test_topics_are_the_clusters_from_the_largest_down(ingest, metric):
    vectors = np.stack(TABLE["embedding"])
    found = ingest(vectors > 0 if metric == "hamming" else vectors, metric=metric).topics()
    assert list(found) == ["row", "key", "topic", "topic_rows"]
    assert adjusted_mutual_info_score(TABLE["label"], found["topic"]) > 0.97
    sizes = np.bincount(found["topic"])
    assert (np.diff(sizes) <= 0).all()
    assert np.array_equal(found["topic_rows"], sizes[found["topic"]])


def test_a_seed_repeats_and_scan_agrees(ingest):
    table = drawn([400] * TOPICS, seed=1)
    index = ingest(table)
    first, second = (index.topics(method="scan", seed=3) for _ in range(2))
    assert first.attrs["lshdask"]["method"] == "cells"
    assert first["topic"].equals(second["topic"])
    assert adjusted_mutual_info_score(table["label"], first["topic"]) > 0.97


@pytest.mark.parametrize("n", [1, 5, 24, 80])
def test_n_asks_for_about_so_many(ingest, n):
    assert ingest(TABLE).topics(n=n)["topic"].nunique() == pytest.approx(n, rel=0.25)


@pytest.mark.parametrize("noise", [0, 0.005, 0.05])
def test_crowds_of_copies_take_the_topic_of_their_row(ingest, noise):
    table = pd.concat([TABLE, copies_of(TABLE[:20], 60, noise)], ignore_index=True)
    found = ingest(table).topics()["topic"]
    assert found.nunique() == TOPICS
    assert np.array_equal(found[len(TABLE) :], found[:20].repeat(60))


def test_queries_get_the_topics_of_the_source_or_none(ingest):
    index, queries = ingest(TABLE), drawn([10] * (TOPICS + 1), seed=2)
    topic_of = index.topics()["topic"].groupby(TABLE["label"]).first()
    found = index.topics(queries=queries)
    is_foreign = queries["label"] == TOPICS
    assert found["topic"][is_foreign].isna().all()
    known = found[~is_foreign].dropna()
    assert len(known) > 0.95 * 10 * TOPICS
    assert known["topic"].tolist() == topic_of[queries["label"][known.index]].tolist()


def test_small_tables_and_zero_vectors(ingest):
    with pytest.raises(InputError, match="at least 10 rows that differ, and there are 3"):
        ingest(np.eye(3).repeat(50, 0)).topics()
    with pytest.raises(InputError, match="n is 9,999, but only"):
        ingest(TABLE).topics(n=9999)
    table = drawn([8, 8, 8], seed=3)
    with pytest.warns(LshdaskWarning, match="zero vector"):
        found = ingest([np.zeros(48), *table["embedding"]]).topics()
    assert found["topic"].isna().tolist() == [True] + [False] * 24
    assert adjusted_mutual_info_score(table["label"], found["topic"][1:]) == 1


def test_the_terminal_and_the_page_describe_the_topics(cli, tmp_path):
    TABLE.assign(key=TABLE["key"] + "<b>").to_parquet("t.parquet")
    code, printed, _ = cli("topics", "t.parquet", "--columns", "label", "-o", "topics.parquet")
    lines = dict(lines_of(printed))
    assert (code, lines["Topic 0"]) == (0, "132 rows (6.4%), 100% with label = 23")
    assert "on 23<b>'" in printed
    assert cli("report", "topics.parquet", "-o", "p.html")[0] == 0
    page = (tmp_path / "p.html").read_text("utf-8")
    assert "on 23&lt;b&gt;" in page and "data:image/png" in page


def test_compare_finds_the_planted_changes_and_no_others(cli, tmp_path):
    drawn([*EVEN[:-4], 40, 50, 150, 100], seed=4).to_parquet("a.parquet")
    drawn([*EVEN[:-4], 160, 150, 25, 0, 120], seed=5).to_parquet("b.parquet")
    code, printed, _ = cli("compare", "a.parquet", "b.parquet", "-o", "regions.parquet")
    regions = pd.read_parquet("regions.parquet")
    assert list(regions) == ["topic", "change", "rows_before", "rows_after", "examples"]
    assert changes(regions) == [
        (20, "grew"),
        (21, "grew"),
        (22, "shrank"),
        (23, "gone"),
        (24, "new"),
    ]
    assert (regions["rows_before"].sum(), regions["rows_after"].sum()) == (2340, 2455)
    assert lshdask.info("regions.parquet")["uncovered"] == pytest.approx(
        120 / 2455 + 0.01, abs=0.01
    )
    assert (code, dict(lines_of(printed))["New"]) == (0, "from 0 to 120 rows")
    assert cli("report", "regions.parquet", "-o", "p.html")[0] == 0
    assert "shrank: from 150 to 25 rows" in (tmp_path / "p.html").read_text("utf-8")


@pytest.mark.parametrize("share", [0.5, 0.1])
def test_random_parts_do_not_differ_even_with_copies_in_one(share):
    is_after = np.random.default_rng(0).random(len(TABLE)) < share
    before, after = (copies_of(TABLE[side], 5, 0) for side in (~is_after, is_after))
    assert changes(lshdask.compare(before, after)) == []
    assert changes(lshdask.compare(before, before)) == []


@pytest.mark.parametrize("spread", [0, 0.01, 0.7])
def test_a_large_new_cluster_is_one_region_and_shrinks_no_other(spread):
    after = pd.concat([drawn(EVEN, seed=7), drawn([0] * TOPICS + [3000], 8, spread)])
    regions = lshdask.compare(drawn(EVEN, seed=6), after)
    assert changes(regions) == [(TOPICS, "new")]
    assert regions.loc[0, ["rows_before", "rows_after"]].tolist() == [0, 3000]


def test_a_cluster_that_is_half_of_the_table_grows_as_one_region():
    regions = lshdask.compare(drawn([300, 300], seed=1), drawn([300, 900], seed=2))
    assert changes(regions) == [(1, "grew")]
    assert regions.loc[0, ["rows_before", "rows_after"]].tolist() == [300, 900]
    assert regions.attrs["lshdask"]["ratio"] == 1


def test_tables_with_nothing_in_common_are_all_change():
    regions = lshdask.compare(drawn([100] * 3, seed=1), drawn([0] * 3 + [100] * 3, seed=2))
    assert {change for _, change in changes(regions)} == {"new", "gone"}
    assert regions.attrs["lshdask"]["uncovered"] == 1


def test_the_findings_of_a_report_have_the_same_regions(ingest, tmp_path):
    weeks = drawn([*EVEN[:-1], 150], seed=4), drawn([*EVEN[:-1], 10, 120], seed=5)
    before, after = (ingest(week).score(angle=50, columns="label") for week in weeks)
    lshdask.write_report(after, tmp_path / "page.html", against=before)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.count("lie in one region") == 2
    assert "120 new rows lie in one region" in page
    assert "150 rows that are gone lie in one region" in page


def test_by_key_finds_the_moved_keys_in_other_dimensions_and_orders(cli, tmp_path):
    vectors = np.stack(TABLE["embedding"])
    vectors[:40] = vectors[40]  # whose ties break otherwise in another order
    TABLE.assign(embedding=list(vectors)).to_parquet("a.parquet")
    vectors[[100, 200]] = vectors[[200, 100]]
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((64, 48)))[0]
    after = TABLE.assign(embedding=list(np.float32(vectors @ rotation.T)))
    extra = after[:300].assign(key=lambda rows: rows["key"] + " again")
    pd.concat([after, extra]).sample(frac=1, random_state=0).to_parquet("b.parquet", index=False)

    code, printed, _ = cli("compare", "a.parquet", "b.parquet", "--by-key", "-o", "moved.parquet")
    moved = pd.read_parquet("moved.parquet")
    assert (code, list(moved), len(moved)) == (0, ["key", "overlap", "before", "after"], len(TABLE))
    assert moved["key"][:2].tolist() == TABLE["key"][[100, 200]].tolist()
    assert moved["overlap"][:2].tolist() == [0, 0] and moved["overlap"][2:].min() > 0.8
    assert set(moved["before"][0]) - {moved["key"][1]} <= set(moved["after"][1])
    assert "kept 100% of its 15 nearest" in printed
    assert cli("report", "moved.parquet", "-o", "p.html")[0] == 0
    assert moved["key"][0] in (tmp_path / "p.html").read_text("utf-8")


def test_by_key_sees_a_collapse_and_no_change_in_ties():
    collapsed = TABLE.assign(embedding=[TABLE["embedding"][0]] * len(TABLE))
    assert lshdask.compare(TABLE, collapsed, by_key=True)["overlap"].mean() < 0.05
    bits = TABLE.assign(embedding=list(np.stack(TABLE["embedding"]) > 0))
    shuffled = bits.sample(frac=1, random_state=0).reset_index(drop=True)
    assert lshdask.compare(bits, shuffled, by_key=True, metric="hamming")["overlap"].min() == 1


def test_a_change_is_told_beside_the_trend_of_the_other_regions(cli):
    drawn(EVEN, seed=4).to_parquet("a.parquet")
    drawn([300] * (TOPICS - 1) + [100], seed=5).to_parquet("b.parquet")
    _, printed, _ = cli("compare", "a.parquet", "b.parquet", "-o", "regions.parquet")
    shrank = dict(lines_of(printed))["Shrank"]
    assert shrank == "from 100 to 100 rows, where the other regions' trend gives 300"


@pytest.mark.parametrize(
    ("after", "options", "words"),
    [
        (np.eye(20), {}, "BEFORE has 48 dimensions and AFTER 20.* --by-key"),
        (drawn(EVEN, seed=9), {"by_key": True}, "no key in common: BEFORE has keys such as '0-0"),
        (TABLE[:15], {"by_key": True}, "only 15 keys in common"),
        (pd.concat([TABLE, TABLE[:1]]), {"by_key": True, "key_column": "key"}, "more than once"),
        (TABLE.assign(embedding=TABLE["embedding"] * 0), {"by_key": True}, "zero vector"),
        (TABLE, {"k": 3}, "give both"),
    ],
)
def test_tables_that_cannot_be_compared_are_refused(after, options, words):
    with pytest.raises(InputError, match=words):
        lshdask.compare(TABLE, after, **options)


@pytest.mark.parametrize("by_key", [False, True])
def test_stores_of_unlike_metrics_need_one_named(ingest, tmp_path, by_key):
    stores = tmp_path / "a.zarr", tmp_path / "b.zarr"
    for store, metric in zip(stores, ("angle", "euclidean")):
        ingest(TABLE[:300], store, metric=metric)
    with pytest.raises(InputError, match="BEFORE's metric is angle, and AFTER's euclidean"):
        lshdask.compare(*stores, by_key=by_key)
    assert len(lshdask.compare(*stores, by_key=by_key, metric="euclidean"))
    with pytest.raises(InputError):
        lshdask.compare(*stores, by_key=by_key, metric="angle", output=stores[1] / "x.parquet")
