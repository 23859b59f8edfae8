"""What a gradient table must hold for the common kinds of model."""

import numpy as np

from diffjax.core.acquisition import Acquisition
from diffjax.core.errors import InputError
from diffjax.core.maths.tensor import COLUMNS, ROWS


def independent_directions(acq: Acquisition) -> int:
    """How many of a tensor's six elements the weighted volumes measure."""
    directions = np.asarray(acq.bvecs).reshape(-1, len(acq), 3)
    # Per-voxel tables may be zero outside the head, so judge the fullest.
    g = directions[np.abs(directions).sum(axis=(1, 2)).argmax()]
    pairs = acq.nominal_bvals[:, None] * g[:, ROWS] * g[:, COLUMNS]
    return int(np.linalg.matrix_rank(pairs, rtol=2e-3)) if pairs.any() else 0


def require_directions(acq: Acquisition, model: str) -> None:
    """Refuse a table whose directions leave part of a tensor unmeasured."""
    if (rank := independent_directions(acq)) < 6:
        raise InputError(
            f"{model} needs weighted volumes in 6 independent directions, but the table has {rank} "
            f"({acq.describe()})"
        )


def shells_lacking(acq: Acquisition, weighted: int, s0_is_free: bool) -> bool:
    """Whether the table has fewer weighted shells than this, or no further one to give S0."""
    shells = sum(shell.b > acq.b0_threshold for shell in acq.shells)
    return shells + bool(s0_is_free and acq.is_b0.any()) < weighted + s0_is_free


def one_shell_doubt(acq: Acquisition, model: str, remedy: str) -> str:
    return (
        f"this table ({acq.describe()}) cannot identify {model}: separating free water from tissue "
        f"takes two weighted shells and a reference. Fractions and diffusivities will be "
        f"unreliable; {remedy}"
    )
