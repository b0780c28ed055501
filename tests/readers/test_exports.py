"""Tables as databases and other languages export them: wrapped, transposed, keyed or foreign."""

import base64
import json
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import safetensors.numpy
import scipy.io
import scipy.sparse
from formats import FORMATS, KEYED, ROWS, VECTORS, assert_reads, hdf5, read, written

from lshdask import InputError, LshdaskWarning

LISTS = VECTORS.tolist()
IDS = sorted(f"{a}{b}x" for a in "abcde" for b in "fghijklmno")
PAIRS = dict(zip(IDS, LISTS))
ARRAYS = dict(zip(IDS, VECTORS))
WIDE = pd.DataFrame(VECTORS, IDS).add_prefix("d")
NESTED = pd.DataFrame({"id": IDS, "embedding": LISTS})
STRUCTURED = np.array(list(PAIRS.items()), [("id", "S3"), ("embedding", "f4", 6)])


def jsonl(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def npz(**arrays):
    return written(lambda file: np.savez(file, **arrays))


def matlab_73(file):
    with h5py.File(file, "w", userblock_size=512) as root:
        root["x"] = VECTORS.T
        root["x"].attrs["MATLAB_class"] = np.bytes_("single")


def encoded(row):
    return {"object": "embedding", "embedding": base64.b64encode(np.float32(row)).decode()}


WRAPPERS = {
    "typed array": lambda row: {str(i): value for i, value in enumerate(row)},
    "list and element": lambda row: {"list": [{"element": value} for value in row]},
    "items": lambda row: [{"item": value} for value in row],
    "column vector": lambda row: [[value] for value in row],
    "indexed": lambda row: [{"index": i, "value": value} for i, value in enumerate(row)][::-1],
    "MongoDB": lambda row: [{"$numberDouble": str(value)} for value in row],
    "DynamoDB": lambda row: {"L": [{"N": str(value)} for value in row]},
    "Firestore": lambda row: {"arrayValue": {"values": [{"doubleValue": value} for value in row]}},
    "tensor": lambda row: {"shape": [1, 6], "data": row},
    "pipes": lambda row: "|".join(map(str, row)),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_wrapped_vectors_in_any_format(file, name):
    records = [{"id": key, "embedding": WRAPPERS[name](row)} for key, row in PAIRS.items()]
    for source in (file(jsonl(records)), records, pa.Table.from_pylist(records)):
        assert_reads(source, IDS)


KEYED_EXPORTS = {
    **{f"nested {o}": NESTED.to_json(orient=o) for o in ("split", "table", "values", "columns")},
    **{f"wide {o}": WIDE.to_json(orient=o) for o in ("split", "index", "columns")},
    "numbered columns": pd.DataFrame(VECTORS, IDS).to_json(),
    "lists of columns": json.dumps(WIDE.reset_index(names="id").to_dict("list")),
    "mapping below the top": json.dumps({"store": PAIRS, "meta": {k: {"page": 1} for k in IDS}}),
    "mapping to records": json.dumps({"all": {k: {"values": v} for k, v in PAIRS.items()}, "n": 1}),
    "mapping to text": json.dumps({key: str(row) for key, row in PAIRS.items()}),
    "a mapping on each line": jsonl({key: row} for key, row in PAIRS.items()),
    "flat with a shape": json.dumps(
        {"ids": IDS, "shape": [50, 6], "data": VECTORS.ravel().tolist()}
    ),
    "object ids": jsonl({"_id": {"$oid": k}, "kind": "film", "v": v} for k, v in PAIRS.items()),
    "base64": jsonl({"custom_id": k, "body": {"data": [encoded(v)]}} for k, v in PAIRS.items()),
    "beside sparse": jsonl(
        {"id": k, "values": v, "sparse_values": {"indices": [1, 2], "values": [0.5, 0.5]}}
        for k, v in PAIRS.items()
    ),
    "R": "".join(f'"{k}" {" ".join(map(str, v))}\n' for k, v in PAIRS.items()),
    "HDF5 per key": hdf5(**ARRAYS),
    "HDF5 group per key": hdf5(**{f"{key}/mean": row for key, row in ARRAYS.items()}),
    "HDF5 records": hdf5(table=STRUCTURED),
    "npy records": written(lambda file: np.save(file, STRUCTURED)),
    "npz per key": npz(**ARRAYS),
    "npz per column": npz(id=np.array(IDS), **{name: WIDE[name].to_numpy() for name in WIDE}),
    "safetensors per key": safetensors.numpy.save(ARRAYS),
}


@pytest.mark.parametrize("name", KEYED_EXPORTS)
def test_keyed_exports(file, name):
    assert_reads(file(KEYED_EXPORTS[name]), IDS)


def test_keys_in_a_pickle_are_not_lost_in_silence(file):
    source = file(npz(ids=np.array(IDS, object), vectors=VECTORS))
    with pytest.raises(InputError, match=r"'ids'.*pickle.*dtype=str"):
        read(source)
    assert_reads(source, ROWS, key_column="")
    assert_reads(file(npz(ids=IDS, notes=np.array(IDS, object), vectors=VECTORS)), IDS)


def test_matlabs_and_scipys_matrices(file, tmp_path):
    matlab_73(tmp_path / "x.mat")
    assert_reads(tmp_path / "x.mat", ROWS)
    sparse = scipy.sparse.csc_matrix(VECTORS)
    assert_reads(file(written(lambda out: scipy.sparse.save_npz(out, sparse))), ROWS)


LONG = WIDE.set_axis(range(6), axis=1).stack().rename_axis(["id", "dim"]).reset_index(name="value")
REFUSED = {
    "either way round": (pd.DataFrame(VECTORS).to_json(orient="index"), "orient"),
    "transposed CSV": (WIDE.T.to_csv(), "transposed"),
    "transposed mapping": (json.dumps(WIDE.to_dict("list")), "transposed"),
    "keys for the columns": (npz(words=np.array(IDS), vectors=VECTORS.T), "transposed"),
    "long format": (LONG.to_csv(index=False), "'dim' seems to number the dimensions"),
    "one value a row": (LONG[["id", "value"]].to_csv(index=False), "1 dimension"),
    "one column": (FORMATS["npy"](None, VECTORS.reshape(-1, 1)), "1 dimension"),
    "sparse alone": (jsonl([{"v": {"indices": [1, 2], "values": [0.5, 1]}}] * 3), "sparse"),
    "bit strings": (NESTED.assign(embedding="0110" * 4).to_csv(), "--metric hamming"),
    "bfloat16": (written(lambda f: np.save(f, np.zeros((9, 4), "V2"))), "bfloat16"),
    "MATLAB 5": (written(lambda f: scipy.io.savemat(f, {"x": VECTORS})), "MATLAB.*-v7.3"),
    "SQLite": (b"SQLite format 3\0" + bytes(99), "SQLite.*export"),
    "Avro": (b"Obj\x01" + bytes(99), "Avro.*Parquet"),
    "ORC": (b"ORC" + bytes(99), "ORC.*Parquet"),
    "FAISS": (b"IxF2" + bytes(99), "FAISS.*npy"),
    "SQL": ("INSERT INTO t VALUES ('a',0.5,1.5,2.5);\n" * 9, "SQL dump"),
    "LIBSVM": ("1 1:0.5 2:1.5\n" * 9, "LIBSVM"),
    "Matrix Market": ("%%MatrixMarket matrix array real general\n2 1\n0.5\n1.5\n", "Matrix Market"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_not_a_table_of_embeddings_is_refused_by_name(file, name):
    data, words = REFUSED[name]
    with pytest.raises(InputError, match=words):
        read(file(data))


BYTES = np.random.default_rng(0).integers(256, size=(50, 16), dtype=np.uint8)


@pytest.mark.parametrize(
    "vectors, words",
    [
        (np.ones((64, 333)), "transposed"),
        (pd.DataFrame(np.ones((60, 8))).to_dict("list"), "transposed"),
        (VECTORS.reshape(1, -1), "flattened"),
    ],
)
def test_what_is_unlikely_to_be_embeddings_gets_a_warning(vectors, words):
    with pytest.warns(LshdaskWarning, match=words):
        read(vectors)


@pytest.mark.parametrize(
    "vectors, words", [(BYTES, "unsigned integers"), (BYTES.view(np.int8), "packed bits")]
)
def test_bytes_have_no_angle_unless_it_is_named(ingest, cli, vectors, words):
    index = ingest(vectors)
    with pytest.raises(InputError, match=f"{words}.*--metric angle"):
        index.dedupe(cosine=0.8)
    assert index.dedupe(metric="euclidean", radius=1)["keep"].all()
    assert index.dedupe(metric="angle", angle=1)["keep"].all()
    assert ingest(vectors, metric="angle").dedupe(angle=1)["keep"].all()
    with pytest.raises(InputError, match=words):
        ingest(vectors / 100 - 1).score(angle=30, queries=vectors)
    np.save("bytes.npy", vectors)
    line = ["dedupe", "bytes.npy", "--angle", 1, "-o", "keep.csv"]
    assert [cli(*line)[0], cli(*line, "--metric", "angle")[0]] == [2, 0]


def test_bits_as_text_or_as_bytes_in_json(file):
    bits = np.unpackbits(BYTES, axis=1)
    texts = NESTED.assign(embedding=["".join(map(str, row)) for row in bits])
    assert_reads(file(texts.to_csv(index=False)), IDS, bits, metric="hamming")
    with pytest.warns(LshdaskWarning, match="packed bits"):
        assert_reads(file(json.dumps(BYTES.tolist())), ROWS, bits, metric="hamming")


YEARS = pd.DataFrame({"year": [2000, 2001] * 25, "id": IDS})
KEY_FILES = {
    "a.csv": YEARS.to_csv(index=False),
    "b.csv": YEARS[["id"]].to_csv(index=False),
    "c.csv": "\n".join(IDS),
    "a.jsonl": YEARS.to_json(orient="records", lines=True),
    "a.json": YEARS.to_json(orient="records"),
    "b.json": YEARS.to_json(),
    "c.json": json.dumps(dict(enumerate(IDS))),
    "d.json": json.dumps({"ids": IDS}),
    "a.xlsx": written(lambda file: YEARS.to_excel(file, engine="openpyxl")),
    "a.parquet": written(YEARS.to_parquet),
    **{name: KEYED[name](IDS, VECTORS) for name in ("feather", "hdf5", "npz", "word2vec")},
}


@pytest.mark.parametrize("name", KEY_FILES)
def test_keys_come_from_any_table(file, name):
    assert_reads(VECTORS, IDS, keys=file(KEY_FILES[name], name))


@pytest.mark.parametrize("name", ["glove", "csv", "parquet", "npy", "jsonl"])
def test_a_tensor_is_refused_where_there_is_none(file, name):
    with pytest.raises(InputError, match="--tensor 'nonsense'"):
        read(file(FORMATS[name](IDS, VECTORS)), tensor="nonsense")


@pytest.mark.parametrize(
    "start, repeated, mebibytes, most_megabytes",
    [(b'{"data":[', b"0.5,", 137, 150), (b"key", b" 0.5", 35, 120), (b"key", b" 0.5", 20, 120)],
)
def test_a_huge_record_is_refused_before_it_is_parsed(
    file, start, repeated, mebibytes, most_megabytes
):
    source = file(start + repeated * (mebibytes * 2**18) + b"1]}\n")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="the limit"):
            read(source)
        assert tracemalloc.get_traced_memory()[1] < most_megabytes * 1e6
    finally:
        tracemalloc.stop()
        source.unlink()


def test_one_column_of_keys_may_hold_commas(file):
    keys = [*IDS[:-1], "a, b"]
    for text in ("\n".join(keys), pd.DataFrame({"id": keys}).to_csv(index=False)):
        assert_reads(VECTORS, keys, keys=file(text, "keys.csv"))


@pytest.mark.parametrize(
    "text",
    ['{"a":' * 3000 + "1" + "}" * 3000, '{"a":' * 900 + "[1]" + "}" * 900, "a," + "1" * 70_000],
    ids=["too deep to parse", "too deep to search", "too many bits"],
)
def test_extreme_text_gets_our_own_error(file, text):
    with pytest.raises(InputError):
        read(file(text + "\n"))
