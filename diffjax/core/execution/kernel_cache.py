"""Compiled kernels on disk, found without tracing them.

JAX's persistent cache is keyed on the traced program, so a new process must still trace each
kernel, which takes longer than a small scan's fit. When that cache is on, kernels also go into a
folder within it, keyed on what determines the trace: the function, its static arguments, the
shapes, the source files, the libraries, JAX's settings and the device. Anything that reaches code
from elsewhere, such as a user's model, could change unseen, and is always traced.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import re
import shutil
import sys
import tempfile
import threading
import time
import types
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
_KNOWN = {"diffjax", *_LIBRARIES, "builtins", "collections", "copyreg", "functools", "_operator"}
_STALE = 30 * 24 * 3600
_seen = threading.local()


class _KnownCode(pickle.Pickler):
    """Names functions and classes, and refuses those whose source is not in the key."""

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        if is_code and str(value.__module__).partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(value)
        return NotImplemented


def place(device: Any, what: Any) -> Path | None:
    """The file for the kernel that `what` determines, or None if it must not be kept."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    local = folder and "://" not in str(folder)
    if not (local and _SOURCES and settings["jax_enable_compilation_cache"]):
        return None
    hardware = (device.id, device.device_kind, device.client.platform_version)
    flags = [(name, str(value)) for name, value in sorted(settings.items()) if "cache" not in name]
    pickler = _KnownCode(key := io.BytesIO())
    pickler.fast = True  # or the bytes would depend on which equal objects are one and the same
    try:
        pickler.dump((what, hardware, flags, os.environ.get("XLA_FLAGS")))
    except Exception:
        return None
    return Path(folder) / f"diffjax-{_edition()}" / hashlib.sha256(key.getvalue()).hexdigest()


def take(path: Path, device: Any) -> tuple[Any, Any] | None:
    """The executable and its result's structure, or None if the file is missing or damaged."""
    try:
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        parts, result, calls = pickle.loads(content[32:])
        if calls and not calls <= _loaded_calls():
            return None
        where = {"backend": device.client, "execution_devices": [device]}
        executable = serialize_executable.deserialize_and_load(*parts, **where)
        return executable, jax.tree.structure(result)
    except Exception:
        return None


def compile_afresh(lowered: Any, options: dict[str, Any] | None) -> tuple[Any, bool]:
    """The executable, and whether it is new: one from JAX's cache loses its code if saved again."""
    _listen()
    _seen.miss = False
    return lowered.compile(options), _seen.miss


@functools.cache
def _listen() -> None:
    def note(event: str, **details: Any) -> None:
        if event == "/jax/compilation_cache/cache_misses":
            _seen.miss = True

    jax.monitoring.register_event_listener(note)


def put(path: Path, executable: Any, structure: Any, text: str) -> None:
    """Keep an executable if that can be done; a full disk must not stop a fit."""
    if (calls := _calls(text)) and not calls <= _loaded_calls():
        return
    with contextlib.suppress(Exception):
        # The structure of an Equinox module does not survive pickling, but the module does.
        result = structure.unflatten(range(structure.num_leaves))
        content = pickle.dumps((serialize_executable.serialize(executable), result, calls))
        path.parent.mkdir(exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        Path(file.name).replace(path)


def _calls(text: str) -> set[str]:
    return set(re.findall(r"custom_call @(\S+?)\(", text))


@functools.cache
def _loaded_calls() -> set[str]:
    """JAX loads the library behind a call only when it lowers one; these are the bounds' calls."""
    decompose = jax.jit(lambda a: jax.numpy.linalg.svd(jax.numpy.linalg.qr(a, mode="r")))
    return _calls(decompose.lower(jax.ShapeDtypeStruct((3, 2), "float32")).as_text())


def own_folder(root: Path) -> Path:
    """A cache in `root` for this installation alone. Others go when unused for a month."""
    folder = root / f"kernels-{_edition()}"
    folder.mkdir(parents=True, exist_ok=True)
    os.utime(folder)
    for other in root.glob("kernels-" + "[0-9a-f]" * 16):
        with contextlib.suppress(OSError):
            if other.stat().st_mtime < time.time() - _STALE:
                shutil.rmtree(other)
    return folder


def _sources() -> list[tuple[str, int, int]]:
    root = Path(__file__).parents[2]
    # In a checkout without links, three subpackages stand beside the root.
    linked = (root / name for name in ("models", "sims", "solvers"))
    folders = [*root.iterdir(), *(root.parent / f.name for f in linked if not f.is_dir())]
    paths = (path for folder in folders if folder.is_dir() for path in folder.rglob("*.py"))
    states = ((path, path.stat()) for path in paths if path.exists())  # an editor's lock may not
    return sorted((str(path), state.st_size, state.st_mtime_ns) for path, state in states)


# Read on import: a file that is edited later is not the code that this process runs.
_SOURCES = _sources() if Path(__file__).is_file() else None


@functools.cache
def _edition() -> str:
    """What is the same for all kernels of this installation on this kind of processor."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        processor = platform.node()
    versions = [__import__(name).__version__ for name in _LIBRARIES]
    everything = repr((_SOURCES, versions, sys.version, processor))
    return hashlib.sha256(everything.encode()).hexdigest()[:16]
