import os
import socket
import uuid

import fsspec
import pytest
from helpers import lines_of
from hypothesis import HealthCheck, settings

import lshdask
from lshdask.cli import main
from lshdask.runtime.cluster import Cluster

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

for name in [name for name in os.environ if name.startswith(("AWS_", "LSHDASK_DEBUG"))]:
    del os.environ[name]
os.environ |= {
    "AWS_ACCESS_KEY_ID": "dummy-key",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


@pytest.fixture(scope="session")
def client():
    """One embedded cluster, for the tests that are not about starting one."""
    cluster = Cluster(None, None, None)
    yield cluster.client
    cluster.close()


@pytest.fixture
def ingest(client):
    opened = []

    def make(*args, **options):
        opened.append(lshdask.ingest(*args, client=client, **options))
        return opened[-1]

    yield make
    for index in opened:
        index.close()


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in this process, from an empty folder; return (code, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)

    def run(*args):
        try:
            code = main([*map(str, args)])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def info(cli):
    """What `lshdask info` prints of a result, by the names of its lines."""

    def run(path):
        code, printed, error = cli("info", path)
        assert code == 0, error
        return dict(lines_of(printed))

    return run


@pytest.fixture
def file(tmp_path):
    def write(data, name="vectors"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return tmp_path / name

    return write


@pytest.fixture(scope="session")
def s3_endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture
def s3(s3_endpoint, monkeypatch):
    """A local S3 server that every s3:// URL leads to, and the name of an empty bucket on it."""
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": s3_endpoint})
    monkeypatch.setenv("FSSPEC_S3_ENDPOINT_URL", s3_endpoint)
    fs, bucket = fsspec.filesystem("s3"), f"b{uuid.uuid4().hex}"
    fs.mkdir(bucket)
    return fs, bucket


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]
