"""The audits, on sound methods and on one that loses pairs."""

from dataclasses import dataclass

import numpy as np
import pytest
from helpers import clustered

from lshdask import LshdaskWarning
from lshdask.methods import registry
from lshdask.methods.scan.estimator import Scan
from lshdask.operations import audit
from lshdask.results import audits, wording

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
    monkeypatch.setitem(registry.METHODS, "scan", Forgetful)
    with pytest.warns(LshdaskWarning, match="TARGET MISSED"):
        table = getattr(ingest(clustered(spread=0.5)), command)(angle=35, method="scan")
    assert not audit_of(table)["met"]


def test_dedupe_may_miss_only_as_many_as_its_recall_allows():
    def judged(missed):
        return audit.dedupe_audit(audit.Misses(1000, missed, kept=10_000, dropped=4000), 0.95)

    assert judged(30)["met"]  # 21 are expected
    assert not judged(70)["met"]
    assert "70 missed duplicates" in audits.shortfall_text(judged(70))
    assert "in all" not in dict(audits.dedupe_lines(judged(0), 10_000))["Audit"]


def test_the_worst_band_is_beside_the_mean(ingest):
    table = ingest(clustered(3000)).score(angle=[65, 70], method="scan")
    for figures in audit_of(table)["ranges"]:
        assert sum(band["rows"] for band in figures["bands"]) == figures["rows"] == 600
        assert figures["worst_band"]["error"] == max(b["error"] or 0 for b in figures["bands"])
    assert "in the worst band" in dict(wording.describe(table.attrs["lshdask"]))["Error"]


def test_an_exact_run_needs_no_further_sweep(ingest, monkeypatch):
    monkeypatch.setattr("lshdask.operations.checking.exact_counts", None)
    facts = ingest(LONE).score(angle=20, method="exact", top=30).attrs["lshdask"]
    assert (facts["audit"]["floor"], facts["recounted"]) == (1, 0)
    assert facts["counts"][0]["certain"] == len(LONE)
    assert "not measured" in dict(wording.describe(facts))["Error"]


def test_a_tiny_angle_has_no_exponent():
    assert wording.distance_text("angle", 1.4e-6) == "under 0.01° (cosine 1.000)"
    assert wording.distance_text("angle", 0) == "0° (cosine 1.000)"
    assert wording.distance_text("euclidean", 1.4e-6) == "1.4e-06"


@pytest.mark.parametrize("command", ["score", "pairs", "dedupe"])
@pytest.mark.filterwarnings("ignore:a zero vector")
def test_an_audit_that_saw_nothing_says_so(ingest, command):
    table = getattr(ingest(np.zeros((3, 4))), command)(angle=30, method="scan")
    lines = dict(wording.describe(table.attrs["lshdask"]))
    assert audit_of(table)["met"]
    assert any("not measured" in text or "no row to check" in text for text in lines.values())


def test_the_audits_of_earlier_releases_are_still_put_in_words():
    pairs = {"rows": 600, "true_pairs": 50, "recall": 0.5, "wanted": 0.95, "met": False}
    assert "MISSED" in dict(audits.pairs_lines(pairs))["Recall"]
    dedupe = {"rows": 1000, "missed": 2, "missed_share": 0.002}
    assert dict(audits.dedupe_lines(dedupe, 5000))["Audit"].endswith("about 10 in all")
