"""Measure lshdask on real vocabularies. It needs `pip install '.[benchmark]'`."""

import argparse
import os
import sys
from pathlib import Path

# These steer OpenBLAS away from the CPU's best kernels, and slow Python's start, for either side.
for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "PYTHONDONTWRITEBYTECODE"):
    os.environ.pop(_name, None)

from jobs.benchmark import (  # noqa: E402
    cluster,
    costs,
    duplicates,
    methods,
    nearest,
    parts,
    publishing,
    simulation,
    single_rows,
    speed,
    tables,
    topics,
    updates,
    usability,
)
from jobs.benchmark.data import Setting  # noqa: E402
from lshdask.cli import guarded  # noqa: E402

SUITES = [
    *(publishing.publish, publishing.pages),
    *(speed.speed, speed.peers, speed.first, speed.cpu, speed.metrics, speed.growth),
    *(single_rows.rows, topics.topics),
    *(methods.methods, methods.crossover),
    *(cluster.workers, cluster.shards, cluster.folder, cluster.large, cluster.memory),
    *(simulation.simulation, updates.update, updates.nights, updates.alarms),
    *(duplicates.pairs, duplicates.dedupe, duplicates.crowds, tables.columns, nearest.knn),
    *(parts.sampler, parts.families, parts.groups, costs.costs),
    *(usability.ingest, usability.formats, usability.latency),
]


def _about(suite: object) -> str:
    return (suite.__doc__ or "").splitlines()[0]


def main(argv: list[str]) -> int:
    suites = {suite.__name__: suite for suite in SUITES}
    listed = "\n".join(f"  {name:10} {_about(suite)}" for name, suite in suites.items())
    parser = argparse.ArgumentParser(
        prog="python -m jobs.benchmark",
        description=__doc__,
        epilog=f"suites:\n{listed}\n\nFlags after -- go to `lshdask score`.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suite", choices=suites, metavar="SUITE")
    parser.add_argument(
        "sets", nargs="*", help="sets of docs/performance.md or any sources; for publish, sections"
    )
    parser.add_argument("--glove", type=Path, help="the GloVe text file that `glove` stands for")
    parser.add_argument("--angle", type=float, help="for the sets that name none, as lines@26 does")
    parser.add_argument("--rows", type=int, help="use only so many, chosen at random")
    parser.add_argument(
        "--peers", nargs="*", default=[], help="only these, such as 'FAISS HNSW' or scan"
    )
    parser.add_argument("--repeat", type=int, default=1, help="runs, with seeds from 0 up")
    parser.add_argument("--data", type=Path, default=Path("data"), help="for vectors and plots")
    cut = argv.index("--") if "--" in argv else len(argv)
    args = vars(parser.parse_intermixed_args(argv[:cut]))
    suite = suites[args.pop("suite")]

    def work() -> int:
        suite(Setting(**args, flags=argv[cut + 1 :]))
        return 0

    return guarded(work)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
