"""Web servers and the hub, through local stand-ins."""

import errno
import hashlib
import json
import os
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import huggingface_hub
import numpy as np
import pytest
import safetensors.numpy
import zarr
from formats import FORMATS, KEYS, ROWS, VECTORS, assert_reads, read
from helpers import clustered

import lshdask
from lshdask import InputError, LshdaskError


@pytest.fixture
def serve():
    """Start a web server from a function of the request that gives (status, body, headers)."""
    servers = []

    def start(answer):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                asked.append(self.path)
                status, body, headers = answer(self)
                self.send_response(status)
                for name, value in ({"Content-Length": len(body)} | headers).items():
                    self.send_header(name, str(value))
                self.end_headers()
                self.wfile.write(body * (self.command == "GET"))

            do_HEAD = do_GET

            def log_message(self, *_):
                pass

        asked, server = [], ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        server.handle_error = lambda *_: None  # clients may hang up early
        servers.append(server)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        return f"http://127.0.0.1:{server.server_port}", asked

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("path", ["/v", "/v?download=true", "/v?Signature=a%2Fb%3D/"])
@pytest.mark.parametrize("name", ["glove", "list parquet", "npz", "safetensors"])
def test_a_server_that_knows_one_address(serve, ingest, name, path, ranges):
    vectors = clustered(4000, 400 if name == "npz" else 8)
    data = FORMATS[name]([f"w{i}" for i in range(4000)], vectors)

    def answer(request):
        if request.path != path or ("Signature" in path and request.command != "GET"):
            return 403, b"denied", {}
        if ranges and (span := re.fullmatch(r"bytes=(\d+)-(\d+)", request.headers["Range"] or "")):
            headers = {"Content-Range": f"bytes {span[1]}-{span[2]}/{len(data)}"}
            return 206, data[int(span[1]) : int(span[2]) + 1], headers
        return 200, data, {}

    address, asked = serve(answer)
    assert np.array_equal(read(address + path)[1], vectors)
    assert ingest(address + path).rows == lshdask.info(address + path)["rows"] == 4000
    assert "?" not in path or set(asked) == {path}


@pytest.mark.parametrize(
    "answer, words",
    [
        ((403, b"", {}), "answered 403"),
        ((404, b"", {}), "no such file"),
        ((200, b"a 0.5 1.5\n" * 9, {"Content-Length": 999}), "cut off"),
    ],
)
def test_a_failed_download_is_named(serve, ingest, answer, words):
    with pytest.raises(InputError, match=words):
        ingest(serve(lambda _: answer)[0] + "/v.txt")


def test_zarr_and_stores_over_http(serve, ingest, client, tmp_path):
    def answer(request):
        path = tmp_path / request.path[1:]
        return (200, path.read_bytes(), {}) if path.is_file() else (404, b"", {})

    zarr.create_array(tmp_path / "z", data=VECTORS, chunks=(16, 4))
    expected, address = ingest(VECTORS, tmp_path / "s").score(angle=60), serve(answer)[0]
    assert_reads(f"{address}/z", ROWS)
    with lshdask.open(f"{address}/s", client=client) as index:
        assert index.score(angle=60).equals(expected)


@pytest.fixture
def hub(serve, tmp_path, monkeypatch):
    """Serve a model from its files, or answer every request with one status."""

    def start(model):
        def answer(request):
            if isinstance(model, int):
                return model, b"", {}
            data = model.get(request.path.partition("/resolve/")[2].partition("/")[2])
            headers = {"X-Repo-Commit": "a" * 40}
            if data is None:
                return 404, b"", headers | {"X-Error-Code": "EntryNotFound"}
            return 200, data, headers | {"ETag": hashlib.sha1(data).hexdigest()}

        download, address = huggingface_hub.hf_hub_download, serve(answer)[0]
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
        monkeypatch.setattr(
            huggingface_hub.utils._http,
            "time",
            SimpleNamespace(sleep=id, time=float, monotonic=float),
        )
        monkeypatch.setattr(
            huggingface_hub,
            "hf_hub_download",
            lambda *args, **options: download(*args, **options, endpoint=address, token=False),
        )
        return "hf://someone/model"

    return start


STATIC = {
    "modules.json": b'[{"path": "0_StaticEmbedding"}]',
    "0_StaticEmbedding/model.safetensors": safetensors.numpy.save({"embedding.weight": VECTORS}),
    "0_StaticEmbedding/tokenizer.json": json.dumps(KEYS).encode(),
}


def test_a_static_model_on_the_hub(hub):
    assert_reads(hub(STATIC))


@pytest.mark.parametrize(
    "status, words",
    [(401, "no such model"), (403, "denied access"), (429, "rate limit"), (503, "server error")],
)
def test_the_hubs_refusals_keep_their_causes(hub, status, words):
    with pytest.raises(LshdaskError, match=words):
        read(hub(status))


def disk_full(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_full_disk_is_not_the_hubs_fault(hub, monkeypatch):
    monkeypatch.setattr(huggingface_hub.file_download, "http_get", disk_full)
    with pytest.raises(LshdaskError, match="the disk is full"):
        read(hub(STATIC))
