"""One command for the manual's figures: measure them, keep them as data, and write the pages.

docs/figures.json has each section's rows, with the commit and the CPU that they were measured on. A
table has its rows from all sections. A page asks for one, or for some of its columns, like this:

    <!-- table speed: data, time, error -->
    <!-- end -->
"""

import json
import os
import platform
import re
import subprocess
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from jobs.benchmark import (
    duplicates,
    methods,
    nearest,
    parts,
    single_rows,
    speed,
    topics,
    updates,
)
from jobs.benchmark.data import Setting
from jobs.benchmark.figures import Measured, Table, markdown_head, markdown_row
from lshdask import InputError
from lshdask.cpu.hardware import has_feature

Tables = dict[str, list[dict[str, Any]]]  # the rows of each, by its name

ROOT = Path(__file__).parents[2]
FIGURES = ROOT / "docs/figures.json"
PAGES = [ROOT / name for name in ("README.md", "docs/performance.md")]

_PLACE = re.compile(
    r"(?P<start><!-- table (?P<name>\w+)(: (?P<columns>.*?))? -->\n)(?s:.*?)<!-- end -->"
)
_LINES = ["lines@26", "lines@45", "lines@60"]
_VOCABULARIES = ["sentences@60", "minilm@60", "xlmr@60", "glove@60"]
_NARROWER = ["sentences@45", "minilm@50", "xlmr@50", "glove@50"]
_SMALL = ["gpt2@55", "gpt2@61.3", "bert@50", "bert@60"]

# For each section, its suites and how their setting differs from the command line's.
_SECTIONS: dict[str, list[tuple[Callable[[Setting], None], dict[str, Any]]]] = {
    "lines": [(speed.growth, {"sets": _LINES[:1]}), (speed.speed, {"sets": _LINES})],
    "vocabularies": [(speed.speed, {"sets": _VOCABULARIES, "repeat": 3})],
    "clusters": [(speed.growth, {"sets": ["clusters"]})],
    "first": [(speed.first, {})],
    "rows": [
        (single_rows.rows, {"sets": sorted([*_VOCABULARIES, *_NARROWER, *_SMALL]), "repeat": 3})
    ],
    "knn": [(nearest.knn, {"peers": ["FastScan L2", "PyNNDescent", "PiPNN"]})],
    "topics": [(topics.topics, {})],
    "dedupe": [(duplicates.dedupe, {"peers": ["lshdask", "k-means"]})],
    "update": [(updates.update, {"sets": ["lines@26"]})],
    "methods": [(methods.methods, {})],
    "families": [(parts.families, {"sets": ["minilm"]})],
}


def publish(setting: Setting) -> None:
    """Measure the manual's figures, or only some sections, and write its tables."""
    if unknown := set(setting.sets) - set(_SECTIONS):
        raise InputError(f"there is no section {min(unknown)}; choose from {', '.join(_SECTIONS)}")
    origin = {"commit": _commit(), "cpu": _cpu()}
    for section in setting.sets or _SECTIONS:
        Table.named_rows.clear()
        for suite, changes in _SECTIONS[section]:
            suite(replace(replace(setting, sets=[]), **changes))
        measured: Tables = defaultdict(list)
        for name, row in Table.named_rows:
            measured[name].append({column: _as_data(cell) for column, cell in row.items()})
        _save(load() | {section: origin | {"tables": measured}})
    pages(setting)


def pages(setting: Setting) -> None:
    """Write the manual's tables from the figures that were kept."""
    tables = tables_of(load())
    for page in PAGES:
        page.write_text(filled(page.read_text("utf-8"), tables), "utf-8")


def load() -> dict[str, Any]:
    return json.loads(FIGURES.read_text("utf-8")) if FIGURES.exists() else {}


def tables_of(sections: dict[str, Any]) -> Tables:
    tables: Tables = defaultdict(list)
    for section in filter(sections.__contains__, _SECTIONS):
        for name, rows in sections[section]["tables"].items():
            tables[name] += rows
    return dict(tables)


def filled(page: str, tables: Tables) -> str:
    """The page with each table that it asks for, as far as that has been measured."""

    def written(place: re.Match[str]) -> str:
        if place["name"] not in tables:
            return place[0]
        rows = tables[place["name"]]
        columns = place["columns"].split(", ") if place["columns"] else list(rows[0])
        lines = (markdown_row(_from_data(row[column]) for column in columns) for row in rows)
        return "\n".join([place["start"] + markdown_head(columns), *lines, "<!-- end -->"])

    return _PLACE.sub(written, page)


def _as_data(cell: Any) -> Any:
    if isinstance(cell, Measured):
        return {"value": float(f"{cell.value:.7g}"), "form": cell.form}
    return cell


def _from_data(cell: Any) -> Any:
    return Measured(**cell) if isinstance(cell, dict) else cell


def _save(sections: dict[str, Any]) -> None:
    """With a line for each row, so that a new measurement shows well as a difference."""
    text = json.dumps(sections, indent=1, ensure_ascii=False)
    FIGURES.write_text(re.sub(r"\n {5,}|\n {4}(?=})", " ", text) + "\n", "utf-8")


def _commit() -> str:
    """Figures are of a commit, so the package must have no other changes."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()

    if git("status", "--porcelain", "lshdask"):
        raise InputError("lshdask/ has changes that are not committed; commit them first")
    return git("rev-parse", "--short", "HEAD")


def _cpu() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    vectors = " with AVX-512" if has_feature("avx512bw") else ""
    return f"{os.cpu_count()} cores of {named[1] if named else platform.processor()}{vectors}"
