"""Paths on a local S3 server and on other file systems."""

import ntpath
import re
from types import SimpleNamespace

import fsspec
import pytest
import s3fs
from formats import FORMATS, KEYS, VECTORS, assert_reads
from fsspec.implementations.memory import MemoryFileSystem
from helpers import clustered, interrupt

import lshdask
from lshdask import InputError, files


@pytest.fixture(params=["s3", "memory", "local"])
def folder(request, tmp_path):
    if request.param == "s3":
        return f"s3://{request.getfixturevalue('s3')[1]}"
    return f"memory://{tmp_path}" if request.param == "memory" else str(tmp_path)


def contents(url):
    fs, path = files.locate(url)
    return {name: fs.cat_file(f"{path}/{name}") for name in files.files_under(fs, path)}


@pytest.mark.parametrize("name", ["vocab[12]", "vocab*", "vocab?"])
def test_no_path_is_read_as_a_pattern(folder, ingest, name):
    fs, path = files.locate(folder)
    ingest(VECTORS, f"{folder}/vocab1.zarr")
    for other in ("vocab2.zarr/theirs", "vocab1.parquet", "vocab1.parquet.checkpoint/theirs"):
        with files.replacing(f"{folder}/{other}") as file:
            file.write(b"theirs")
    before = contents(folder)
    for rows in (20, 10):
        index = ingest(VECTORS[:rows], f"{folder}/{name}.zarr", overwrite=True)
    index.score(angle=60, output=f"{folder}/{name}.parquet")
    assert lshdask.info(f"{folder}/{name}.parquet")["rows"] == 10
    assert_reads(f"{folder}/{name}.zarr", KEYS[:10], VECTORS[:10], tensor="vectors", keys=KEYS[:10])
    for made in (".zarr", ".parquet"):
        files.remove(fs, f"{path}/{name}{made}")
    assert contents(folder) == before


def test_folder_markers_are_not_files(s3, ingest):
    fs, bucket = s3
    for key in ("parts/", "parts/day=1/", "parts/day=1_$folder$", "empty/"):
        fs.call_s3("put_object", Bucket=bucket, Key=key, Body=b"")
    fs.pipe_file(f"{bucket}/parts/day=1/part-0", FORMATS["parquet"](KEYS, VECTORS))
    assert_reads(f"s3://{bucket}/parts")
    assert ingest(VECTORS, f"s3://{bucket}/empty").rows == 50


def test_a_role_limited_to_a_prefix_may_write(s3, ingest, monkeypatch):
    call = s3fs.S3FileSystem._call_s3
    listing = s3fs.S3FileSystem._iterdir

    async def limited(fs, method, *args, **request):
        if not request.get("Key", request.get("Prefix", "")).startswith("mine/"):
            raise PermissionError("Access Denied")
        return await call(fs, method, *args, **request)

    def limited_listing(fs, *args, prefix="", **options):
        if not prefix.startswith("mine/"):
            raise PermissionError("Access Denied")
        return listing(fs, *args, prefix=prefix, **options)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", limited)
    monkeypatch.setattr(s3fs.S3FileSystem, "_iterdir", limited_listing)
    index = ingest(VECTORS)
    index.score(angle=60, output=f"s3://{s3[1]}/mine/d.parquet")
    assert list(contents(f"s3://{s3[1]}/mine")) == ["d.parquet"]
    with pytest.raises(InputError, match="permission denied"):
        index.score(angle=60, output=f"s3://{s3[1]}/theirs/d.parquet")


def test_a_mistyped_bucket_is_refused_at_once(s3, ingest):
    with pytest.raises(InputError, match="bucket nowhere does not exist"):
        ingest(VECTORS).score(angle=60, output="s3://nowhere/d.parquet")


def test_windows_paths_have_folders(monkeypatch):
    path = SimpleNamespace(
        abspath=ntpath.normpath, expanduser=str, isdir=lambda name: name == "C:/data"
    )
    windows = SimpleNamespace(path=path, sep="\\", fspath=str, access=lambda *_: True, W_OK=2)
    monkeypatch.setattr(files, "os", windows)
    files.check_writable("C:\\data\\density.parquet")
    with pytest.raises(InputError, match="the folder C:/other does not exist"):
        files.check_writable("C:\\other\\density.parquet")


class Uncopying(MemoryFileSystem):
    protocol = "uncopying"
    cp_file = fsspec.AbstractFileSystem.cp_file

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("uncopying://"))


def test_a_file_system_that_cannot_copy(ingest, tmp_path):
    fsspec.register_implementation("uncopying", Uncopying, clobber=True)
    index = ingest(VECTORS, f"uncopying://{tmp_path}/s.zarr")
    index.score(angle=60, output=f"uncopying://{tmp_path}/d.parquet")
    assert lshdask.info(f"uncopying://{tmp_path}/d.parquet")["rows"] == 50


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_an_output_keeps_its_mode(ingest, file, mode):
    output = file("yesterday", "d.parquet")
    output.chmod(mode)
    ingest(VECTORS).score(angle=60, output=output)
    assert output.stat().st_mode & 0o777 == mode


def test_a_replaced_store_keeps_its_mode(ingest, tmp_path):
    ingest(VECTORS, tmp_path / "s.zarr")
    (tmp_path / "s.zarr").chmod(0o750)
    ingest(VECTORS[:30], tmp_path / "s.zarr", overwrite=True)
    assert (tmp_path / "s.zarr").stat().st_mode & 0o777 == 0o750


@pytest.mark.parametrize("exists", [False, True])
def test_scratch_files_are_private(ingest, tmp_path, monkeypatch, exists):
    scratch = tmp_path / "scratch"
    if exists:
        scratch.mkdir()
    index = ingest(clustered(3000), scratch=scratch, shard_size=300)
    interrupt(monkeypatch, lambda: index.score(angle=55, method="scan", checkpoint=scratch))
    made = [path for path in scratch.iterdir() if ".claim-" not in path.name]
    assert {path.suffix for path in made} == {".zarr", ".npz"}
    private = made if exists else [scratch, *made]
    assert [path.name for path in private if path.stat().st_mode & 0o077] == []


def test_one_store_stays_whole_when_an_overwrite_fails_on_s3(s3, ingest, monkeypatch):
    fs, bucket = s3
    store, copy = f"s3://{bucket}/s.zarr", fs.cp_file
    ingest(VECTORS[:30], store)

    def failing(source, target):
        if "/keys/" in target:
            raise OSError("the server answered 500")
        copy(source, target)

    with monkeypatch.context() as patch, pytest.raises(lshdask.LshdaskError) as caught:
        patch.setattr(fs, "cp_file", failing)
        ingest(VECTORS, store, keys=KEYS, overwrite=True)
    whole = re.search(r"answered 500.*the new store is whole at (\S+)\. ", str(caught.value))[1]
    assert ingest(whole, store).score(angle=60)["key"].tolist() == list(KEYS)
