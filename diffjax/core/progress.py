"""A progress bar that shows only where a person is watching."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(label: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar. It shows in a terminal or notebook, then goes."""
    if label is not None and "ipykernel" in sys.modules:
        yield from _in_notebook(label, total)
    elif label is not None and sys.stderr is not None and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total)
            yield lambda count: bar.advance(task, count)
    else:
        yield lambda count: None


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
