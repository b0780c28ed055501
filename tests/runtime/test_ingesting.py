import os

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import clustered

import lshdask
from lshdask import InputError
from lshdask.readers import blocks, reading
from lshdask.runtime import ingesting
from lshdask.store import reader, writer

VECTORS = clustered(2500)
VECTORS[[7, 1900]] = 0
KEYS = [f"é{i}" for i in range(2500)]
FRAME = pd.DataFrame({"id": KEYS, "embedding": list(VECTORS)})


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(reading, "PART_BYTES", 50_000)
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 24 * 130)
    monkeypatch.setattr(writer, "_CHUNK_BYTES", 2**14)
    monkeypatch.setattr(reader, "KEYS_PER_CHUNK", 256)


def folder_of(path, write, cuts=(0, 3, 3, 900, 1000, 2500)):
    path.mkdir()
    for number, span in enumerate(map(slice, cuts, cuts[1:])):
        write(span, path / f"part-{number}")
    return path


def group(path):
    made = zarr.open_group(path, mode="w")
    made.create_array("vectors", data=VECTORS, chunks=(100, 24))
    made.create_array("ids", data=np.arange(2500) * 3)
    return path


SOURCES = {
    "npy": lambda path: np.save(f"{path}.npy", np.float64(VECTORS) / 3) or f"{path}.npy",
    "fortran": lambda path: np.save(f"{path}.npy", np.asfortranarray(VECTORS)) or f"{path}.npy",
    "parquet": lambda path: FRAME.to_parquet(path, row_group_size=333) or path,
    "parquet parts": lambda path: folder_of(path, lambda s, to: FRAME[s].to_parquet(to)),
    "csv parts": lambda path: folder_of(
        path, lambda s, to: pd.DataFrame(VECTORS, KEYS)[s].to_csv(f"{to}.csv"), (0, 900, 1000, 2500)
    ),
    "zarr": group,
    "dask array": lambda _: da.from_array(VECTORS, (700, 10)),
    "dask frame": lambda _: dd.from_pandas(pd.DataFrame(VECTORS, KEYS).add_prefix("d"), 3),
}


def contents(store):
    files = {path.relative_to(store): path.read_bytes() for path in store.rglob("*/*")}
    facts = lshdask.info(store)
    return files, {name: facts[name] for name in facts.keys() - {"created"}}


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize("keys", [None, KEYS[::-1]], ids=["own keys", "given keys"])
def test_the_workers_write_the_store_that_the_client_would(
    ingest, tmp_path, monkeypatch, name, keys
):
    source = SOURCES[name](tmp_path / "source")
    with monkeypatch.context() as patch:
        patch.setattr(ingesting, "read_source", None)  # so that the client cannot stand in
        ingest(source, tmp_path / "apart", keys=keys)
    monkeypatch.setattr(ingesting, "split", lambda *_: [])
    ingest(source, tmp_path / "alone", keys=keys)
    assert contents(tmp_path / "apart") == contents(tmp_path / "alone")


def test_a_fault_is_named_by_its_place_in_the_whole(ingest, tmp_path):
    vectors = VECTORS.copy()
    vectors[2222, 3] = np.nan
    np.save(tmp_path / "v.npy", vectors)
    with pytest.raises(InputError, match=r"row 2222 .* NaN"):
        ingest(tmp_path / "v.npy", tmp_path / "s")
    with pytest.raises(InputError, match="2,499 keys for 2,500"):
        ingest(SOURCES["parquet"](tmp_path / "p"), tmp_path / "s", keys=KEYS[1:])
    assert sorted(os.listdir(tmp_path)) == ["p", "v.npy"]


def test_the_client_reads_what_the_workers_cannot_reach(ingest, tmp_path, monkeypatch):
    source = SOURCES["parquet"](tmp_path / "source")
    expected = lshdask.info(ingest(source, tmp_path / "a") and tmp_path / "a")["fingerprint"]
    stamps = iter(range(99))
    monkeypatch.setattr(reading, "_stamp", lambda *_: [10**6, next(stamps)])
    ingest(source, tmp_path / "b")
    assert lshdask.info(tmp_path / "b")["fingerprint"] == expected
