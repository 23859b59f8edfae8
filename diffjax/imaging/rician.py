"""The moments of a Rician magnitude, in units of sigma."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from diffjax.core.maths.bessel import mean_magnitude
from diffjax.core.maths.numerics import safe_sqrt

_FLOOR_SQUARE = math.pi / 2


def variance_at_mean(mean: np.ndarray) -> np.ndarray:
    """Var[M] = A² + 2 − E[M]², which rises from 0.43 without signal to 1."""
    signal = np.linspace(0, 40, 401)
    means = mean_magnitude(signal)
    return np.interp(mean, means, signal**2 + 2 - means**2)


@functools.cache
def _excess() -> list[float]:
    """E[M]² − A², which falls from π/2 to 1, as a polynomial in 2u − 1 with u = (π/2) / E[M]²."""
    signal = np.tan(np.linspace(0, 1.565, 4000))
    square = mean_magnitude(signal) ** 2
    series = chebyshev.chebfit(2 * _FLOOR_SQUARE / square - 1, square - signal**2, 12)
    return chebyshev.cheb2poly(series).tolist()


def signal_from_mean(mean: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The A whose magnitude has this mean; 0 at and below the noise floor, √(π/2)."""
    square = jnp.maximum(jnp.maximum(mean, 0) ** 2, _FLOOR_SQUARE)
    t, excess = 2 * _FLOOR_SQUARE / square - 1, jnp.zeros_like(square)
    for coefficient in reversed(_excess()):
        excess = excess * t + coefficient
    return jnp.where(square > _FLOOR_SQUARE, safe_sqrt(square - excess), 0)
