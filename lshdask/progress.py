"""Show how far the work has come, and let the user stop it."""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

_QUIET = 0.5  # seconds before anything is shown
_LOG_EVERY = 10.0

_RETRY_AFTER = 0.05  # seconds, by when the finalizer has returned


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class Progress:
    """`shown=None` shows it only where someone is watching: on a terminal or in a notebook."""

    def __init__(self, shown: bool | None, heading: str = "") -> None:
        self._heading = heading  # held back until work starts, so that a refusal stands alone
        self._notebook, self._terminal = _in_notebook(), sys.stderr.isatty()
        self._shown = (self._notebook or self._terminal) if shown is None else shown
        self._display: Any = None
        self._due = time.monotonic() + _QUIET
        self.stage("", None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if not failure:
            self._head()
        if self._display and self._notebook:
            self._display.update({"text/html": "", "text/plain": ""}, raw=True)
        elif self._display:
            self._display.stop()
        self._display = None

    def _head(self) -> None:
        if self._heading:
            heading, self._heading = self._heading, ""
            self.note(heading)

    def announce(self, line: str) -> None:
        """Add a line to the heading, which is shown when work starts or goes on."""
        self._heading = f"{self._heading}\n{line}".lstrip("\n")

    def note(self, text: str) -> None:
        if self._shown:
            print(text, file=sys.stderr, flush=True)

    def stage(self, name: str, total: float | None, done: float = 0) -> None:
        """With no total, `advance` counts rows. An earlier run may have `done` some of it."""
        self._name, self._total, self._done = name, total, done
        self._first: tuple[float, float] | None = None
        self._due = min(self._due, time.monotonic() + _QUIET)

    def advance(self, amount: float) -> None:
        self._head()
        self._done += amount
        now = time.monotonic()
        # The first step also compiles and builds tables, so the pace is measured from its end.
        since, before = self._first = self._first or (now, self._done)
        if not self._shown or now < self._due:
            return
        self._due = now + (0.1 if self._notebook or self._terminal else _LOG_EVERY)
        share = self._done / self._total if self._total else 0.0
        status = f"{share:.0%}" if share else f"{self._done:,.0f} rows"
        if self._total and self._done > before and now >= since + 2 * _QUIET:
            left = (now - since) * max(self._total - self._done, 0) / (self._done - before)
            status += f", {duration(left)} left"
        if self._notebook:
            self._in_cell(share, status)
        elif self._terminal:
            self._on_terminal(share, status)
        else:
            self.note(f"{self._name}: {status}")

    def _in_cell(self, share: float, status: str) -> None:
        from IPython.display import display

        bar = f'<progress value="{share:.3f}"></progress>' if share else "<progress></progress>"
        bundle = {
            "text/html": f"{self._name} {bar} {status}",
            "text/plain": f"{self._name}: {status}",
        }
        if self._display is None:
            self._display = display(bundle, raw=True, display_id=True)
        else:
            self._display.update(bundle, raw=True)

    def _on_terminal(self, share: float, status: str) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        if self._display is None:
            console = Console(stderr=True)
            self._display = Live(
                console=console, transient=True, auto_refresh=False, redirect_stdout=False
            )
            self._display.start()
        line = Table.grid(padding=(0, 1))
        line.add_row(self._name, ProgressBar(1 if share else None, share, width=30), status)
        self._display.update(line, refresh=True)


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise again any KeyboardInterrupt that Python drops.

    Python drops an exception that is raised in a finalizer, and each of Dask's futures has one. It
    only tells `sys.unraisablehook`. Raising from that hook would be dropped too, so a timer
    repeats the signal a moment later.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous_hook = sys.unraisablehook
    timers: list[threading.Timer] = []

    def repeat_later(dropped: Any) -> None:
        if dropped.exc_type is not KeyboardInterrupt:
            previous_hook(dropped)
            return
        timer = threading.Timer(_RETRY_AFTER, _thread.interrupt_main, [_stop_signal()])
        timer.daemon = True
        timers.append(timer)
        timer.start()

    try:
        sys.unraisablehook = repeat_later
        yield
    finally:
        sys.unraisablehook = previous_hook
        for timer in timers:
            timer.cancel()
    if timers:  # the work ended before the timer did
        raise KeyboardInterrupt


def _stop_signal() -> signal.Signals:
    """A shell's background job ignores SIGINT, but the command line also stops on SIGTERM."""
    if signal.getsignal(signal.SIGTERM) is signal.default_int_handler:
        return signal.SIGTERM
    return signal.SIGINT
