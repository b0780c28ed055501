"""Which columns are the vectors and the keys, and the forms that cells take."""

import json
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from formats import ROWS, VECTORS, assert_reads, glove, read, written
from helpers import clustered, true_counts

from lshdask import InputError, LshdaskWarning
from lshdask.readers import streams
from lshdask.readers.formats import jsontext

pytestmark = pytest.mark.filterwarnings("ignore::lshdask.LshdaskWarning")

LISTS = VECTORS.tolist()
IDS = [f"doc{7 * i}" for i in range(50)]
NUMBERS = [1000 + 7 * i for i in range(50)]
UUIDS = [uuid.UUID(bytes=np.random.default_rng(i).bytes(16)) for i in range(50)]
WIDE = {f"d{i}": column for i, column in enumerate(VECTORS.T)}
SIZES = {"width": [640, 480] * 25, "height": range(100, 150), "weight": np.linspace(0, 1, 50)}
TOKENS = np.arange(200).reshape(50, 4).tolist()
TEXTS = [f"Dear {key}, thanks\nsee you" for key in IDS]
SPARK = [{"type": 1, "size": None, "indices": None, "values": row} for row in LISTS]
SPARSE = [{"type": 0, "size": 6, "indices": [5, 4, 3, 2, 1, 0], "values": r[::-1]} for r in LISTS]


def csv(columns, **options):
    return pd.DataFrame(columns).to_csv(**{"index": False} | options)


def parquet(columns):
    return written(lambda file: pq.write_table(pa.table(columns), file))


def jsonl(records, end="\n"):
    return "".join(json.dumps(record) + end for record in records)


def records(**columns):
    return [dict(zip(columns, row)) for row in zip(*columns.values())]


CELLS = {
    "Spark": SPARK,
    "sparse Spark": SPARSE,
    "mixed Spark": SPARK[:20] + SPARSE[20:],
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(VECTORS),
    "1 x d tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(VECTORS[:, None].copy()),
    "1 x d lists": VECTORS[:, None].tolist(),
    "struct": [{"values": row, "norm": 1.5} for row in LISTS],
    "lists of text": [[*map(str, row)] for row in LISTS],
    "text": [*map(str, LISTS)],
}
PRINTED = {
    "NumPy": lambda row: np.array2string(row, max_line_width=20),
    "repr": repr,
    "scalars": lambda row: str(list(row)),
    "PyTorch": lambda row: f"tensor([{row.tolist()}], device='cuda:0', grad_fn=<MeanBackward1>)",
    "PyTorch scalars": lambda row: f"[{', '.join(f'tensor({value})' for value in row)}]",
    "Postgres": lambda row: "{" + ",".join(map(str, row)) + "}",
    "Spark": lambda row: f"DenseVector({row.tolist()})",
    "decimal commas": lambda row: "[" + "; ".join(map(str, row)).replace(".", ",") + "]",
}


@pytest.mark.parametrize("name", CELLS)
def test_a_column_of_vectors_wins_over_other_numbers(file, name):
    assert_reads(file(parquet({"id": IDS, **SIZES, "features": CELLS[name]})), IDS)


@pytest.mark.parametrize("name", PRINTED)
def test_printed_vectors(file, name):
    assert_reads(file(csv({"id": IDS, **SIZES, "x": [*map(PRINTED[name], VECTORS)]})), IDS)


def test_long_printed_vectors_span_many_lines(file):
    vectors = np.rint(clustered(60, 384) * 32) / 32
    source = file(csv({"id": range(60), "embedding": list(vectors)}))
    assert_reads(source, [*map(str, range(60))], vectors, skip_invalid=True)


def with_once(row):
    return [*IDS[:row], TEXTS[row], *IDS[row + 1 :]]


def accounting(value):
    return f"({-value})" if value < 0 else str(value)


REPLY = {"object": "list", "model": "m", "data": records(index=range(50), embedding=LISTS)}
BATCH = [
    {"id": f"req{i}", "custom_id": key, "response": {"body": {"data": [{"embedding": row}]}}}
    for i, (key, row) in enumerate(zip(IDS, LISTS))
]
THIRDS = [slice(0, 20), slice(20, 40), slice(40, 50)]
TABLES = {
    "tokens beside dimensions": (parquet({"id": IDS, "input_ids": TOKENS, **WIDE}), IDS),
    "id and label": (csv({"label": [1, 2] * 25, "id": IDS, "embedding": LISTS}), IDS),
    "integer id and label": (csv({"id": NUMBERS, "label": IDS, "embedding": LISTS}), NUMBERS),
    "id and word": (csv({"id": NUMBERS, "word": IDS, "embedding": LISTS}), IDS),
    "id among dimensions": (csv({"movieId": NUMBERS} | dict(zip("abcdef", VECTORS.T))), NUMBERS),
    "id with no header": (csv({"i": NUMBERS, "t": ["a", "b"] * 25, **WIDE}, header=False), NUMBERS),
    "uuid": (parquet({"ref": pa.array([u.bytes for u in UUIDS], pa.binary(16)), **WIDE}), UUIDS),
    "savetxt header": (
        written(lambda f: np.savetxt(f, VECTORS, "%s", ",", header=",".join(WIDE))),
        ROWS,
    ),
    "repeated header": ("".join(pd.DataFrame(VECTORS, IDS)[p].to_csv() for p in THIRDS), IDS),
    "repeated spaced header": (
        b"".join(b"word 0 1 2 3 4 5\n" + glove(IDS[p], VECTORS[p]) for p in THIRDS),
        IDS,
    ),
    "repeated names": (
        csv({"id": IDS} | dict(zip(["x", *(f"x.{i}" for i in range(1, 6))], VECTORS.T))),
        IDS,
    ),
    "one column": (csv({"embedding": LISTS}), ROWS),
    "unquoted lists": ("id,v\n" + "".join(f"{k},{row}\n" for k, row in zip(IDS, LISTS)), IDS),
    "line breaks": (csv({"text": TEXTS, "embedding": LISTS}), TEXTS),
    "line breaks last": (csv({**WIDE, "text": TEXTS}), TEXTS),
    "a line break first": (csv({"text": with_once(0), "embedding": LISTS}), with_once(0)),
    "a line break once": (csv({"text": with_once(9), "embedding": LISTS}), with_once(9)),
    "accounting": (pd.DataFrame(WIDE, IDS).map(accounting).to_csv(), IDS),
    "accounting text": (glove(IDS, [map(accounting, row) for row in LISTS]), IDS),
    "api items": (jsonl(records(object=["e"] * 50, index=NUMBERS, embedding=LISTS)), NUMBERS),
    "api reply": (json.dumps(REPLY), ROWS),
    "api batch": (jsonl(BATCH), IDS),
    "batches of vectors": (
        jsonl({"ids": NUMBERS[p], "embeddings": LISTS[p]} for p in THIRDS),
        NUMBERS,
    ),
    "metadata": (jsonl(records(id=IDS, values=LISTS, metadata=records(text=TEXTS))), IDS),
    "offsets": (jsonl(records(id=IDS, embedding=LISTS, offsets=[[[0, 1], [2, 3]]] * 50)), IDS),
    "mapping": (json.dumps(dict(zip(IDS, LISTS)), indent=1), IDS),
    "mapping to records": (json.dumps(dict(zip(IDS, records(vec=LISTS, n=NUMBERS)))), IDS),
    "columns": (json.dumps({"ids": IDS, "embeddings": LISTS}), IDS),
    "pandas json": (pd.DataFrame({"id": IDS, "embedding": LISTS}).to_json(), IDS),
    "numbers as text": (jsonl(records(id=IDS, embedding=CELLS["lists of text"])), IDS),
    "comments and commas": ("# made today\n" + jsonl(records(id=IDS, v=LISTS), ",\n"), IDS),
    "a comment first": ("// made today\n" + json.dumps(LISTS, indent=1), ROWS),
    "indented records": ("".join(json.dumps(r, indent=1) for r in records(id=IDS, v=LISTS)), IDS),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_other_programs_write_them(file, name):
    data, keys = TABLES[name]
    assert_reads(file(data), [*map(str, keys)])


def dirty(value, rows=1, **options):
    frame = pd.DataFrame({"id": IDS, **WIDE}).astype(str)
    frame.loc[: rows - 1, "d0"] = value
    return frame.to_csv(index=False, **options)


CUT = [np.array2string(row, threshold=2, edgeitems=2) for row in VECTORS]
REFUSED = {
    "bytes": (
        parquet({"id": IDS, **SIZES, "blob": [*map(bytes, VECTORS)]}),
        "'blob' holds encoded",
    ),
    "base64": (jsonl(records(id=IDS, n=NUMBERS, embedding=["zcxMPs3MTD4="] * 50)), "'embedding'"),
    "ellipsis": (csv({"id": IDS, **SIZES, "e": CUT}), r"'e' was shortened with '\.\.\.'"),
    "cut cells": (
        csv({"id": IDS, **SIZES, "e": [str(r)[:30] for r in LISTS]}),
        "'e' holds the start",
    ),
    "empty": (csv({"id": IDS, **SIZES, "embedding": None}), "'embedding' is empty"),
    "matrices": (parquet({**SIZES, "x": VECTORS.reshape(50, 2, 3).tolist()}), "several vectors"),
    "tokens alone": (parquet({"id": IDS, **SIZES, "input_ids": TOKENS}), "'input_ids'.*token"),
    "two lists": (parquet({"a": LISTS, "b": LISTS}), "'a', 'b'; name one with --vector-column"),
    "list and series": (parquet({"a": LISTS, **WIDE}), r"'d\*', 'a'.*--vector-column"),
    "two ids": (csv({"a_id": IDS, "b_id": NUMBERS, **WIDE}), "'a_id', 'b_id'.*--key-column"),
    "id or dimension": (csv({"n": NUMBERS} | dict(zip("abcdef", VECTORS.T))), "'n' could be ids"),
    "a word in a cell": (dirty("about 0.5", sep="\t"), "line 2 .*'about 0.5'"),
    "a short first row": (
        "z,0.5,1.5\n" + csv({"id": IDS, **WIDE}, header=False),
        "line 1 .*3 cells",
    ),
    "thousands": (csv({"id": IDS, "d0": "1,200", "d1": "2,500"}), "decimal mark or a thousands"),
    "a label or a dimension": (
        csv({**WIDE, "y": [1, 2] * 25}, header=False),
        "label or a dimension",
    ),
    "many gaps": (dirty("NA", 20), "line 2 .*'NA'"),
    "a list after a space": ("".join(f"{k} {r}\n" for k, r in zip(IDS, LISTS)), "start of a list"),
    "trailing comma": (jsonl(BATCH[:9]) + '{"id": 1,}\n', "line 10 .*trailing comma"),
    "failed request": (
        jsonl([*BATCH[:9], {"custom_id": "x", "error": "no"}]),
        "line 10 .*no vector",
    ),
    "cut json": (json.dumps(LISTS, indent=1)[:-30], "cut off"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_unclear_or_unreadable_is_refused(file, name):
    data, words = REFUSED[name]
    with pytest.raises(InputError, match=words):
        read(file(data))


@pytest.mark.parametrize("separator", " ,")
@pytest.mark.parametrize(
    "firsts, vectors", [([1, 2] * 25, VECTORS), (NUMBERS, np.int64(VECTORS * 32))]
)
def test_whole_numbers_that_start_each_row_need_a_flag(file, separator, firsts, vectors):
    source = file(pd.DataFrame(vectors, firsts).to_csv(header=False, sep=separator))
    with pytest.raises(InputError, match="keys or a dimension"):
        read(source)
    assert_reads(source, [*map(str, firsts)], vectors, key_column="0")
    assert_reads(source, ROWS, np.column_stack([firsts, vectors]), key_column="")


def test_empty_first_dimensions_do_not_hand_the_choice_to_other_numbers(file):
    gaps = {"d0": pa.nulls(50, pa.float32()), "d1": pa.nulls(50, pa.float32())}
    with pytest.raises(InputError, match="missing value"):
        read(file(parquet({"id": IDS, **SIZES, **WIDE, **gaps})))


def test_flags_settle_it(file):
    source = file(parquet({"a_id": IDS, "b_id": NUMBERS, "a": LISTS, "b": TOKENS, **WIDE}))
    assert_reads(source, IDS, key_column="a_id", vector_column="a")
    assert_reads(source, ROWS, VECTORS[:, [2, 0]], key_column="", vector_column="d2,d0")


def test_skipping_most_of_a_file_is_a_refusal(file):
    assert len(read(file(dirty("nan", 25)), skip_invalid=True)[0]) == 25
    with pytest.raises(InputError, match=r"most of it is invalid.*26 of 50"):
        read(file(dirty("nan", 26)), skip_invalid=True)


def test_a_json_record_has_a_limit_but_an_array_has_none(file, monkeypatch):
    monkeypatch.setattr(jsontext, "MOST_CHARACTERS", 500)
    monkeypatch.setattr(streams, "_CHUNK", 100)
    assert_reads(file(json.dumps(LISTS)), ROWS)
    with pytest.raises(InputError, match="over the limit"):
        read(file(json.dumps(REPLY)))


def test_the_projectors_metadata_gives_the_keys(file):
    source = file(csv(WIDE, sep="\t", header=False))
    metadata = file(csv({"count": NUMBERS, "word": IDS}, sep="\t"), "metadata.tsv")
    assert_reads(source, IDS, keys=metadata)
    assert_reads(source, [*map(str, NUMBERS)], keys=metadata, key_column="count")
    assert_reads(source, IDS, keys=file("\n".join(IDS), "metadata.tsv"))


WIDER = np.random.default_rng(0).standard_normal((50, 6))


@pytest.mark.parametrize(
    "form", [np.array, pd.DataFrame, lambda v: csv(v), lambda v: glove(IDS, v)]
)
@pytest.mark.parametrize(
    "vectors, metric",
    [(WIDER + 1e8, "euclidean"), (WIDER * 1e-25, "euclidean"), (WIDER * 1e-44, "angle")],
)
def test_what_float32_cannot_hold_is_refused(file, form, vectors, metric):
    source = form(vectors)
    with pytest.raises(InputError, match="float32"):
        read(file(source) if isinstance(source, str | bytes) else source, metric)


def test_a_range_too_fine_for_float32_is_refused(ingest):
    seconds = np.column_stack([1.7e9 + 1e7 * WIDER[:, 0], WIDER[:, 1]])
    index = ingest(seconds, metric="euclidean")
    counts = index.score(radius=3e6)["count"].tolist()
    assert counts == list(true_counts(seconds, 3e6, "euclidean"))
    with pytest.warns(LshdaskWarning, match="float32"):
        index.score(radius=1e5)
    with pytest.raises(InputError, match="float32 has moved rows"):
        index.score(radius=60)
    with pytest.raises(InputError, match="float32"):
        ingest(WIDER + 1e8).score(metric="euclidean", radius=3)
