"""A suite that holds every row's estimate against its exact count."""

import numpy as np

from jobs.benchmark.data import Setting
from jobs.benchmark.figures import Table, number, percent
from jobs.benchmark.measure import score
from lshdask.methods.estimator import DENSE

_TOP = 100


def rows(setting: Setting) -> None:
    """Rows that are off by more than 3 times plus 10, and how many of the --top 100 are right."""
    table = Table("rows")
    for data in setting.each("sentences", "minilm", "xlmr", "glove"):
        truth, count, with_top = (
            score(data.path, "--angle", data.angle, *flags).table["count"].dropna().to_numpy()
            for flags in (("--method", "exact"), (), ("--top", _TOP))
        )
        is_wild = (count > 3 * truth + 10) | (truth > 3 * count + 10)
        is_dense = truth >= DENSE
        is_off = is_dense & ((count > 2 * truth) | (truth > 2 * count))
        listed = np.argsort(-with_top)[:_TOP]
        right = np.count_nonzero(truth[listed] >= np.sort(truth)[-_TOP])
        table.add(
            {
                "data": data.title,
                "wild rows": number(is_wild.sum()),
                f"right among the --top {_TOP}": number(int(right)),
                "off by 2 times": f"{is_off.sum():,} of {is_dense.sum():,}",
                "shown alone": percent((count[truth > 1] == 1).mean()),
            }
        )
