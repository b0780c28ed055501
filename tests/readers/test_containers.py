"""Binary formats, tables in parts, models' folders and Python's objects."""

import gzip
import json
import sys

import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import safetensors.numpy
import zarr
from formats import (
    FORMATS,
    KEYED,
    KEYS,
    ROWS,
    VECTORS,
    assert_reads,
    fbin,
    hdf5,
    nested,
    read,
    vecs,
    wide,
    written,
    zipped,
)

from lshdask import InputError, LshdaskWarning

BYTES = np.abs(VECTORS * 9).astype(np.uint8)
PARTS = {1: slice(0, 20), 2: slice(20, 40), 10: slice(40, 50)}


def test_the_files_of_benchmarks(file):
    for name, write in (("fvecs", vecs), ("fbin", fbin)):
        assert_reads(file(write(VECTORS), f"base.{name}"), ROWS)
        assert_reads(file(gzip.compress(write(VECTORS)), f"base.{name}.gz"), ROWS)
        assert_reads(file(write(VECTORS), "base.bin"), ROWS)
        with pytest.raises(InputError, match="cut off"):
            read(file(write(VECTORS)[:-4], f"base.{name}"))
    assert_reads(file(vecs(BYTES, "u1"), "base.bvecs"), ROWS, BYTES)
    assert_reads(file(fbin(-np.int8(BYTES), "i1"), "base.i8bin"), ROWS, -np.int8(BYTES))


def test_hdf5_tables_are_named_and_keyed(file, tmp_path):
    source = file(hdf5(train=VECTORS, test=VECTORS[:5], ids=np.arange(50) + 7, y=np.ones(50)))
    with pytest.raises(InputError, match="--tensor; it has 'test', 'train'"):
        read(source)
    assert_reads(source, [str(i + 7) for i in range(50)], tensor="train")
    with pytest.raises(InputError, match="cut off or damaged"):
        read(file(source.read_bytes()[:-100]), tensor="train")
    with h5py.File(tmp_path / "h", "w") as root:
        root.create_dataset("v", (2**35, 64), "f4", chunks=(8, 64))[0] = 1
    with pytest.raises(InputError, match="never written"):
        read(tmp_path / "h")


def test_a_workbook(tmp_path):
    keys = [key.lstrip("=") for key in KEYS]
    with pd.ExcelWriter(tmp_path / "v.xlsx") as book:
        wide(keys, VECTORS).to_excel(book, sheet_name="wide", index=False, startrow=2)
        nested(keys, VECTORS).to_excel(book, sheet_name="lists")
    with pytest.raises(InputError, match="sheets with --tensor; it has 'wide', 'lists'"):
        read(tmp_path / "v.xlsx")
    for sheet in ("wide", "lists"):
        assert_reads(tmp_path / "v.xlsx", keys, tensor=sheet)


def test_a_missing_extra_is_named(file, monkeypatch):
    book = written(lambda out: wide(KEYS, VECTORS).to_excel(out, engine="openpyxl"))
    for data, module, extra in ((hdf5(v=VECTORS), "h5py", "hdf5"), (book, "openpyxl", "excel")):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=rf"lshdask\[{extra}\]"):
            read(file(data))


@pytest.mark.parametrize("shape", [(50, 1, 6), (1, 50, 6), (50, 6, 1, 1)])
def test_spare_axes_are_dropped(file, shape):
    vectors = VECTORS.reshape(shape)
    for name in ("npy", "fortran npy", "safetensors"):
        assert_reads(file(FORMATS[name](None, vectors)), ROWS)
    assert_reads(file(hdf5(v=vectors)), ROWS)
    assert_reads(vectors, ROWS)


@pytest.mark.parametrize("name", FORMATS)
def test_parts_of_any_format_are_read_in_natural_order(file, tmp_path, name):
    suffix = name.split()[-1]
    for number, part in PARTS.items():
        file(FORMATS[name](KEYS[part], VECTORS[part]), f"run[1]/part{number}.{suffix}")
    for clutter in ("_SUCCESS", ".part1.crc", "README.md"):
        file("nothing", f"run[1]/{clutter}")
    for source in ("run[1]", "run[1]/part*", "ru*/part*"):
        assert_reads(tmp_path / source, KEYS if name in KEYED else ROWS)


def test_parts_must_agree(file, tmp_path):
    file(FORMATS["csv"](KEYS, VECTORS), "1.csv")
    file("word,d0,d1,d2,d3,d4,d5\n", "2.csv")
    with pytest.warns(LshdaskWarning, match="no rows: '2.csv'"):
        assert_reads(tmp_path)
    for other in (VECTORS[:, :5], np.hstack([VECTORS, VECTORS])):
        file(FORMATS["csv"](KEYS, other), "3.csv")
        with pytest.raises(InputError, match=r"[13]\.csv: it lacks 'd\d+'"):
            read(tmp_path)
    file(FORMATS["npy"](None, VECTORS), "4.npy")
    with pytest.raises(InputError, match=r"several kinds \('1.csv', '4.npy'\)"):
        read(tmp_path)


def test_a_saved_data_set_is_read_without_its_caches(file, tmp_path):
    for split in ("train", "test"):
        for name in ("data-00000-of-00001.arrow", "cache-1a.arrow"):
            file(FORMATS["arrow stream"](KEYS, VECTORS), f"{split}/{name}")
        file('{"_data_files": [{"filename": "data-00000-of-00001.arrow"}]}', f"{split}/state.json")
    file("{}", "dataset_dict.json")
    assert_reads(tmp_path / "train")
    assert_reads(tmp_path, tensor="test")
    with pytest.raises(InputError, match="splits with --tensor"):
        read(tmp_path)


def with_a_gap(kind, path):
    """The vectors with ids beside them, but for a chunk in the rows from 32 to 48."""
    if kind == "HDF5":
        with h5py.File(path, "w") as root:
            table = root.create_dataset("v", VECTORS.shape, "f4", chunks=(16, 4))
            table[:32], table[48:], table[:, :4] = VECTORS[:32], VECTORS[48:], VECTORS[:, :4]
            root["ids"] = np.arange(50)
        return path
    layout = {"Zarr 2": {}, "Zarr": {}, "shard": {"shards": (16, 4)}, "within": {"shards": (64, 8)}}
    group = zarr.open_group(path, mode="w", zarr_format=2 if kind == "Zarr 2" else 3)
    group.create_array("ids", data=np.arange(50))
    chunks = (8, 4) if kind == "shard" else (16, 4)
    table = group.create_array("v", data=VECTORS, chunks=chunks, **layout[kind])
    table[32:48, 4:] = 0  # which Zarr leaves out
    return path


@pytest.mark.parametrize("kind", ["Zarr", "Zarr 2", "shard", "within", "HDF5"])
def test_rows_in_a_missing_chunk_are_refused_or_skipped_or_accepted(ingest, tmp_path, kind):
    source = with_a_gap(kind, tmp_path / "source")
    with pytest.raises(InputError, match=r"row 32 .*missing.*--allow-missing-chunks"):
        ingest(source, metric="euclidean")
    kept = [*range(32), 48, 49]
    with pytest.warns(LshdaskWarning, match="skipped 16 of 50"):
        assert_reads(source, [ROWS[i] for i in kept], VECTORS[kept], skip_invalid=True)
    filled = VECTORS.copy()
    filled[32:48, 4:] = 0
    assert_reads(source, ROWS, filled, allow_missing_chunks=True)
    assert ingest(source, allow_missing_chunks=True).rows == 50


def test_stored_zeros_are_no_gap_but_a_missing_chunk_of_keys_is(tmp_path):
    group = zarr.open_group(tmp_path, mode="w")
    zeros = np.zeros((50, 6))
    group.create_array("v", data=zeros, chunks=(16, 4), config={"write_empty_chunks": True})
    group.create_array("words", shape=50, dtype=str, chunks=16)[:] = np.array(KEYS)
    assert_reads(tmp_path, KEYS, zeros)
    (tmp_path / "words/c/1").unlink()
    with pytest.raises(InputError, match="missing"):
        read(tmp_path)


def test_a_zipped_zarr_gets_advice_that_works(file):
    with pytest.raises(InputError, match="zipped Zarr store; unzip it"):
        read(file(zipped(**{"zarr.json": "{}", "c/0/0": "x"})))


TOKENIZER = json.dumps({"model": {"vocab": {key: i for i, key in enumerate(KEYS)}}})


def test_a_static_embedding_module(file, tmp_path):
    file('[{"path": "0_StaticEmbedding"}]', "modules.json")
    file(
        safetensors.numpy.save({"embedding.weight": VECTORS}), "0_StaticEmbedding/model.safetensors"
    )
    file(TOKENIZER, "0_StaticEmbedding/tokenizer.json")
    assert_reads(tmp_path)


def test_a_mapped_and_quantised_model2vec_table(file, tmp_path):
    table, mapping = np.int8(VECTORS[:7] * 16), np.arange(50) % 7
    weights = np.float32(np.arange(1, 51) / 4)
    tensors = {"embeddings": table, "mapping": mapping, "weights": weights}
    file(safetensors.numpy.save(tensors), "model.safetensors")
    file(TOKENIZER, "tokenizer.json")
    assert_reads(tmp_path, KEYS, table[mapping] * weights[:, None])


def test_a_table_that_needs_its_scales_is_refused(file):
    tensors = {"wte.weight": np.int8(VECTORS), "wte.weight_scale": np.ones(6)}
    with pytest.raises(InputError, match="quantised"):
        read(file(safetensors.numpy.save(tensors)))


def test_added_tokens_key_the_last_rows(file, tmp_path):
    file(safetensors.numpy.save({"wte.weight": VECTORS}), "model.safetensors")
    file("\n".join(KEYS[:48]), "vocab.txt")
    file(json.dumps({KEYS[49]: 49, KEYS[48]: 48}), "added_tokens.json")
    assert_reads(tmp_path)


FRAME = nested(KEYS, VECTORS).assign(embedding=list(VECTORS))
OBJECTS = {
    "Polars": (pl.DataFrame({"text": KEYS, "embedding": VECTORS}), KEYS),
    "lazy Polars": (pl.LazyFrame({"text": KEYS, "embedding": VECTORS.tolist()}), KEYS),
    "Polars column": (pl.Series(VECTORS), ROWS),
    "Arrow": (pa.table(FRAME), KEYS),
    "Arrow column": (pa.table(FRAME)["embedding"], ROWS),
    "Dask": (dd.from_pandas(wide(KEYS, VECTORS), 4), KEYS),
    "Dask lists": (dd.from_pandas(FRAME, 4), KEYS),
    "Dask numbers": (dd.from_array(VECTORS, 16), ROWS),
    "dict": (dict(zip(KEYS, VECTORS)), KEYS),
    "dict of columns": ({"ids": KEYS, "embeddings": VECTORS}, KEYS),
    "records": (FRAME.to_dict("records"), KEYS),
    "values": (FRAME.embedding.values, ROWS),
    "values of lists": (nested(KEYS, VECTORS).embedding.values, ROWS),
    "series": (FRAME.set_index("text").embedding, KEYS),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_objects(name):
    assert_reads(*OBJECTS[name])


def test_bits_may_be_packed_in_int8():
    bits = np.tile(VECTORS > 0, 4)
    assert_reads(np.int8(np.packbits(bits, 1) - np.int16(128)), ROWS, bits, metric="hamming")
