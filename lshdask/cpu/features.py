"""What the CPU can do.

Workers may differ in this. So it may change how a result is worked out, but neither the result nor
anything that is sent to another process.
"""

import ctypes
import os
import platform
import sys
from functools import cache

from numba.core.registry import cpu_target

_AT_HWCAP = 16  # Linux's number for the word of an Arm CPU's capabilities
_HWCAP_ASIMDDP = 1 << 20


@cache
def has_feature(name: str) -> bool:
    """Whether the x86 CPU that Numba compiles for has an extension, such as avx2."""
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
