"""Whole studies, on this machine or on a Dask cluster.

Start with pipeline.py, which turns the steps that options.py has checked into tasks. steps.py and
group_steps.py do the work, engine.py runs it, store.py keeps each result under a hash of its inputs
and study.py publishes them. sweeps.py runs any function over a grid of settings on that engine.
"""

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
