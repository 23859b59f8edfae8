"""How much one noisy sample says about its true signal s, in units of sigma.

These are expectations over the noise with no closed form. Each is smooth in u = c / (s² + c) over
the whole range of s, so it is integrated once on the host and kept as a polynomial in u.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, legendre, polynomial
from scipy.special import ive

from diffjax.core.maths.numerics import horner


def _knee(coils: float) -> float:
    return 2 + 1.5 * coils


def _quadrature(coils: float, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positive samples y and their probabilities, a row for each signal. No coils: Gaussian."""
    nodes, weights = legendre.leggauss(160)
    centre = np.sqrt(s**2 + max(2 * coils - 1, 0))
    low = np.maximum(centre - 9, 0)
    half = (centre + 9 - low) / 2
    y = low + half * (nodes + 1)
    shape = y * (y / s) ** (coils - 1) * ive(coils - 1, y * s) if coils else (2 * np.pi) ** -0.5
    return y, half * weights * shape * np.exp(-((y - s) ** 2) / 2)


@functools.cache
def _weight_polynomial(coils: float, bits: int) -> list[float]:
    def rest(t: Any) -> Any:
        u = (t + 1) / 2
        s = np.sqrt(_knee(coils) * (1 / u - 1))[:, None]
        y, chance = _quadrature(coils, s)
        score = y * ive(coils, y * s) / ive(coils - 1, y * s) - s
        return ((chance * score**2).sum(axis=1) / (1 - u) - 1) / u

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(rest, 15 if bits <= 32 else 32)).tolist()


def magnitude_weight(
    coils: float, signal: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """w = E[(y I_L(ys) / I_{L−1}(ys) − s)²] and 1 − w, each accurate relative to its own size."""
    scale = 1 / (signal**2 + _knee(coils))
    u, v = _knee(coils) * scale, signal**2 * scale
    rest = horner(_weight_polynomial(coils, 8 * u.dtype.itemsize), u - v)
    return v * (1 + u * rest), u * (1 - v * rest)


@functools.cache
def _log_polynomial(coils: float) -> tuple[list[float], float]:
    u = np.linspace(0.002, 0.9999, 200)
    y, chance = _quadrature(coils, np.sqrt(_knee(coils) * (1 / u - 1))[:, None])
    positive = chance.sum(axis=1)
    # The fit gives a sample at or below zero a residual of −1.
    centre = ((chance * np.log(y)).sum(axis=1) - (1 - positive)) / positive
    variance = (chance * (np.log(y) - centre[:, None]) ** 2).sum(axis=1) + (1 - positive)
    square = np.exp(2 * centre)
    u = _knee(coils) / (square + _knee(coils))
    relative = square * variance / positive**2
    return polynomial.polyfit(2 * u / u.max() - 1, relative, 8).tolist(), float(u.max())


def log_weight(coils: float, fitted: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / (ŝ² Var ln y): a sample's weight in a fit of ln y that predicts ŝ = exp E[ln y].

    Noise alone predicts more than some fits do. Such a sample only measures the noise floor, and
    keeps just enough weight to leave the errors finite.
    """
    coefficients, floor = _log_polynomial(coils)
    u = _knee(coils) / (fitted**2 + _knee(coils))
    return jnp.where(u > floor, 0.1, 1 / horner(coefficients, u * (2 / floor) - 1))
