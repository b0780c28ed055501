"""What the CPU can do, and how its threads are used."""

import ctypes
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_AT_HWCAP = 16  # Linux's number for the word of an Arm CPU's capabilities
_HWCAP_ASIMDDP = 1 << 20

_lock = threading.Lock()
_running: list[Any] = []
_blas = cache(lambda: ThreadpoolController().select(user_api="blas"))

Item = TypeVar("Item")

_RUNS_PER_THREAD = 8  # so that the threads finish together


@cache
def has_feature(name: str) -> bool:
    """Whether the x86 CPU that Numba compiles for has an extension, such as avx2."""
    from numba.core.registry import cpu_target

    return f"+{name}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def register_bytes() -> int:
    """The size of the vectors that the CPU can work on byte by byte."""
    if has_feature("avx512bw"):
        return 64
    return 32 if has_feature("avx2") else 16


def is_arm() -> bool:
    return platform.machine().lower() in ("aarch64", "arm64")


@cache
def has_sdot() -> bool:
    """Whether this is an Arm CPU with the instruction that sums four products of bytes.

    LLVM's list of features leaves it out for some CPUs that have it, so the system is asked.
    """
    if not is_arm() or os.environ.get("NUMBA_CPU_NAME") == "generic":
        return False
    if sys.platform == "darwin":
        return True  # every Mac with an Arm CPU has it
    if sys.platform != "linux":
        return False
    getauxval = ctypes.CDLL(None).getauxval
    getauxval.restype = ctypes.c_ulong
    return bool(getauxval(ctypes.c_ulong(_AT_HWCAP)) & _HWCAP_ASIMDDP)


def has_byte_products() -> bool:
    """Whether products of bytes are quicker here than a matmul of floats."""
    return has_feature("avx2") or has_sdot()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is global to the process, so the last task to finish gives the user's back."""
    with _lock, _in_control():
        _running.append(_running[0] if _running else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock, _in_control():
            limit = _running.pop()
            if not _running:
                limit.restore_original_limits()


@contextmanager
def _in_control() -> Iterator[None]:
    """From 3.8, threadpoolctl heeds only the first thread that set a limit; ours take turns."""

    def release() -> None:
        for library in _blas().lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)

    release()
    yield
    release()


def for_each(function: Callable[[Item], None], items: Sequence[Item], threads: int) -> None:
    """Call a function on each item. A thread takes a run of consecutive items at a time."""

    def take(run: Sequence[Item]) -> None:
        for item in run:
            function(item)

    if threads == 1 or len(items) <= 1:
        take(items)
        return
    size = -(-len(items) // (threads * _RUNS_PER_THREAD))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(take, [items[start : start + size] for start in range(0, len(items), size)]))
