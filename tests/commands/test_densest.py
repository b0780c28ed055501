"""The densest rows are recounted exactly."""

import numpy as np
import pytest
from helpers import clustered, true_counts

import lshdask
from lshdask import InputError
from lshdask.commands.score.counts import estimate
from lshdask.search.nearest import highest

VECTORS = clustered(3000)
VECTORS[-3:] = VECTORS[true_counts(VECTORS, 55, queries=VECTORS[:300]).argmax()]


def assert_exact_extremes(table, truths, certain=0):
    """What is listed is exact, and the `certain` highest counts are the true ones."""
    for r, truth in enumerate(truths):
        records, counts = (
            table[r :: len(truths)].reset_index(drop=True),
            table.attrs["lshdask"]["counts"][r],
        )
        listed = counts["densest_rows"]
        assert len(listed) == 20
        assert [count for _, count in counts["densest"]] == truth[listed[:5]].tolist()
        top = records.nlargest(certain, "count")
        for rows in listed, top.index:
            for name in ("count", "low", "high"):
                assert records[name][rows].tolist() == truth[rows].tolist()
        assert top["count"].tolist() == sorted(truth, reverse=True)[:certain]
        assert counts["certain"] >= certain


@pytest.mark.parametrize("top", [None, 3, 100])
def test_the_densest_are_exact_in_each_range(ingest, top):
    spans = [55, (45, 60)]
    table = ingest(VECTORS, shard_size=1100).score(angle=spans, method="scan", top=top)
    assert_exact_extremes(table, [true_counts(VECTORS, span) for span in spans], top or 0)
    assert table.attrs["lshdask"]["recounted"] < len(VECTORS) / 2


def test_so_are_those_of_a_second_table_and_of_an_update(ingest):
    index, asked = ingest(VECTORS), {"angle": 55, "method": "scan"}
    queries = VECTORS[:1200] + 0.1
    table = index.score(**asked, queries=queries, top=30)
    assert_exact_extremes(table, [true_counts(VECTORS, 55, queries=queries)], 30)

    earlier = index.score(**asked, exclude_self=True)
    table = ingest(VECTORS[40:]).score(**asked, exclude_self=True, previous=earlier, top=30)
    assert "update" in table.attrs["lshdask"]
    assert_exact_extremes(table, [true_counts(VECTORS[40:], 55) - 1], 30)


@pytest.mark.filterwarnings("ignore:ERROR TARGET")
def test_the_search_widens_when_intervals_are_too_narrow(ingest, monkeypatch):
    rng = np.random.default_rng(0)

    def overconfident(*arguments):
        count, _ = estimate(*arguments)
        return count * rng.uniform(0.8, 1.2, count.shape), np.full_like(count, 0.01)

    monkeypatch.setattr("lshdask.commands.score.counts.estimate", overconfident)
    table = ingest(VECTORS).score(angle=55, method="scan", top=50)
    assert_exact_extremes(table, [true_counts(VECTORS, 55)], 50)


def test_near_ties_leave_the_order_uncertain_unless_top_is_given(cli):
    vectors = 1 + 0.4 * np.random.default_rng(0).standard_normal((3000, 24))
    np.save("v.npy", vectors)
    line = "score", "v.npy", "--angle", 45, "--method", "scan", "-o", "d.parquet"
    assert "would settle the order" in cli(*line)[1]
    assert lshdask.info("d.parquet")["recounted"] < 300
    cli("report", "d.parquet", "-o", "r.html")
    with open("r.html", encoding="utf-8") as page:
        assert "would settle the order" in page.read()
    assert "would settle" not in cli(*line, "--top", 20)[1]
    assert "the 20 densest are certain" in cli("info", "d.parquet")[1]


@pytest.mark.filterwarnings("ignore:a zero vector")
def test_a_top_beyond_the_table_makes_every_count_exact(ingest):
    vectors = np.vstack([VECTORS[:600], np.zeros((2, 24))])
    table = ingest(vectors).score(angle=55, method="scan", top=10**6)
    assert table["high"][:600].tolist() == true_counts(vectors[:600], 55).tolist()
    assert table["count"][600:].isna().all()


def test_a_bad_top_is_refused(ingest, cli, file):
    index = ingest(VECTORS[:10])
    for top in 0, -1, 2.5, "many", True:
        with pytest.raises(InputError, match="top must be a whole number of at least 1"):
            index.score(angle=55, top=top)
    code, _, err = cli("score", "missing.npy", "--angle", 55, "--top", 0, "-o", "d.parquet")
    assert (code, "top must be" in err) == (2, True)
    with pytest.raises(InputError, match="toml: top must be"):
        lshdask.nightly(file('source = "v"\nfolder = "out"\nscore.top = 0', "job.toml"))


def test_a_night_with_another_top_is_run_again(file, tmp_path):
    np.save(tmp_path / "v.npy", VECTORS[:100])
    job = 'source = "v.npy"\nfolder = "out"\nscore.angle = 55\n'
    lshdask.nightly(file(job, "job.toml"))
    path = file(job + "score.top = 30", "job.toml")
    assert [lshdask.nightly(path)["unchanged"] for _ in range(2)] == [False, True]


def test_the_highest_values_keep_the_order_of_their_ties():
    assert highest(np.array([1, 3, 2, 3, 2, 2]), 4).tolist() == [1, 3, 2, 4]
    assert highest(np.array([1, 2]), 4).tolist() == [1, 0]
