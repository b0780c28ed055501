"""What killed runs leave behind is removed, and what live ones need is not."""

import errno
import os
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from helpers import clustered, command

from lshdask.files import Claims, remove_unclaimed

NAME = "score-" + "0" * 32

HOLDS_ON = """
import sys, lshdask, numpy
index = lshdask.ingest(numpy.eye(3), workers=1)
index.count("0", angle=60)
print(flush=True)
sys.stdin.read()
"""


def test_the_next_run_removes_a_killed_ones_temporary_folders(tmp_path):
    np.save(tmp_path / "v.npy", np.eye(3))
    (scratch := tmp_path / "scratch").mkdir()
    env = os.environ | {"TMPDIR": str(scratch)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDS_ON], env=env, **pipes) as run:
        run.stdout.readline()
        assert len(os.listdir(scratch)) == 2  # the store's and the cluster's
        for process in (*psutil.Process(run.pid).children(), run):
            process.kill()
    assert command("count", tmp_path / "v.npy", "0", "--angle", 60, env=env).returncode == 0
    assert os.listdir(scratch) == []


def test_a_claim_protects_files_until_it_is_closed(tmp_path):
    claims = Claims(tmp_path)
    claims.add(NAME)
    for name in (f"{NAME}.npz", f"{NAME}-ab12.npz.partial-1", "score-mine.npz"):
        (tmp_path / name).touch()
    remove_unclaimed(tmp_path)
    assert len(os.listdir(tmp_path)) == 4
    claims.close()
    remove_unclaimed(tmp_path)
    assert os.listdir(tmp_path) == ["score-mine.npz"]


@pytest.mark.parametrize("minutes, left", [(5, 3), (15, 1)])
def test_another_machines_claim_expires(tmp_path, minutes, left):
    claim = tmp_path / f"{NAME}.claim-{'f' * 12}-1-abcd"
    for path in (claim, tmp_path / f"{NAME}.npz", tmp_path / "mine"):
        path.touch()
    os.utime(claim, (0, time.time() - 60 * minutes))
    remove_unclaimed(tmp_path)
    assert len(os.listdir(tmp_path)) == left


@pytest.mark.parametrize(
    "writer, line",
    [
        ("os.fsync", "score v.npy --angle 60 -o d.parquet"),
        ("fsspec.AbstractFileSystem.pipe_file", "score v.npy --angle 60 -o d.parquet"),
        ("fsspec.AbstractFileSystem.pipe_file", "ingest v.npy s.zarr"),
    ],
)
def test_a_full_disk_names_the_path(cli, monkeypatch, tmp_path, writer, line):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    np.save("v.npy", clustered(50))
    monkeypatch.setattr(writer, full)
    code, _, err = cli(*line.split())
    assert code == 1
    assert f"No space left on device: '{tmp_path}" in err
    assert os.listdir() == ["v.npy"]
