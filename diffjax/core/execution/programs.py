"""Compiling a function for a device, once for each shape of its arguments."""

import contextlib
import functools
import re
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from diffjax.core.aliases import also_called
from diffjax.core.execution import kernel_cache
from diffjax.core.maths.numerics import float_dtype

# The driver's workers already fill the cores, so splitting each small operation again only adds
# waiting; and some versions of XLA drop the barriers of `materialise` before they fuse.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}

# A batched LAPACK call waits for helpers from XLA's thread pool. If every thread is running such a
# call, none comes, so these programs take turns.
_BATCHED_LAPACK = re.compile(r'@lapack_.*num_batch_dims = "[1-9]')
_ALONE = threading.Lock()


def local_devices() -> list[Any]:
    """The device that `jax.default_device` names, or else all local ones."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return jax.local_devices() if chosen is None else [chosen]


class Program:
    """function(shared, *arguments), with all in `shared` that is not an array compiled in.

    Threads may call it at once. Get one from `program`, which finds it again.
    """

    def __init__(self, function: Callable[..., Any], static: Any, fast_compile: bool) -> None:
        self._function, self._static, self._fast_compile = function, static, fast_compile
        self._executables: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, device: Any, *arguments: Any) -> Any:
        """The results, ready. The first argument is the arrays of `shared`."""
        leaves, tree = jax.tree.flatten(arguments)
        shapes = (tree, float_dtype(), *((leaf.shape, leaf.dtype) for leaf in leaves))
        with self._lock:
            if (device, shapes) not in self._executables:
                self._executables[device, shapes] = self._obtain(device, shapes, leaves)
        executable, result, turn = self._executables[device, shapes]
        with turn:
            return result.unflatten(jax.block_until_ready(executable(*leaves)))

    def _obtain(self, device: Any, shapes: Any, leaves: list[Any]) -> tuple[Any, Any, Any]:
        """An executable on flat lists, its result's structure, and a context to hold as it runs."""
        on_cpu = device.platform == "cpu"
        options = _CPU_OPTIONS | (_UNOPTIMISED if self._fast_compile else {}) if on_cpu else None
        what = (self._function, jax.tree.flatten(self._static), shapes, options)
        place = kernel_cache.place(device, what)
        if place and (found := kernel_cache.take(place, device)):
            return *found, contextlib.nullcontext()
        structures = []

        def run(*leaves: Any) -> list[Any]:
            arrays, *rest = shapes[0].unflatten(leaves)
            parts, tree = jax.tree.flatten(self._function(eqx.combine(arrays, self._static), *rest))
            structures.append(tree)
            return parts

        run.__name__ = self._function.__name__
        with jax.default_device(device), jax.default_matmul_precision("highest"):
            lowered = jax.jit(run).lower(*leaves)
            try:
                executable, fresh = kernel_cache.compile_afresh(lowered, options)
            except jax.errors.JaxRuntimeError as error:
                # XLA's options come and go, and these only serve speed.
                if "No such compile option" not in str(error):
                    raise
                executable, fresh = kernel_cache.compile_afresh(lowered, None)
        text = lowered.as_text()
        alone = on_cpu and _BATCHED_LAPACK.search(text)
        if place and fresh and not alone:
            kernel_cache.put(place, executable, structures[0], text)
        return executable, structures[0], _ALONE if alone else contextlib.nullcontext()


@also_called(hasty="fast_compile")
def program(function: Callable[..., Any], static: Any, fast_compile: bool = False) -> Program:
    """The one `Program` for a module-level function and the hashable part of its first argument.

    With `fast_compile` it compiles in half the time on a CPU, and runs several times slower.
    """
    leaves, tree = jax.tree.flatten(static)
    return _program(function, tree, tuple(leaves), fast_compile)


@functools.lru_cache(maxsize=128)
def _program(function: Callable[..., Any], tree: Any, leaves: Any, fast_compile: bool) -> Program:
    return Program(function, tree.unflatten(leaves), fast_compile)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`equinox.filter_jit` for a whole job that is not cut into blocks, called from the host."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        arrays, static = eqx.partition((call, arguments), eqx.is_array)
        return program(_unwrapped, static)(local_devices()[0], arrays)

    return call


def _unwrapped(job: tuple[Any, tuple[Any, ...]]) -> Any:
    return job[0].__wrapped__(*job[1])
