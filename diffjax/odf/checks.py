"""Checks of options, and of what a set of directions determines."""

from typing import Any

import numpy as np
from jaxtyping import Float

from diffjax.core.errors import InputError
from diffjax.core.maths import harmonics

MOST_LMAX = 30


def same_shell(a: float, b: float) -> bool:
    return abs(a - b) <= max(0.06 * max(a, b), 60)


def checked_lmax(lmax: Any) -> int:
    if not isinstance(lmax, int | np.integer) or lmax % 2 or not 2 <= lmax <= MOST_LMAX:
        raise InputError(f"lmax is an even number from 2 to {MOST_LMAX}, not {lmax}")
    return int(lmax)


def distinct(directions: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "some 3"]:
    """The axes without repeats and opposites, to within the 2° of a motion correction."""
    repeats = np.triu(np.abs(directions @ directions.T) > np.cos(np.radians(2)), 1)
    return directions[~repeats.any(axis=0)]


def supported_lmax(directions: Float[np.ndarray, "n 3"], most: int) -> int:
    """The highest degree, up to `most`, of a series that samples on these axes determine."""
    axes = distinct(directions)
    for lmax in range(most, 0, -2):
        basis = harmonics.basis(axes, lmax)
        if basis.shape[1] <= len(axes) and np.linalg.cond(basis) < 300:
            return lmax
    return 0
