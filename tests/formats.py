"""Write keys and vectors in each format, as the usual programs do, and read them back."""

import csv
import io
import json
import struct
import zipfile

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import safetensors.numpy
from helpers import clustered

from lshdask.readers import reading as sources
from lshdask.readers.blocks import Reading

KEYS = ["the", "naïve", "null", "NaN", "007", "2.5", '"', "#", ",", "=A1", "<i>", "N/A", "a\xa0b"]
KEYS += [f"w{i}" for i in range(len(KEYS), 50)]
VECTORS = np.rint(clustered(50, 6) * 32) / 32
ROWS = [str(i) for i in range(50)]


def read(source, metric="angle", **reading):
    blocks = list(sources.read(source, Reading(**reading), metric))
    return [k for b in blocks for k in b.keys], np.concatenate([b.vectors for b in blocks])


def assert_reads(source, keys=KEYS, vectors=VECTORS, /, **reading):
    found = read(source, **reading)
    assert found[0] == keys
    assert np.array_equal(found[1], vectors)


def zipped(**members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members.items():
                archive.writestr(name, data)

    return written(write)


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def glove(keys, vectors, end="\n"):
    return "".join(f"{k} {' '.join(map(str, row))}{end}" for k, row in zip(keys, vectors)).encode()


def fasttext(keys, vectors):
    return b"%d %d\n" % vectors.shape + glove(keys, vectors, " \n")


def word2vec(keys, vectors, end=b"\n"):
    names = (key if isinstance(key, bytes) else key.encode() for key in keys)
    rows = (name + b" " + row.astype("<f4").tobytes() + end for name, row in zip(names, vectors))
    return b"%d %d\n" % vectors.shape + b"".join(rows)


def wide(keys, vectors):
    return pd.DataFrame({"word": keys} | {f"d{i}": column for i, column in enumerate(vectors.T)})


def nested(keys, vectors):
    return pd.DataFrame({"text": keys, "embedding": vectors.tolist()})


def _jsonl(keys, vectors):
    records = nested(keys, vectors).to_dict("records")
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records).encode()


def _delimited(frame, **options):
    return frame.to_csv(lineterminator="\r\n", **options).encode()


def _arrow_stream(frame):
    def write(file):
        table = pa.Table.from_pandas(frame)
        with pa.ipc.new_stream(file, table.schema) as stream:
            stream.write_table(table, 7)

    return written(write)


def hdf5(**arrays):
    def write(file):
        with h5py.File(file, "w") as root:
            root.update(arrays)

    return written(write)


def vecs(vectors, dtype="<f4"):
    return b"".join(struct.pack("<i", len(row)) + row.astype(dtype).tobytes() for row in vectors)


def fbin(vectors, dtype="<f4"):
    return struct.pack("<ii", *vectors.shape) + vectors.astype(dtype).tobytes()


SPACED = {"glove": glove, "fasttext": fasttext, "word2vec": word2vec}  # keys cannot hold spaces
KEYED = SPACED | {
    "csv": lambda k, v: _delimited(wide(k, v), index=False),
    "tsv": lambda k, v: _delimited(wide(k, v), index=False, sep="\t"),
    "quoted csv": lambda k, v: _delimited(wide(k, v), index=False, quoting=csv.QUOTE_ALL),
    "european csv": lambda k, v: _delimited(wide(k, v), index=False, sep=";", decimal=","),
    "list csv": lambda k, v: _delimited(nested(k, v)),
    "jsonl": _jsonl,
    "json": lambda k, v: json.dumps(nested(k, v).to_dict("records"), indent=1).encode(),
    "feather": lambda k, v: written(nested(k, v).to_feather),
    "arrow stream": lambda k, v: _arrow_stream(wide(k, v)),
    "hdf5": lambda k, v: hdf5(words=[key.encode() for key in k], vectors=v),
    "parquet": lambda k, v: written(wide(k, v).to_parquet),
    "list parquet": lambda k, v: written(nested(k, v).to_parquet),
    "npz": lambda k, v: written(lambda file: np.savez(file, words=np.array(k), vectors=v)),
}
FORMATS = KEYED | {
    "json lists": lambda _, v: json.dumps(v.tolist()).encode(),
    "json line lists": lambda _, v: "".join(f"{row}\n" for row in v.tolist()).encode(),
    "npy": lambda _, v: written(lambda file: np.save(file, v)),
    "fortran npy": lambda _, v: written(lambda file: np.save(file, np.asfortranarray(v, ">f8"))),
    "safetensors": lambda _, v: safetensors.numpy.save({"table": np.ascontiguousarray(v)}),
}
