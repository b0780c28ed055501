"""What a result says about itself: how it was made, its audit, and advice on the range."""

import platform
import sys
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd

from lshdask.core.errors import quoted, some, warn
from lshdask.core.options import Options
from lshdask.core.version import VERSION
from lshdask.engine.audit import audit
from lshdask.engine.scoring import Scores
from lshdask.methods.estimator import Estimator
from lshdask.results import tables
from lshdask.store.reader import Store


def common(
    command: str, store: Store, estimator: Estimator, options: Options, exclude_self: bool
) -> dict[str, Any]:
    question = estimator.question
    libraries = {name: sys.modules[name].__version__ for name in ("distributed", "numba", "numpy")}
    return {
        "command": command,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "source": store.attributes["source"],
        "read": store.attributes.get("read"),
        "fingerprint": store.fingerprint,
        "rows": store.rows,
        "dimensions": store.dimensions,
        "shards": store.shards,
        "skipped": store.attributes["skipped"],
        "metric": question.metric.name,
        "ranges": [list(span) for span in question.ranges.spans],
        "exclude_self": bool(exclude_self),
        "method": estimator.name,
        "parameters": estimator.parameters(),
        "seed": options.seed,
        "versions": {"lshdask": VERSION, "python": platform.python_version()} | libraries,
    }


def warn_of_zeros(keys: np.ndarray) -> None:
    if len(keys):
        named = some([quoted(key) for key in keys[:5]], len(keys))
        warn(f"a zero vector has no angle, so no count and no neighbours: {named}")


def scores_table(
    store: Store, keys: np.ndarray, scores: Scores, options: Options, exclude_self: bool
) -> pd.DataFrame:
    ranges = scores.estimator.question.ranges
    own = ranges.hold_zero & (not exclude_self)
    values = [value + own for value in (scores.count, scores.low, scores.high)]
    if ranges.metric.name == "angle":
        warn_of_zeros(keys[store.zero_rows])
        for value in values:
            value[store.zero_rows] = np.nan
    ids, truth = scores.sample.ids[scores.sample.pilot :], scores.truth[scores.sample.pilot :] + own
    audited = audit(
        ranges.spans, options.wanted, store.source_rows(ids), truth, *(v[ids] for v in values)
    )
    if not audited["met"]:
        warn(
            f"ERROR TARGET MISSED: the audit measured {audited['error']:.1%} on "
            f"{audited['dense_rows']} rows, above the {options.wanted:.1%} wanted"
        )
    table = tables.counts_table(store.source_rows(np.arange(store.rows)), keys, ranges, *values)
    made = common("score", store, scores.estimator, options, exclude_self)
    return tables.with_facts(table, made | scores.facts | {"audit": audited})


def advice(table: pd.DataFrame, typical: Callable[[int], float]) -> str | None:
    """A better range, if none of those asked for tells the rows apart."""
    made = tables.facts_of(table)
    counts = table["count"].to_numpy().reshape(made["rows"], -1)
    counts = counts[~np.isnan(counts[:, 0])]
    if len(counts) < 20:
        return None
    own = np.array([least == 0 and not made["exclude_self"] for least, _ in made["ranges"]])
    alone = (counts <= own).mean(0) >= 0.9
    crowded = np.median(counts, axis=0) >= 0.75 * len(counts)
    if not (alone | crowded).all():
        return None
    wanted = int(np.clip(len(counts) // 10, 2, 50))
    finding = "Nearly everything is a neighbour" if crowded.all() else "Nearly every row is alone"
    flag = "--angle" if made["metric"] == "angle" else "--radius"
    better = f"{flag} {typical(wanted):g}"
    return f"{finding} in this range. A typical row has {wanted} neighbours at {better}."
