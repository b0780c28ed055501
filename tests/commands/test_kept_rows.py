"""Table in, table out: --prefer, --against, --table, --by and `sample`."""

import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import assert_rate, clustered, distances, interrupt
from hypothesis import given, settings
from hypothesis import strategies as st

import lshdask
from lshdask import InputError
from lshdask.commands import by_label
from lshdask.commands.sample import drawing
from lshdask.results import writing

ANGLE = 25
# Rows on an arc, at multiples of 10 degrees, so that copies are common and no pair is borderline.
PLACES = st.integers(0, 12)
VALUES = st.sampled_from([None, float("nan"), -1.0, 0.0, -0.0, 2.5])
ROWS = st.lists(st.tuples(PLACES, VALUES), min_size=1, max_size=25)


def on_arc(places):
    radians = np.radians(10.0 * np.array(places))
    return np.column_stack([np.cos(radians), np.sin(radians)])


def arrow_table(vectors, **columns):
    return pa.table({"embedding": list(vectors), **columns})


def kept_by_numpy(near, order, leaked):
    """For each row, the first kept row in `order` that is in its range; or -1."""
    kept, kept_by = [], np.full(len(near), -1)
    for row in order:
        if not leaked[row]:
            kept_by[row] = next((other for other in kept if near[row, other]), row)
            kept += [row] if kept_by[row] == row else []
    return kept_by


def documents(rows=300):
    rng = np.random.default_rng(0)
    columns = {
        "id": pa.array(rng.permutation(rows), pa.int32()),
        "text": [f"=text {i}" for i in range(rows)],
        "quality": pa.array(rng.integers(5, size=rows), mask=rng.random(rows) < 0.1),
        "source": pa.array(rng.choice(["web", "book"], rows)).dictionary_encode(),
        "tags": [[str(i)] * (i % 3) for i in range(rows)],
    }
    return arrow_table(clustered(rows), **columns).replace_schema_metadata({"owner": "us"})


@settings(max_examples=30)
@given(ROWS, st.lists(PLACES, max_size=2), st.sampled_from(["", ":highest", ":lowest"]))
def test_prefer_and_against_equal_numpy(client, rows, others, direction):
    places, values = zip(*rows)
    table = arrow_table(on_arc(places), quality=pa.array(values, pa.float64()))
    against = on_arc(np.array(others) + 0.1) if others else None
    with lshdask.ingest(table, client=client, key_column="", shard_size=10) as index:
        result = index.dedupe(
            angle=ANGLE, method="exact", prefer=f"quality{direction}", against=against
        )

    badness = np.array(values, float) * (1 if direction == ":lowest" else -1)
    leaked = np.zeros(len(rows), bool)
    if others:
        apart = distances(on_arc(places), against)
        leaked = apart.min(1) <= ANGLE
        named = result["against_row"].dropna().to_numpy(int)
        assert np.allclose(apart[leaked, named], apart.min(1)[leaked])
        assert np.allclose(result["distance"][leaked], apart.min(1)[leaked], atol=1e-3)
    near = distances(on_arc(places), on_arc(places)) <= ANGLE
    groups = kept_by_numpy(near, np.argsort(badness, kind="stable"), leaked)
    assert result["group"].fillna(-1).tolist() == groups.tolist()
    assert result["keep"].tolist() == (groups == np.arange(len(rows))).tolist()
    assert result["kept_row"].fillna(-1).tolist() == np.where(result["keep"], -1, groups).tolist()
    sizes = [np.count_nonzero(groups == group) for group in groups[~leaked]]
    assert result["group_size"].dropna().tolist() == sizes


def test_rows_beside_a_crowd_are_matched_without_listing_their_pairs(ingest):
    rng = np.random.default_rng(0)
    crowd, against = (1 + 0.01 * rng.standard_normal((rows, 24)) for rows in (1500, 300))
    index = ingest(np.concatenate([clustered(500), crowd]), shard_size=700)
    result = index.dedupe(angle=10, against=against, max_pairs=10_000)
    assert result["against_row"][500:].tolist() == distances(crowd, against).argmin(1).tolist()
    assert result.attrs["lshdask"]["against"]["matched"] == 300


def test_many_small_labels_are_counted_apart(ingest):
    vectors = clustered(1500, spread=0.5)
    labels = np.random.default_rng(0).zipf(1.3, 1500) % 700
    result = ingest(arrow_table(vectors, label=labels), key_column="").score(angle=60, by="label")
    truth = ((distances(vectors, vectors) <= 60) & (labels[:, None] == labels)).sum(1)
    assert result["count"].tolist() == truth.tolist()


def test_the_best_row_of_a_crowd_survives(ingest):
    rng = np.random.default_rng(0)
    vectors = np.concatenate([clustered(500), 1 + 0.01 * rng.standard_normal((1500, 24))])
    quality = rng.permutation(2000)
    index = ingest(arrow_table(vectors, quality=quality), key_column="", shard_size=700)
    result = index.dedupe(angle=10, prefer="quality", max_pairs=10_000)
    assert set(result["group"][500:]) == {500 + quality[500:].argmax()}


def test_an_ordered_category_is_preferred_in_its_own_order(ingest):
    grades = pd.Categorical(["mid", "high", "low"], ["low", "mid", "high"], ordered=True)
    frame = pd.DataFrame({"grade": grades, "embedding": [[1.0, 0]] * 3}, index=[7, 8, 9])
    kept = ingest(frame).dedupe(angle=5, prefer="grade", table=True)
    pd.testing.assert_frame_equal(kept, frame.loc[[8]])


@settings(max_examples=20)
@given(ROWS)
def test_by_equals_numpy(client, rows):
    places, values = zip(*rows)
    table = arrow_table(on_arc(places), label=pa.array(values, pa.float64()))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(by_label, "RARE", 4)  # so that some labels are common
        with lshdask.ingest(table, client=client, key_column="") as index:
            result = index.score(angle=[ANGLE, (5, 35)], by="label", method="exact")
    labels = np.nan_to_num(np.array(values, float), nan=99)
    apart = np.where(labels[:, None] == labels, distances(on_arc(places), on_arc(places)), np.inf)
    expected = [(apart <= ANGLE).sum(1), ((apart >= 5) & (apart <= 35)).sum(1)]
    assert result["count"].tolist() == np.column_stack(expected).ravel().tolist()


def test_by_audits_its_estimates_and_resumes(ingest, tmp_path, monkeypatch):
    monkeypatch.setattr(by_label, "RARE", 500)
    vectors = clustered(4300, spread=1.0)
    vectors[5] = 0
    labels = np.random.default_rng(0).choice(["a", "b", "c"], 4300, p=[0.55, 0.4, 0.05])
    index = ingest(arrow_table(vectors, label=labels), key_column="", shard_size=1024)
    options = {"angle": 60, "by": "label", "method": "scan", "output": tmp_path / "by.parquet"}
    interrupt(monkeypatch, lambda: index.score(**options), stage="Scoring by", after=2)
    with pytest.warns(lshdask.LshdaskWarning, match="zero vector"):
        result = index.score(**options)
    with np.errstate(invalid="ignore"):
        truth = ((distances(vectors, vectors) <= 60) & (labels[:, None] == labels)).sum(1)

    facts, dense = result.attrs["lshdask"], truth >= 10
    error = np.abs(result["count"][dense] / truth[dense] - 1).mean()
    assert 0 < error < 0.05
    assert facts["audit"]["error"] == pytest.approx(error, abs=0.01)
    assert truth[facts["audit"]["sample"]["row"]].tolist() == facts["audit"]["sample"]["true"][0]
    assert facts["counts"][0]["densest"][0][1] == truth.max()
    assert [label["method"] for label in facts["labels"]] == ["scan", "scan", "exact"]
    assert facts["batches_resumed"] > 0
    assert np.isnan(result["count"][5])
    lshdask.write_report(result, tmp_path / "by.html")
    assert sorted(os.listdir(tmp_path)) == ["by.html", "by.parquet"]
    with pytest.warns(lshdask.LshdaskWarning) as warned:
        index.score(angle=60, method="scan", previous=result)
    assert "differs in its by" in str(warned[0].message)


def test_each_rows_share_of_samples_matches_its_probability():
    counts = np.array([1, 1, 2, 3, 3, 10, 40, 40, 40, 1000.0])
    probabilities = drawing.inclusion_probabilities(counts, 4)
    uncertain = probabilities < 1
    assert uncertain.sum() == 8
    assert np.ptp((probabilities * counts)[uncertain]) < 1e-12
    drawn = np.array([drawing.draw(probabilities, 4, seed) for seed in range(4000)])
    assert set(drawn.sum(1)) == {4}
    assert_rate(drawn, probabilities)


@given(st.lists(st.floats(1, 1e9), min_size=1, max_size=40), st.data())
def test_a_sample_has_exactly_n_rows(counts, data):
    n = data.draw(st.integers(1, len(counts)))
    probabilities = drawing.inclusion_probabilities(np.array(counts), n)
    assert probabilities.sum() == pytest.approx(n)
    assert drawing.draw(probabilities, n, data.draw(st.integers(0, 99))).sum() == n


def test_a_sample_can_start_from_scores_of_the_same_rows(ingest):
    vectors = clustered(400)
    index = ingest(vectors)
    scores = index.score(angle=[40, 50], exclude_self=True)
    direct = index.sample(n=100, angle=50)
    assert list(direct) == ["row", "key", "keep", "probability"]
    assert index.sample(n=100, angle=50, scores=scores).equals(direct)
    assert not index.sample(n=100, angle=50, seed=1).equals(direct)
    for other, options, problem in [
        (index, {}, "name one"),
        (index, {"angle": 60}, "no counts in this range"),
        (ingest(vectors[::-1]), {"angle": 50}, "counts of other rows"),
    ]:
        with pytest.raises(InputError, match=problem):
            other.sample(n=100, scores=scores, **options)


@pytest.mark.parametrize("line", ["dedupe --angle 45 --prefer quality", "sample -n 70"])
def test_the_table_has_the_sources_schema_and_rows(cli, monkeypatch, line):
    monkeypatch.setattr(writing, "_BLOCK_BYTES", 5000)
    source = documents()
    vectors = source["embedding"].to_pylist()
    vectors[3] = None
    source = source.set_column(0, "embedding", pa.array(vectors, source["embedding"].type))
    pq.write_table(source, "docs.parquet", row_group_size=64)
    assert cli("ingest", "docs.parquet", "docs.zarr", "--skip-invalid", "--limit", 250)[0] == 0
    code, printed, _ = cli(*line.split(), "docs.zarr", "-o", "r.parquet", "--table", "t.parquet")
    assert code == 0
    assert "t.parquet" in printed

    result = pd.read_parquet("r.parquet")
    expected = pq.read_table("docs.parquet").take(result.loc[result["keep"], "row"].to_numpy())
    written = pq.read_table("t.parquet")
    assert 10 < len(written) < 240
    assert written.schema.equals(expected.schema, check_metadata=True)
    assert written.to_pylist() == expected.to_pylist()
    assert cli("info", "r.parquet")[0] == 0

    pq.write_table(source.take(np.arange(300)[::-1]), "docs.parquet")
    code, _, error = cli(*line.split(), "docs.zarr", "--table", "again.parquet")
    assert (code, "has been changed" in error, os.path.exists("again.parquet")) == (2, True, False)


def test_a_column_whose_type_widens_late_is_written_whole(cli):
    sizes = [*range(5000), 0.5]  # the last is in a later block than the first
    vectors = clustered(len(sizes), 220).round(2).tolist()
    frame = pd.DataFrame({"size": pd.Series(sizes, dtype=object), "embedding": vectors})
    frame.to_json("docs.jsonl", orient="records", lines=True)
    assert cli("dedupe", "docs.jsonl", "--angle", 1, "--table", "t.parquet")[0] == 0
    assert pd.read_parquet("t.parquet")["size"].tolist() == sizes


def test_a_source_with_no_columns_gives_keys_and_vectors(cli, file):
    file("=cake 1 0\npie 1 0.01\nbook 0 1\n", "glove.txt")
    assert cli("dedupe", "glove.txt", "--angle", 5, "--table", "t.parquet")[0] == 0
    expected = [{"key": "=cake", "vector": [1, 0]}, {"key": "book", "vector": [0, 1]}]
    assert pq.read_table("t.parquet").to_pylist() == expected


def test_the_summaries_count_the_matches_and_show_texts(cli):
    pq.write_table(documents()[:200], "train.parquet")
    pq.write_table(documents()[200:], "test.parquet")
    near = distances(clustered(300)[200:], clustered(300)[:200]) <= 35
    pairs = "pairs train.parquet --queries test.parquet --angle 35 -o p.parquet"
    assert f"{near.any(1).sum()} of 100 queries have a match" in cli(*pairs.split())[1]
    dedupe = "dedupe train.parquet --angle 35 --key-column id --columns text"
    printed = cli(*dedupe.split(), "--against", "test.parquet", "-o", "k.parquet")[1]
    assert f"{near.any(0).sum()} rows are dropped for test.parquet" in printed
    assert "=text «" in printed
    assert "=text «" in cli(*dedupe.split(), "--preview")[1]
    assert cli("report", "k.parquet", "-o", "k.html")[0] == 0


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("dedupe --angle 9 -o r.csv --prefer rank", "has no column 'rank'"),
        ("dedupe --angle 9 -o r.csv --prefer tags", "needs a column of single values"),
        ("dedupe --angle 9 --table data/docs.parquet", "would become a part of it"),
        ("dedupe --angle 9 --table r.csv -o r.csv", "two outputs are both r.csv"),
        ("dedupe --angle 9 --table t.txt", "must end in .parquet"),
        ("dedupe -o r.csv", "--preview"),
        ("dedupe --angle 9", "say what to write"),
        ("dedupe --angle 9 -o r.csv --against-limit 3", "needs --against"),
        ("dedupe --preview --prefer quality", "--preview drops nothing"),
        ("score -o r.csv --by language", "has no column 'language'"),
        ("score -o r.csv --by source --queries data", "no --queries"),
        ("sample -n 301 -o r.csv", "has only 300 rows"),
        ("sample -n 0 -o r.csv", "n must be"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(cli, line, problem):
    os.mkdir("data")
    pq.write_table(documents(), "data/docs.parquet")
    code, _, error = cli(*line.split(), "data")
    assert (code, os.listdir()) == (2, ["data"])
    assert problem in error


@pytest.mark.parametrize("common", [0, 4500])
def test_by_drops_a_row_only_for_one_with_its_value(ingest, common):
    rng = np.random.default_rng(0)
    vectors = clustered(common + 900, spread=0.4)
    vectors[-50:] = vectors[-100:-50]
    labels = rng.permutation(np.append(np.zeros(common), rng.integers(1, 9, 900)))
    table = pd.DataFrame({"label": labels, "quality": rng.random(len(labels))})
    table = table.assign(embedding=list(vectors)).replace({"label": {8: None}})
    options = {"angle": 25, "prefer": "quality", "method": "exact"}
    found = ingest(table, key_column="").dedupe(by="label", **options)
    for _, part in table.groupby("label", dropna=False):
        alone = ingest(part, key_column="").dedupe(**options)
        own = found.loc[part.index]
        assert own["keep"].equals(alone["keep"]) and not own["keep"].all()
        assert own["kept_row"].dropna().tolist() == part.index[alone["kept_row"].dropna()].tolist()
        assert own["distance"].dropna().tolist() == pytest.approx(
            alone["distance"].dropna().tolist()
        )
    with pytest.raises(lshdask.InputError, match="run --against first"):
        ingest(table).dedupe(by="label", against=vectors[:5], angle=25)


def test_a_preview_against_a_table_is_what_dedupe_then_does(ingest):
    vectors = clustered(700, spread=0.4)
    index, other = ingest(vectors[[*range(600), *range(50)]]), vectors[600:]
    ladder = index.dedupe(preview=True, against=other)
    for cosine, share, rung in zip(
        ladder["cosine"], ladder["share"], ladder.attrs["lshdask"]["ladder"]
    ):
        done = index.dedupe(cosine=cosine, against=other)
        assert share == pytest.approx(1 - done["keep"].mean())
        assert rung["against"] == done["against_row"].count()
    assert rung["against"] > 100
