"""A progress bar that shows only where a person is watching."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(label: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar. It shows in a terminal or notebook, then goes."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if label is None or not watched:
        yield lambda count: None
        return

    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, force_jupyter=False, force_terminal=True)
    with Progress(console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)
