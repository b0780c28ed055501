"""The paper's tables, sampler, estimators and bounds."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_rate,
    assert_unbiased,
    clustered,
    distances,
    estimate,
    for_metric,
    pair_at,
    prepared,
    question,
    reach,
    totals_over_seeds,
    true_counts,
)
from scipy.stats import chisquare

from jobs import paper
from lshdask import InputError, LshdaskWarning, bounds, methods
from lshdask.hashing.families import Hyperplanes
from lshdask.options import Options
from lshdask.paper import multi_probe
from lshdask.paper.lsh_count import pool_sizes, sample
from lshdask.paper.multi_probe import likeliest
from lshdask.paper.table_method import Marks, addresses, build_buckets, counts_vectors, matrix_line
from lshdask.search.codes import Coder, largest
from lshdask.search.estimator import ONE
from lshdask.search.intervals import median_of_means
from lshdask.search.nearest import joined

BITS = 6
WHERE = (np.random.default_rng(0).random((400, 3)) ** 2 * 2**BITS).astype(np.int32)
BUCKETS = build_buckets(WHERE.T.copy(), BITS, farthest=BITS)
WEIGHTED = {
    "lsh-count": {"tables": 8, "bits": 8, "hamming": 2, "samples": 300},
    "multi-probe": {"tables": 6, "bits": 9, "samples": 120},
    "single-bucket": {"tables": 20, "bits": 6},
    "uniform": {"samples": 300},
}


def line_at(k, i, s):
    line = np.empty(BITS, np.int32)
    matrix_line(BUCKETS.starts, BUCKETS.matrices, k, i, s, line)
    return line


def test_counts_vectors_equal_brute_force():
    apart = np.bitwise_count(np.arange(2**BITS)[:, None] ^ WHERE[:, 0])
    expected = [np.bincount(row, minlength=BITS + 1) for row in apart]
    assert np.array_equal(counts_vectors(np.diff(BUCKETS.starts[0])), expected)


def test_counts_matrices_equal_brute_force():
    for k, i, s in itertools.product(range(3), range(2**BITS), range(BITS + 1)):
        differing = WHERE[:, k] ^ i
        at_distance = differing[np.bitwise_count(differing) == s]
        assert list(line_at(k, i, s)) == [(at_distance % 2**a == 0).sum() for a in range(BITS)]


def drawn(address, hamming, step, firsts):
    """How often each row is drawn, from every step-th rank of each table's pool."""
    marks = Marks.empty(1, len(WHERE), most=3)
    where, starts = np.int32([address]), np.array([firsts], float)
    sample(BUCKETS, where, np.array(hamming), np.array([float(step)]), starts, marks)
    return marks.times[0]


def test_the_sampler_gives_each_row_at_a_distance_one_rank_as_brute_force_does():
    for i, s in itertools.product((0, 21, 63), range(BITS + 1)):
        size = line_at(1, i, s)[0]
        times = sum(drawn([i] * 3, [s], 1000, [999, rank, 999]) for rank in range(size))
        assert np.all(times == (np.bitwise_count(WHERE[:, 1] ^ i) == s))


def test_the_sampler_is_uniform_over_the_tables():
    address, hamming = np.int32([5, 40, 17]), [0, 2, 3]
    times = np.isin(np.bitwise_count(WHERE ^ address), hamming)
    assert list(pool_sizes(BUCKETS, address[None], np.array(hamming))[0]) == list(times.sum(0))
    phases, times = np.random.default_rng(0).random((10_000, 3)), times.sum(1)
    seen = sum(drawn(address, hamming, 250.5, 250.5 * phase).astype(int) for phase in phases)
    assert not seen[times == 0].any()
    assert seen.sum() == pytest.approx(10_000 * times.sum() / 250.5, rel=0.01)
    assert chisquare(seen[times > 0], seen.sum() * times[times > 0] / times.sum()).pvalue > 0.01


def test_a_step_of_one_reads_the_pool_whole():
    times = (np.bitwise_count(WHERE ^ [5, 40, 17]) <= 1).sum(1)
    assert np.array_equal(drawn([5, 40, 17], [0, 1], 1, [0.7, 0.2, 0.9]), times)


@pytest.mark.parametrize("wanted", [1, 7, 100, 256])
def test_the_probing_order_equals_brute_force(wanted):
    flips, masks = np.random.default_rng(0).uniform(0.01, 0.7, 8), np.empty(wanted, np.int32)
    flipped = np.arange(256)[:, None] >> np.arange(8) & 1
    likeliest(flips, masks)
    assert list(masks) == list(np.argsort(-np.where(flipped, flips, 1 - flips).prod(1))[:wanted])


def test_addresses_and_pools_equal_plain_numpy():
    margins = np.random.default_rng(0).standard_normal((50, 3 * BITS), np.float32)
    where = addresses(margins, BITS)
    assert np.array_equal(where, (margins > 0).reshape(50, 3, BITS) @ 2 ** np.arange(BITS))
    expected = np.isin(np.bitwise_count(where[:, None] ^ WHERE), [0, 2, 3]).sum(1)
    assert np.array_equal(pool_sizes(BUCKETS, where, np.array([0, 2, 3])), expected)


def test_probing_equals_plain_numpy():
    margins = np.random.default_rng(0).standard_normal((5, 3 * BITS), np.float32)
    where, target, probes = addresses(margins, BITS), 0.15, 9
    marks, found = Marks.empty(5, len(WHERE), most=3), np.empty((5, 2, multi_probe._NODES))
    flips, phases = multi_probe._flips(Hyperplanes, target, 0.4), np.full((5, 3), 0.5)
    multi_probe._probe(BUCKETS, where, margins, flips, probes, np.ones(5), phases, marks, found)

    flipped = np.arange(2**BITS)[:, None] >> np.arange(BITS) & 1

    def bucket_chances(separation):  # [query, table, set of flipped bits]
        flip = Hyperplanes.flip_given(np.abs(margins), separation).reshape(5, 3, 1, BITS)
        return np.where(flipped, flip, 1 - flip).prod(3)

    probed = np.argsort(-bucket_chances(target))[..., :probes]
    buckets = where[..., None] ^ probed
    assert np.array_equal(marks.times, (buckets[:, None] == WHERE[..., None]).sum((2, 3)))
    for node, root in enumerate(np.linspace(0, 0.4**0.5, multi_probe._NODES)[8:], 8):
        each_table = np.take_along_axis(bucket_chances(root**2), probed, 2).sum(2)
        assert found[:, 0, node] == pytest.approx(each_table.sum(1), abs=1e-3)
        assert found[:, 1, node] == pytest.approx((1 - each_table).prod(1), abs=1e-3)


@pytest.mark.parametrize("coded", [False, True])
def test_checking_marks_equals_plain_numpy(coded):
    vectors, rng = clustered(1100), np.random.default_rng(0)
    rows, asked = prepared(vectors).vectors, question(vectors, 55)
    times = rng.integers(3, size=(40, 1100))
    marks = Marks.empty(40, 1100, most=2)
    marks.times[:] = times
    bits = np.packbits(np.pad(times > 0, [(0, 0), (0, 436)]), axis=1, bitorder="little")
    marks.words[:, :40] = bits.view(np.uint64).reshape(40, 3, 8).swapaxes(0, 1)

    codes = Coder.of(rows, asked.coded if coded else 0, rng).codes(rows)
    sides = rows[:40], codes.take(slice(40)), rows, codes
    pairs, found = joined(marks.near(asked.window, *sides, largest(codes.sizes))), 0 * times
    np.add.at(found, (pairs.query, pairs.row), np.int64(pairs.weight))
    assert np.array_equal(found, times * (distances(vectors[:40], vectors) <= 55))
    assert not marks.words.any() and not marks.times.any()


def hamming_distances(vectors, bits):
    planes = np.random.default_rng(0).standard_normal((40_000, bits, vectors.shape[1]))
    signs = planes @ vectors.T > 0
    return (signs[..., 1:] != signs[..., :1]).sum(1)


@pytest.mark.parametrize("degrees, hamming", [(20, [0]), (60, [0, 1, 2]), (60, [1, 4]), (120, [7])])
def test_equation_1_matches_simulation(degrees, hamming):
    landed = np.isin(hamming_distances(pair_at(degrees, 2), 10), hamming)
    assert_rate(landed, bounds.collision_probability(degrees, bits=10, hamming=hamming))


@pytest.mark.parametrize("hamming", [[0, 1, 2], [1, 3], [4, 5, 6]], ids=str)
def test_theorem_6_matches_simulation(hamming):
    vectors = np.array([[1, 0, 0], [0.5, 0.8, 0.2], [0.4, 0.3, 0.9]])
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    angles = np.degrees(np.arccos((vectors @ vectors.T)[np.triu_indices(3, 1)]))
    both = np.isin(hamming_distances(vectors, 7), hamming).all(1)
    assert_rate(both, bounds.joint_collision_probability(*angles, bits=7, hamming=hamming))


def test_theorem_1_gives_a_budget_that_keeps_its_promise(ingest):
    vectors = clustered(600)
    truth = true_counts(vectors, 55)
    budget = bounds.lsh_count(
        epsilon=0.4, delta=0.1, angle=55, bits=6, hamming=2, pool=300, count=20
    )
    least = bounds.collision_probability(55, bits=6, hamming=2)
    assert budget.tables == budget.groups * np.ceil(8 / (0.4**2 * least))
    options = {"method": "lsh-count", "bits": 6, "hamming": 2} | budget._asdict()
    counts = ingest(vectors).score(angle=55, **options)["count"]
    assert (np.abs(counts / truth - 1) <= 0.4)[truth >= 20].mean() >= 0.9


def test_theorem_2_needs_more_groups_for_more_certainty():
    sure, surer = (
        bounds.multi_probe(epsilon=0.5, delta=delta, probability=0.25, buckets=10)
        for delta in (0.2, 1e-6)
    )
    assert sure == (128, 1280, 1)
    assert surer.groups > 10
    assert surer.tables == 128 * surer.groups
    with pytest.raises(InputError, match="delta"):
        bounds.multi_probe(epsilon=0.5, delta=0, probability=0.25, buckets=10)


@pytest.mark.parametrize("span", [55, (45, 65)], ids=str)
@pytest.mark.parametrize("shards", [1, 4])
@pytest.mark.parametrize("method", WEIGHTED)
def test_unbiased_with_one_group(method, shards, span):
    options = {"method": method, "groups": 1} | WEIGHTED[method]
    assert_unbiased(totals_over_seeds(clustered(), span, "angle", shards, seeds=30, **options))


@pytest.mark.parametrize(
    "metric, method",
    [
        ("euclidean", "multi-probe"),
        *((m, "lsh-count") for m in ("euclidean", "hamming", "manhattan")),
    ],
)
def test_unbiased_for_other_metrics(metric, method):
    options = {"method": method, "groups": 1} | WEIGHTED[method]
    assert_unbiased(totals_over_seeds(*for_metric(metric), metric, 2, seeds=30, **options))


@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.parametrize("sampled", [0, 2], ids=["one budget", "a budget for each query"])
@pytest.mark.parametrize("method", ["lsh-count", "multi-probe"])
def test_unbiased_with_the_shared_direction_taken_out(method, sampled, shards):
    vectors = clustered() + 1.2
    vectors[1000:] = vectors[7] + 0.4 * (vectors[1000:] - 1.2)  # dense rows draw a smaller share

    def adjust(estimator):
        return replace(estimator, centred=True, sampled=sampled, drawn=1)

    options = {"method": method, "groups": 1, "adjust": adjust, "tables": 24, "bits": 7}
    options["samples"] = 300
    assert_unbiased(totals_over_seeds(vectors[::-1], 35, "angle", shards, seeds=40, **options))


@pytest.mark.parametrize("metric", ["angle", "euclidean"])
@pytest.mark.parametrize("method", ["lsh-count", "multi-probe"])
def test_the_pilot_spends_what_the_error_needs(ingest, method, metric):
    vectors, span = for_metric(metric, 4000)
    index, asked = ingest(vectors, shard_size=2000), reach(metric, span) | {"method": method}
    loose, tight = (index.score(error=e, **asked).attrs["lshdask"] for e in (0.25, 0.08))
    assert tight["audit"]["error"] <= 0.08 < loose["audit"]["error"] <= 0.25
    assert loose["parameters"]["drawn"] < tight["parameters"]["drawn"]


def test_given_flags_stay_and_no_error_keeps_the_published_budget(ingest):
    index, asked = ingest(clustered()), {"angle": 55, "method": "lsh-count"}

    def parameters(**options):
        found = index.count(["1"], **asked, **options).attrs["lshdask"]["parameters"]
        return [found[name] for name in ("tables", "bits", "hamming", "samples", "centred")]

    assert parameters() == [20, 10, (0, 1, 2), 5000, False]
    assert parameters(error=0.2, **WEIGHTED["lsh-count"]) == [8, 8, (0, 1, 2), 300, False]
    assert parameters(error=0.2, bits=7, hamming=1)[1:3] == [7, (0, 1)]


def test_an_error_out_of_reach_is_announced_with_what_can_be_reached(ingest):
    with pytest.warns(LshdaskWarning, match=r"reach an error of about \d.*--method scan"):
        ingest(clustered()).count(
            ["1"], angle=55, method="lsh-count", error=0.01, tables=2, bits=12, hamming=0
        )


def test_unweighted_multi_probe_can_only_fall_short():
    vectors = clustered()
    options = Options(method="multi-probe-unweighted", tables=6, bits=9, samples=24)
    rows, truth = prepared(vectors), true_counts(vectors, 55) - 1
    counts = estimate(methods.configure(question(vectors, 55), options), rows, rows)
    assert (counts <= truth).all()
    assert 0.3 < counts.sum() / truth.sum() < 0.95


def test_the_median_is_over_groups():
    sums = np.zeros((3, 1, 1, 2), np.int64)
    sums[:, 0, 0, 0] = np.array([1, 100, 4]) * ONE
    assert median_of_means(sums).count == [[4]]


def test_shards_are_summed_before_the_median(ingest):
    """A group seldom meets a neighbour on one shard, so a median there would give about zero."""
    vectors = clustered(600)
    options = {"method": "uniform", "groups": 5, "samples": 5 * 60}
    index = ingest(vectors, shard_size=40)
    counts = index.count(vectors[:50], angle=55, **options)["count"]
    assert counts.sum() / true_counts(vectors, 55)[:50].sum() == pytest.approx(1, abs=0.15)

    # Stored rows draw independently. Each group takes 4 of each shard's 40 rows, at a weight of 10.
    found = index.count(np.arange(300), angle=55, exclude_self=True, **options)["count"]
    near = (distances(vectors[:300], vectors) <= 55) & ~np.eye(300, 600, dtype=bool)
    in_shards = near.reshape(300, 15, 40).sum(2)
    hits = np.random.default_rng(0).hypergeometric(in_shards, 40 - in_shards, 4, (50, 5, 300, 15))
    medians = np.median(10 * hits.sum(3), axis=1)  # [simulated run, query]
    tolerance = 4 * np.sqrt(medians.var(0).sum())
    assert tolerance < 0.07 * near.sum()
    assert abs(found.sum() - medians.mean(0).sum()) < tolerance
    assert not (found % 10).any()  # which a mean over the groups would not be


@pytest.mark.parametrize("options", [{"bits": 30, "hamming": 5}, {"bits": 40}], ids=str)
def test_tables_that_cannot_fit_are_refused_with_their_size(ingest, options):
    with pytest.raises(InputError, match=r"\d [GT]B of memory"):
        ingest(clustered(100)).score(angle=60, method="lsh-count", **options)


def test_the_experiments_run_on_any_vocabulary(tmp_path, capsys):
    np.save(tmp_path / "v.npy", clustered(600))
    assert paper.main([str(tmp_path / "v.npy"), "3", "4", "--trials=2", f"-o{tmp_path}"]) == 0
    truth = true_counts(clustered(600), 60)
    printed = [re.findall(r"[\d.]+", line) for line in capsys.readouterr().out.splitlines()]
    records = [[*map(float, numbers)] for numbers in printed if len(numbers) == 3]
    expected = [[key, truth[key], truth[key] / 6] for key in (3, 4)]  # key, count, percent
    assert np.array(records) == pytest.approx(np.array(expected), abs=0.06)
    assert len(list(tmp_path.glob("figure-*.png"))) == 10
    means = pd.read_csv(tmp_path / "means.csv", index_col=[0, 1, 2])
    assert (means.loc["bias", 5, 40] < means.loc["bias", 0, 1]).all()
    # At a Hamming threshold of 5, 40 tables of 9 bits all but surely hold every neighbour.
    assert (means.loc["bias", 5, 40] < 0.03).all()
    assert (means.loc["LSH Count", 5000, 5] < 0.1).all()
