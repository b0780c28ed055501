"""Count how many vectors lie within a given distance of each other, on Dask.

>>> import lshdask, numpy as np
>>> with lshdask.ingest(np.array([[1, 0], [1, 1], [0, 1]]), keys=["x", "xy", "y"]) as index:
...     index.count(["xy"], angle=60)["count"].tolist()
[3.0]
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lshdask.errors import InputError, LshdaskError, LshdaskWarning
from lshdask.version import VERSION

__version__ = VERSION
__all__ = [
    "Index",
    "InputError",
    "LshdaskError",
    "LshdaskWarning",
    "bounds",
    "compare",
    "info",
    "ingest",
    "nightly",
    "open",
    "write_report",
]

if TYPE_CHECKING:
    from lshdask.index import Index, compare, info, ingest, open
    from lshdask.nightly_job.night import nightly
    from lshdask.paper import bounds
    from lshdask.report import write_report
else:
    # Loaded on first use, so that `lshdask --help` does not wait for Dask and Numba.
    _HOMES = dict.fromkeys(("Index", "compare", "info", "ingest", "open"), "index")
    _HOMES |= {"nightly": "nightly_job.night", "write_report": "report"}

    def __getattr__(name: str) -> Any:
        if name == "bounds":
            return import_module("lshdask.paper.bounds")
        if name in _HOMES:
            return getattr(import_module(f"lshdask.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'lshdask' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
