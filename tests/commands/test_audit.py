"""The audits, on sound methods and on one that loses pairs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, lines_of

from lshdask import LshdaskWarning, methods
from lshdask.commands.dedupe.dedupe_facts import DedupeAudit
from lshdask.search.scan.method import Scan

LONE = np.random.default_rng(1).standard_normal((400, 24)).astype(np.float32)


@dataclass(frozen=True)
class Forgetful(Scan):
    """Loses the pairs of every other row."""

    def own_pairs(self, table, rows, share):
        for pairs in super().own_pairs(table, rows, share):
            yield pairs.take((pairs.query % 2 == 0) & (pairs.row % 2 == 0))


def audit_of(table):
    return table.attrs["lshdask"]["audit"]


@pytest.mark.parametrize("command", ["score", "pairs", "dedupe"])
def test_a_method_that_loses_pairs_fails_its_audit(ingest, monkeypatch, command):
    monkeypatch.setitem(methods.METHODS, "scan", Forgetful)
    with pytest.warns(LshdaskWarning, match="TARGET MISSED"):
        table = getattr(ingest(clustered(spread=0.5)), command)(angle=35, method="scan")
    assert not audit_of(table)["met"]


def test_dedupe_may_miss_only_as_many_as_its_recall_allows():
    def judged(missed):
        return DedupeAudit.of(1000, missed, kept=10_000, dropped=4000, wanted=0.95)

    assert judged(30).met  # 21 are expected
    assert not judged(70).met
    assert "70 missed duplicates" in judged(70).shortfalls()[0].measured
    assert judged(2).text(kept=5000).endswith("about 10 in all")
    assert "in all" not in judged(0).text(kept=5000)


def test_the_bands_are_beside_the_mean(ingest, info):
    table = ingest(clustered(3000)).score(angle=[65, 70], method="scan", output="d.parquet")
    for figures in audit_of(table)["ranges"]:
        assert sum(band["rows"] for band in figures["bands"]) == figures["rows"] == 600
        assert figures["worst_band"]["error"] == max(b["error"] or 0 for b in figures["bands"])
    assert f"{figures['worst_band']['error']:.1%} on " in info("d.parquet")["Bands"]


def test_an_exact_run_needs_no_further_sweep(ingest, monkeypatch):
    monkeypatch.setattr("lshdask.commands.score.counts.exact_counts", None)
    facts = ingest(LONE).score(angle=20, method="exact", top=30).attrs["lshdask"]
    assert (facts["audit"]["floor"], facts["recounted"]) == (1, 0)
    assert facts["counts"][0]["certain"] == len(LONE)


@pytest.mark.parametrize(
    "line", ["score", "score --by kind", "pairs", "dedupe", "sample -n 9", "knn -k 3"]
)
def test_an_exact_run_says_so_and_shows_no_audit(cli, line):
    frame = pd.DataFrame({"vector": list(clustered(300)), "kind": np.arange(300) % 3})
    frame.to_parquet("v.parquet")
    command, *flags = line.split()
    flags += ["--angle", 55] * (command != "knn")
    for printed in (cli(command, "v.parquet", *flags, "-o", "r.parquet"), cli("info", "r.parquet")):
        lines = dict(lines_of(printed[1]))
        assert "exact" in lines.get("Error", lines.get("Recall"))
        assert not any(words in printed[1] for words in ("wanted", "intervals", "random"))


def test_a_tiny_angle_has_no_exponent_and_no_cosine_of_one(cli):
    np.save("v.npy", [[1, 0], [1, 1e-4]])
    printed = cli("dedupe", "v.npy", "--angle", 1, "-o", "r.parquet")[1]
    assert "at under 0.01° (cosine over 0.999)" in printed


@pytest.mark.parametrize("command", ["score", "pairs", "dedupe"])
def test_an_audit_that_saw_nothing_says_so(ingest, info, command):
    with pytest.warns(LshdaskWarning, match="a zero vector"):
        table = getattr(ingest(np.zeros((3, 4))), command)(
            angle=30, method="scan", output="r.parquet"
        )
    assert audit_of(table)["met"]
    assert any("not measured" in text for text in info("r.parquet").values())
