"""The diffusion spectrum of a walk in equilibrium, which gives the variance of any phase.

Between sealed walls diffusion is reversible, so along any direction the velocity's autocorrelation
is Σ Dₙ (2δ(t) − λₙ exp(−λₙ|t|)) with every Dₙ ≥ 0. Fitting the Dₙ pools the whole of every path,
whereas one waveform sees only the instants at which its gradient is on.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from diffjax.core.maths.numerics import AnyArray, as_float, matmul

_RATES_PER_OCTAVE = 3
_SIGNIFICANT = 10  # as a χ²


class Spectrum(NamedTuple):
    """The covariance of a path's cosine moments: for each rate, a diagonal and two outer products.

    Attributes:
        tensors: Dₙ in µm²/ms.
        diagonal, ends: At Dₙ = 1 the covariance is diag(diagonal) + endsᵀ ends. The second term
            comes from the two ends of the walk.
    """

    tensors: Float[AnyArray, "rate dims dims"]
    diagonal: Float[AnyArray, "rate mode"]
    ends: Float[AnyArray, "rate 2 mode"]

    def variance(self, series: Float[Array, "n dims mode"]) -> Float[Array, " n"]:
        """The variance of the phase Σ series · moments."""
        modes = series.shape[-1]
        ends = matmul(series, as_float(self.ends).reshape(-1, modes).T)
        ends = (ends[:, :, None] * ends[:, None]).reshape(*series.shape[:2], -1, len(self.ends), 2)
        parts = matmul(series[:, :, None] * series[:, None], as_float(self.diagonal).T)
        return ((parts + ends.sum(-1)) * as_float(self.tensors).transpose(1, 2, 0)).sum((1, 2, 3))


def fit_spectrum(moments: Float[np.ndarray, "dims mode walker"]) -> Spectrum:
    """Non-negative least squares on the variances of the moments, relative to their size."""
    dims, modes, walkers = moments.shape
    # With the walk's duration as the unit of time.
    omega, sign = np.pi * np.arange(modes), (-1.0) ** np.arange(modes)
    count = int(_RATES_PER_OCTAVE * np.log2(100 * omega[-1]))
    rates = np.r_[1e-6, np.geomspace(0.1, 10 * omega[-1], count)][:, None]
    lorentz = 1 / (rates**2 + omega**2)
    ends = np.sqrt(np.where(omega > 0, 4, 2) * rates**3 * (1 - sign * np.exp(-rates))) * lorentz
    ends = np.stack([ends * (sign > 0), ends * (sign < 0)], axis=1)
    diagonal = 2 * omega**2 * lorentz
    basis = diagonal + np.sum(ends**2, axis=1)

    def along(projected: np.ndarray) -> np.ndarray:
        variance = np.mean(projected**2, axis=1, dtype=np.float64)
        if not variance.all():
            return np.zeros(len(rates))
        return _weights((basis / variance).T, _SIGNIFICANT * 2 / walkers)

    tensors = np.zeros((len(rates), dims, dims))
    for a in range(dims):
        tensors[:, a, a] = along(moments[a])
    for a, b in itertools.combinations(range(dims), 2):
        mixed = (along(moments[a] + moments[b]) - along(moments[a] - moments[b])) / 4
        tensors[:, a, b] = tensors[:, b, a] = mixed
    return Spectrum(tensors, diagonal, ends)


def _weights(design: Float[np.ndarray, "mode rate"], slack: float) -> Float[np.ndarray, " rate"]:
    """design · weights ≈ 1, less the slow rates that lower the sum of squares by under `slack`.

    Noise in the few lowest moments would otherwise pass for a slow process.
    """

    def solve(first: int) -> tuple[np.ndarray, float]:
        found, norm = optimize.nnls(design[:, first:], np.ones(len(design)), maxiter=10_000)
        return np.pad(found, (first, 0)), norm**2

    weights, least = solve(0)
    active = np.flatnonzero(weights).tolist()
    for slow, then in itertools.pairwise(active):
        if then - slow > 2:
            fewer, squares = solve(then - 1)
            if squares > least + slack:
                break
            weights = fewer
    return weights
