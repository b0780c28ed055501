"""The `lshdask` command: a thin layer over the Python API."""

import atexit
import gc
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

from lshdask.cli.flags import parse
from lshdask.errors import InputError, LshdaskError, LshdaskWarning, printable, redact
from lshdask.progress import interruptible


def run() -> int:
    """`main` as a whole process, which ends without Python's taking every module apart first."""
    codes: list[int] = []

    def leave() -> None:
        if codes:
            with suppress(OSError):
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(codes[0])

    atexit.register(leave)  # before any library's, so it runs after them all
    codes.append(main())
    return codes[0]


def main(argv: list[str] | None = None) -> int:
    args = parse(argv)

    def work() -> int:
        if "lshdask.cli.calls" not in sys.modules:
            _load()
        import_module("lshdask.cli.calls").call(args)
        return 0

    return guarded(work)


def _load() -> None:
    """Imports make many objects and no garbage; not looking through them saves most of a second."""
    gc.disable()
    try:
        import_module("lshdask.cli.calls")
        gc.freeze()
    finally:
        gc.enable()


def guarded(work: Callable[[], int]) -> int:
    """Run `work`, and turn what goes wrong into one line and an exit code."""
    debugging = bool(os.environ.get("LSHDASK_DEBUG"))
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    logging.disable(logging.NOTSET if debugging else logging.CRITICAL)
    try:
        with interruptible(), warnings.catch_warnings():
            warnings.simplefilter("always", LshdaskWarning)
            warnings.showwarning = _show_warning
            return work()
    except KeyboardInterrupt:
        return _fail("stopped; the command goes on from its checkpoint when it is run again", 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if debugging:
            raise
        if isinstance(error, LshdaskError | OSError):
            return _fail(str(error), 2 if isinstance(error, InputError) else 1)
        return _fail(f"{type(error).__name__}: {error} (LSHDASK_DEBUG=1 shows where)", 1)
    finally:
        logging.disable(logging.NOTSET)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {printable(redact(str(message)))}", file=sys.stderr)


def _fail(message: str, code: int) -> int:
    print(f"error: {printable(redact(message))}", file=sys.stderr)
    return code
