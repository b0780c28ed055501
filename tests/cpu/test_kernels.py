"""The cache of machine code, tried on a copy of the package that can be edited."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import clustered, command

import lshdask
from lshdask.cpu.kernel_cache import sources_of

PACKAGE = Path(lshdask.__file__).parent
# The kernel's own file never changes. Its constant comes from a file that it imports at one remove.
JOB = """
from lshdask.cpu.kernels import kernel
from lshdask.cpu.products import FACTOR

@kernel
def times(n):
    return FACTOR * n

print(times(21), "cached" if times.stats.cache_hits else "compiled")
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"


class Installation:
    def __init__(self, folder):
        self.folder, self.package = folder, folder / "lshdask"
        shutil.copytree(PACKAGE, self.package, ignore=shutil.ignore_patterns("__pycache__"))
        (folder / "job.py").write_text(JOB)
        self.append("cpu/products.py", "from lshdask.cpu.simd import FACTOR")
        self.append("cpu/simd.py", "FACTOR = 2")

    def append(self, module, line):
        with (self.package / module).open("a") as file:
            print(line, file=file)

    def run(self, first="", **variables):
        variables |= {"NUMBA_CACHE_DIR": str(self.folder / "cache"), "PYTHONPATH": str(self.folder)}
        line = [sys.executable, "-B", "-c", f"{first}\nimport job"]
        env = os.environ | variables
        return subprocess.check_output(line, env=env, cwd=self.folder, text=True).strip()

    def cached(self):
        return list((self.folder / "cache").rglob("*.nb*"))


@pytest.fixture
def installed(tmp_path):
    installation = Installation(tmp_path)
    assert installation.run() == "42 compiled"
    return installation


def test_code_is_kept_until_a_file_that_feeds_it_changes(installed):
    installed.append("search/exact.py", "# no kernel of the job imports this file")
    assert installed.run() == "42 cached"

    (old,) = installed.cached()
    old.with_name("job.times-5.py311.nbi").touch()  # as Numba's own cache leaves them
    old.with_name("removed_module.f-9.py311.1.nbc").touch()
    installed.append("cpu/simd.py", "FACTOR = 3")
    assert installed.run() == "63 compiled"
    (new,) = installed.cached()
    assert new != old


def test_a_failed_write_leaves_nothing_stale_or_half_written(installed):
    installed.append("cpu/simd.py", "FACTOR = 3")
    assert installed.run(FULL_DISK) == "63 compiled"
    assert not installed.cached()
    assert installed.run() == "63 compiled"


def test_each_cpu_has_its_own_code(installed):
    assert installed.run(NUMBA_CPU_NAME="generic") == "42 compiled"
    assert len(installed.cached()) == 2


def test_a_broken_kernel_cache_costs_only_a_compile(installed):
    (code,) = installed.cached()
    code.write_bytes(code.read_bytes()[:-9])
    assert installed.run() == "42 compiled"
    code.unlink()
    code.mkdir()  # so that it can be neither read nor written
    assert installed.run() == "42 compiled"


def test_kernels_run_uncached_if_numbas_private_classes_change(tmp_path):
    installation = Installation(tmp_path)
    for change in (
        "del caching.FunctionCache",
        "caching.FunctionCache.__init__ = lambda self: None",
    ):
        # Numba's own modules get the class first, as they would under its new name.
        first = f"from numba.core import caching, ccallback; {change}"
        assert installation.run(first) == "42 compiled"
        assert not installation.cached()


def test_with_no_compiler_the_package_says_why_it_cannot_run(tmp_path):
    np.save(tmp_path / "v.npy", clustered(200))
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_DISABLE_JIT": "1"}}
    assert command("info", "v.npy", **options).returncode == 0
    done = command("score", "v.npy", "--angle", 55, "--method", "scan", "-o", "d.csv", **options)
    assert done.returncode == 1
    assert "error: NUMBA_DISABLE_JIT is set" in done.stderr


def imported_files(module):
    """The package's files that a module imports, according to Python's own parser."""
    names = []
    for node in ast.walk(ast.parse(module.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"the kernel cache cannot follow a relative import in {module}"
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    places = [PACKAGE.parent.joinpath(*name.split(".")) for name in names]
    files = [file for p in places for file in (p.with_suffix(".py"), p / "__init__.py")]
    return {file for file in files if file.is_file() and file.is_relative_to(PACKAGE)}


def test_the_cache_follows_every_import_in_the_package():
    for module in PACKAGE.rglob("*.py"):
        assert imported_files(module) <= sources_of(module)
    assert PACKAGE / "cpu/simd.py" in sources_of(PACKAGE / "search/scan/tiles.py")
