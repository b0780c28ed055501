"""From `previous=` to what an update starts from, or to the reason why there can be none."""

from typing import Any

import numpy as np
import pandas as pd

from lshdask.core.errors import InputError
from lshdask.core.files import Location
from lshdask.core.options import Options, Ranges
from lshdask.engine.updating import Earlier, NoUpdate
from lshdask.results.facts import given_options
from lshdask.results.tables import facts_of
from lshdask.store.reader import Store


def difference(
    facts: dict[str, Any], ranges: Ranges, options: Options, exclude_self: bool
) -> str | None:
    """The name of an option that the result was not made with, if there is one."""
    # Results that do not list their options show some of them elsewhere.
    method = "auto" if options.method == "auto" and facts["method"] in ("scan", "exact") else None
    shown = {"method": method or facts["method"], "error": facts["audit"]["wanted"]}
    then = facts.get("options") or given_options(Options(seed=facts["seed"], **shown))
    now = given_options(options) | {"metric": ranges.metric.name, "queries": None}
    now |= {"ranges": [list(span) for span in ranges.spans], "exclude_self": bool(exclude_self)}
    return next((name for name in now if now[name] != (facts | then).get(name)), None)


def earlier(
    table: pd.DataFrame,
    location: Location | None,
    today: Store,
    ranges: Ranges,
    options: Options,
    exclude_self: bool,
) -> Earlier:
    facts = facts_of(table)
    if name := difference(facts, ranges, options, exclude_self):
        raise NoUpdate(f"the earlier result differs in its {name.replace('_', '-')}")
    store = today if facts["fingerprint"] == today.fingerprint else _store(facts, location)
    if store.dimensions != today.dimensions:
        raise NoUpdate(f"the earlier vectors have {store.dimensions} dimensions")
    rows, count, high = (table[name].to_numpy() for name in ("row", "count", "high"))
    if not np.array_equal(rows[:: len(ranges)], store.source_rows(np.arange(store.rows))):
        raise NoUpdate("the earlier result's records are no longer in their order")
    reach, count = np.nan_to_num(high - count), np.nan_to_num(count)
    below = facts.get("below_zero") or {"record": [], "by": []}
    count[below["record"]] += below["by"]
    count = count.reshape(store.rows, -1) - ranges.hold_zero * (not exclude_self)
    name = f"{store.fingerprint} {facts.get('updates', 0)} {count.sum()}"
    return Earlier(store, count, reach.reshape(count.shape), name)


def _store(facts: dict[str, Any], location: Location | None) -> Store:
    if not (location := location or facts.get("store")):
        raise NoUpdate("the earlier result names no store; --previous-store can")
    try:
        store = Store.open(location)
        store.source_rows(np.arange(1))  # which reads a list that may be damaged
    except (InputError, OSError) as error:
        raise NoUpdate(f"the earlier store cannot be used: {error}") from None
    if store.fingerprint != facts["fingerprint"]:
        raise NoUpdate(f"{location} is not the store that the earlier result was made from")
    return store
