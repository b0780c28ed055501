import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import clustered
from playwright.sync_api import expect, sync_playwright

import lshdask
from lshdask.report import plots

NASTY = ["<script>alert(1)</script>", '"><img src=x onerror=alert(2)>', "{{ 7 * 7 }}", "$\\oops$"]
VECTORS = clustered(2000)
VECTORS[4:200] = VECTORS[0] + 0.01 * VECTORS[4:200]
VECTORS[1:4] = VECTORS[0]
KEYS = NASTY + [f"word{i}" for i in range(4, 2000)]


@pytest.fixture
def page():
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser and os.environ.get("LSHDASK_TEST_BROWSER") != "required":
        pytest.skip("there is no chromium on the PATH")
    with sync_playwright() as playwright:
        opened = playwright.chromium.launch(executable_path=browser)
        yield opened.new_context(offline=True).new_page()
        opened.close()


def test_the_page_opens_offline_and_keys_stay_text(page, ingest, tmp_path):
    table = ingest(VECTORS, keys=KEYS).score(angle=55)
    earlier = ingest(VECTORS[4:], keys=KEYS[4:]).score(angle=55)
    lshdask.write_report(table, tmp_path / "r.html", against=earlier)
    trouble = []
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        page.on(event, lambda what: trouble.append(what))
    page.goto((tmp_path / "r.html").as_uri())

    page.fill("#search", "word1999")
    cells = page.locator("#found tbody tr").first.locator("td")
    expect(cells.nth(0)).to_have_text("word1999")
    expect(cells.nth(2)).to_have_text(f"{table['count'][1999]:.0f}")
    page.fill("#search", "<script>")
    expect(cells.nth(0)).to_have_text(NASTY[0])
    assert set(page.locator("#new-0 bdi").all_inner_texts()) == set(NASTY)
    images = 1 if table.attrs["lshdask"]["method"] == "exact" else 2
    assert (
        page.evaluate("[...document.images].map(image => image.naturalWidth > 0)")
        == [True] * images
    )
    assert "all 2,000 rows" in page.inner_text("#covers")
    assert trouble == []


def test_raw_parameters_are_folded_away_whether_known_or_not(page, ingest, tmp_path):
    table = ingest(VECTORS).score(angle=55, method="scan")
    parameters = {"hashes": 2, "tables": [48, 60, 70], "picked": 0.00954, "curve": [-10.641, 1.97]}
    parameters[NASTY[0]] = NASTY[1]
    table.attrs["lshdask"]["parameters"] = parameters
    lshdask.write_report(table, tmp_path / "r.html")
    page.goto((tmp_path / "r.html").as_uri())

    page.click("#how summary")
    visible = page.inner_text("body")
    assert "in any of 48 hash tables" in visible
    assert not any(raw in visible for raw in ("picked", "0.00954", "curve", "10.641", NASTY[0]))
    page.click("#parameters summary")
    assert page.locator("#parameters th").all_inner_texts() == list(parameters)
    values = page.locator("#parameters td").all_inner_texts()
    assert [json.loads(value) for value in values] == list(parameters.values())


def test_two_million_rows_make_a_page_under_5_mb(ingest, tmp_path):
    facts, rng, rows = (
        ingest(VECTORS).score(angle=55).attrs["lshdask"],
        np.random.default_rng(0),
        2 * 10**6,
    )
    counts = rng.lognormal(4, 2, rows)
    keys = rng.bytes(6 * rows).hex(" ", 6).split()
    table = pd.DataFrame({"row": range(rows), "key": keys, "count": counts, "low": 0.9 * counts})
    table["high"] = 1.1 * counts
    table.attrs["lshdask"] = facts | {"rows": rows}
    lshdask.write_report(table, tmp_path / "r.html")
    assert (tmp_path / "r.html").stat().st_size < 5e6
    assert "of the 2,000,000 rows: the first" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.filterwarnings("error")
def test_a_plot_draws_any_key(ingest, tmp_path):
    keys = [NASTY[3], "_hidden", "\U000e0100語"]
    ax = ingest(VECTORS[:3], keys=keys).plot_profile(keys, ax=plots.new_axes())
    ax.figure.savefig(tmp_path / "profile.png")
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == keys[:2]


@pytest.mark.parametrize("width", [1280, 380])
def test_the_page_leads_with_what_was_found(page, ingest, tmp_path, width):
    lone = np.random.default_rng(0).standard_normal((50, VECTORS.shape[1]))
    table = ingest(np.vstack([VECTORS, lone])).score(angle=35, method="scan")
    lshdask.write_report(table, tmp_path / "r.html")
    page.set_viewport_size({"width": width, "height": 800})
    page.goto((tmp_path / "r.html").as_uri())
    assert page.locator("td bdi").first.bounding_box()["y"] < 450
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert not page.locator(".bands").is_visible()
    assert "rows tie at the lowest count" in page.inner_text(".tie")
    assert page.locator("table:visible").count() == 1  # the densest, and none of rows that tie
