"""The sentence in which `lshdask info` and the report say what the method did."""

import json
from types import SimpleNamespace

import pytest
from helpers import clustered

from lshdask.commands.summaries import method_text


def sentence(method, **parameters):
    return method_text(
        SimpleNamespace(method=method, parameters=parameters, rows=1_000_000, command="score")
    )


@pytest.mark.parametrize(
    ("hashes", "picked", "compared", "measured"),
    [
        (2, 0.00954, "the rows that share its bucket in any of 14 hash tables,", "0.95%"),
        (0, 0.0000123, "every row", "0.0012%"),
        (0, 1.0, "every row", "100%"),
    ],
)
def test_scan_gives_its_shares_as_percentages(hashes, picked, compared, measured):
    assert sentence("scan", hashes=hashes, tables=[14, 20, 31], picked=picked) == (
        f"scan: each query was compared with {compared} by hash bits, "
        f"and the likely neighbours, about {measured} of all rows, were measured."
    )


@pytest.mark.parametrize(
    ("method", "parameters", "ending"),
    [
        ("exact", {"groups": 1}, "every row"),
        ("uniform", {"samples": 5000}, "at most about 5,000 rows drawn at random"),
        (
            "lsh-count",
            {"tables": 20, "samples": 5000, "drawn": 1234},
            "about 1,234 rows sampled from the buckets near its own in 20 hash tables",
        ),
        (
            "multi-probe",
            {"tables": 1, "samples": 5000, "drawn": 0},
            "rows from its likeliest buckets in one hash table",
        ),
    ],
)
def test_the_other_methods_say_what_a_query_met(method, parameters, ending):
    assert sentence(method, **parameters) == f"{method}: each query was compared with {ending}."


@pytest.mark.parametrize("method", ["scan", "exact", "lsh-count", "multi-probe", "uniform"])
def test_unknown_missing_and_reshaped_parameters_are_left_out(method):
    odd = {"depth": 3, "tree": {"a": [1]}, "visited": [0.5], "picked": None, "tables": "many"}
    assert sentence(method, **odd) == sentence(method)
    assert not any(character.isdigit() for character in sentence(method))


def test_an_unknown_method_is_only_named():
    assert sentence("later", picked=0.5) == "later"


def test_info_prints_the_sentence_and_keeps_the_parameters_for_json(cli, ingest, tmp_path):
    result = tmp_path / "density.parquet"
    ingest(clustered(2000)).score(angle=55, method="scan", output=result)
    facts = json.loads(cli("info", result, "--json")[1])
    text = cli("info", result)[1]
    (line,) = [line for line in text.splitlines() if line.startswith("Method")]
    assert "% of all rows" in line
    assert facts["parameters"]
    assert not any(f"{name} {value}" in text for name, value in facts["parameters"].items())
