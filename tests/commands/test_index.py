"""The Python API."""

import pydoc
import subprocess
import sys

import dask.array as da
import distributed
import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import clustered, distances, for_metric, need_hub, reach, true_counts
from sklearn.neighbors import NearestNeighbors

import lshdask
from lshdask import InputError, LshdaskError, LshdaskWarning
from lshdask.cpu import costs
from lshdask.metrics import METRICS

VECTORS = clustered(2500)
KEYS = [f"word{i}" for i in range(len(VECTORS))]
METHODS = ["exact", "scan", "lsh-count", "multi-probe"]


@pytest.fixture(scope="module")
def index(client):
    with lshdask.ingest(VECTORS, keys=KEYS, shard_size=1100, client=client) as opened:
        yield opened


def test_exact_agrees_with_scikit_learn(index):
    model = NearestNeighbors(metric="cosine", algorithm="brute").fit(np.float64(VECTORS))
    fewest, most = (
        [
            *map(
                len,
                model.radius_neighbors(np.float64(VECTORS), 0.5 + threshold, return_distance=False),
            )
        ]
        for threshold in (-1e-6, 1e-6)
    )
    table = index.score(angle=60, method="exact")
    assert list(table) == ["row", "key", "count", "low", "high", "range_min", "range_max"]
    assert table["key"].tolist() == KEYS
    assert table["count"].between(fewest, most).all()
    assert table["low"].equals(table["count"])


@pytest.mark.parametrize("metric", METRICS)
def test_exact_agrees_with_scipy(ingest, metric):
    vectors, most = for_metric(metric)
    index, spans = ingest(vectors, metric=metric, shard_size=700), [most, (most // 2, most + 3)]
    counts = index.score(method="exact", **reach(metric, spans))["count"].to_numpy()
    for found, span in zip(counts.reshape(-1, 2).T, spans):
        assert np.abs(found - true_counts(vectors, span, metric)).sum() <= 4 * (
            metric == "euclidean"
        )
    few = index.count(vectors[:3], **reach(metric, most))
    assert few["count"].tolist() == list(counts[:6:2])


@pytest.mark.parametrize("method", ["scan", "lsh-count"])
@pytest.mark.parametrize("metric", METRICS)
def test_estimates_meet_the_error_and_cover_the_truth(ingest, metric, method):
    vectors, most = for_metric(metric, 2500)
    more = {"tables": 80, "samples": 60_000, "hamming": 3} if method == "lsh-count" else {}
    index, truth = (
        ingest(vectors, metric=metric, shard_size=1300),
        true_counts(vectors, most, metric),
    )
    table = index.score(method=method, **reach(metric, most), **more)
    error, audit = (
        np.abs(table["count"] / truth - 1)[truth >= 10].mean(),
        table.attrs["lshdask"]["audit"],
    )
    assert 0 < error <= 0.05
    assert audit["met"]
    assert audit["error"] == pytest.approx(error, rel=0.25)
    assert ((table["low"] <= truth) & (truth <= table["high"])).mean() >= 0.9
    assert table["count"].sum() == pytest.approx(truth.sum(), rel=0.02)
    # For a normal error, a 95% interval's half-width is 2.5 times the mean absolute error.
    # These errors have heavier tails, and those of rows with a grade are almost always zero.
    half_widths = (table["high"] - table["low"]) / 2
    assert (half_widths / truth)[truth >= 10].mean() < max(4 * error, 1e-3)

    asked = index.count(list(map(str, range(300))), method=method, **reach(metric, most), **more)
    truth = truth[:300]
    assert np.abs(asked["count"] / truth - 1)[truth >= 10].mean() <= 0.05
    assert asked["count"].sum() == pytest.approx(truth.sum(), rel=0.025)
    assert ((asked["low"] <= truth) & (truth <= asked["high"])).mean() >= 0.88


def test_a_smaller_error_is_met_too(index):
    truth = true_counts(VECTORS, 55)
    counts = index.score(angle=55, method="scan", error=0.005)["count"]
    assert np.abs(counts / truth - 1)[truth >= 10].mean() <= 0.005


def test_a_missed_error_is_said_loudly(index):
    with pytest.warns(LshdaskWarning, match="ERROR TARGET MISSED"):
        table = index.score(angle=55, method="lsh-count", samples=30)
    assert not table.attrs["lshdask"]["audit"]["met"]


def test_auto_takes_exact_for_few_rows_and_scan_for_many(index, ingest):
    assert index.score(angle=55).attrs["lshdask"]["method"] == "exact"
    assert ingest(clustered(40_000, 128)).score(angle=53).attrs["lshdask"]["method"] == "scan"


@pytest.mark.filterwarnings("ignore:ERROR TARGET")
@pytest.mark.parametrize("method", METHODS)
def test_numbers_depend_on_the_seed_and_not_on_the_batches(index, monkeypatch, method):
    first = index.score(angle=55, method=method)
    monkeypatch.setattr(costs, "SHORTEST_BATCH", 1)
    monkeypatch.setattr(costs, "LONGEST_BATCH", 1)
    assert index.score(angle=55, method=method).equals(first)
    assert index.score(angle=55, method=method, seed=1).equals(first) == (method == "exact")


def test_one_worker_and_two_processes_give_the_same_numbers(tmp_path, ingest):
    expected = ingest(VECTORS, tmp_path / "s", shard_size=700).score(angle=55, method="scan")
    for workers in (1, 2):
        with lshdask.open(tmp_path / "s", workers=workers) as index:
            table, me = index.score(angle=55, method="scan"), psutil.Process()
            sockets = [s for p in (me, *me.children()) for s in p.net_connections()]
            assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
        assert f"workers: {workers}" in table.attrs["lshdask"]["cluster"]
        assert table.equals(expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rows, dimensions", [(1, 3), (2, 1), (65, 2), (513, 130)])
@pytest.mark.filterwarnings("ignore:ERROR TARGET")
def test_any_shape(ingest, rows, dimensions, method):
    vectors = clustered(rows, dimensions)
    table = ingest(vectors, shard_size=256).score(angle=[60, 180], method=method)
    # All rows share the paper's few tables, so their errors do not average out.
    tolerance = {"exact": 0, "scan": 0.01}.get(method, 0.06)
    truth = true_counts(vectors, 60).sum()
    assert table["count"][::2].sum() == pytest.approx(truth, rel=tolerance)
    assert len(table) == 2 * rows


def test_ranges_hold_both_ends_and_the_row_itself(ingest):
    index = ingest([[1, 0], [1, 1], [0, 1], [-1, 0], [3, 0]])

    def counts(**options):
        return index.count("0", **options)["count"].tolist()

    assert counts(angle=[0, 45, (45, 90), "90:180", 180]) == [2, 3, 2, 2, 5]
    assert counts(cosine=[0, (-1, 0)]) == [4, 2]
    assert counts(angle=[45, (45, 90)], exclude_self=True) == [2, 2]
    assert counts(metric="manhattan", radius=[1, (2, 2)]) == [2, 3]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:ERROR TARGET")
def test_a_zero_vector_has_no_count_and_is_nobodys_neighbour(ingest, method):
    index = ingest([[0, 0], [0, 0], [1, 0], [0, 0], [2, 0]], keys=list("abcde"), shard_size=2)
    with pytest.warns(LshdaskWarning, match="zero vector.*'a', 'b', 'd'"):
        counts = index.score(angle=100, method=method)["count"]
    assert counts.to_numpy() == pytest.approx([np.nan, np.nan, 2, np.nan, 2], nan_ok=True, abs=0.01)


def test_rows_that_share_a_key_are_all_kept(ingest):
    table = ingest([[1, 0], [0, 1], [1, 0.1]], keys=["a", "a", "b"]).count("a", angle=20)
    assert table[["row", "count"]].to_numpy().tolist() == [[0, 2], [1, 1]]


def test_queries_may_be_keys_vectors_or_files(index, tmp_path):
    expected = list(true_counts(VECTORS, 55)[[7, 3]])
    np.save(tmp_path / "q.npy", VECTORS[[7, 3]])
    (tmp_path / "q.txt").write_text("word7\nword3\n")
    for asked in (["word7", "word3"], VECTORS[[7, 3]], da.from_array(VECTORS[[7, 3]])):
        assert index.count(asked, angle=55)["count"].tolist() == expected
    for name in ("q.npy", "q.txt"):
        assert index.count(file=tmp_path / name, angle=55)["count"].tolist() == expected
    assert index.count(VECTORS[7], angle=55)["count"].tolist() == expected[:1]


def test_integer_keys_may_be_asked_for_as_integers(ingest):
    index = ingest(pd.DataFrame({"id": 100 + np.arange(40), "vector": list(VECTORS[:40])}))
    for asked in (107, [107], np.array([107]), pd.Series([107]), range(107, 108)):
        assert index.count(asked, angle=60)["row"].tolist() == [7]
    assert index.neighbors([107, 103], k=1)["key"].tolist() == ["107", "103"]


@pytest.mark.parametrize("last", [15, 3, 999], ids=["distinct", "repeated", "unknown"])
def test_integers_that_could_be_keys_or_a_vector_are_refused(ingest, last):
    index, ids = ingest(VECTORS[:40, :16]), [*range(15), last]
    for ask in (index.count, index.neighbors):
        with pytest.raises(InputError, match="could be 16 keys or one vector; give keys as text"):
            ask(np.array(ids), angle=60)
    assert len(index.count([str(i) for i in range(16)], angle=60)) == 16
    assert len(index.count([ids], angle=60)) == 1
    assert len(index.count([*ids[1:], -1], angle=60)) == 1


@pytest.mark.parametrize(
    "queries, options, words",
    [
        ("wrod7", {"angle": 60}, "unknown key 'wrod7'; close to .* 'word7'"),
        ([[1, 2]], {"angle": 60}, "2 dimensions, but the store has 24"),
        (np.full(24, np.nan), {"angle": 60}, "NaN"),
        ("word1", {"angle": 200}, "impossible"),
        ("word1", {"angle": float("nan")}, "impossible"),
        ("word1", {"angle": "60:40"}, "empty"),
        ("word1", {"radius": 1}, "needs a metric"),
        ("word1", {"angle": 60, "metric": "euclidean"}, "takes a radius"),
        ("word1", {"angle": 60, "error": 5}, "0.05 is 5%"),
        ("word1", {"angle": 60, "method": "fast"}, "unknown method"),
        ("word1", {"angle": 60, "method": "exact", "bits": 3}, "no use for bits"),
        ("word1", {"radius": 1, "metric": "manhattan", "method": "multi-probe"}, "equally firm"),
        ("word1", {"radius": 1, "metric": "hamming"}, "0 and 1"),
    ],
)
def test_bad_questions_are_refused(index, queries, options, words):
    with pytest.raises(InputError, match=words):
        index.count(queries, **options)


@pytest.mark.parametrize("metric", METRICS)
def test_neighbours_are_in_range_in_order_and_meet_the_recall(ingest, metric):
    vectors, most = for_metric(metric)
    index, apart = (
        ingest(vectors, metric=metric, shard_size=800),
        distances(vectors[:300], vectors, metric),
    )
    for recall in (0.8, 0.95, 1):
        found = index.neighbors(vectors[:300], method="scan", recall=recall, **reach(metric, most))
        true = apart[found["query_row"], found["row"]]
        assert found["distance"].to_numpy() == pytest.approx(true, abs=1e-3)
        assert true.max() <= most + 1e-4
        assert found.groupby("query_row")["distance"].is_monotonic_increasing.all()
        assert len(found) >= recall * (apart <= most - 1e-4 * (metric == "euclidean")).sum()
    nearest = index.neighbors(["0", "1"], k=7, exclude_self=True)
    assert list(nearest)[:4] == ["query", "key", "row", "distance"]
    assert nearest["distance"].to_numpy() == pytest.approx(
        np.sort(apart[:2])[:, 1:8].ravel(), abs=1e-3
    )


def test_hamming_takes_packed_bits_and_stores_them_packed(ingest, tmp_path):
    bits, most = for_metric("hamming", 200)
    index = ingest(np.packbits(bits, axis=1), tmp_path / "s", metric="hamming")
    assert index.score(radius=most)["count"].tolist() == list(true_counts(bits, most, "hamming"))
    assert lshdask.info(tmp_path / "s")["bytes"] == bits.size // 8


def test_the_profile_is_a_table_and_a_plot(index):
    table = index.profile(["word1"], distances=[30, 60, 90])
    assert table["count"].tolist() == [true_counts(VECTORS, a)[1] for a in table["distance"]]
    ax = index.plot_profile(["word1", "word2"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["word1", "word2"]


@pytest.mark.parametrize("wanted", [10, 300])
def test_the_suggested_angle_gives_the_wanted_count(index, wanted):
    counts = true_counts(VECTORS, index.suggest_angle(wanted))
    assert np.median(counts) == pytest.approx(wanted, rel=0.3)


def test_a_random_part_of_a_large_table_suggests_much_the_same_angle(ingest, monkeypatch):
    monkeypatch.setattr("lshdask.commands.default_range._LARGE", 0)
    vectors = np.random.default_rng(0).standard_normal((4000, 8))
    counts = true_counts(vectors, ingest(vectors).suggest_angle(50))
    assert np.median(counts) == pytest.approx(50, rel=0.1)


@pytest.mark.parametrize("angle, words", [(5, "alone"), (150, "everything"), (55, "None")])
def test_a_useless_angle_gets_advice(index, angle, words):
    assert words in str(index.score(angle=angle).attrs["lshdask"]["advice"])


def test_tables_stay_warm_between_calls(ingest, monkeypatch):
    index, built = ingest(VECTORS), []
    submit = distributed.Client.submit

    def watched(self, function, *args, **options):
        built.append(options["key"].partition("-")[0])
        return submit(self, function, *args, **options)

    index.count("1", angle=55, method="scan")
    monkeypatch.setattr(distributed.Client, "submit", watched)
    index.count("2", angle=55, method="scan")
    assert built == ["meet"]
    assert "1 warm" in index._repr_html_()


def test_closing_frees_the_store_and_leaves_the_users_client(client, tmp_path):
    with lshdask.ingest(VECTORS, client=client, scratch=tmp_path / "scratch") as index:
        assert isinstance(index.count("1", angle=55), pd.DataFrame)
    assert client.status == "running"
    assert not list(tmp_path.iterdir())
    with pytest.raises(LshdaskError, match="closed"):
        index.count("1", angle=55)


@pytest.mark.parametrize("workers", [None, 1])
def test_a_plain_script_needs_no_guard_and_no_close(tmp_path, workers):
    script = tmp_path / "script.py"
    script.write_text(
        f"import lshdask\nindex = lshdask.ingest([[1, 0], [1, 1]], workers={workers})\n"
        f"print(index.count('0', angle=60)['count'][0])"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stdout, done.stderr) == (0, "2.0\n", "")


def test_a_hub_model_is_keyed_by_its_tokens(ingest):
    index = ingest(need_hub("hf://sentence-transformers/all-MiniLM-L6-v2"))
    assert (index.rows, index.dimensions) == (30522, 384)
    assert "cakes" in index.neighbors("cake", k=3)["key"].tolist()


def test_score_with_no_range_chooses_one_and_an_update_keeps_it(ingest):
    vectors = clustered(900)
    first = ingest(vectors).score()
    facts = first.attrs["lshdask"]
    assert 42 <= first["count"].median() <= 58
    assert facts["range_chosen_for"] == 50
    later = ingest(vectors[:850]).score(previous=first)
    assert later.attrs["lshdask"]["ranges"] == facts["ranges"]


def test_the_summary_says_that_the_sparsest_rows_tie(cli):
    np.save("v.npy", clustered(300))
    _, printed, _ = cli("score", "v.npy", "--angle", 5, "-o", "out.parquet")
    assert "300 rows have no neighbour" in printed
    assert "300 rows tie at a count of 1; to rank them" in cli("info", "out.parquet")[1]
    assert "Most rows are alone" in printed


def test_an_index_is_a_collection_and_its_lookups_need_no_range(ingest):
    index = ingest(VECTORS, keys=[f"w{number}" for number in range(len(VECTORS))])
    assert (len(index), "w7" in index, "cake" in index, None in index) == (
        len(VECTORS),
        True,
        False,
        False,
    )
    scored = index.score(method="exact").set_index("key")
    counted = index.count("w7", method="exact").set_index("key")
    assert counted.loc["w7"].equals(scored.loc["w7"])
    assert index.neighbors("w7").equals(index.neighbors("w7", k=10))


def test_help_shows_each_keyword_with_its_default():
    text = pydoc.render_doc(lshdask.Index.knn, renderer=pydoc.plaintext)
    assert all(
        part in text for part in ("k: int = 15", "recall: float = 0.95", "limit: int | None")
    )
    assert "Annotated" not in text


def test_a_slip_in_the_keywords_is_named(ingest):
    index = ingest(np.eye(3))
    with pytest.raises(TypeError, match=r"^score\(\): .* 'angel'"):
        index.score(angel=45)
    with pytest.raises(TypeError, match=r"^knn\(\): too many positional"):
        index.knn(2)
    with pytest.raises(InputError, match="exclude self must be true or false, not 'no'"):
        index.score(angle=45, exclude_self="no")
    with pytest.raises(InputError, match="table must be a file's name"):
        index.dedupe(angle=45, table=5)
