"""The manual's tables are those that were measured."""

import re

import pytest

from jobs.benchmark import publishing
from jobs.benchmark.figures import duration, percent

SECTIONS = publishing.load()
TABLES = publishing.tables_of(SECTIONS)


@pytest.mark.parametrize("page", publishing.PAGES, ids=lambda page: page.name)
def test_a_page_has_the_figures_that_were_kept(page):
    text = page.read_text("utf-8")
    asked = re.findall(r"<!-- table (\w+)", text)
    assert asked
    assert set(asked) <= set(TABLES)
    assert publishing.filled(text, TABLES) == text


def test_the_figures_are_of_one_processor():
    assert len({section["cpu"] for section in SECTIONS.values()}) == 1
    assert all(section["commit"] for section in SECTIONS.values())


def test_a_page_gets_the_columns_that_it_names():
    row = {"data": "a", "time": duration(12.34), "bias": percent(-0.004, signed=True)}
    tables = {"speed": [{name: publishing._as_data(cell) for name, cell in row.items()}]}
    start, end = "Before\n<!-- table speed: bias, time -->\n", "<!-- end -->\nAfter"
    table = "| bias | time |\n|---|---|\n| −0.4% | 12.3 s |\n"
    assert publishing.filled(f"{start}stale\n{end}", tables) == start + table + end
