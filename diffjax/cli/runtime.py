"""Process-wide settings, which a command may make and the library must not."""

import contextlib
import contextvars
import gc
import logging
import os
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

command_line: contextvars.ContextVar[str] = contextvars.ContextVar("command_line")


@contextlib.contextmanager
def session(arguments: Sequence[str]) -> Iterator[None]:
    """Show warnings as one line each, and leave the summary to the command."""
    command_line.set(shlex.join(["diffjax", *arguments]))
    quiet = logging.NullHandler()
    logging.getLogger("diffjax").addHandler(quiet)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    finally:
        logging.getLogger("diffjax").removeHandler(quiet)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def start_jax() -> None:
    """Keep compiled kernels on disk, so that a second run starts at once."""
    # Taking three quarters of a GPU at start would lock out others on a shared workstation.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Importing and tracing make millions of long-lived objects; collecting at the usual pace takes
    # a third of the start-up.
    gc.set_threshold(200_000, 50, 100)
    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "diffjax"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
