"""Folders that are not simply the parts of one table, and files on S3."""

import json
import uuid

import deltalake
import numpy as np
import pyarrow as pa
import pytest
import s3fs
from formats import FORMATS, KEYS, ROWS, VECTORS, assert_reads, read, written
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.io import load_file_io
from pyiceberg.io.pyarrow import pyarrow_to_schema
from pyiceberg.partitioning import UNPARTITIONED_PARTITION_SPEC
from pyiceberg.serializers import ToOutputFile
from pyiceberg.table import CommitTableResponse, Table
from pyiceberg.table.metadata import new_table_metadata
from pyiceberg.table.sorting import UNSORTED_SORT_ORDER
from pyiceberg.table.update import update_table_metadata

from lshdask import InputError, LshdaskWarning
from lshdask.readers import reading
from lshdask.readers.blocks import Reading

PARQUET = FORMATS["list parquet"](KEYS, VECTORS)
OTHER = FORMATS["list parquet"](KEYS, -VECTORS)


def test_only_the_current_rows_of_a_delta_table_are_read(tmp_path):
    for vectors in (-VECTORS, VECTORS):
        table = pa.table({"id": KEYS, "embedding": vectors.tolist()})
        deltalake.write_deltalake(tmp_path / "lake", table, mode="overwrite")
    assert_reads(tmp_path / "lake")
    with pytest.raises(InputError, match="'lake' is a Delta Lake table"):
        read(tmp_path)
    one_file = next(tmp_path.glob("lake/*.parquet"))
    for inside in ("lake/*.parquet", "*/*.parquet", one_file):
        with pytest.raises(InputError, match="deleted rows"):
            read(tmp_path / inside)
    with pytest.raises(InputError, match="deleted rows"):
        read(VECTORS, keys=one_file)
    with pytest.raises(InputError, match="deleted rows"):
        reading.split(one_file, Reading())


class FolderCatalog(NoopCatalog):
    """Keeps each version of a table's metadata beside it, with no database."""

    def commit_table(self, table, requirements, updates):
        metadata = update_table_metadata(table.metadata, updates)
        location = f"{metadata.location}/metadata/v{metadata.last_sequence_number}.metadata.json"
        ToOutputFile.table_metadata(metadata, table.io.new_output(location))
        return CommitTableResponse(metadata=metadata, metadata_location=location)


@pytest.fixture
def lake(tmp_path):
    """An Iceberg table whose first rows have been overwritten."""

    def field(name, type, number):
        return pa.field(name, type, metadata={"PARQUET:field_id": str(number)})

    floats = pa.list_(field("element", pa.float64(), 3))
    schema = pa.schema([field("id", pa.string(), 1), field("embedding", floats, 2)])
    lake = tmp_path / "lake"
    metadata = new_table_metadata(
        pyarrow_to_schema(schema), UNPARTITIONED_PARTITION_SPEC, UNSORTED_SORT_ORDER, str(lake)
    )
    io = load_file_io({}, str(lake))
    table = Table(("db", "lake"), metadata, "", io, FolderCatalog("folder"))
    table.append(pa.table({"id": KEYS, "embedding": (-VECTORS).tolist()}, schema))
    table.overwrite(pa.table({"id": KEYS, "embedding": VECTORS.tolist()}, schema))
    return lake


def test_a_folder_that_leaves_icebergs_current_metadata_in_doubt_is_refused(lake):
    first, *_, last = sorted((lake / "metadata").glob("*.metadata.json"))
    dropped = json.loads(first.read_text()) | {"table-uuid": str(uuid.UUID(int=1))}
    (lake / "metadata/v9.metadata.json").write_text(json.dumps(dropped))
    with pytest.raises(InputError, match="only its catalog knows"):
        read(lake)
    (lake / "metadata/v9.metadata.json").unlink()

    current = first.rename(lake / "metadata/00001-a.metadata.json")
    last.rename(lake / "metadata/00002-b.metadata.json")  # which a catalog may have turned down
    with pytest.raises(InputError, match=r"only its catalog knows.*00002-b"):
        read(lake)
    assert_reads(current, KEYS, -VECTORS)


def test_only_the_current_rows_of_an_iceberg_table_are_read(lake, tmp_path):
    assert_reads(lake)
    for inside in ("data", "data/*.parquet", "**/*.parquet", next(lake.glob("data/*.parquet"))):
        with pytest.raises(InputError, match="part of an Iceberg table"):
            read(lake / inside)
    with pytest.raises(InputError, match="copy of an Iceberg table"):
        read(lake.rename(tmp_path / "moved"))


@pytest.mark.parametrize(
    "mark, name",
    [(".hoodie/a", "Hudi"), ("_versions/1.manifest", "Lance"), ("_spark_metadata/0", "Spark")],
)
def test_other_tables_with_a_log_are_refused_by_name(file, tmp_path, mark, name):
    file(PARQUET, "part-0.parquet")
    file("", mark)
    with pytest.raises(InputError, match=name):
        read(tmp_path)


@pytest.mark.parametrize(
    "one, other, layout",
    [
        ("train", "test", "data/{}-00000-of-00001.parquet"),
        ("train", "test", "split={}/part-0.parquet"),
        ("img_emb", "text_emb", "{0}/{0}_0.parquet"),
        ("image", "text", "0_{}.parquet"),
        ("v2", "v1", "{}/0.parquet"),
    ],
)
def test_several_tables_are_named_and_one_is_chosen(file, tmp_path, one, other, layout):
    file(PARQUET, layout.format(one))
    file(OTHER, layout.format(other))
    for tensor in (None, "nonsense"):
        with pytest.raises(InputError, match=f"several tables(?=.*{one})(?=.*{other}).*--tensor"):
            read(tmp_path, tensor=tensor)
    assert_reads(tmp_path, tensor=one)


def test_partitions_and_hashes_do_not_make_other_tables(file, tmp_path):
    file(PARQUET, "t/lang=de/part-0-7c9e6679-7425-40de-944b-e07fc1f90ae7-c000.snappy.parquet")
    file(OTHER, "t/lang=en/part-1-fadebeef-abcd-4cba-afed-deadbeefcafe-c000.snappy.parquet")
    assert_reads(tmp_path / "t", KEYS * 2, np.vstack([VECTORS, -VECTORS]))
    assert_reads(np.vstack([VECTORS] * 2), KEYS * 2, np.vstack([VECTORS] * 2), keys=tmp_path / "t")


def test_a_part_in_another_format_is_not_passed_over(file, tmp_path):
    file(PARQUET, "part-0.parquet")
    file(FORMATS["list csv"](KEYS, VECTORS), "part-1.csv")
    with pytest.raises(InputError, match="several kinds"):
        read(tmp_path)


def test_notes_beside_parquet_are_passed_over_but_tables_are_not(file, tmp_path):
    file(PARQUET, "part-0.parquet")
    file("{}", "stats.json")
    file("part-0.parquet", "query-manifest.csv")
    with pytest.warns(LshdaskWarning, match=r"not 'query-manifest.csv', 'stats.json'"):
        assert_reads(tmp_path)
        file(FORMATS["list csv"](KEYS, -VECTORS), "late.csv")
        with pytest.raises(InputError, match=r"several tables.*'late'"):
            read(tmp_path)
        assert_reads(tmp_path, tensor="part")


@pytest.mark.parametrize("layout", ["{table}/{key}.npy", "{key}_{table}.npy", "{key}/{table}.npy"])
@pytest.mark.filterwarnings("ignore:the files in")
def test_many_names_do_not_hide_two_tables(file, tmp_path, layout):
    for table, vectors in (("train", VECTORS), ("test", -VECTORS)):
        for letter, rows in zip("abcdefghij", np.split(vectors, 10)):
            file(FORMATS["npy"](None, rows), layout.format(table=table, key=f"{letter}xy"))
    with pytest.raises(InputError, match="several tables"):
        read(tmp_path)
    assert_reads(tmp_path, ROWS, tensor="train")


def test_a_file_for_each_key(file, tmp_path):
    keys = sorted(f"{a}{b}x" for a in "abcde" for b in "fghijklmno")
    for key, row in zip(keys, VECTORS):
        file(FORMATS["npy"](None, row), f"{key}.npy")
    assert_reads(tmp_path, keys)


def test_a_file_on_s3_is_split_and_little_of_it_is_fetched(s3, monkeypatch):
    fs, bucket = s3
    vectors = np.resize(VECTORS, (2**19, 6))
    fs.pipe_file(f"{bucket}/v.npy", written(lambda file: np.save(file, vectors)))
    fetched = []
    call = s3fs.S3FileSystem._call_s3

    async def counted(self, method, *args, **options):
        answer = await call(self, method, *args, **options)
        if method == "get_object":
            fetched.append(answer["ContentLength"])
        return answer

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", counted)
    monkeypatch.setattr(reading, "PART_BYTES", 2**22)
    assert len(reading.split(f"s3://{bucket}/v.npy", Reading())) == 4
    assert sum(fetched) == 4
    assert_reads(f"s3://{bucket}/v.npy", ROWS, limit=50)
    assert sum(fetched) < 0.6 * vectors.nbytes
