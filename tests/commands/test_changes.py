import numpy as np
import pytest
from helpers import clustered, for_metric, reach, true_counts

import lshdask
from lshdask.commands.score import changes, findings
from lshdask.commands.score.score_facts import ScoreResult


def test_another_seed_moves_nothing(ingest, tmp_path):
    index = ingest(clustered(4000))
    first, second = (index.score(angle=55, method="scan", seed=seed) for seed in (0, 1))
    assert (first["count"] != second["count"]).mean() > 0.5
    lshdask.write_report(first, tmp_path / "page.html", against=second)
    assert "Moved: 0" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("earlier", "words"),
    [
        ({"angle": 50}, "within 55°, and .* within 50°; score the newer table with --angle 50$"),
        ({"angle": 55, "exclude_self": True}, "without the row itself; .* --exclude-self$"),
        ({"radius": (1, 2), "metric": "euclidean"}, "--metric euclidean --radius 1:2$"),
    ],
)
def test_unlike_ranges_are_both_named_with_the_fix(ingest, tmp_path, earlier, words):
    index = ingest(clustered(50))
    with pytest.raises(lshdask.InputError, match=words):
        lshdask.write_report(
            index.score(angle=55), tmp_path / "p.html", against=index.score(**earlier)
        )


def test_a_finding_of_more_neighbours_rests_on_true_counts(ingest):
    vectors = clustered(1500)
    lone = np.argmin(true_counts(vectors, 55))
    crowded = np.concatenate([vectors, np.tile(vectors[lone], (40, 1))])
    before, after = (ingest(rows).score(angle=55, method="scan") for rows in (vectors, crowded))
    truth, later_truth = true_counts(vectors, 55), true_counts(crowded, 55)[:1500]
    unchanged = np.flatnonzero((truth == later_truth) & (truth > 30))[:3]
    before.loc[unchanged, ["count", "low", "high"]] = 1.0  # estimates that are far too low

    found = findings.find(ScoreResult(after), ScoreResult(before)).listed
    (rose,) = [finding for finding in found if finding.kind == "rose"]
    assert rose.rows == np.count_nonzero(later_truth > 1.25 * truth + 2)


@pytest.mark.parametrize(
    ("metric", "exclude_self", "least"),
    [("angle", True, 0), ("euclidean", True, 4), ("hamming", False, 0)],
)
def test_a_recount_is_exact(ingest, metric, exclude_self, least):
    vectors, most = for_metric(metric, rows=600)
    index, ids = ingest(vectors, metric=metric), np.array([500, 3, 77])
    asked = reach(metric, (least, most)) | {"exclude_self": exclude_self}
    exact = index.score(**asked, method="exact")
    estimated = exact.assign(count=0.0)
    recounted = changes.true_counts(ScoreResult(estimated), 0, ids)
    assert recounted.tolist() == exact["count"][ids].tolist()
