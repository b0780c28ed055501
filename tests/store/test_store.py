import errno
import json
import os

import dask.array as da
import numpy as np
import pyarrow.parquet as pq
import pytest
import zarr
from fsspec.implementations.local import LocalFileSystem
from helpers import clustered

import lshdask
from lshdask import InputError
from lshdask.store import writer

VECTORS = clustered(2500)


@pytest.fixture
def store(tmp_path, ingest, monkeypatch):
    monkeypatch.setattr(writer, "_CHUNK_BYTES", 2**15)
    ingest(VECTORS, tmp_path / "s.zarr", keys=[f"é{i}" for i in range(2500)], shard_size=900)
    return tmp_path / "s.zarr"


def test_plain_zarr_and_dask_read_a_store(store):
    group = zarr.open_group(store, mode="r")
    assert np.array_equal(group["vectors"][:], VECTORS)
    assert list(group["keys"][-2:]) == ["é2498", "é2499"]
    assert np.array_equal(
        da.from_zarr(str(store), "vectors")[700:1900].compute(), VECTORS[700:1900]
    )


def test_a_store_is_a_source(store, ingest):
    assert ingest(store, shard_size=100, limit=300).score(angle=60)["key"].iloc[-1] == "é299"


def test_nothing_is_overwritten_unasked(store, ingest, tmp_path):
    with pytest.raises(InputError, match="--overwrite"):
        ingest([[1, 2]], store)
    with pytest.raises(InputError, match="NaN"):
        ingest([[1, np.nan]], store, overwrite=True)
    assert lshdask.info(store)["rows"] == 2500
    with pytest.raises(InputError, match="not an lshdask store"):
        ingest([[1, 2]], tmp_path, overwrite=True)
    assert ingest([[1, 2]], store, overwrite=True).rows == 1
    assert os.listdir(tmp_path) == ["s.zarr"]


@pytest.mark.parametrize("name", ["vectors/c.3.0", "keys/c.0", "vector_checksums/c.0"])
@pytest.mark.parametrize("fault", ["is missing", "fails its checksum"])
def test_a_damaged_chunk_is_named(store, client, name, fault):
    data = bytearray((store / name).read_bytes())
    data[len(data) // 2] ^= 1
    (store / name).unlink() if fault == "is missing" else (store / name).write_bytes(data)
    with lshdask.open(store, client=client) as index, pytest.raises(InputError) as caught:
        index.score(angle=60, output=store.parent / "out.parquet")
    assert f"chunk {name} {fault}" in str(caught.value)
    assert not (store.parent / "out.parquet").exists()


@pytest.mark.parametrize("change, words", [({"format": 99}, "upgrade"), ({"rows": 7}, "damaged")])
def test_newer_or_edited_metadata_is_refused(store, change, words):
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["lshdask"] |= change
    (store / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match=words):
        lshdask.open(store)


def disk_full(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_full_disk_leaves_the_old_store(store, ingest, monkeypatch):
    write = LocalFileSystem.pipe_file
    monkeypatch.setattr(
        LocalFileSystem,
        "pipe_file",
        lambda fs, p, d: disk_full() if "c.5" in p else write(fs, p, d),
    )
    with pytest.raises(OSError, match="space"):
        ingest(-VECTORS, store, overwrite=True)
    assert os.listdir(store.parent) == ["s.zarr"]
    assert np.array_equal(zarr.open_group(store)["vectors"][:], VECTORS)


def test_a_full_disk_leaves_the_old_output(ingest, tmp_path, monkeypatch):
    output = tmp_path / "out.parquet"
    output.write_text("yesterday")
    monkeypatch.setattr(pq.ParquetWriter, "write_table", disk_full)
    with pytest.raises(OSError, match="space"):
        ingest(VECTORS).score(angle=60, output=output)
    assert output.read_text() == "yesterday"
    assert not list(tmp_path.rglob("*partial*"))
