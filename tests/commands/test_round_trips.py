"""A table comes out of `table=` as it went in, whatever its format, types and order of rows."""

import csv
import datetime
import decimal
import json
import uuid

import deltalake
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from formats import read
from hypothesis import Phase, given, reject, settings
from hypothesis import strategies as st

import lshdask
from lshdask import InputError, LshdaskWarning

NEAR = {"angle": 10, "method": "exact"}


def twins(rows):
    """Each odd row is a near-copy of the one before it, so the even rows are kept."""
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(rows // 2, 16)).repeat(2, 0) + rng.normal(0, 0.01, (rows, 16))
    return pd.DataFrame(
        {"id": [f"d{i}" for i in range(rows)], "embedding": vectors.round(3).tolist()}
    )


def save(frame, path):
    if path.suffix == ".csv":
        frame.to_csv(path, index=False)
    elif path.suffix == ".jsonl":
        frame.to_json(path, orient="records", lines=True)
    else:
        frame.to_parquet(path)
    return path


TEXTS = st.sampled_from(["", "a", "=1", "two\nlines", "a text that is longer than a view holds"])
MOMENTS = st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1))
SCALARS = [
    (pa.int64(), st.integers(-(2**63), 2**63 - 1)),
    (pa.uint8(), st.integers(0, 255)),
    (pa.float32(), st.floats(width=32, allow_nan=False)),
    (pa.bool_(), st.booleans()),
    (pa.string(), TEXTS),
    (pa.large_string(), TEXTS),
    (pa.string_view(), TEXTS),
    (pa.binary_view(), st.binary(max_size=20)),
    (pa.dictionary(pa.int8(), pa.string()), TEXTS),
    (pa.decimal128(30, 2), st.integers(-(10**25), 10**25).map(lambda n: decimal.Decimal(n) / 100)),
    (pa.date32(), st.dates()),
    (pa.time32("ms"), st.times().map(lambda time: time.replace(microsecond=0))),
    (pa.time64("ns"), st.times()),
    (pa.timestamp("us"), st.datetimes()),
    (pa.timestamp("ns", "UTC"), MOMENTS),
    (pa.duration("ms"), st.integers(0, 10**9)),
]


def nested(inner):
    def as_list(column):
        kind, values = column
        items = st.lists(st.none() | values, max_size=3)
        return st.sampled_from([(pa.list_(kind), items), (pa.large_list(kind), items)])

    def as_struct(columns):
        kinds = {f"f{name}": kind for name, (kind, _) in zip("ab", columns)}
        values = {name: st.none() | values for name, (_, values) in zip(kinds, columns)}
        return pa.struct(kinds.items()), st.fixed_dictionaries(values)

    def as_map(column):
        pairs = st.dictionaries(st.sampled_from("xyz"), st.none() | column[1])
        return pa.map_(pa.string(), column[0]), pairs.map(lambda found: list(found.items()))

    structs = st.lists(inner, min_size=1, max_size=2).map(as_struct)
    # PyArrow 21 forgets units and zones within a map when it reads Parquet.
    timeless = st.sampled_from([pair for pair in SCALARS if not pa.types.is_temporal(pair[0])])
    return inner.flatmap(as_list) | structs | timeless.map(as_map)


EXTENSIONS = [
    (pa.uuid(), st.uuids().map(lambda value: value.bytes)),
    (
        pa.fixed_shape_tensor(pa.int16(), [2, 2]),
        st.lists(st.integers(0, 9), min_size=4, max_size=4),
    ),
]
COLUMNS = st.recursive(st.sampled_from(SCALARS), nested, max_leaves=3) | st.sampled_from(EXTENSIONS)


def drawn_array(data, kind, values, rows):
    may_be_null = not isinstance(kind, pa.FixedShapeTensorType)  # which not all Parquet can hold
    cells = data.draw(
        st.lists(st.none() | values if may_be_null else values, min_size=rows, max_size=rows)
    )
    if isinstance(kind, pa.BaseExtensionType):
        return pa.ExtensionArray.from_storage(kind, pa.array(cells, kind.storage_type))
    array = pa.array(cells, kind)
    try:
        array.validate(full=True)
    except pa.ArrowInvalid:  # as PyArrow builds an empty dictionary within a null struct
        reject()
    return array


@pytest.mark.filterwarnings("ignore::lshdask.LshdaskWarning")
@pytest.mark.filterwarnings("ignore:Do not use the `random` module inside strategies")
@settings(max_examples=30, phases=[Phase.generate])  # shrinking a failure would take minutes
@given(st.data(), st.lists(COLUMNS, min_size=1, max_size=4), st.integers(1, 3), st.booleans())
def test_the_table_is_a_plain_filter_of_any_arrow_source(
    client, tmp_path_factory, data, columns, parts, partitioned
):
    folder = tmp_path_factory.mktemp("arrow")
    no_vector = data.draw(st.none() | st.integers(0, 4 * parts - 1))
    vectors = twins(4 * parts)["embedding"].tolist()
    if no_vector is not None:
        vectors[no_vector] = None
    expected = []
    for part in range(parts):
        arrays = {
            f"c{name}": drawn_array(data, *column, 4) for name, column in zip("abcd", columns)
        }
        table = pa.table({"id": range(4 * part, 4 * part + 4), **arrays})
        table = table.append_column("embedding", pa.array(vectors[4 * part : 4 * part + 4]))
        partition = {"lang": f"l/{part}"} if partitioned else {}
        path = folder / "source" / (f"lang=l%2F{part}" if partitioned else "") / f"{part}.arrow"
        path.parent.mkdir(parents=True, exist_ok=True)
        pyarrow.feather.write_feather(table, path)
        expected += [row | partition for row in table.to_pylist()]

    # The first table that is written is the next source, so that Parquet is read too.
    with lshdask.ingest(folder / "source", client=client, skip_invalid=True) as index:
        result = index.dedupe(**NEAR, table=folder / "kept.parquet", output=folder / "r.parquet")
        for suffix in ("jsonl", "csv"):
            index.dedupe(**NEAR, table=folder / f"kept.{suffix}")
    kept = [expected[row] for row in result["row"][result["keep"]]]
    assert len(kept) == 2 * parts
    assert pq.read_table(folder / "kept.parquet").to_pylist() == kept
    with lshdask.ingest(folder / "kept.parquet", client=client) as index:
        index.dedupe(**NEAR, table=folder / "again.parquet")
    assert pq.read_table(folder / "again.parquet").to_pylist() == kept
    for suffix in ("jsonl", "csv"):
        keys, found = read(folder / f"kept.{suffix}", key_column="id")
        assert keys == [str(row["id"]) for row in kept]
        assert np.array_equal(found, np.float32([row["embedding"] for row in kept]))


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_first_rows_with_no_vector_change_no_choice_and_no_number(ingest, tmp_path, suffix):
    frame = twins(2600).assign(quality=np.linspace(0, 1, 2600), toxicity=0.5)
    frame["embedding"] = [None] * 1200 + frame["embedding"].tolist()[1200:]
    source = save(frame, tmp_path / f"docs.{suffix}")
    with pytest.raises(InputError, match=r"'d0'\) has no vector"):
        ingest(source)
    with pytest.warns(LshdaskWarning, match="skipped 1,200"):
        result = ingest(source, skip_invalid=True).dedupe(**NEAR)
    assert result["row"].tolist() == list(range(1200, 2600))
    assert result["key"].tolist() == frame["id"][1200:].tolist()


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_the_keys_are_chosen_by_all_rows(tmp_path, suffix):
    frame = twins(9000).assign(name=[f"n{min(i, 1500)}" for i in range(9000)])
    for ordered in (frame, frame[::-1].reset_index(drop=True)):
        assert read(save(ordered, tmp_path / f"docs.{suffix}"))[0] == ordered["id"].tolist()


def test_partitions_and_each_parts_categories_are_kept(ingest, tmp_path):
    frame = twins(600).assign(site=[f"s{i // 2}" for i in range(600)])
    for year in range(3):
        part = frame[200 * year : 200 * year + 200].astype({"site": "category"})
        (tmp_path / f"docs/year={year}").mkdir(parents=True)
        part.to_parquet(tmp_path / f"docs/year={year}/0.parquet", index=False)
    index = ingest(tmp_path / "docs")
    index.dedupe(**NEAR, table=tmp_path / "t.parquet")
    table = pd.read_parquet(tmp_path / "t.parquet")
    assert table["site"].tolist() == frame["site"][::2].tolist()
    assert table["year"].tolist() == [0] * 100 + [1] * 100 + [2] * 100
    for column in ("site", "year"):
        assert set(index.score(**NEAR, by=column)["count"]) == {2}


def test_an_index_of_consecutive_ids_and_sparks_last_year_are_kept(ingest, tmp_path):
    frame = twins(20).set_axis(pd.RangeIndex(1000, 1020, name="doc_id"))
    never = datetime.datetime(9999, 12, 31)
    table = pa.Table.from_pandas(frame)
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=7)
    ingest(tmp_path / "a.parquet").dedupe(**NEAR, table=tmp_path / "t.parquet")
    index = pd.read_parquet(tmp_path / "t.parquet").index
    assert (index.name, index.tolist()) == ("doc_id", list(range(1000, 1020, 2)))
    table = table.append_column("until", pa.array([never] * 20))
    pq.write_table(table, tmp_path / "b.parquet", flavor="spark", store_schema=False)
    ingest(tmp_path / "b.parquet").dedupe(**NEAR, table=tmp_path / "t.parquet")
    assert pq.read_table(tmp_path / "t.parquet")["until"].to_pylist() == [never] * 10


def test_polars_categories_and_nested_text(ingest, tmp_path):
    frame = pl.DataFrame(twins(6).to_dict("list")).with_columns(
        lang=pl.Series(["de", "en", None] * 2, dtype=pl.Categorical),
        grade=pl.Series(["low", "high"] * 3, dtype=pl.Enum(["low", "high"])),
        tags=pl.Series([["a"], [], None] * 2),
        meta=pl.Series([{"url": "u", "pair": ["a", "b"]}] * 6),
        pair=pl.Series([["a", "b"]] * 6, dtype=pl.Array(pl.String, 2)),
    )
    frame.write_ipc(tmp_path / "docs.arrow")
    for source in (frame, tmp_path / "docs.arrow"):
        ingest(source).dedupe(**NEAR, prefer="id", table=tmp_path / "t.parquet")
        assert pq.read_table(tmp_path / "t.parquet").to_pylist() == frame[1::2].to_dicts()


def test_a_delta_table_with_deletion_vectors_gives_the_same_rows_each_time(ingest, tmp_path):
    table = pa.table(twins(40).to_dict("list"))
    deletions = {"delta.enableDeletionVectors": "true"}
    for start in range(0, 40, 8):
        deltalake.write_deltalake(
            tmp_path, table[start : start + 8], mode="append", configuration=deletions
        )
    deltalake.DeltaTable(tmp_path).delete("id = 'd3'")
    result = ingest(tmp_path).score(**NEAR, columns="id")
    assert result["key"].tolist() == result["id"].tolist()
    assert set(result["key"]) == set(table["id"].to_pylist()) - {"d3"}


def test_json_lines_come_out_as_they_went_in(ingest, file, tmp_path):
    extras = ['"meta": {}', '"n": 1.10, "_id": {"$oid": "a"}', f'"n": {2**70}, "meta": {{}}']
    lines = [
        f'{{"id": "{key}", {extras[i % 3]}, "embedding": {vector}}}\n'
        for i, (key, vector) in enumerate(twins(6).values)
    ]
    index = ingest(file("".join(lines), "docs.jsonl"), key_column="id")
    index.dedupe(**NEAR, table=tmp_path / "t.jsonl")
    assert (tmp_path / "t.jsonl").read_text() == "".join(lines[::2])
    index.dedupe(**NEAR, table=tmp_path / "t.parquet")
    table = pq.read_table(tmp_path / "t.parquet").to_pydict()
    assert (table["meta"], table["_id"]) == (["{}", "{}", None], [None, None, {"$oid": "a"}])


def test_a_later_record_with_several_vectors_is_noticed(file):
    vectors = twins(300)["embedding"].tolist()
    cells = [[vector] for vector in vectors[:-2]] + [vectors[-2:]]
    lines = [json.dumps({"id": str(uuid.UUID(int=i)), "embedding": c}) for i, c in enumerate(cells)]
    with pytest.warns(LshdaskWarning, match="a record holds several vectors"):
        assert len(read(file("\n".join(lines)))[0]) == 300


def test_a_csv_keeps_each_cells_spelling(ingest, tmp_path, monkeypatch):
    monkeypatch.setattr("lshdask.readers.streams._CHUNK", 2**16)
    notes = [
        "1.10",
        "NA",
        "1e5",
        "-1",
        "-0.5 0.25",
        "-",
        'a "b",\r\nc',
        "a line\n" * 20_000,
        "=1",
        "-1+1",
    ]
    frame = twins(20).assign(note=np.repeat(notes, 2), version=["1.10", "1e5", "NA", "-2"] * 5)
    index = ingest(save(frame, tmp_path / "docs.csv"))
    with pytest.warns(LshdaskWarning, match="apostrophe"):
        index.dedupe(**NEAR, table=tmp_path / "t.csv")
    written = pd.read_csv(tmp_path / "t.csv", dtype=str, keep_default_na=False)
    assert written["note"].tolist() == [*notes[:-2], "'=1", "'-1+1"]
    assert written["version"].tolist() == ["1.10", "NA"] * 5
    assert read(tmp_path / "t.csv")[0] == frame["id"][::2].tolist()


def test_a_separator_at_the_end_of_each_line_makes_no_column(ingest, file, tmp_path):
    source = file(twins(6).to_csv(index=False, lineterminator=",\n"))
    ingest(source).dedupe(**NEAR, table=tmp_path / "t.parquet")
    assert pq.read_schema(tmp_path / "t.parquet").names == ["id", "embedding"]


def test_a_fault_has_its_line_after_line_breaks_and_blank_rows(file):
    frame = twins(6).assign(note=["a\nb\nc", *"defgh"])
    text = frame.to_csv(index=False, quoting=csv.QUOTE_ALL).replace('"d2"', ',,\n\n"d2"')
    for last, fault in (("d6,[1],x", "1 values"), ("d6,x", "2 cells")):
        with pytest.raises(InputError, match=f"line 12 .*{fault}"):
            read(file(f"{text}{last}\n"))


def test_quotes_that_open_no_cell_swallow_no_rows(file):
    keys = ["the", '"', '"open', "plain", 'close"', 'say "so"']
    text = "".join(f"{key}\t0.5\t{i}.5\n" for i, key in enumerate(keys))
    assert read(file(text))[0] == keys


def test_a_quote_that_is_never_closed_meets_the_limit(file, monkeypatch):
    monkeypatch.setattr("lshdask.readers.formats.spreadsheets.MOST_LINE", 1000)
    with pytest.raises(InputError, match="line 2 is not closed within the limit"):
        read(file('text,d0,d1\n"open\n' + "a,0.5,1.5\n" * 200))


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
@pytest.mark.parametrize(
    "qualities",
    [
        ["n/a", "0.8", "9.5", "10.5", "7", "12"],
        ["", "0,8", "9,5", "10,5", "-7", "1,200"],
        [
            "2024-01-15",
            "2024-02-01",
            "2024-03-01T09:00+02:00",
            "2024-03-01T08:00Z",
            "",
            "2020-01-01",
        ],
        ["doc-09", "doc-10"] * 3,
    ],
)
def test_prefer_ranks_text_by_what_it_stands_for(ingest, tmp_path, suffix, qualities):
    index = ingest(save(twins(6).assign(Quality=qualities), tmp_path / f"docs.{suffix}"))
    assert index.dedupe(**NEAR, prefer="quality")["keep"].tolist() == [False, True] * 3


@pytest.mark.parametrize(
    "qualities, cause",
    [
        (["good", "0.8", "9.5", "10.5", "7", "12"], "'good', which is not a number"),
        (["1,200", "900", "9", "10", "7", "12"], "'1,200' could be a decimal mark or a thousands"),
        (["9 kg", "10 kg"] * 3, "'9 kg'"),
        (["Jan 15, 2024", "Feb 1, 2024"] * 3, "dates as 2024-01-15"),
        (["09/30/2024 09:00", "01/01/2025 09:00"] * 3, "dates as 2024-01-15"),
    ],
)
def test_prefer_names_a_cell_that_it_cannot_rank(ingest, tmp_path, qualities, cause):
    index = ingest(save(twins(6).assign(quality=qualities), tmp_path / "docs.csv"))
    with pytest.raises(InputError, match=cause):
        index.dedupe(**NEAR, prefer="quality")


def test_a_point_among_decimal_commas_is_not_taken_for_a_decimal_mark(ingest, tmp_path):
    frame = pd.DataFrame(np.eye(6).repeat(2, axis=0) + 0.25).add_prefix("d")
    frame.assign(words=["950", "1.200"] * 6).to_csv(tmp_path / "t.csv", sep=";", decimal=",")
    index = ingest(tmp_path / "t.csv", key_column="")
    assert index.dedupe(**NEAR, columns="words")["words"].tolist() == ["950", "1.200"] * 6
    with pytest.raises(InputError, match=r"'1\.200' could be a decimal mark or a thousands"):
        index.dedupe(**NEAR, prefer="words")


@pytest.mark.parametrize(
    ("first", "second", "refusal"),
    [
        (["mid", "high"], ["low", "mid"], None),
        (["high"], ["low", "mid"], "no part gives the order"),
        (["low", "high"], ["high", "low"], "other orders"),
    ],
)
def test_parts_with_their_own_ordered_categories(ingest, tmp_path, first, second, refusal):
    for part, (grade, categories) in enumerate([("high", first), ("low", second)]):
        grades = pd.Categorical([grade] * 3, categories, ordered=True)
        twins(6)[part::2].assign(grade=grades).to_parquet(tmp_path / f"part-{part}.parquet")
    index = ingest(tmp_path)
    if refusal:
        with pytest.raises(InputError, match=refusal):
            index.dedupe(**NEAR, prefer="grade")
    else:
        assert index.dedupe(**NEAR, prefer="grade")["keep"].tolist() == [True] * 3 + [False] * 3


def test_labels_in_a_csv_file_keep_their_spelling(ingest, tmp_path):
    index = ingest(save(twins(6).assign(version=["1.1", "1.10"] * 3), tmp_path / "docs.csv"))
    assert index.score(**NEAR, by="version")["count"].tolist() == [1] * 6


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
@pytest.mark.parametrize("scores", [[], ["quality"], ["quality", "toxicity"]])
def test_a_table_of_text_is_told_how_to_embed_it(tmp_path, suffix, scores):
    frame = pd.DataFrame({"text": [f"Where is my card, number {i} of mine?" for i in range(20)]})
    frame = frame.assign(**dict.fromkeys(scores, np.linspace(0.1, 0.9, 20)))
    with pytest.raises(InputError, match=r"(?s)found no vectors.*SentenceTransformer"):
        read(save(frame, tmp_path / f"texts.{suffix}"))
