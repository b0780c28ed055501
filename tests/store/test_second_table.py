"""A second table is read as the first was."""

import json

import numpy as np
import pandas as pd
import pytest
from formats import VECTORS, glove, hdf5, written

from lshdask import InputError
from lshdask.progress import Progress
from lshdask.readers import reading as splitting
from lshdask.readers.blocks import Reading
from lshdask.runtime import ingesting
from lshdask.runtime.cluster import Cluster
from lshdask.store.provenance import check_alike, read_source, reading_like
from lshdask.store.reader import Store

IDS = [f"doc{7 * i}" for i in range(50)]
TITLES = [f"On {i}" for i in range(50)]
TRAITS = ["sweet", "sour", "salty", "bitter", "smoky", "fruity"]
NAMED = pd.DataFrame({"id": IDS, **dict(zip(TRAITS, VECTORS.T))})
SHUFFLED = NAMED[["id", *sorted(TRAITS)]]
TWO_MODELS = pd.DataFrame(
    {"id": IDS, "title": TITLES, "embedding": (-VECTORS).tolist(), "tuned": VECTORS.tolist()}
)
WRITERS = {
    "csv": lambda frame: frame.to_csv(index=False),
    "jsonl": lambda frame: frame.to_json(orient="records", lines=True),
    "parquet": lambda frame: written(frame.to_parquet),
    "xlsx": lambda frame: written(lambda f: frame.to_excel(f, index=False, engine="openpyxl")),
    "frame": None,
}


@pytest.fixture
def stored(ingest, tmp_path):
    def make(source, name="first.zarr", **reading):
        ingest(source, tmp_path / name, **reading)
        return Store.open(tmp_path / name)

    return make


def second(store, source, **given):
    blocks = list(read_source(source, reading_like(store, Reading(**given)), "angle"))
    return [k for b in blocks for k in b.keys], np.concatenate([b.vectors for b in blocks]).tolist()


def as_an_earlier_release_wrote_it(store):
    path = f"{store.url}/vectors/zarr.json"
    with open(path) as file:
        metadata = json.load(file)
    del metadata["attributes"]
    with open(path, "w") as file:
        json.dump(metadata, file)
    return store


@pytest.mark.parametrize("format", WRITERS)
@pytest.mark.filterwarnings("ignore:.*which the source has too")
def test_the_same_columns_are_read_in_the_same_order(stored, file, format):
    def saved(frame):
        return file(WRITERS[format](frame)) if WRITERS[format] else frame

    store = stored(TWO_MODELS, vector_column="tuned", key_column="title")
    assert second(store, saved(TWO_MODELS)) == (TITLES, VECTORS.tolist())
    given = {"vector_column": "embedding", "key_column": "id"}
    assert second(store, saved(TWO_MODELS), **given) == (IDS, (-VECTORS).tolist())
    store = stored(NAMED, "named.zarr")
    assert second(store, saved(SHUFFLED)) == (IDS, VECTORS.tolist())
    assert second(store, saved(SHUFFLED.rename(columns=str.title))) == (IDS, VECTORS.tolist())
    assert second(store, saved(SHUFFLED), vector_column="[sbf]*") == (IDS, VECTORS.tolist())


def test_a_column_that_could_be_another_models_is_refused(stored):
    store = stored(TWO_MODELS, vector_column="tuned")
    with pytest.raises(InputError, match=r"'tuned'.*'embedding'.*--queries-vector-column"):
        second(store, TWO_MODELS.drop(columns="tuned"))
    assert second(store, VECTORS)[1] == VECTORS.tolist()
    assert second(store, dict(zip(IDS, VECTORS))) == (IDS, VECTORS.tolist())
    store = stored(TWO_MODELS[["id", "tuned"]], "sole.zarr")
    assert second(store, TWO_MODELS[["id", "embedding"]])[1] == (-VECTORS).tolist()


def test_dimensions_that_match_in_part_are_refused(stored):
    store = stored(NAMED)
    renamed = SHUFFLED.rename(columns={"sour": "tart"})
    for given in ({}, {"vector_column": "[sbft]*"}):
        with pytest.raises(InputError, match=r"'sour'.*'tart'.*--queries-vector-column"):
            second(store, renamed, **given)
    listed = ",".join(TRAITS).replace("sour", "tart")
    assert second(store, renamed, vector_column=listed)[1] == VECTORS.tolist()
    with pytest.raises(InputError, match="order of the dimensions is not known"):
        second(store, NAMED.set_index("id").add_prefix("is_"))


def test_the_same_tensor_is_used_but_no_encoding_is_assumed(stored, file):
    source = file(hdf5(embedding=-VECTORS, tuned=VECTORS))
    store = stored(source, tensor="tuned")
    assert second(store, source)[1] == second(store, TWO_MODELS)[1] == VECTORS.tolist()
    with pytest.raises(InputError, match=r"'tuned'.*'embedding'.*--queries-tensor"):
        second(store, file(hdf5(embedding=-VECTORS)))
    keys = [f"{key}ł" for key in IDS]
    text = glove(keys, VECTORS).decode()
    store = stored(file(text.encode("iso8859_2")), "polish.zarr", encoding="iso8859_2")
    assert second(store, file(text))[0] == keys
    assert second(store, file(text.encode("iso8859_2")), encoding="iso8859_2")[0] == keys


def test_messages_name_the_flags_of_the_second_table(stored, file):
    store = stored(VECTORS)
    with pytest.raises(InputError, match="name one with --queries-key-column"):
        second(store, NAMED.rename(columns={"id": "en"}).assign(de=TITLES))
    with pytest.raises(InputError, match="--queries-encoding"):
        second(store, file(glove([f"é{k}" for k in IDS], VECTORS).decode().encode("cp1252")))


def test_workers_read_the_parts_of_a_second_table_alike(stored, client, tmp_path, monkeypatch):
    store = stored(NAMED)
    (tmp_path / "parts").mkdir()
    SHUFFLED[:20].to_parquet(tmp_path / "parts/0.parquet")
    NAMED[20:].reset_index(drop=True).to_parquet(tmp_path / "parts/1.parquet")
    monkeypatch.setattr(splitting, "PART_BYTES", 6000)
    monkeypatch.setattr(ingesting, "read_source", None)  # so that the client cannot stand in
    reading = reading_like(store, Reading())
    cluster = Cluster(client, None, None)
    other = ingesting.written(
        tmp_path / "parts", tmp_path / "second", reading, "angle", cluster, Progress(False)
    ).store
    assert other.fingerprint == store.fingerprint
    check_alike(store, other)


def test_a_second_store_in_another_order_is_refused(stored):
    store, other = stored(NAMED), stored(SHUFFLED, "second.zarr")
    copy = stored(other.url, "copy.zarr")
    for refused in (
        lambda: check_alike(store, other),
        lambda: second(store, copy.url),
        lambda: check_alike(as_an_earlier_release_wrote_it(store), other),
    ):
        with pytest.raises(InputError, match=r"'sweet'.*'bitter'.*order"):
            refused()


def test_a_store_of_an_earlier_release_is_followed_as_far_as_it_tells(stored):
    store = stored(TWO_MODELS, vector_column="tuned", key_column="title")
    assert second(as_an_earlier_release_wrote_it(store), TWO_MODELS) == (TITLES, VECTORS.tolist())
    series = pd.DataFrame(VECTORS).add_prefix("b").assign(embedding=(-VECTORS).tolist())
    store = as_an_earlier_release_wrote_it(stored(series, "series.zarr", vector_column="b*"))
    assert second(store, series)[1] == VECTORS.tolist()
    store = as_an_earlier_release_wrote_it(stored(NAMED, "named.zarr"))
    with pytest.raises(InputError, match=r"'sweet' to 'fruity'.*'bitter' to 'sweet'"):
        second(store, SHUFFLED)
    with pytest.raises(InputError, match="does not record those between"):
        second(store, NAMED)
    assert second(store, SHUFFLED, vector_column=",".join(TRAITS))[1] == VECTORS.tolist()
    store = as_an_earlier_release_wrote_it(stored(TWO_MODELS, "two.zarr", vector_column="tuned"))
    with pytest.raises(InputError, match="does not record if it had both"):
        second(store, TWO_MODELS.drop(columns="tuned"))
