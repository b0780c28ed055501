"""Compile functions with Numba."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any

import numba

from lshdask.errors import LshdaskError

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_PLAIN_SECONDS = 0.25  # of running a twin: about half of what a small kernel takes to compile


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, release the GIL, and cache the code if that can be done.

    Numba compiles whatever NumPy a kernel calls, too. Assigning one array to another takes it
    three seconds, so kernels copy in loops.
    """
    compiled = _jit(function, nogil=True)
    compiled.code_files = None
    with suppress(Exception):  # no folder is writable, or Numba's private classes have changed
        from lshdask.cpu.kernel_cache import attach

        compiled.code_files = attach(compiled, function)
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper for inner loops. It may not create or return an array, so counts no references."""
    return _jit(function, forceinline=True, _nrt=False, no_cpython_wrapper=True)


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return numba.njit(**options, **_OPTIONS)(function)  # type: ignore[call-overload]

    @wraps(function)
    def refuse(*_: object) -> None:
        raise LshdaskError(
            "NUMBA_DISABLE_JIT is set, but lshdask's kernels use vector instructions that only "
            "compiled code has; unset it for this process and its workers"
        )

    return refuse


def is_compiled(compiled: Any) -> bool:
    """Whether a kernel has code in this process, or in the cache."""
    in_this_process = bool(getattr(compiled, "signatures", None))
    return in_this_process or (is_cached(compiled) and compiled.code_files.exist())


def is_cached(compiled: Any) -> bool:
    """Whether a kernel has a folder to keep its code in."""
    return compiled.code_files is not None


def until_compiled(compiled: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    """Call a kernel's NumPy twin in its place, until compiling would have been quicker.

    So a small table needs no compiling. The two must give exactly the same numbers.
    """
    patience = _PLAIN_SECONDS

    def either(*args: Any) -> Any:
        nonlocal patience
        if patience <= 0 or is_compiled(compiled):
            return compiled(*args)
        start = time.thread_time()
        result = plain(*args)
        patience -= time.thread_time() - start
        return result

    return either
