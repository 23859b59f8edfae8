"""Whole studies, on this machine or on a Dask cluster."""

from diffjax.cohort.pipeline import run
from diffjax.cohort.progress import Progress, status
from diffjax.cohort.sweeps import Sweep, sweep

__all__ = ["Progress", "Sweep", "run", "status", "sweep"]
