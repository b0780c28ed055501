import bz2
import gzip
import json
import lzma
import pickle

import dask.array as da
import numpy as np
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
    fasttext,
    glove,
    nested,
    read,
    wide,
    word2vec,
    written,
    zipped,
)
from gensim.models import KeyedVectors

from lshdask import InputError, LshdaskWarning
from lshdask.readers import blocks, streams

TEXT, CSV = glove(KEYS, VECTORS).decode(), wide(KEYS, VECTORS).to_csv(index=False)
LINES = TEXT.splitlines(keepends=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, bz2.compress, lzma.compress, lambda data: zipped(v=data)]
)
@pytest.mark.parametrize("name", FORMATS)
def test_each_format_is_known_by_its_content(file, name, pack):
    source, keys = file(pack(FORMATS[name](KEYS, VECTORS))), KEYS if name in KEYED else ROWS
    assert_reads(source, keys)
    assert_reads(source, keys[:7], VECTORS[:7], limit=7)


@pytest.mark.parametrize("name", FORMATS)
def test_blocks_may_end_anywhere(file, name, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 40)
    monkeypatch.setattr(streams, "_CHUNK", 101)
    assert_reads(file(FORMATS[name](KEYS, VECTORS)), KEYS if name in KEYED else ROWS)


@pytest.mark.filterwarnings("ignore::lshdask.LshdaskWarning")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\n\n"], ids=repr)
@pytest.mark.parametrize("title", ["", "Exported vectors\n\n"], ids=["plain", "titled"])
@pytest.mark.parametrize("text", [TEXT, CSV.replace("word,d", "WORD,D")], ids=["text", "CSV"])
def test_encodings_line_ends_and_titles(file, text, title, end, encoding):
    named = encoding if encoding in ("utf-16-be", "cp1252") else None  # as they have no mark
    assert_reads(file((title + text).replace("\n", end).encode(encoding)), encoding=named)


@pytest.mark.parametrize("name", ["glove", "csv", "jsonl"])
@pytest.mark.parametrize(
    "word, encoding", [("ışık", "cp1254"), ("łódź", "cp1250"), ("猫", "cp932")]
)
def test_a_code_page_is_never_guessed(file, monkeypatch, name, word, encoding):
    monkeypatch.setattr(streams, "_CHUNK", 101)
    keys = [*(f"w{i}" for i in range(49)), word]
    source = file(FORMATS[name](keys, VECTORS).decode().encode(encoding))
    with pytest.raises(InputError, match=f"line {50 + (name == 'csv')} .*--encoding"):
        read(source)
    assert_reads(source, keys, encoding=encoding)


@pytest.mark.filterwarnings("ignore:these keys end in a number")
def test_keys_may_hold_spaces(file):
    keys = [*KEYS[:-6], ". . .", "to a@example.com", "\xa0", "a\x85b", "a\u2028b", "apollo 11"]
    assert_reads(file(glove(keys, VECTORS)), keys)


@pytest.mark.parametrize("end", [b"\n", b""])
def test_one_broken_key_garbles_no_other(file, end):
    with pytest.warns(LshdaskWarning, match="not valid"):
        source = file(word2vec([*KEYS[:-1], b"na\xc3"], VECTORS, end))
        assert_reads(source, [*KEYS[:-1], "na\ufffd"])


def test_the_number_parser_equals_numpy(file):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((400, 5)) * 10.0 ** rng.integers(-30, 30, (400, 5))
    styles = ["%.25f", "%+.3E", "%r", "%g", "%.0f"]
    cells = [[style % value for style, value in zip(styles, row)] for row in values.tolist()]
    assert_reads(file(glove(["k"] * 400, cells)), ["k"] * 400, np.float32(np.float64(cells)))


def test_objects_in_memory(tmp_path):
    model = KeyedVectors(6)
    model.add_vectors(KEYS, VECTORS)
    zarr.create_array(tmp_path / "z", data=VECTORS, chunks=(16, 4))
    for source in (model, wide(KEYS, VECTORS), wide(KEYS, VECTORS).set_index("word")):
        assert_reads(source)
    for source in (VECTORS.tolist(), da.from_array(VECTORS, (7, 4)), tmp_path / "z"):
        assert_reads(source, ROWS)


def test_a_folder_of_parquet_files_is_read_in_order(tmp_path):
    for part in range(13):
        nested(KEYS, VECTORS)[4 * part : 4 * part + 4].to_parquet(tmp_path / f"part.{part}.parquet")
    (tmp_path / "_SUCCESS").touch()
    assert_reads(tmp_path)


def test_keys_come_from_a_file(file):
    source = file(FORMATS["npy"](None, VECTORS))
    assert read(source, keys=file("\r\n".join(KEYS), "keys"))[0] == KEYS
    with pytest.raises(InputError, match="49 keys for 50 vectors"):
        read(source, keys=KEYS[1:])


def test_unclear_columns_must_be_named(file):
    source = file(
        nested(KEYS, VECTORS).rename(columns={"text": "en"}).assign(de="x").to_csv(index=False)
    )
    with pytest.raises(InputError, match="--key-column"):
        read(source)
    assert_reads(source, key_column="en")


def test_numbered_columns_are_read_in_the_order_of_their_numbers(file):
    assert_reads(file(wide(KEYS, VECTORS).iloc[:, ::-1].to_csv(index=False)))


def test_a_row_of_totals_is_refused_or_skipped(file):
    source = file(CSV + ",".join(["Total", *map(str, VECTORS.sum(0))]) + "\n")
    with pytest.raises(InputError, match=r"line 52 .*sum of the rows above.*--skip-invalid"):
        read(source)
    with pytest.warns(LshdaskWarning, match="skipped 1"):
        assert_reads(source, skip_invalid=True)


def test_a_sharded_padded_bfloat16_model(file, tmp_path):
    data = safetensors.numpy.save(
        {"model.embed_tokens.weight": (VECTORS.view("u4") >> 16).astype("u2")}
    )
    size = int.from_bytes(data[:8], "little")
    header = data[8 : 8 + size].replace(b'"U16"', b'"BF16"')
    file(len(header).to_bytes(8, "little") + header + data[8 + size :], "2.safetensors")
    file(safetensors.numpy.save({"lm_head.weight": np.float16(-VECTORS)}), "1.safetensors")
    homes = {"lm_head.weight": "1.safetensors", "model.embed_tokens.weight": "2.safetensors"}
    file(json.dumps({"weight_map": homes}), "model.safetensors.index.json")
    vocab = {key: i for i, key in enumerate(KEYS[:47])}
    added = [{"id": 47, "content": "<eos>"}]
    file(json.dumps({"model": {"vocab": vocab}, "added_tokens": added}), "tokenizer.json")
    keys = [*KEYS[:47], "<eos>", "<no token: row 48>", "<no token: row 49>"]
    with pytest.warns(LshdaskWarning, match="2 more rows"):
        assert_reads(tmp_path, keys)
        assert_reads(tmp_path, keys, -VECTORS, tensor="lm_head.weight")


def with_line(number, line):
    return "".join([*LINES[: number - 1], line + "\n", *LINES[number:]])


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


REFUSED = {
    "short row": (with_line(31, "stub 0.5 0.25"), "line 31 .*'stub'.* 2 values"),
    "faulty first row": (with_line(1, "the" + " 0.25" * 5 + " 0.2x"), "line 1 .*'0.2x'"),
    "long row": (with_line(31, "long" + " 0.25" * 7), "line 31 .* 7 values"),
    "nan": (with_line(9, "broken" + " nan" * 6), "line 9 .*'broken'.*NaN.*--skip-invalid"),
    "infinity": (with_line(9, "huge" + " 1e99" * 6), "'huge'.*infinity"),
    "empty cell": (CSV + "gap,1,,3,4,5,6\n", "line 52 .*empty cell"),
    "missing rows": ("50 6\n" + "".join(LINES[:41]), "50 rows, but there are 41"),
    "wrong dimensions": (fasttext(KEYS, VECTORS).replace(b"50 6", b"50 9"), "9 dimensions"),
    "cut binary": (word2vec(KEYS, VECTORS)[:-50], "50 rows.*cut off"),
    "cut gzip": (gzip.compress(TEXT.encode())[:-20], "cut off"),
    "cut npy": (FORMATS["npy"](None, VECTORS)[:-4], "cut off"),
    "cut parquet": (FORMATS["parquet"](KEYS, VECTORS)[:-9], "cut off"),
    "empty": ("", "empty"),
    "lfs": ("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n", "git lfs pull"),
    "fasttext model": (b"\xba\x16\x4f\x2f" + bytes(99), r"\.vec"),
    "pickle": (pickle.dumps(Trap()), "never loaded"),
    "torch": (zipped(**{"m/data.pkl": pickle.dumps(Trap()), "m/version": "3"}), "never loaded"),
    "objects": (written(lambda f: np.save(f, np.array([[Trap()]]))), "never loaded"),
    "absurd dimensions": (b"5 99999999999\nkey " + bytes(range(200)), "limit"),
    "absurd rows": (word2vec(KEYS, VECTORS).replace(b"50 6", b"9" * 20 + b" 6"), "limit"),
    "absurd tensor": (b"\xff\xff\xff\x7f\0\0\0\0{}", "header"),
    "two files": (zipped(a=TEXT, b=TEXT), "--tensor"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_broken_file_is_named_with_the_cause(file, name):
    data, words = REFUSED[name]
    with pytest.raises(InputError, match=f"^[^ ]*vectors: .*{words}"):
        read(file(data))


def test_an_endless_line_is_refused(file, monkeypatch):
    monkeypatch.setattr(streams, "MOST_LINE", 1000)
    with pytest.raises(InputError, match="longer than the limit"):
        read(file("key" + " 0.5" * 1000))


def test_skipped_rows_are_reported_and_keep_their_place(file, ingest):
    with pytest.warns(LshdaskWarning, match="skipped 1 of 50 rows: line 3"):
        index = ingest(file(with_line(3, "broken" + " inf" * 6)), skip_invalid=True)
    assert index.score(angle=60)["row"].tolist() == [0, 1, *range(3, 50)]
