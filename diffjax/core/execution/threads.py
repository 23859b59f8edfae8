"""Threads on the host."""

import functools
import importlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import jax
from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@functools.cache
def _controller() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX's LAPACK is SciPy's, which must be loaded first
    return ThreadpoolController()


def meanwhile(function: Callable[[], Result]) -> Future[Result]:
    """Start a function in another thread, with the caller's precision and device."""
    x64, device = (jax.config.values[name] for name in ("jax_enable_x64", "jax_default_device"))

    def run() -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return function()

    pool = ThreadPoolExecutor(1)
    future = pool.submit(run)
    pool.shutdown(wait=False)
    return future


def one_blas_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """BLAS threads spin between calls, which takes the cores from the kernels.

    On a busy machine they also wait for each other at every 3x3 matrix, for milliseconds.
    """

    @functools.wraps(function)
    def limited(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with _controller().limit(limits=1, user_api="blas"):
            return function(*arguments, **options)

    return limited
