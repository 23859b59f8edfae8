"""Why a voxel's estimate is missing or should be doubted."""

import enum

import numpy as np
from jaxtyping import Int


class Status(enum.IntFlag):
    """A voxel's status is the sum of the flags that apply to it; 0 is good."""

    GOOD = 0
    AT_LIMIT = 1
    NOT_CONVERGED = 2
    SKIPPED_SAMPLES = 4
    NO_SIGNAL = 8
    CONSTANT = 16
    TOO_FEW_SAMPLES = 32
    FAILED = 64


NO_ESTIMATE = Status.NO_SIGNAL | Status.CONSTANT | Status.TOO_FEW_SAMPLES | Status.FAILED
"""The flags under which a voxel's maps are NaN."""

MEANINGS = {
    Status.GOOD: "good",
    Status.AT_LIMIT: "held at the limit of a parameter's range",
    Status.NOT_CONVERGED: "stopped before convergence",
    Status.SKIPPED_SAMPLES: "had NaN or infinite samples, which were left out",
    Status.NO_SIGNAL: "not fitted: no sample above zero",
    Status.CONSTANT: "not fitted: the same value in every volume",
    Status.TOO_FEW_SAMPLES: "not fitted: fewer finite samples than parameters",
    Status.FAILED: "not fitted: the estimate was not finite",
}


def count_flags(status: Int[np.ndarray, "..."]) -> dict[Status, int]:
    """How many voxels are good, and how many carry each flag."""
    codes = np.bincount(status.ravel(), minlength=1)
    values = np.arange(len(codes))
    return {flag: int(codes[(values & flag) > 0].sum() if flag else codes[0]) for flag in MEANINGS}


def summarise(status: Int[np.ndarray, "..."]) -> str:
    """The counts in one sentence."""
    parts = (f"{n:,} {MEANINGS[flag]}" for flag, n in count_flags(status).items() if n or not flag)
    return f"{status.size:,} voxels: " + "; ".join(parts)
