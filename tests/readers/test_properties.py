import gzip
import json
import struct
import tracemalloc
import uuid
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from formats import FORMATS, KEYED, SPACED, fbin, nested, read, vecs, wide, written
from helpers import clustered
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from lshdask import InputError

pytestmark = pytest.mark.filterwarnings("ignore::lshdask.LshdaskWarning")

TRICKY = st.sampled_from(
    ["null", "nan", "007", "1e5", "-0.5", '"', '""', "'", "#", ",", ";", "[", "{"]
)
ANY_KEY = TRICKY | st.text(st.characters(codec="utf-8", min_codepoint=9), max_size=8)
WORD = TRICKY | st.text(st.characters(codec="utf-8", min_codepoint=33), min_size=1, max_size=8)


@st.composite
def vocabularies(draw, key):
    """The first key is plain, as a first line of numbers alone could as well be a header."""
    keys = ["the", *draw(st.lists(key, min_size=2, max_size=12))]
    shape = len(keys), draw(st.integers(2, 9))
    values = st.floats(width=32, allow_nan=False, allow_infinity=False, allow_subnormal=False)
    return keys, draw(arrays(np.float32, shape, elements=values))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "vectors"


# No strategy here uses `random`. The threads of a Dask cluster that an earlier test has started do,
# and Hypothesis, which watches the generator's global state, takes them for the strategy.
@pytest.mark.filterwarnings("ignore:Do not use the `random` module inside strategies")
@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=40)
@given(data=st.data())
def test_keys_and_vectors_round_trip(path, name, data):
    keys, vectors = data.draw(vocabularies(WORD if name in SPACED else ANY_KEY))
    path.write_bytes(FORMATS[name](keys, vectors))
    found = read(path)
    assert found[0] == (keys if name in KEYED else [str(i) for i in range(len(keys))])
    assert np.array_equal(found[1], vectors)


MUTATED = {name: write for name, write in FORMATS.items() if name != "hdf5"} | {
    "fvecs": lambda _, v: vecs(v),
    "bvecs": lambda _, v: vecs(np.abs(9 * v), "u1"),
    "fbin": lambda _, v: fbin(v),
    "mapping": lambda k, v: json.dumps(dict(zip(k, v.tolist()))).encode(),
    "reply": lambda _, v: json.dumps({"data": [{"embedding": r} for r in v.tolist()]}).encode(),
    "printed": lambda k, v: nested(k, v).assign(embedding=list(v)).to_csv().encode(),
    "xlsx": lambda k, v: written(lambda file: wide(k, v).to_excel(file, engine="openpyxl")),
}


@pytest.fixture
def peak_memory():
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", MUTATED)
def test_a_mutated_file_gives_vectors_or_our_own_error(path, name, pack):
    rng, path = np.random.default_rng(0), path.with_suffix(f".{name}")
    whole = pack(MUTATED[name]([f"é{i}" for i in range(12)], clustered(12, 4)))
    for _ in range(250 if pack is bytes else 25):
        data = bytearray(whole)
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(data) + 1)
            stop = start + rng.choice([0, 1, 1, 1, 8, len(data)])
            pieces = [rng.bytes(1), rng.bytes(1), b"", b"\n", b'"', b" ", b",", b"9" * 12]
            data[start:stop] = pieces[rng.integers(len(pieces))]
        path.write_bytes(data)
        with suppress(InputError):
            keys, vectors = read(path)
            assert len(keys) == len(vectors)
            assert np.isfinite(vectors).all()


def safetensors_header(**entry):
    header = json.dumps({"table": {"dtype": "F32"} | entry}).encode()
    return struct.pack("<q", len(header)) + header


LYING = {
    "a.fbin": struct.pack("<II", 2**32 - 1, 2**16),
    "b.fbin": struct.pack("<II", 5, 2**32 - 1),
    "c.fvecs": struct.pack("<I", 2**31),
    "d.bin": b"999999999999 65536\nkey \x80",
    "e.vec": b"999999999999 65536\nkey 0.5\n",
    "f.npy": FORMATS["npy"](None, np.ones((1, 1))).replace(
        b"(1, 1), }" + b" " * 14, b"(99999999999, 65536), }"
    ),
    "g.safetensors": safetensors_header(shape=[2**30, 2**10], data_offsets=[0, 2**42]),
    "h.safetensors": struct.pack("<q", 99_000_000) + b"{",
    "i.jsonl": b'{"v": {"type": 0, "size": 99999999999, "indices": [1], "values": [0.5]}}\n' * 2,
}


@pytest.mark.parametrize("name", LYING)
def test_a_lying_header_allocates_little(tmp_path, name, peak_memory):
    (tmp_path / name).write_bytes(LYING[name] + bytes(64) * ("json" not in name))
    with pytest.raises(InputError):
        read(tmp_path / name)
    assert peak_memory() < 64e6


def random_table(rng):
    """Columns in a random order, and the keys and vectors that they hold."""
    rows, dimensions = rng.integers(9, 40), rng.integers(2, 9)
    vectors = np.float32(rng.integers(-999, 999, (rows, dimensions)) / 64 + 1 / 128)
    numbers = (1000 + rng.permutation(9000)[:rows]).tolist()
    keys = [
        numbers,
        [f"doc{n}" for n in numbers],
        [str(uuid.UUID(bytes=rng.bytes(16))) for _ in numbers],
    ][rng.integers(3)]
    table = {str(rng.choice(["id", "doc_id", "movieId", "uuid", "key", "ID"])): keys}
    if rng.random() < 0.6:
        table[str(rng.choice(["embedding", "vector", "features", "x", "clip"]))] = vectors.tolist()
    else:
        stem = rng.choice(["d", "emb_", "V", ""])
        table |= {f"{stem}{i}": column.tolist() for i, column in enumerate(vectors.T)}
    extras = {
        "label": rng.integers(0, 3, rows).tolist(),
        "category": rng.choice(["cat", "dog"], rows).tolist(),
        "weight": rng.random(rows).tolist(),
        "width": rng.integers(100, 999, rows).tolist(),
        "height": rng.integers(100, 999, rows).tolist(),
        "title": [f'On "{n}", at length\nand more' for n in numbers],
        "model": ["embedding-3"] * rows,
        "input_ids": rng.integers(1, 999, (rows, 4)).tolist(),
        "bbox": rng.random((rows, 4)).tolist(),
        "tags": [["a", "b"][: n % 3] for n in numbers],
        "is_new": [n % 2 == 0 for n in numbers],
        "note": [None if n % 2 else "checked" for n in numbers],
        "created": [f"2024-01-{n % 28 + 1:02}" for n in numbers],
    }
    table |= {name: values for name, values in extras.items() if rng.random() < 0.25}
    return {str(n): table[n] for n in rng.permutation(list(table))}, [*map(str, keys)], vectors


def _records(table):
    return [dict(zip(table, row)) for row in zip(*table.values())]


CONTAINERS = {
    "csv": lambda t: pd.DataFrame(t).to_csv(index=False).encode(),
    "indexed csv": lambda t: pd.DataFrame(t).to_csv().encode(),
    "tsv": lambda t: pd.DataFrame(t).to_csv(index=False, sep="\t").encode(),
    "jsonl": lambda t: "".join(json.dumps(record) + "\n" for record in _records(t)).encode(),
    "json": lambda t: json.dumps({"data": _records(t)}).encode(),
    "parquet": lambda t: written(lambda file: pq.write_table(pa.table(t), file)),
    "feather": lambda t: written(pd.DataFrame(t).to_feather),
    "xlsx": lambda t: written(lambda f: pd.DataFrame(t).to_excel(f, engine="openpyxl")),
    "pandas": pd.DataFrame,
    "arrow": pa.table,
    "records": _records,
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_random_table_is_read_rightly_or_refused_with_its_candidates(path, container):
    refused = 0
    for seed in range(100):
        table, keys, vectors = random_table(np.random.default_rng(seed))
        source = CONTAINERS[container](table)
        if isinstance(source, bytes):
            path.write_bytes(source)
        try:
            found = read(path if isinstance(source, bytes) else source)
        except InputError as error:
            assert "bbox'" in str(error) and "--vector-column" in str(error), (seed, error)
            refused += 1
        else:
            assert found[0] == keys, seed
            assert np.array_equal(found[1], vectors), seed
    assert refused < 25
