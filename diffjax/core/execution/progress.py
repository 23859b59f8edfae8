"""A progress bar that shows only where a person is watching."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

_SHOWING = threading.Lock()


@contextlib.contextmanager
def progress_bar(label: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar. It shows in a terminal or notebook, then goes.

    While one bar shows, those of the work within it do not.
    """
    in_notebook = "ipykernel" in sys.modules
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    if label is None or not watched or not _SHOWING.acquire(blocking=False):
        yield lambda count: None
        return
    try:
        yield from (_in_notebook if in_notebook else _in_terminal)(label, total)
    finally:
        _SHOWING.release()


def _in_terminal(label: str, total: int) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)


def _in_notebook(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """A notebook knows no terminal codes, and keeps all output: so plain text, once a second."""
    done, last, line = 0, time.monotonic(), ""

    def advance(count: int) -> None:
        nonlocal done, last, line
        done += count
        if time.monotonic() > last + 1:
            last, line = time.monotonic(), f"{label}: {min(done / max(total, 1), 1):4.0%}"
            print("\r" + line, end="", flush=True)

    try:
        yield advance
    finally:
        if line:
            print("\r" + " " * len(line), end="\r", flush=True)
