"""From one file to the reader of its format, which is told by content.

A format that is not read is refused by its name, with the way to convert it.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lshdask.errors import InputError
from lshdask.readers import streams
from lshdask.readers.blocks import Reading, check_no_tensor
from lshdask.readers.formats import (
    arrow,
    chunked,
    jsontext,
    raw_arrays,
    safetensors,
    spreadsheets,
    vocabularies,
    word_vectors,
)
from lshdask.readers.streams import Stream, head_text, is_binary
from lshdask.readers.tables.table import Content

_ARROW_FILE = b"ARROW1\0"
_ARROW_STREAM = b"\xff\xff\xff\xff"
_PARQUET = b"PAR1\x15"
_PICKLE = rb"\x80[\x02-\x05]|\(dp\d\n|ccopy_reg\n|cnumpy\."

_TO_PARQUET = "save the table as Parquet"
_TO_NPY = "save the vectors as .npy"
_FROM_R = "in R, write the table with arrow::write_parquet or write.csv"

_UNKNOWN_BINARY = (
    "it is binary, in no format that is read; see docs/inputs.md. If it is UTF-16 text with no "
    "byte-order mark, name it with --encoding, such as utf-16-le. If it holds bare numbers, "
    "read them with numpy.fromfile, give them their shape, and save them as .npy"
)
_IS_PICKLE = (
    "it is a pickle (such as a .pt, .pkl or gensim model), which could run code and is never "
    "loaded; save the vectors as .npy, safetensors or word2vec"
)

# By how the file starts. No mark may be a word that a vocabulary could start with.
_BY_SIGNATURE = {
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file with `git lfs pull`",
    rb"\xba\x16\x4f\x2f": "a fastText model, not a table of vectors; use its .vec file",
    rb"(?i)\s*<(!doctype html|html[ >][^\n]*>)": "a web page; did the download fail?",
    rb"(?i)\s*<\?xml": f"XML or a web page. If the download did not fail, {_TO_PARQUET}",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it first",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "packed with zstd, 7z or rar; unpack it first",
    rb"\x04\x22\x4d\x18|\xff\x06\0\0sNaPpY": "packed with lz4 or snappy; unpack it first",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as plain xlsx or CSV",
    rb"FEA1\0": "Feather of version 1; save it again with a current PyArrow",
    rb"GGUF[\1-\3]": "a GGUF model, which is not read; use the model's safetensors",
    rb"MATLAB 5\.0 MAT-file": "a MATLAB file of version 5 to 7; save it with '-v7.3'",
    rb"SQLite format 3\0": "an SQLite database; export the table as CSV or JSON Lines",
    rb"(?s).{8}DUCK.\0\0": "a DuckDB database; export the table with COPY … TO 'table.parquet'",
    rb"PGDMP\x01|PGCOPY\n\xff": "a PostgreSQL dump; export the table with COPY … CSV HEADER",
    rb"Obj\x01": f"an Avro file; read it with fastavro or Spark, and {_TO_PARQUET}",
    rb"RD[ABX][23]\n|X\n\0\0\0[\2\3]": f"an R data file (.rds or .RData); {_FROM_R}",
    rb"CDF[\1\2\5]": "a classic NetCDF file; save it as NetCDF-4, which is HDF5",
    rb"<stata_dta>": f"a Stata file; read it with pandas.read_stata, and {_TO_PARQUET}",
    rb"\$FL[23]@": f"an SPSS file; read it with pandas.read_spss, and {_TO_PARQUET}",
    rb"%%MatrixMarket": f"a Matrix Market file; read it with scipy.io.mmread, and {_TO_NPY}",
    rb"%PDF-\d|\x89PNG\r|\xff\xd8\xff": "a PDF or an image, not a table of vectors",
    rb"(?i)(?:--[^\n]*\n|\s)*+(?:BEGIN( TRANSACTION)?;|PRAGMA \w+=|(?:INSERT INTO|CREATE TABLE) "
    rb"[^\n]*\(|SET \w+ = )": "an SQL dump; export the table as CSV with a header",
    rb"\S+( qid:\d+)?( \d+:[-+.\de]+){2,}+ ?\r?\n": (
        f"LIBSVM text; read it with sklearn.datasets.load_svmlight_file, and {_TO_NPY}"
    ),
}
# The same, for marks so short that they count only in a file that is not text.
_BY_BINARY_SIGNATURE = {
    rb"ORC": f"an ORC file; read it with pyarrow.orc, and {_TO_PARQUET}",
    rb"I[xwHBN][A-Za-z0-9]{2}": f"a FAISS index; get its rows with reconstruct_n, and {_TO_NPY}",
}
# By the file's name, where its start says nothing.
_BY_SUFFIX = {
    "onnx": "an ONNX model; use the model's safetensors",
    r"tfrecords?(-\d+-of-\d+)?": f"a TFRecord file; read it with TensorFlow, and {_TO_NPY}",
    r"ckpt|pb|data-\d+-of-\d+": f"a TensorFlow model; read it with TensorFlow, and {_TO_NPY}",
    "lance": f"a file of a Lance data set; open that with lance, and {_TO_PARQUET}",
    "ann|annoy": f"an Annoy index; get its rows with get_item_vector, and {_TO_NPY}",
    "hnsw|usearch": f"an index of hnswlib or USearch; get its rows from that, and {_TO_NPY}",
    "bson": "MongoDB's BSON; export the collection with mongoexport, as JSON Lines",
    "msgpack|mpk|cbor": "MessagePack or CBOR; save the records as JSON Lines",
    "joblib": "a joblib file, which is a pickle and is never loaded; save the vectors as .npy",
    "sas7bdat": f"a SAS file; read it with pandas.read_sas, and {_TO_PARQUET}",
    "fst|qs": f"an R data file; {_FROM_R}",
    "mat": "a MATLAB file of an old version; save it with '-v7.3'",
}
_TEXT_BY_SUFFIX = {"ya?ml|toml": "YAML or TOML; save the records as JSON"}


def read(fs: Any, path: str, reading: Reading) -> Content:
    with streams.opened(fs, path, reading) as stream:
        yield from _read_stream(stream, reading)


def _read_stream(stream: Stream, reading: Reading) -> Content:
    if stream.name == reading.tensor:  # which has done its work, by choosing a zip's member
        reading = replace(reading, tensor=None)
    if archive := stream.archive():
        if streams.WORKBOOK in archive.namelist():
            return spreadsheets.read_workbook(stream.seekable(), reading)
        return raw_arrays.read_archive(stream, archive, reading)
    if reading.keys_only and _may_list_keys(stream, reading):
        return vocabularies.read(stream, reading)
    if chunked.recognises(stream.head):
        return chunked.read_hdf5(stream.seekable(), reading)
    _refuse_foreign(_BY_SIGNATURE, stream.head)
    if safetensors.recognises(stream.head) and not raw_arrays.kind(stream):
        return safetensors.read(stream.seekable(), reading)
    blocks = _one_table(stream, reading)
    check_no_tensor(reading, "this file")
    return blocks


def _may_list_keys(stream: Stream, reading: Reading) -> bool:
    is_text = not is_binary(stream.head, reading.encoding)
    return is_text or stream.head.startswith(raw_arrays.SIGNATURE)


def _one_table(stream: Stream, reading: Reading) -> Content:
    """The formats that hold just one table."""
    head = stream.head
    if head.startswith(raw_arrays.SIGNATURE):
        return raw_arrays.read_npy(stream, reading)
    if head.startswith(_PARQUET):
        return arrow.read_parquet(stream.seekable(), reading)
    if head.startswith((_ARROW_FILE, _ARROW_STREAM)):
        return arrow.read_ipc(stream.seekable(), head.startswith(_ARROW_FILE), reading)
    if kind := raw_arrays.kind(stream):
        return raw_arrays.read_vecs(stream, kind, reading)
    if word_vectors.recognises(head):
        return word_vectors.read_word2vec(stream, reading)
    if re.match(_PICKLE, head):
        raise InputError(_IS_PICKLE)
    if is_binary(head, reading.encoding):
        _refuse_foreign(_BY_BINARY_SIGNATURE, head)
        _refuse_foreign(_BY_SUFFIX, stream.suffix)
        raise InputError(_UNKNOWN_BINARY)
    start = head_text(head, reading.encoding)
    if jsontext.recognises(start):
        return jsontext.read(stream, start, reading)
    _refuse_foreign(_TEXT_BY_SUFFIX, stream.suffix)
    return spreadsheets.read_delimited(stream, reading)


def _refuse_foreign(formats: Mapping[Any, str], clue: str | bytes) -> None:
    """Name the format whose pattern fits a file's first bytes, or all of its suffix."""
    fits = re.match if isinstance(clue, bytes) else re.fullmatch
    for pattern, what in formats.items():
        if fits(pattern, clue):
            raise InputError(f"it is {what}")
