"""Write keys and vectors in each format, as the usual programs do, and read them back."""

import csv
import io
import json

import numpy as np
import pandas as pd
import safetensors.numpy

from lshdask import sources
from lshdask.sources.blocks import Reading


def read(source, metric="angle", **reading):
    blocks = list(sources.read(source, Reading(**reading), metric))
    return [k for b in blocks for k in b.keys], np.concatenate([b.vectors for b in blocks])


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


SPACED = {"glove": glove, "fasttext": fasttext, "word2vec": word2vec}  # keys cannot hold spaces
KEYED = SPACED | {
    "csv": lambda k, v: _delimited(wide(k, v), index=False),
    "tsv": lambda k, v: _delimited(wide(k, v), index=False, sep="\t"),
    "quoted csv": lambda k, v: _delimited(wide(k, v), index=False, quoting=csv.QUOTE_ALL),
    "european csv": lambda k, v: _delimited(wide(k, v), index=False, sep=";", decimal=","),
    "list csv": lambda k, v: _delimited(nested(k, v)),
    "jsonl": _jsonl,
    "parquet": lambda k, v: written(wide(k, v).to_parquet),
    "list parquet": lambda k, v: written(nested(k, v).to_parquet),
    "npz": lambda k, v: written(lambda file: np.savez(file, words=np.array(k), vectors=v)),
}
FORMATS = KEYED | {
    "npy": lambda _, v: written(lambda file: np.save(file, v)),
    "fortran npy": lambda _, v: written(lambda file: np.save(file, np.asfortranarray(v, ">f8"))),
    "safetensors": lambda _, v: safetensors.numpy.save({"table": np.ascontiguousarray(v)}),
}
