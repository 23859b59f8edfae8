"""Keeping BLAS to one thread where host code makes many small calls."""

import functools
import importlib
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@functools.cache
def _controller() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX's LAPACK is SciPy's, which must be loaded first
    return ThreadpoolController()


def one_blas_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """BLAS threads spin between calls, which takes the cores from the kernels.

    On a busy machine they also wait for each other at every 3x3 matrix, for milliseconds.
    """

    @functools.wraps(function)
    def limited(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with _controller().limit(limits=1, user_api="blas"):
            return function(*arguments, **options)

    return limited
