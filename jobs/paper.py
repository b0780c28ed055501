"""Redraw Table 1 and Figures 1 to 10 of "Local Density Estimation in High Dimensions".

    python -m jobs.paper glove.txt venice cake book --angle 60 -o data/paper

Each trial draws 40 new tables, and the experiments with K tables use the first K.
"""

import argparse
import sys
from collections.abc import Iterator
from copy import copy
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lshdask
from jobs.one_shard import OneShard
from lshdask.cli import guarded
from lshdask.cli.calls import print_table
from lshdask.errors import InputError
from lshdask.hashing.families import Projected
from lshdask.metrics import Rows
from lshdask.paper.bounds import distance_probability
from lshdask.paper.table_method import Buckets, Hashed, addresses, build_buckets
from lshdask.progress import Progress
from lshdask.readers.blocks import Reading
from lshdask.report.plots import label_keys
from lshdask.store.provenance import read_source

TABLES = (1, 5, 10, 20, 30, 40)
BUDGETS = (1000, 5000)
_FARTHEST = 5  # Hamming threshold
_PAPER_TABLES = 20


class _First:
    """The first planes of a draw."""

    def __init__(self, project: Any, planes: int) -> None:
        self.project, self.planes = project, planes

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.project(vectors)[:, : self.planes])


def _first(table: Hashed, tables: int, bits: int) -> Hashed:
    family = copy(table.family)
    assert isinstance(family, Projected)
    family.project = _First(family.project, tables * bits)  # type: ignore[assignment]
    return table._replace(family=family, buckets=Buckets(*(a[:tables] for a in table.buckets)))


class Experiment:
    def __init__(self, shard: OneShard, queries: Rows, angle: float) -> None:
        self.shard, self.queries = shard, queries
        self.angles = np.degrees(np.arccos((queries.vectors @ shard.rows.vectors.T).clip(-1, 1)))
        self.near = (self.angles <= angle) & (shard.rows.ids != queries.ids[:, None])
        self.truth = self.near.sum(1) + 1
        self.probe = shard.method(method="multi-probe", tables=max(TABLES), groups=1)
        self.bits = self.probe.bits
        self.thresholds = range(min(_FARTHEST, self.bits) + 1)

    def trial(self, draw: int) -> Iterator[tuple[str, int, int, np.ndarray]]:
        """(measure, budget or threshold, the x of its plot, a value for each query)."""
        (table,) = self.shard.build(self.probe, draw)
        where = np.empty((len(self.shard.rows.ids), max(TABLES)), np.int32)
        for k, (starts, rows) in enumerate(zip(*table.buckets[:2])):
            where[rows, k] = np.repeat(np.arange(2**self.bits), np.diff(starts))
        own = addresses(table.family.margins(self.queries.vectors), self.bits)
        yield from self._tables_alone(np.bitwise_count(where ^ own[:, None]))

        deep = build_buckets(where[:, :_PAPER_TABLES].T.copy(), self.bits, self.thresholds[-1])
        sampled = _first(table, _PAPER_TABLES, self.bits)._replace(buckets=deep)
        for budget, most in product(BUDGETS, self.thresholds):
            options = {"tables": _PAPER_TABLES, "samples": budget, "hamming": most}
            yield "LSH Count", budget, most, self._error(sampled, "lsh-count", **options)
        for tables in TABLES:
            first = _first(table, tables, self.bits)
            yield "single bucket", 0, tables, self._error(first, "single-bucket", tables=tables)
            for budget, (name, method) in product(BUDGETS, _PROBES.items()):
                options = {"tables": tables, "samples": self._buckets(budget)}
                yield name, budget, tables, self._error(first, method, **options)

    def _buckets(self, rows: int) -> int:
        """The buckets that hold so many rows on average; stopping on their content would bias."""
        return max(round(rows * 2**self.bits / len(self.shard.rows.ids)), 1)

    def _error(self, table: Hashed, method: str, **options: int) -> np.ndarray:
        chosen = self.shard.method(method=method, groups=1, **options)
        return np.abs(self.shard.count(chosen, [table], self.queries) / self.truth - 1)

    def _tables_alone(self, distances: np.ndarray) -> Iterator[tuple[str, int, int, np.ndarray]]:
        """What a draw of tables gives with no sampling; distances are [query, row, table]."""
        for most in self.thresholds:
            sums, dilution = [], []
            for angles, near, theirs in zip(self.angles, self.near, distances):
                chance = distance_probability(angles[near] / 180, self.bits, range(most + 1))
                hits = theirs[near] <= most
                sums.append(1 + np.cumsum((1 / chance) @ hits) / np.arange(1, max(TABLES) + 1))
                pool = np.count_nonzero(theirs[:, :_PAPER_TABLES] <= most)
                dilution.append(pool / (hits[:, :_PAPER_TABLES].sum() + _PAPER_TABLES))
            yield "dilution", 0, most, np.array(dilution)
            for tables in TABLES:
                yield "bias", most, tables, np.abs(np.array(sums)[:, tables - 1] / self.truth - 1)


_PROBES = {"Multi-Probe Count": "multi-probe", "unweighted multi-probe": "multi-probe-unweighted"}
_PAIRS = {
    4: (("LSH Count", 1000), ("single bucket", 0)),
    5: (("LSH Count", 1000), ("unweighted multi-probe", 1000)),
    6: (("LSH Count", 5000), ("unweighted multi-probe", 5000)),
    7: (("Multi-Probe Count", 1000), ("unweighted multi-probe", 1000)),
    8: (("Multi-Probe Count", 5000), ("unweighted multi-probe", 5000)),
    9: (("LSH Count", 1000), ("Multi-Probe Count", 1000)),
    10: (("LSH Count", 5000), ("Multi-Probe Count", 5000)),
}


def _panels(count: int, y: str) -> tuple[Figure, Any]:
    figure = Figure((3.4 * count + 1.2, 3.1), layout="constrained")
    axes = figure.subplots(1, count, sharey=True, squeeze=False)[0]
    axes[0].set_ylabel(y)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def figures(
    means: pd.DataFrame, angles: np.ndarray, words: list[str], angle: float
) -> Iterator[tuple[int, Figure]]:
    """`means` has a column for each word, and the index (measure, setting, x)."""
    figure, axes = _panels(len(words), "rows in each 5°")
    for ax, word, theirs in zip(axes, words, angles):
        ax.hist(
            [theirs[theirs <= angle], theirs[theirs > angle]],
            np.arange(0, 181, 5),
            stacked=True,
            log=True,
            color=["C3", "C0"],
        )
        ax.set(xlabel=f"angle (red: within {angle:g}°)", xticks=range(0, 181, 30))
        label_keys([ax.set_title(word)])
    yield 1, figure

    figure, axes = _panels(len(words), "error of the tables alone (%)")
    for column, (ax, word) in enumerate(zip(axes, words)):
        for most, line in means.loc["bias"].iloc[:, column].groupby("setting"):
            ax.plot(TABLES, 100 * line.to_numpy(), ".-", label=most)
        ax.set(xlabel="tables (K)", ylim=(0, 100))
        label_keys([ax.set_title(word)])
    figure.legend(
        *ax.get_legend_handles_labels(),
        title="Hamming\nthreshold",
        loc="outside right upper",
        frameon=False,
    )
    yield 2, figure

    figure, (ax,) = _panels(1, "rows in the pool per neighbour")
    lines = ax.semilogy(means.loc["dilution", 0], ".-")
    ax.set_xlabel("Hamming threshold")
    label_keys(ax.legend(lines, words, frameon=False).get_texts())
    yield 3, figure

    for number, pair in _PAIRS.items():
        figure, axes = _panels(2, "mean relative error (%)")
        for ax, (name, budget) in zip(axes, pair):
            lines = ax.plot(100 * means.loc[name, budget], ".-")
            x = (
                f"Hamming threshold ({_PAPER_TABLES} tables)"
                if name == "LSH Count"
                else "tables (K)"
            )
            ax.set(title=name + f"\nbudget {budget:,}" * bool(budget), xlabel=x)
        ax.set_ylim(bottom=0)
        label_keys(
            figure.legend(lines, words, loc="outside right upper", frameon=False).get_texts()
        )
        yield number, figure


def redraw(source: str, words: list[str], angle: float, trials: int, output: Path) -> None:
    blocks = list(read_source(source, Reading(), "angle"))
    vectors = np.concatenate([block.vectors for block in blocks])
    with lshdask.ingest(vectors, keys=[key for block in blocks for key in block.keys]) as index:
        exact = index.count(words, angle=angle, method="exact").drop_duplicates("key")
    if exact["count"].isna().any() or trials < 1:
        raise InputError("the experiments need at least one trial, and words with nonzero vectors")
    words, shard = exact["key"].tolist(), OneShard(vectors, angle)
    print_table(exact[["key", "count"]].assign(percent=100 * exact["count"] / len(vectors)))

    experiment, records = Experiment(shard, shard.queries(exact["row"].to_numpy()), angle), []
    with Progress(None) as progress:
        progress.stage("Drawing tables", trials)
        for draw in range(trials):
            records += [(*where, *values) for *where, values in experiment.trial(draw)]
            progress.advance(1)
    index_names = ["measure", "setting", "x"]
    columns = [*index_names, *(f"row {row}" for row in exact["row"])]
    means = pd.DataFrame(records, columns=columns).groupby(index_names).mean()
    output.mkdir(parents=True, exist_ok=True)
    means.to_csv(output / "means.csv", float_format="%.4g")
    for number, figure in figures(means, experiment.angles, words, angle):
        figure.savefig(output / f"figure-{number}.png", dpi=100)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source", help="any source that lshdask reads")
    parser.add_argument("words", nargs="+", help="the keys to query")
    parser.add_argument("--angle", type=float, default=60)
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("-o", "--output", type=Path, default=Path("data/paper"), help="a folder")
    args = parser.parse_args(argv)

    def work() -> int:
        redraw(**vars(args))
        return 0

    return guarded(work)


if __name__ == "__main__":
    sys.exit(main())
