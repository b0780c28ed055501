"""Plants, strata and bands, on sound methods and on one that loses rare rows."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import clustered, distances, for_metric, prepared, question

import lshdask
from lshdask import LshdaskError, LshdaskWarning
from lshdask.core.metrics import METRICS
from lshdask.methods import registry
from lshdask.methods.scan.estimator import Scan
from lshdask.operations import audit
from lshdask.operations.planting import Planted, neighbours_of
from lshdask.operations.sampling import Sample
from lshdask.operations.scoring import Shown
from lshdask.operations.strata import draw_strata
from lshdask.results import audits, wording
from lshdask.runtime import tasks

CLUSTERS = np.pad(clustered(1500, 23, spread=0.3), ((0, 0), (0, 1)))
LONE = np.random.default_rng(1).standard_normal((400, 24)).astype(np.float32)
TABLE = np.vstack([CLUSTERS, LONE])


@dataclass(frozen=True)
class Forgetful(Scan):
    """Loses each pair of a lone row, which it knows by the last value, or of a heavy one."""

    @property
    def floor(self):
        return 0.9

    def tunes(self, options):
        return False

    def pairs_across(self, shards, queries, home):
        for (_, rows), found in zip(shards, super().pairs_across(shards, queries, home)):
            lost = (rows.vectors[:, 23] != 0) | (rows.copies >= 8)
            yield (pairs.take(~lost[pairs.row]) for pairs in found)


@pytest.fixture
def forgetful(monkeypatch):
    monkeypatch.setitem(registry.METHODS, "scan", Forgetful)


def audit_of(table):
    return table.attrs["lshdask"]["audit"]


@pytest.mark.parametrize("metric", METRICS)
def test_a_plant_is_just_inside_the_farthest_threshold(metric):
    vectors, most = for_metric(metric, 200)
    asked = question(vectors, [most / 2, (most - 1, most)], metric)
    plants, in_range = neighbours_of(prepared(vectors, metric), asked, np.random.default_rng(0))
    made = (
        np.unpackbits(plants.vectors.view(np.uint8), 1) if metric == "hamming" else plants.vectors
    )
    apart = distances(made[:, : vectors.shape[1]], vectors, metric).diagonal()
    assert in_range.all()
    assert ((most - 0.01 < apart) & (apart <= most)).all()


def test_a_range_with_no_room_gets_no_plants():
    bits, _ = for_metric("hamming", 60)
    line = np.ones((5, 1))
    for vectors, span, metric in (bits, (3.2, 3.8), "hamming"), (line, (50, 60), "angle"):
        rows, asked = prepared(vectors, metric), question(vectors, span, metric)
        assert not neighbours_of(rows, asked, np.random.default_rng(0))[1].any()


@pytest.mark.parametrize("command", ["score", "pairs", "dedupe"])
def test_plants_see_what_random_rows_do_not(ingest, forgetful, command):
    with pytest.warns(LshdaskWarning, match="RECALL TARGET MISSED.*beside sparse rows"):
        table = getattr(ingest(TABLE), command)(angle=35, method="scan")
    found = audit_of(table)
    assert (found["sample_met"], found["met"]) == (True, False)
    assert found["wanted"] == (0.05 if command == "score" else 0.95)
    assert "promised: MISSED" in dict(wording.describe(table.attrs["lshdask"]))["Planted"]


@pytest.mark.parametrize("asked", [{"angle": (20, 35)}, {"angle": 35, "queries": CLUSTERS[:300]}])
@pytest.mark.filterwarnings("ignore:ERROR TARGET")
def test_sparse_rows_are_looked_for_where_the_counts_do_not_show_them(ingest, forgetful, asked):
    with pytest.warns(LshdaskWarning, match="beside sparse rows"):
        planted = audit_of(ingest(TABLE).score(**asked, method="scan"))["planted"]
    assert planted["sparse"]["recall"] < 0.2


def test_heavy_rows_are_tested_in_any_of_many_shards(ingest, forgetful, monkeypatch):
    vectors = np.vstack([CLUSTERS, CLUSTERS[[1450] * 7]])
    tested, meet = set(), tasks._block_pairs

    def watched(assignment, block, home, shards):
        if block.rows.foreign:
            tested.update(shard.number for shard in shards)
        return meet(assignment, block, home, shards)

    monkeypatch.setattr(tasks, "_block_pairs", watched)
    with pytest.warns(LshdaskWarning, match="0.0% on 100 neighbours planted beside rows with many"):
        ingest(vectors, shard_size=150).score(angle=35, method="scan")
    assert len(tested) == 4


def test_a_night_is_rejected_for_its_plants(forgetful, tmp_path):
    np.save(tmp_path / "v.npy", LONE)
    job = 'source = "v.npy"\nfolder = "out"\n[score]\nangle = 35\nmethod = "scan"'
    (tmp_path / "job.toml").write_text(job)
    with pytest.warns(LshdaskWarning), pytest.raises(LshdaskError, match="planted beside sparse"):
        lshdask.nightly(tmp_path / "job.toml")
    (record,) = tmp_path.glob("out/runs/*/run.json")
    assert json.loads(record.read_text())["error"] is None
    assert "The recall target was missed" in record.with_name("report.html").read_text("utf-8")


@pytest.mark.parametrize("floor", [0.7, 0.95, 0.999])
def test_chance_raises_no_alarm_but_a_shortfall_does(floor):
    rng = np.random.default_rng(0)

    def met(recall):
        found = {"sparse": rng.random(300) < recall, "heavy": rng.random(100) < 0.999}
        return audit.planted_audit(Planted(floor, found))["met"]

    assert all(met(floor) for _ in range(2000))
    assert not any(met(floor * 0.55) for _ in range(100))


def test_dedupe_may_miss_only_as_many_as_its_recall_allows():
    def judged(missed):
        return audit.dedupe_audit(audit.Misses(1000, missed, kept=10_000, dropped=4000), 0.95, None)

    assert judged(30)["met"]  # 21 are expected
    assert not judged(70)["met"]
    assert "70 missed duplicates" in audits.shortfall_text(judged(70))
    assert "in all" not in dict(audits.dedupe_lines(judged(0), 10_000))["Audit"]


def test_the_strata_do_not_bias_the_bands():
    rng = np.random.default_rng(0)
    truth = np.full(20_000, 500.0)
    count = truth * (1 + 0.1 * rng.standard_normal(len(truth)))
    errors = []
    for seed in range(20):
        sample = Sample(rng.choice(len(truth), 1000, replace=False), 400)
        strata = draw_strata(count[:, None], sample, seed)
        assert count[strata.sparsest].max() < 400 < 600 < count[strata.densest].min()
        ids = np.concatenate([sample.ids[sample.audit], strata.ids])
        (band,) = audit.measure_bands(truth[ids], Shown(*[count[ids]] * 3), strata.weights)
        errors.append(band["error"])
    # Four standard errors. Without the weights, the mean would be 0.026 too high.
    assert np.mean(errors) == pytest.approx(np.abs(count / truth - 1).mean(), abs=0.002)


def test_the_worst_band_is_beside_the_mean(ingest):
    table = ingest(clustered(3000)).score(angle=[65, 70], method="scan")
    for figures in audit_of(table)["ranges"]:
        further = [stratum["rows"] for stratum in figures["strata"].values()]
        assert further == [20, 20]  # a hundredth of the rows that are not pivots
        assert sum(band["rows"] for band in figures["bands"]) == figures["rows"] + 40 == 640
        assert figures["worst_band"]["error"] == max(b["error"] or 0 for b in figures["bands"])
    assert "in the worst band" in dict(wording.describe(table.attrs["lshdask"]))["Error"]


def test_an_exact_run_needs_no_further_sweep(ingest, monkeypatch):
    monkeypatch.setattr("lshdask.operations.checking.exact_counts", None)
    facts = ingest(LONE).score(angle=20, method="exact", top=30).attrs["lshdask"]
    assert (facts["audit"]["planted"], facts["recounted"]) == (None, 0)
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
    assert command == "dedupe" or "no neighbour could be planted" in lines["Planted"]
    assert any("not measured" in text or "no row to check" in text for text in lines.values())


def test_the_audits_of_earlier_releases_are_still_put_in_words():
    pairs = {"rows": 600, "true_pairs": 50, "recall": 0.5, "wanted": 0.95, "met": False}
    assert "MISSED" in dict(audits.pairs_lines(pairs))["Recall"]
    dedupe = {"rows": 1000, "missed": 2, "missed_share": 0.002}
    assert dict(audits.dedupe_lines(dedupe, 5000))["Audit"].endswith("about 10 in all")
