"""Real clusters, and what goes wrong with them."""

import asyncio
import gc
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import psutil
import pytest
import yaml
from clusters import LOCAL, cluster, running, until
from distributed import Client, LocalCluster, rpc
from distributed.comm.core import FatalCommClosedError
from distributed.security import Security
from helpers import LSHDASK, ROOT, clustered, command

import lshdask
from lshdask.nightly_job.job import Job
from lshdask.runtime import ingesting, tasks

CLUSTER = ROOT / "cluster"
QUESTION = ["--angle", "55", "--method", "scan"]


@pytest.fixture(scope="module")
def job(tmp_path_factory, client):
    """A store of some thirty batches, and the numbers of an undisturbed run."""
    store = tmp_path_factory.mktemp("job") / "s.zarr"
    with lshdask.ingest(clustered(16_000), store, shard_size=1000, client=client) as index:
        return store, index.score(angle=55, method="scan")


def assert_same(output, expected):
    assert pd.read_parquet(output).to_dict("list") == expected.to_dict("list")


SLOWLY = """
import time
from lshdask.runtime import tasks
def meet(*args, meet=tasks.meet, sleep=time.sleep, tasks=tasks):
    return sleep(getattr(tasks, "pause", 0.2) * args[0].once) or meet(*args)
tasks.meet = meet
"""
PAUSE = "from lshdask.runtime import tasks; tasks.pause = {}"


def scoring(store, output, client):
    line = *LSHDASK, "score", store, *QUESTION, "-o", output
    return running(
        *line,
        "--scheduler",
        client.scheduler.address,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background job inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def saved(output):
    return list(Path(f"{output}.checkpoint").glob("score-*.npz"))


def test_workers_may_die_and_join(job, port, tmp_path):
    output = tmp_path / "d.parquet"
    with cluster(port, tmp_path) as (client, workers, start):
        client.run(exec, SLOWLY, {})
        with scoring(job[0], output, client) as run:
            until(lambda: saved(output))
            for worker in workers:
                worker.kill()
                time.sleep(1.5)  # the other goes on alone; then there is none
            assert not output.exists()
            start()
            assert run.wait(200) == 0, run.stderr.read()
    assert_same(output, job[1])


def test_a_stopped_client_goes_on_without_redoing_work(job, port, tmp_path):
    output = tmp_path / "d.parquet"

    def progress():
        return sum(np.load(path)["done"].sum() for path in saved(output))

    with cluster(port, tmp_path) as (client, *_):
        client.run(exec, SLOWLY, {})
        # Three stops in a row might leave no batch to resume.
        for stops in ([signal.SIGKILL, signal.SIGTERM], [signal.SIGINT]):
            client.run(exec, PAUSE.format(1), {})  # so that no run ends before its signal
            for stop in stops:
                done = progress()
                with scoring(job[0], output, client) as run:
                    until(lambda done=done: progress() > done)
                    run.send_signal(stop)
                    assert run.wait(100) == (-9 if stop == signal.SIGKILL else 1)
                    assert "Traceback" not in run.stderr.read()
                assert not output.exists()
            done = progress()
            client.run(exec, PAUSE.format(0), {})
            with scoring(job[0], output, client) as run:
                assert run.wait(200) == 0
            facts = lshdask.info(output)
            assert 0 < facts["batches_resumed"] == done < facts["batches"]
            assert_same(output, job[1])
            assert not saved(output)
            output.unlink()


HELD_UP = """
import os, time
from lshdask.store.writer import Writer
def hand_over(writer, hand_over=Writer.hand_over, sleep=time.sleep, pid=os.getpid()):
    open(f"writing-{pid}", "w").close()
    return sleep(1) or hand_over(writer)
Writer.hand_over = hand_over
"""


def test_a_worker_may_die_while_it_ingests(job, port, tmp_path, monkeypatch):
    monkeypatch.setattr(ingesting, "read_source", None)  # so that the client cannot stand in
    source = da.from_array(clustered(16_000), (3000, -1))
    with cluster(port, tmp_path) as (client, workers, start), ThreadPoolExecutor() as pool:
        client.run(exec, HELD_UP, {})
        made = pool.submit(lshdask.ingest, source, tmp_path / "s", shard_size=1000, client=client)
        until((tmp_path / f"workers/writing-{workers[0].pid}").exists)
        workers[0].kill()
        start()
        with made.result(200) as index:
            facts = job[1].attrs["lshdask"]
            assert lshdask.info(tmp_path / "s")["fingerprint"] == facts["fingerprint"]
            assert index.score(angle=55, method="scan").equals(job[1])


def test_an_adaptive_cluster_grows_from_nothing(job, monkeypatch):
    sizes, meet = [], tasks.meet
    with (
        LocalCluster(n_workers=0, processes=False, **LOCAL) as local,
        Client(local, set_as_default=False) as client,
        lshdask.open(job[0], client=client) as index,
    ):

        def slowly(*args):
            sizes.append(len(local.scheduler.workers))
            time.sleep(0.3 * (max(sizes) < 8) * args[0].once)
            return meet(*args)

        slowly.__module__, slowly.__qualname__ = tasks.__name__, "meet"
        monkeypatch.setattr(tasks, "meet", slowly)
        local.adapt(minimum=0, maximum=8, interval="100ms")
        assert index.score(angle=55, method="scan").equals(job[1])
        assert max(sizes) == 8
        until(lambda: not local.scheduler.workers, 60)


def test_an_index_outlives_a_restart_and_its_numbers_any_cluster(job):
    asked = {"angle": 40, "method": "scan"}
    with lshdask.open(job[0]) as index:
        expected = index.count("1", **asked), index.pairs(**asked), index.dedupe(**asked)
    with (
        LocalCluster(n_workers=2, **LOCAL) as local,
        Client(local, set_as_default=False) as client,
        lshdask.open(job[0], client=client) as index,
    ):
        index.count("1", **asked)
        client.restart()
        found = index.count("1", **asked), index.pairs(**asked), index.dedupe(**asked)
    assert [*map(pd.DataFrame.equals, found, expected)] == [True] * 3


def test_an_asynchronous_client_is_refused_with_a_way_round(job):
    async def main():
        async with (
            LocalCluster(n_workers=1, processes=False, asynchronous=True, **LOCAL) as local,
            Client(local, asynchronous=True),
        ):
            with pytest.raises(lshdask.InputError, match=r"asynchronous.*in a thread"):
                lshdask.open(job[0])
            return await asyncio.to_thread(count, local.scheduler_address)

    def count(address):
        with lshdask.open(job[0], scheduler=address) as index:
            return index.count("1", angle=180)["count"][0]

    assert asyncio.run(main()) == 16_000


def test_a_run_through_s3(job, port, tmp_path, s3):
    fs, bucket = s3
    with cluster(port, tmp_path) as (client, *_):
        made = command("ingest", job[0], f"s3://{bucket}/s.zarr", "--shard-size", 1000)
        line = "score", f"s3://{bucket}/s.zarr", *QUESTION, "-o", f"s3://{bucket}/d.parquet"
        done = command(*line, "--scheduler", client.scheduler.address)
    assert (made.returncode, done.returncode) == (0, 0), made.stderr + done.stderr
    assert fs.ls(bucket, refresh=True) == [f"{bucket}/d.parquet", f"{bucket}/s.zarr"]
    fs.get(f"{bucket}/d.parquet", str(tmp_path / "d.parquet"))
    assert_same(tmp_path / "d.parquet", job[1])
    said = done.stdout + done.stderr + (tmp_path / "cluster.log").read_text()
    assert "dummy-secret" not in said + str(lshdask.info(tmp_path / "d.parquet"))


def test_a_run_over_tls(job, port, tmp_path):
    security, prefix = Security.temporary(), "DASK_DISTRIBUTED__COMM__"
    (tmp_path / "cert").write_text(security.tls_ca_file)
    (tmp_path / "key").write_text(security.tls_client_key)
    env = {f"{prefix}REQUIRE_ENCRYPTION": "True", f"{prefix}TLS__CA_FILE": str(tmp_path / "cert")}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        env |= {f"{prefix}TLS__{role}__{n.upper()}": str(tmp_path / n) for n in ("cert", "key")}
    with cluster(port, tmp_path, env=env, security=security):
        flags = "-o", tmp_path / "d.parquet", "--scheduler", f"tls://127.0.0.1:{port}"
        done = command("score", job[0], *QUESTION, *flags, env=os.environ | env)
    assert done.returncode == 0, done.stderr
    assert_same(tmp_path / "d.parquet", job[1])


@pytest.mark.parametrize(
    "module, words",
    [("__version__ = '0.0.1'", "lshdask 0.0.1"), ("raise ImportError", "no lshdask")],
)
def test_a_worker_needs_the_same_version(job, port, tmp_path, module, words):
    (tmp_path / "lshdask.py").write_text(module)
    with (
        cluster(port, tmp_path, 1, worker_env={"PYTHONPATH": str(tmp_path)}) as (client, *_),
        lshdask.open(job[0], client=client) as index,
        pytest.raises(lshdask.LshdaskError, match=f"worker .* has {words}"),
    ):
        index.count("1", angle=55)


def test_credentials_stay_out_of_messages_and_metadata(ingest, tmp_path):
    source = "memory://user:secret@host/v.txt?token=secret"
    with pytest.raises(lshdask.InputError) as caught:
        ingest(source)
    with fsspec.open(source, "w") as file:
        file.write("a 0.5 1\nb 1.5 2\n")
    facts = ingest(source, tmp_path / "s").score(angle=60).attrs
    assert "secret" not in f"{caught.value} {facts} {(tmp_path / 's/zarr.json').read_text()}"


def assert_needs_its_keys(address):
    """A client with no keys, or with keys of its own, gets no connection."""

    async def ask(protocol, security):
        arguments = security.get_connection_args("client")
        place = f"{protocol}://{address.partition('://')[2]}"
        async with rpc(place, connection_args=arguments, timeout=1) as node:
            await node.identity()

    for protocol, security in (("tcp", Security()), ("tls", Security.temporary())):
        with pytest.raises((OSError, FatalCommClosedError)):
            asyncio.run(ask(protocol, security))


def test_the_local_script_runs_a_cluster_for_the_holder_of_its_keys(job, port):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    address = f"tls://127.0.0.1:{port}"
    with running(CLUSTER / "local.sh", 1, "2GB", port, env=env, **streams) as script:
        try:
            until(lambda: any(c.laddr.port == port for c in psutil.net_connections("tcp")))
            assert_needs_its_keys(address)
            keys = Path(script.stdout.readline().strip().removeprefix("export DASK_CONFIG="))
            assert keys.stat().st_mode & 0o077 == 0
            with dask.config.set(
                dask.config.merge(dask.config.config, dask.config.collect([keys]))
            ):
                client = Client(address, timeout=120)
            with client, lshdask.open(job[0]) as index:
                assert index.count("1", angle=180)["count"][0] == 16_000
                assert str(port) in index._repr_html_()
        finally:
            family = psutil.Process(script.pid).children(recursive=True)
            script.terminate()
            script.wait(60)
    until(lambda: not any(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in family))
    assert not keys.exists()


def test_a_client_with_no_keys_is_told_of_them(port):
    with pytest.raises(lshdask.InputError, match=r"needs TLS keys.*`export` line"):
        lshdask.ingest(np.eye(3), scheduler=f"tls://127.0.0.1:{port}")


def test_a_failed_connection_leaves_no_client_open(port):
    def open_clients():
        clients = (each for each in gc.get_objects() if issubclass(type(each), Client))
        return {each for each in clients if each.status != "closed"}

    before = open_clients()
    with pytest.raises(lshdask.InputError) as failure:
        lshdask.ingest(np.eye(3), scheduler=f"tls://127.0.0.1:{port}")
    assert failure.value.__context__  # whose traceback keeps the client from being collected
    assert open_clients() <= before


def test_a_scheduler_that_never_answers_is_said_to_time_out():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        brief = dask.config.set({"lshdask.connect-timeout": "0.3 s"})
        with brief, pytest.raises(lshdask.InputError, match=r"cannot reach .*: .*timed out"):
            lshdask.ingest(np.eye(3), scheduler=address)


def test_worker_processes_serve_only_their_own_run():
    with lshdask.ingest(np.eye(3), workers=1) as index:
        client = index._opened.cluster.client
        for address in (client.scheduler.address, *client.nthreads()):
            assert_needs_its_keys(address)
        assert index.count("1", angle=180)["count"][0] == 3


@pytest.mark.parametrize("workers", [None, 1])
def test_the_embedded_cluster_ignores_the_users_dask_settings(workers, tmp_path, monkeypatch):
    theirs = {
        "distributed.scheduler.idle-timeout": "1 hour",
        "distributed.worker.lifetime.duration": "1 hour",
        "distributed.comm.require-encryption": True,
        "distributed.comm.timeouts.connect": "1 us",
    }
    (tmp_path / "dask.yaml").write_text("distributed: {worker: {lifetime: {duration: 1 hour}}}")
    monkeypatch.setenv("DASK_ROOT_CONFIG", str(tmp_path))
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__LIFETIME__DURATION", "1 hour")
    with dask.config.set(theirs), lshdask.ingest(np.eye(3), workers=workers) as index:
        client = index._opened.cluster.client
        assert client.cluster.scheduler.idle_timeout is None
        assert list(client.run(lambda dask_worker: dask_worker.lifetime).values()) == [None]
        assert index.count("1", angle=180)["count"][0] == 3
        assert {name: dask.config.get(name) for name in theirs} == theirs


def test_the_manifests_hold_valid_settings_for_their_own_schedulers(tmp_path):
    def settings(text):
        (tmp_path / "nightly.toml").write_text(text)
        return Job.read(tmp_path / "nightly.toml")

    compose = yaml.safe_load((CLUSTER / "compose.yaml").read_text())
    address = settings(compose["configs"]["nightly"]["content"]).cluster["scheduler"]
    assert address in compose["services"]["worker"]["command"]
    assert sum("build" in service for service in compose["services"].values()) == 1
    assert not any("ports" in service for service in compose["services"].values())

    kinds = {d["kind"]: d for d in yaml.safe_load_all((CLUSTER / "kubernetes.yaml").read_text())}
    address = settings(kinds["ConfigMap"]["data"]["nightly.toml"]).cluster["scheduler"]
    assert address == f"tcp://{kinds['DaskCluster']['metadata']['name']}-scheduler:8786"
