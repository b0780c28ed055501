"""The table of methods."""

from lshdask.errors import InputError
from lshdask.options import Options
from lshdask.paper.baselines import SingleBucket, Uniform, UnweightedProbe
from lshdask.paper.budgets import tune
from lshdask.paper.lsh_count import LshCount
from lshdask.paper.multi_probe import MultiProbe
from lshdask.search.estimator import Estimator, Goal, Pilot, Question
from lshdask.search.exact import Exact
from lshdask.search.scan.method import Scan

_ALL = (Scan, Exact, LshCount, MultiProbe, SingleBucket, UnweightedProbe, Uniform)
METHODS: dict[str, type[Estimator]] = {"auto": Scan} | {method.name: method for method in _ALL}


def method_for(options: Options) -> type[Estimator]:
    """The method that `options` names. `auto` starts as `scan`, until the plan knows better."""
    if options.method not in METHODS:
        raise InputError(f"unknown method {options.method!r}; choose from {', '.join(METHODS)}")
    method = METHODS[options.method]
    for name in options.expert:
        if name not in method.accepts:
            users = ", ".join(other.name for other in _ALL if name in other.accepts)
            raise InputError(f"method {options.method} has no use for {name}; it is for {users}")
    return method


def configure(question: Question, options: Options) -> Estimator:
    return method_for(options).configure(question, options)


def rivals(question: Question, pilot: Pilot, goal: Goal) -> list[Estimator]:
    """What `auto` may take in place of `scan` for a few queries: `lsh-count`, if it is enough."""
    untuned = LshCount.configure(question, goal.options)
    best = tune(untuned, goal.options, pilot, goal.table_room)
    return [] if best.shortfall else [best.method]


def is_default_method(estimator: Estimator) -> bool:
    return isinstance(estimator, METHODS["auto"])
