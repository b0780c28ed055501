"""Count how many vectors lie within a given distance of each other, on Dask.

>>> import lshdask, numpy as np
>>> with lshdask.ingest(np.array([[1, 0], [1, 1], [0, 1]]), keys=["x", "xy", "y"]) as index:
...     index.count(["xy"], angle=60)["count"].tolist()
[3.0]
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lshdask.errors import InputError, LshdaskError, LshdaskWarning

if TYPE_CHECKING:
    from lshdask.estimators import bounds
    from lshdask.index import Index
    from lshdask.opening import info, ingest, open
    from lshdask.report.page import write_report

__version__ = "0.1.0"
__all__ = [
    "Index",
    "InputError",
    "LshdaskError",
    "LshdaskWarning",
    "bounds",
    "info",
    "ingest",
    "open",
    "write_report",
]

# Loaded on first use, so that `lshdask --help` does not wait for Dask and Numba.
_HOMES = {
    "Index": "index",
    "info": "opening",
    "ingest": "opening",
    "open": "opening",
    "write_report": "report.page",
}


def __getattr__(name: str) -> Any:
    if name == "bounds":
        return import_module("lshdask.estimators.bounds")
    if name in _HOMES:
        return getattr(import_module(f"lshdask.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'lshdask' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
