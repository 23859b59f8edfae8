"""Whole studies, on this machine or on a Dask cluster."""

from typing import TYPE_CHECKING, Any

from diffjax.cohort.progress import Progress, status
from diffjax.cohort.sweeps import Sweep, sweep

if TYPE_CHECKING:
    from diffjax.cohort.pipeline import run

__all__ = ["Progress", "Sweep", "run", "status", "sweep"]


def __getattr__(name: str) -> Any:
    # `run` imports the whole library, which each worker of a sweep would have to wait for.
    if name == "run":
        from diffjax.cohort.pipeline import run

        return run
    raise AttributeError(f"module 'diffjax.cohort' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
