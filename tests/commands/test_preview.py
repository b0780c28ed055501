import numpy as np
import pytest
from helpers import clustered, distances, for_metric, lines_of, reach

import lshdask


def preview(index, **options):
    return index.dedupe(preview=True, **options)


def kept_by_numpy(apart, threshold):
    keep = np.zeros(len(apart), bool)
    for row in range(len(apart)):
        keep[row] = not (keep & (apart[row] <= threshold)).any()
    return keep


def arc(degrees):
    return np.column_stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])


def test_crowds_larger_than_a_list_of_earlier_rows_get_the_shares_of_dedupe(ingest):
    vectors = clustered(700)
    table = preview(ingest(vectors, shard_size=256), angle=[40, 95]).set_index("angle")
    apart = distances(vectors, vectors)
    assert (apart[-1] <= 95).sum() > 300
    for angle in (40, 95):
        assert table["share"][angle] == pytest.approx(1 - kept_by_numpy(apart, angle).mean())


@pytest.mark.parametrize("metric", ["angle", "euclidean", "hamming"])
def test_a_small_table_gets_the_very_shares_of_dedupe(ingest, metric):
    vectors, given = for_metric(metric, rows=300)
    vectors[200:220] = vectors[:20]
    span = reach(metric, given)
    table = preview(ingest(vectors, metric=span.pop("metric")), **span)
    thresholds = table["angle" if metric == "angle" else "radius"]
    assert given in thresholds.tolist()
    assert len(table) > 3
    assert thresholds.is_monotonic_increasing

    apart = distances(vectors, vectors, metric)
    facts = table.attrs["lshdask"]
    assert facts["identical"] == 20
    for threshold, record, rung in zip(thresholds, table.itertuples(), facts["ladder"]):
        keep = kept_by_numpy(apart, threshold)
        assert [record.low, record.share, record.high] == pytest.approx([1 - keep.mean()] * 3)
        for example in rung["examples"]:
            dropped, kept = example["dropped"]["row"], example["kept"]["row"]
            assert keep[kept] and not keep[dropped]
            assert example["distance"] == pytest.approx(apart[dropped, kept], rel=1e-4)
            assert example["distance"] <= threshold
    assert facts["ladder"][-1]["examples"]


def test_a_row_whose_earlier_neighbour_is_dropped_is_not_counted(ingest):
    """Chains of three, of which `dedupe` drops only the middle, though two have an earlier row."""
    rng = np.random.default_rng(0)
    planes = np.linalg.qr(rng.standard_normal((1500, 64, 2)))[0]
    vectors = np.einsum("sp,cdp->scd", arc([0, 10, 20]), planes).reshape(-1, 64)
    table = preview(ingest(vectors, shard_size=1024)).set_index("cosine")
    standard_error = np.sqrt(1 / 3 * 2 / 3 / 1000)
    assert table["share"][0.98] == pytest.approx(1 / 3, abs=3 * standard_error)
    assert table["high"][0.98] - table["low"][0.98] == pytest.approx(4 * standard_error, rel=0.1)
    assert table["share"][0.9] == pytest.approx(2 / 3, abs=3 * standard_error)
    assert table["share"][0.99] == 0 < table["high"][0.99] < 0.005


@pytest.mark.parametrize("is_large", [False, True])
def test_a_long_chain_gets_a_figure_that_is_good_to_a_few_points_or_none(
    ingest, info, monkeypatch, is_large
):
    if is_large:
        monkeypatch.setattr("lshdask.commands.dedupe.preview._MOST_VALUES", 0)
    degrees = np.linspace(0, 170, 3000)
    table = preview(ingest(arc(degrees)), angle=0.08, output="p.parquet")
    apart = np.abs(np.subtract.outer(degrees, degrees))
    for record in table.itertuples():
        truth = 1 - kept_by_numpy(apart, record.angle).mean()
        assert record.low - 1e-9 <= truth <= record.high + 1e-9
        assert np.isnan(record.share) or abs(record.share - truth) < 0.03
    assert table["share"].isna().any() == is_large
    words = info("p.parquet")["--angle 0.08"]
    assert ("too many rows form chains" in words) == is_large


def test_the_words_show_where_a_pair_differs(ingest, cli, tmp_path):
    opening = "All rights are reserved by the authors of this work. " * 5
    keys = [f"{opening}\x1b Part one.", f"{opening}\x1b Part two.", "Another text."]
    table = preview(ingest(arc([0, 17, 90]), keys=keys), angle=20, output=tmp_path / "p.parquet")
    assert table.set_index("cosine")["example_dropped"][0.95].endswith("Part «two».")
    assert "Part «one»." in table._repr_html_()
    lines = lines_of(cli("info", "p.parquet")[1])
    start = lines.index(("--cosine 0.95", "drops 33.3%: 1 of 3 rows"))
    assert lines[start + 1][1].endswith("\\x1b Part «one».")
    assert lines[start + 2][1].endswith("\\x1b Part «two».  at 17° (cosine 0.956)")
    assert ("--angle 20", "drops 33.3%: 1 of 3 rows") in lines[start:]
    assert lshdask.info(tmp_path / "p.parquet")["command"] == "preview"


@pytest.mark.filterwarnings("ignore:a zero vector")
@pytest.mark.parametrize(
    ("vectors", "metric", "share"),
    [(np.zeros((4, 3)), "angle", 0), (np.ones((4, 3)), "euclidean", 0.75), ([[1, 2]], "angle", 0)],
)
def test_a_table_with_nothing_to_compare(ingest, vectors, metric, share):
    table = preview(ingest(vectors, metric=metric))
    assert set(table["low"]) == set(table["high"]) == {share}


def test_a_band_is_refused(ingest):
    with pytest.raises(lshdask.InputError, match="not a band"):
        preview(ingest(arc([0, 17])), angle=(10, 20))
