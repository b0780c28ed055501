"""What can go wrong, and how users' text is made safe to show."""

import contextlib
import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from itertools import takewhile
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_HELD: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
_PASSWORD = re.compile(r"(?<=://)[^/\s]*@|(?<=://)[^/\s:@]+:(?!\d+/)[^\s@]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


class LshdaskError(Exception):
    """A run could not finish. The message names the cause."""

    def __init__(self, message: str) -> None:
        super().__init__(redact(message))


class InputError(LshdaskError, ValueError):
    """A file, key or option cannot be used as given."""


class TooLittleMemory(InputError):
    """The client or a worker could not hold what the work needs."""


class TooManyPairs(InputError):
    """A range holds more pairs than --max-pairs."""


class LshdaskWarning(UserWarning):
    """The result stands, but something about it should be known."""


def warn(message: str) -> None:
    """Warn at the first line outside this package, which is the one that the user can change."""
    if (held := _HELD.get()) is not None:
        return held.append(message)
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
    # Our context managers and decorators are called through contextlib.
    ours = list(takewhile(lambda name: name.startswith((_PACKAGE, contextlib.__file__)), files))
    warnings.warn(redact(message), LshdaskWarning, stacklevel=len(ours) + 1)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, to be given later or in another process."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def extra(module: str, name: str) -> Any:
    """Import a library that one of the package's extras installs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"this needs {module}, from the extra {name!r}: pip install 'lshdask[{name}]'"
        ) from None


def redact(text: str) -> str:
    """Drop the parts of any URL that may hold credentials: user, password and query."""
    return _QUERY.sub(r"\1", _PASSWORD.sub("", text))


def printable(text: str) -> str:
    """Spell out the characters that could steer a terminal or reorder a line."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def quoted(text: str) -> str:
    """A key or field, short and escaped, for use in a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def some(items: Sequence[str], total: int | None = None) -> str:
    """The first few of `total` items, and how many are left out."""
    shown = items[:5]
    left = (len(items) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {left:,} more" if left else "")


def listing(names: Iterable[str]) -> str:
    return some([quoted(name) for name in names]) or "none"


def size_text(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
