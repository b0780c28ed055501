"""Keep the kernels' machine code from one run to the next. This leans on Numba's private classes.

Numba's own cache looks only at the file that defines a function, though the machine code also
holds the helpers and constants that the file imports. It also finds code through an index, which
a failed write can leave pointing at code of an earlier version. Here there is no index. Each piece
of code has one file, whose name holds digests of all that the code was made from.
"""

import hashlib
import inspect
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from lshdask.cpu.hardware import has_sdot

_DIGEST_LENGTH = 20
_LONGEST_COMPILE = 120  # seconds to wait for another process
_PACKAGE = Path(__file__).parents[1]
# A module of this package, and the names taken from it. Parsing the files would slow every start.
_IMPORT = re.compile(
    r"^[ \t]*(?:from|import) lshdask([\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE
)


def attach(compiled: Any, function: Callable[..., Any]) -> "CodeFiles":
    """Give a kernel this cache. `cache=True` does the same with Numba's own class."""
    cache = _KernelCache(function)
    compiled.compile = partial(_compile_once, compiled.compile, cache.files)
    compiled._cache = cache
    return cache.files


def _compile_once(compile_: Callable[[Any], Any], files: "CodeFiles", signature: Any) -> Any:
    """If another process is compiling this kernel, wait for its code."""
    if files.exist():
        return compile_(signature)
    from filelock import FileLock

    with global_compiler_lock, ExitStack() as held:
        with suppress(OSError, NotImplementedError):  # without the lock, work is only done twice
            held.enter_context(FileLock(files.lock, timeout=_LONGEST_COMPILE))
        return compile_(signature)


def sources_of(module: Path) -> set[Path]:
    """A module's file, and every file of this package that it imports, directly or not.

    A kernel can name nothing that is defined anywhere else in the package.
    """
    found, waiting = {module}, [module]
    while waiting:
        fresh = _imported_by(waiting.pop()) - found
        found |= fresh
        waiting += fresh
    return found


@cache
def _source(module: Path) -> str:
    return module.read_text("utf-8", "replace")


@cache
def _imported_by(module: Path) -> frozenset[Path]:
    files = []
    for dotted, names in _IMPORT.findall(_source(module)):
        place = _PACKAGE.joinpath(*dotted.split("."))
        if place.is_dir():  # then each name may be a module too
            files.append(place / "__init__.py")
            files += [place / f"{name}.py" for name in re.findall(r"\w+", names)]
            files += [place / name / "__init__.py" for name in re.findall(r"\w+", names)]
        else:
            files.append(place.with_suffix(".py"))
    return frozenset(file for file in files if file.is_file())


@cache
def _edition(module: Path) -> str:
    """A digest of the source code and the compiler that a module's kernels are made from."""
    texts = [_source(file) for file in sorted(sources_of(module))]
    return _digest(numba.__version__, llvmlite.__version__, np.__version__, *texts)


@cache
def _target() -> str:
    """A digest of what the code is to run on."""
    cpu = cpu_target.target_context.codegen().magic_tuple()
    return _digest(repr(cpu), str(has_sdot()), sys.version, os.environ.get("NUMBA_BOUNDSCHECK", ""))


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:_DIGEST_LENGTH]


class CodeFiles:
    """One function's machine code, in files named `module.function.edition.target.key.nbc`.

    It stands in for Numba's `IndexDataCacheFile`. A `key` is Numba's own: the arguments' types,
    the CPU's name and features, and the function's bytecode.
    """

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self.folder = folder
        self.module = Path(inspect.getfile(function))
        self.name = function.__name__
        # Read on import: after an upgrade, the files no longer hold the code that is running.
        self.edition = _edition(self.module)
        self.lock = folder / f"{self.module.stem}.{self.name}.lock"

    def exist(self) -> bool:
        """Whether there is code of this edition, for this CPU and any arguments."""
        any_key = "?" * _DIGEST_LENGTH  # which does not match a draft that a killed run has left
        return any(self.folder.glob(f"{self._prefix()}.{any_key}.nbc"))

    def _prefix(self) -> str:
        return f"{self.module.stem}.{self.name}.{self.edition}.{_target()}"

    def _path(self, key: Any) -> Path:
        return self.folder / f"{self._prefix()}.{_digest(repr(key))}.nbc"

    def load(self, key: Any) -> Any:
        saved_key, code = pickle.loads(self._path(key).read_bytes())
        return code if saved_key == key else None

    def save(self, key: Any, code: Any) -> None:
        self._delete_outdated()
        path = self._path(key)
        draft = path.with_suffix(f".{uuid.uuid4().hex}.nbc")
        try:
            draft.write_bytes(dumps((key, code)))
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.module.stem}.{self.name}.*.nbc"):
            path.unlink(missing_ok=True)

    def _delete_outdated(self) -> None:
        """Delete the code of this module's other editions, and of modules that are gone."""
        for path in self.folder.glob("*.nb[ci]"):
            owner = self.module.with_stem(path.name.partition(".")[0])
            superseded = owner == self.module and self.edition not in path.name
            if superseded or not owner.exists():
                with suppress(OSError):
                    path.unlink()


class _KernelCache(FunctionCache):
    """A cache in the folder that Numba chooses. A damaged file or a full disk costs a compile."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.files = CodeFiles(Path(self.cache_path), function)
        self._cache_file: Any = self.files

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own first imports all that it could need to compile, which takes 0.2 s.
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # the file is missing, or damaged, and then unpickling can raise anything
            return None

    def save_overload(self, *args: Any) -> None:
        with suppress(Exception):
            super().save_overload(*args)
