"""A Ctrl-C always stops a call, and leaves the index fit for the next."""

import asyncio
import signal
import threading

import pytest
from helpers import clustered

from lshdask.progress import Progress


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A shell's background job inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_one_that_lands_in_a_finalizer_is_not_lost(ingest, monkeypatch):
    class Finalized:
        def __del__(self):
            raise KeyboardInterrupt

    index, waiting = ingest(clustered(300)), [Finalized()]
    monkeypatch.setattr(Progress, "advance", lambda *_: waiting.clear())
    with pytest.raises(KeyboardInterrupt):
        index.score(angle=60)
    assert len(index.score(angle=60)) == 300


def test_one_that_lands_in_a_fetch_leaves_the_client_working(ingest, client, monkeypatch):
    """Dask shares one request among all fetches, and would keep it though it was cancelled."""
    index = ingest(clustered(300))
    expected = index.score(angle=60)
    gather, waiting = type(client)._gather_remote, [True]

    async def interrupted(*args):
        if waiting and waiting.pop():
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            await asyncio.sleep(0.3)
        return await gather(*args)

    monkeypatch.setattr(type(client), "_gather_remote", interrupted)
    with pytest.raises(KeyboardInterrupt):
        index.score(angle=60)
    assert index.score(angle=60).equals(expected)
