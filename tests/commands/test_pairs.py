import os
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, distances, for_metric, interrupt, reach, true_counts
from sklearn.cluster import DBSCAN
from sklearn.neighbors import radius_neighbors_graph

import lshdask
from lshdask import InputError, LshdaskWarning
from lshdask.commands import pair_lists
from lshdask.commands.pairs import pairing
from lshdask.cpu import costs

METRICS = ["angle", "euclidean", "hamming", "manhattan"]


def with_repeats(metric, rows=1200):
    vectors, span = for_metric(metric, rows)
    vectors[5::9] = vectors[2::9][: len(vectors[5::9])]
    vectors[-4:] = vectors[2]
    return vectors, span


def listed(table):
    return list(zip(table["row"], table["other_row"]))


def greedy(apart, span):
    kept, by = [], []
    for row in range(len(apart)):
        by.append(next((other for other in kept if apart[row, other] <= span), -1))
        kept += [row] * (by[-1] < 0)
    return np.array(by)


@pytest.mark.parametrize("metric", METRICS)
def test_exact_pairs_and_the_graph_are_scikit_learns(ingest, metric):
    vectors, span = with_repeats(metric)
    index, asked = ingest(vectors, shard_size=500), reach(metric, span) | {"method": "exact"}
    name = {"angle": "cosine", "hamming": "manhattan"}.get(metric, metric)
    radius = 1 - np.cos(np.radians(span)) if metric == "angle" else span
    theirs = radius_neighbors_graph(np.float64(vectors), radius, metric=name).tocoo()
    expected = sorted(zip(theirs.row, theirs.col))
    table, graph = index.pairs(**asked), index.graph(**asked)
    assert list(table) == ["row", "key", "other_row", "other_key", "distance"]
    assert listed(table) == [(a, b) for a, b in expected if a < b]
    assert table["other_key"].tolist() == table["other_row"].astype(str).tolist()
    assert table.attrs["lshdask"]["pairs"] == len(table)
    assert table.attrs["lshdask"]["audit"]["recall"] == 1
    apart, ours = distances(vectors, vectors, metric), graph.tocoo()
    assert table["distance"].to_numpy() == pytest.approx(
        apart[*np.array(listed(table)).T], abs=1e-3
    )
    assert sorted(zip(ours.row, ours.col)) == expected
    assert ours.data == pytest.approx(apart[ours.row, ours.col], abs=1e-3)
    assert (ours.data == 0).any()
    for share in (1, 0.8):
        eps = 1 - np.cos(np.radians(share * span)) if metric == "angle" else share * span
        labels = DBSCAN(share * span, metric="precomputed").fit_predict(graph)
        assert labels.tolist() == DBSCAN(eps, metric=name).fit_predict(np.float64(vectors)).tolist()


@pytest.mark.parametrize("metric", METRICS)
def test_exact_dedupe_is_a_greedy_loop(ingest, metric):
    vectors, span = with_repeats(metric)
    table = ingest(vectors, shard_size=500).dedupe(**reach(metric, span), method="exact")
    apart = distances(vectors, vectors, metric)
    by, dropped = greedy(apart, span), table[~table["keep"]]
    assert list(table)[:6] == ["row", "key", "keep", "kept_row", "kept_key", "distance"]
    assert table["kept_row"].fillna(-1).tolist() == by.tolist()
    assert dropped["kept_key"].tolist() == by[by >= 0].astype(str).tolist()
    assert dropped["distance"].to_numpy() == pytest.approx(apart[by >= 0, by[by >= 0]], abs=1e-3)
    assert table.attrs["lshdask"]["audit"]["missed"] == 0


def test_crowds_are_dropped_without_listing_their_pairs(ingest, monkeypatch):
    rng = np.random.default_rng(0)
    vectors = rng.permutation(np.vstack([clustered(500), 1 + 0.4 * rng.standard_normal((900, 24))]))
    monkeypatch.setattr(costs, "BRIEF_CROWD_SEARCH", 0)
    apart, index = distances(vectors, vectors), ingest(vectors, shard_size=600)
    assert (apart <= 30).sum() > 200_000
    table = index.dedupe(angle=30, method="exact", max_pairs=20_000)
    dropped = table[~table["keep"]]
    assert table["keep"].tolist() == (greedy(apart, 30) < 0).tolist()
    assert table["keep"][dropped["kept_row"]].all()
    assert (dropped["kept_row"] < dropped["row"]).all()
    found = apart[dropped["row"], dropped["kept_row"].astype(int)]
    assert dropped["distance"].to_numpy() == pytest.approx(found, abs=1e-3)


@pytest.mark.parametrize("metric", METRICS)
def test_scan_meets_its_recall_and_lists_nothing_false(ingest, metric):
    vectors, span = with_repeats(metric)
    index, asked = ingest(vectors, shard_size=500), reach(metric, span) | {"method": "scan"}
    near = distances(vectors, vectors, metric) <= span
    table = index.pairs(**asked, recall=0.9)
    assert near[table["row"], table["other_row"]].all()
    assert len(set(listed(table))) == len(table)
    assert (recall := len(table) / np.triu(near, 1).sum()) >= 0.9
    assert table.attrs["lshdask"]["audit"]["recall"] == pytest.approx(recall, abs=0.01)

    table = index.dedupe(**asked, recall=0.6)
    kept = np.flatnonzero(table["keep"])
    assert len(np.unique(vectors[kept], axis=0)) == len(kept)
    missed = np.tril(near[np.ix_(kept, kept)], -1).any(1).sum()
    assert table.attrs["lshdask"]["audit"]["missed"] == missed
    assert missed <= 0.5 * len(kept)
    # Each pair is met with a chance of at least the recall, so a high one leaves almost none.
    kept = np.flatnonzero(index.dedupe(**asked, recall=0.99)["keep"])
    assert np.tril(near[np.ix_(kept, kept)], -1).any(1).sum() <= 0.02 * len(kept) + 1


def test_more_pairs_than_memory_holds_stream_in_order(ingest, monkeypatch, tmp_path):
    index = ingest(with_repeats("angle")[0], shard_size=500)
    expected = index.pairs(angle=(20, 55))
    monkeypatch.setattr(pair_lists, "_ROOM", 200)
    monkeypatch.setattr(pairing, "_STEP", 100)
    empty = index.pairs(angle=(20, 55), output=tmp_path / "p.parquet", stream=True)
    assert (len(empty), list(empty)) == (0, list(expected))
    assert pd.read_parquet(tmp_path / "p.parquet").equals(expected)
    assert expected["distance"].between(20, 55).all()
    assert os.listdir(tmp_path) == ["p.parquet"]


def test_too_many_pairs_are_refused_with_a_range_that_fits(ingest):
    index = ingest(clustered(1200))
    with pytest.raises(
        InputError, match=r"pairs are in this range.*--angle [\d.]+ would"
    ) as caught:
        index.pairs(angle=80, max_pairs=5000)
    angle = float(str(caught.value).split("--angle ")[1].split()[0])
    assert 1000 < len(index.pairs(angle=angle, max_pairs=5000)) <= 5000
    with pytest.raises(InputError, match="identical rows alone make 19,900 pairs"):
        ingest(np.ones((200, 4))).pairs(angle=1, max_pairs=5000)


@pytest.mark.parametrize("command", ["pairs", "dedupe"])
def test_max_pairs_holds_for_a_group_that_the_sample_missed(ingest, tmp_path, command):
    rng = np.random.default_rng(0)
    vectors = rng.standard_normal((6000, 24))
    sampled = np.random.default_rng([0, 0]).choice(6000, 1000, replace=False)  # as at seed 0
    group = np.setdiff1d(np.arange(6000), sampled)[:100]
    vectors[group] = 1 + 0.01 * rng.standard_normal((100, 24))
    ask = partial(getattr(ingest(vectors), command), angle=5, output=tmp_path / "out.parquet")
    with pytest.raises(InputError, match=r"--max-pairs \(4,949\), though a sample"):
        ask(max_pairs=4949)
    assert not os.listdir(tmp_path)
    table = ask(max_pairs=4950)
    assert len(table) == 4950 if command == "pairs" else table["keep"].sum() == 5901


@pytest.mark.parametrize("command", ["pairs", "dedupe"])
def test_a_stopped_list_goes_on(ingest, monkeypatch, tmp_path, command):
    ask = partial(
        getattr(ingest(clustered(2500), shard_size=700), command), angle=55, method="scan"
    )
    saving = partial(ask, output=tmp_path / "out.parquet")
    done, table = interrupt(monkeypatch, saving, "Listing"), saving()
    assert 2 <= table.attrs["lshdask"]["batches_resumed"] == done
    assert table.equals(ask())
    assert os.listdir(tmp_path) == ["out.parquet"]


@pytest.mark.filterwarnings("ignore:ERROR TARGET")
@pytest.mark.parametrize("metric", METRICS)
def test_one_table_against_another(ingest, metric):
    vectors, span = with_repeats(metric)
    stored, others = vectors[:900], vectors[700:]
    index, asked = ingest(stored, shard_size=400), reach(metric, span) | {"queries": others}
    truth = true_counts(stored, span, metric, others)
    assert index.score(**asked, method="exact")["count"].tolist() == truth.tolist()
    expected = np.argwhere(distances(others, stored, metric) <= span)
    assert listed(index.pairs(**asked, method="exact")) == [*map(tuple, expected)]
    assert index.graph(**asked, method="exact").getnnz(1).tolist() == truth.tolist()
    table = index.score(**asked, method="scan")
    assert table["count"].sum() == pytest.approx(truth.sum(), rel=0.02)
    sample = table.attrs["lshdask"]["audit"]["sample"]
    assert sample["true"] == [truth[sample["row"]].tolist()]


@pytest.mark.filterwarnings("ignore:ERROR TARGET")
@pytest.mark.parametrize("method", ["scan", "lsh-count"])
def test_a_stopped_run_of_queries_goes_on(ingest, monkeypatch, tmp_path, method):
    vectors = clustered(4000)
    index = ingest(vectors[:2000], shard_size=200)
    ask = partial(index.score, angle=55, method=method, queries=vectors[2000:])
    saving = partial(ask, output=tmp_path / "out.parquet")
    done, table = interrupt(monkeypatch, saving, after=1), saving()
    assert 0 < table.attrs["lshdask"]["batches_resumed"] == done
    assert table.equals(ask())
    lshdask.write_report(tmp_path / "out.parquet", tmp_path / "r.html")
    assert sorted(os.listdir(tmp_path)) == ["out.parquet", "r.html"]


def test_zero_vectors_skipped_rows_and_nothing_to_find(ingest):
    vectors = [[0, 0], [1, 0], [np.nan, 1], [0, 0], [2, 0], [0, 1]]
    with pytest.warns(LshdaskWarning):
        index = ingest(vectors, skip_invalid=True)
        assert listed(index.pairs(angle=10)) == [(1, 4)]
        assert index.graph(angle=10).shape == (6, 6)
        assert index.dedupe(angle=10)["kept_row"].fillna(-1).tolist() == [-1, -1, -1, 1, -1]
        assert len(index.pairs(angle=(20, 30))) == 0
        assert ingest([[0, 0]] * 3).dedupe(angle=10)["keep"].all()
    with pytest.raises(InputError, match="not a band"):
        index.dedupe(angle=(20, 30))
    with pytest.raises(InputError, match="queries have 3 dimensions"):
        index.pairs(angle=10, queries=[[1, 2, 3]])


def test_the_commands(cli, file):
    file("=a 1.0 0.0\nb 1.0 0.1\nc 0.0 1.0\n", "v.txt")
    file("x 0.0 2.0\n", "q.txt")
    code, out, _ = cli("dedupe", "v.txt", "--cosine", 0.9, "-o", "keep.csv")
    assert code == 0
    assert "keeps   =a\n  drops   b  at 5.71° (cosine 0.995)" in out
    assert pd.read_csv("keep.csv")["kept_key"].fillna("").tolist() == ["", "'=a", ""]
    assert cli("pairs", "v.txt", "--cosine", 0.9, "--queries", "q.txt", "-o", "p.parquet")[0] == 0
    assert pd.read_parquet("p.parquet").values.tolist() == [[0, "x", 2, "c", 0.0]]
    assert "q.txt" in cli("info", "p.parquet")[1]
    assert cli("score", "v.txt", "--cosine", 0.9, "--queries", "q.txt", "-o", "s.tsv")[0] == 0
    assert pd.read_csv("s.tsv", sep="\t")["count"].tolist() == [1]
    assert sorted(os.listdir()) == ["keep.csv", "p.parquet", "q.txt", "s.tsv", "v.txt"]
