import os
import socket

import pytest
from hypothesis import HealthCheck, settings

import lshdask
from lshdask.cli import main
from lshdask.engine.cluster import Cluster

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
def port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]
