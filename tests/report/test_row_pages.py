"""The pages that list rows: those of `dedupe`, `pairs` and `knn`."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import clustered, distances
from scipy.sparse.csgraph import connected_components
from test_report import NASTY, page  # noqa: F401

import lshdask
from lshdask.results import writing

EARLIER = Path(__file__).parents[1] / "released/0.1.0"
VECTORS = clustered(400)
KEYS = [f"text number {i}" for i in range(400)]


def report(result, folder):
    lshdask.write_report(result, folder / "page.html")
    return (folder / "page.html").read_text("utf-8")


def words(markup):
    return " ".join(html.unescape(re.sub("<.*?>", "", markup)).split())


def section(markup, name):
    return markup.split(f'id="{name}">')[1].split("<h2>")[0]


def rows_in(markup, name):
    return [int(row) for row in re.findall(r'"details">row (\d+)', section(markup, name))]


def test_the_dedupe_page_has_the_farthest_pair_and_the_largest_group(ingest, tmp_path):
    vectors = VECTORS.copy()
    vectors[3] = np.nan  # so that rows and positions differ
    with pytest.warns(lshdask.LshdaskWarning):
        index = ingest(vectors, keys=KEYS, skip_invalid=True)
    table = index.dedupe(angle=45, output=tmp_path / "kept.parquet")
    markup = report(tmp_path / "kept.parquet", tmp_path)

    assert f"{(~table['keep']).sum()} ({1 - table['keep'].mean():.1%}) are dropped" in words(markup)
    farthest = table.loc[table["distance"].idxmax()]
    assert rows_in(markup, "farthest")[:2] == [farthest["kept_row"], farthest["row"]]
    assert f"text number <mark>{farthest['row']}</mark>" in section(markup, "farthest")
    sizes = table["kept_row"].value_counts() + 1
    shown_sizes = re.findall(r'"heading">(\d+) rows', section(markup, "groups"))
    assert list(map(int, shown_sizes)) == sizes.head(10).tolist()
    assert sizes[rows_in(markup, "groups")[0]] == sizes.max()
    assert "exact: no duplicate is missed" in section(markup, "audit")
    assert report(table, tmp_path) == markup


def test_the_pairs_page_is_the_same_when_read_in_small_batches(ingest, tmp_path, monkeypatch):
    table = ingest(VECTORS, keys=KEYS).pairs(angle=42)
    markup = report(table, tmp_path)

    near = distances(VECTORS, VECTORS) <= 42
    sizes = np.sort(np.bincount(connected_components(near)[1]))[::-1]
    shown_sizes = re.findall(r"<h3>(\d+) rows", section(markup, "groups"))
    assert list(map(int, shown_sizes)) == sizes[sizes > 1][:10].tolist()
    assert f"{(near.sum(1) > 1).sum()} of 400 rows" in words(markup)
    farthest = table.loc[table["distance"].idxmax()]
    assert rows_in(markup, "farthest")[:2] == [farthest["row"], farthest["other_row"]]

    blocks = map(pa.Table.from_batches, zip(pa.table(dict(table)).to_batches(100)))
    writing.write_blocks(blocks, table.attrs["lshdask"], tmp_path / "pairs.parquet")
    monkeypatch.setattr("lshdask.results.result.BLOCK_RECORDS", 7)
    in_batches = report(tmp_path / "pairs.parquet", tmp_path)
    assert in_batches.split("The largest groups")[0] == markup.split("The largest groups")[0]
    assert re.findall("<h3>.*?</h3>", in_batches, re.S) == re.findall("<h3>.*?</h3>", markup, re.S)


def test_the_pairs_page_counts_the_queries_with_a_match(ingest, tmp_path):
    table = ingest(VECTORS[:100]).pairs(angle=42, queries=VECTORS[100:])
    matched = (distances(VECTORS[100:], VECTORS[:100]) <= 42).any(1).sum()
    assert f"{matched} of 300 queries" in words(report(table, tmp_path))


@pytest.mark.parametrize("queries", [None, VECTORS[300:]])
def test_the_knn_page_has_each_outlier_beside_its_nearest(ingest, tmp_path, queries):
    table = ingest(VECTORS[:300], keys=KEYS[:300]).knn(k=5, queries=queries)
    markup = report(table, tmp_path)
    for name, column in (("isolated", "distance"), ("outliers", "lof")):
        first = table.loc[table[column].idxmax()]
        assert rows_in(markup, name)[:4] == [first["row"], *first["neighbors"][:3]]
        assert KEYS[first["neighbors"][0]] in section(markup, name)
    assert report(table.sort_values("lof"), tmp_path).count(KEYS[1]) == markup.count(KEYS[1])


@pytest.mark.parametrize("command", ["dedupe", "pairs"])
def test_a_result_with_nothing_found_has_a_page(ingest, tmp_path, command):
    getattr(ingest(VECTORS[:5]), command)(angle=0, output=tmp_path / "none.parquet")
    markup = report(tmp_path / "none.parquet", tmp_path)
    assert "(0.0%)" in section(markup, "summary")
    assert "The largest groups" not in markup


@pytest.mark.parametrize("command", ["dedupe", "pairs"])
def test_a_result_of_an_earlier_release_has_a_page(tmp_path, command):
    markup = report(EARLIER / f"{command}-0.1.0.parquet", tmp_path)
    assert re.match("11.3° .* blue row 3 .* navy row 4", words(section(markup, "farthest")))
    assert "Recall: " in section(markup, "audit")


def test_what_has_no_page_is_refused_and_nothing_is_written(ingest, tmp_path):
    index = ingest(VECTORS[:100])
    pairs = index.pairs(angle=50, output=tmp_path / "pairs.parquet")
    damaged = bytearray((tmp_path / "pairs.parquet").read_bytes())
    damaged[100:110] = b"0123456789"
    (tmp_path / "damaged.parquet").write_bytes(damaged)
    for result, against, problem in [
        (pairs.head(3), None, "it has 3 of the"),
        (pairs.drop(columns="other_key"), None, "lacks the columns 'other_key'"),
        (pairs, pairs, "compares results of `score`"),
        (index.count("0", angle=50), None, "is a result of `count`"),
        (pd.DataFrame({"row": [0]}), None, "not a result of lshdask"),
        (tmp_path / "damaged.parquet", None, "is damaged"),
    ]:
        with pytest.raises(lshdask.InputError, match=problem):
            lshdask.write_report(result, tmp_path / "page.html", against=against)
    assert not (tmp_path / "page.html").exists()


def test_texts_stay_text_and_fit_a_phone(page, ingest, tmp_path):  # noqa: F811
    keys = [f"{NASTY[0]} {text} {'x' * 90}" for text in NASTY]
    index = ingest([[1, 0], [1, 0.1], [0, 1], [0.2, 1]], keys=keys)
    trouble = []
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        page.on(event, lambda what: trouble.append(what))
    page.set_viewport_size({"width": 360, "height": 700})
    for table in (index.dedupe(angle=20), index.pairs(angle=20), index.knn(k=2)):
        report(table, tmp_path)
        page.goto((tmp_path / "page.html").as_uri())
        assert set(page.locator(".text").all_inner_texts()) == set(keys)
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert trouble == []
