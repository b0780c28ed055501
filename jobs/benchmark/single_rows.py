"""A suite that holds every row's estimate against its exact count."""

from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from jobs.benchmark.data import Data, Setting
from jobs.benchmark.figures import Table, number, percent
from jobs.benchmark.measure import score
from lshdask.search.estimator import DENSE

_TOP = 100


def rows(setting: Setting) -> None:
    """Rows that are wild or off by 2 times, and how many of the --top 100 are right."""
    table = Table("rows")
    sets = setting.each("sentences", "minilm", "xlmr", "glove")
    for path, grouped in groupby(sets, key=lambda data: data.path):
        at_angles = list(grouped)
        angles = [flag for data in at_angles for flag in ("--angle", data.angle)]
        truths = _counts(path, *angles, "--method", "exact").reshape(-1, len(at_angles))
        for data, truth in zip(at_angles, truths.T):
            table.add({"data": data.title} | _judged(data, truth, setting.repeat))


def _counts(path: Path, *flags: Any) -> np.ndarray:
    return score(path, *flags).table["count"].dropna().to_numpy()


def _judged(data: Data, truth: np.ndarray, seeds: int) -> dict[str, Any]:
    """Each figure is of the worst seed. Only the first has --top."""
    flags = "--angle", data.angle, "--method", "scan"
    with_top = _counts(data.path, *flags, "--top", _TOP)
    later = [_counts(data.path, *flags, "--seed", seed) for seed in range(1, seeds)]
    counts = np.array([with_top, *later])
    is_wild = (counts > 3 * truth + 10) | (truth > 3 * counts + 10)
    is_dense = truth >= DENSE
    is_off = is_dense & ((counts > 2 * truth) | (truth > 2 * counts))
    listed = np.argsort(-with_top)[:_TOP]
    right = np.count_nonzero(truth[listed] >= np.sort(truth)[-_TOP])
    return {
        "wild rows": number(is_wild.sum(1).max()),
        "off by 2 times": f"{is_off.sum(1).max():,} of {is_dense.sum():,}",
        f"right among the --top {_TOP}": number(int(right)),
        "shown alone": percent((counts[:, truth > 1] == 1).mean(1).max()),
    }
