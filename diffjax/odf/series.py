"""Operations on harmonic coefficients: values, rotation, smoothing and anisotropy."""

from typing import Literal

import numpy as np
from jaxtyping import Float

from diffjax.core.checks import choose
from diffjax.core.errors import InputError, dims
from diffjax.core.maths import harmonics
from diffjax.core.maths.numerics import unit
from diffjax.odf.polynomials import as_series

Series = Float[np.ndarray, "*batch size"]
Filter = Literal["heat", "first-order", "second-order"]

_AXES_AT_ONCE = 8192
_FILTERS = {
    "heat": lambda t, eigenvalue: np.exp(-t * eigenvalue),
    "first-order": lambda t, eigenvalue: 1 / (1 + t * eigenvalue),
    "second-order": lambda t, eigenvalue: 1 / (1 + t * eigenvalue**2),
}


def amplitudes(sh: Series, directions: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "*batch n"]:
    """The function's value along each direction (world RAS+, of any length)."""
    sh, lmax = as_series(sh)
    vectors = np.atleast_2d(np.asarray(directions, np.float64))
    if vectors.ndim != 2 or vectors.shape[1] != 3 or not vectors.any(axis=1).all():
        raise InputError(f"directions must be Nx3 and not zero; these are {dims(vectors.shape)}")
    return sh @ harmonics.basis(unit(vectors), lmax).T.astype(sh.dtype)


def rotate(sh: Series, matrix: Float[np.ndarray, "3 3"]) -> Series:
    """The function whose value at `matrix @ v` is this one's at v."""
    sh, lmax = as_series(sh)
    matrix = np.asarray(matrix, np.float64)
    if matrix.shape != (3, 3) or not np.allclose(matrix @ matrix.T, np.eye(3), atol=1e-4):
        raise InputError("a rotation is an orthogonal 3x3 matrix")
    return sh @ harmonics.rotation(matrix, lmax).T.astype(sh.dtype)


def filter_gains(lmax: int, t: float, filter: Filter = "heat") -> Float[np.ndarray, " size"]:
    choose("the filter", filter, _FILTERS)
    if not 0 <= t < np.inf:
        raise InputError(f"the smoothing scale is a number from 0 up, not {t}")
    degree = harmonics.orders(lmax)[0]
    return _FILTERS[filter](t, degree * (degree + 1.0))


def smooth(sh: Series, t: float, filter: Filter = "heat") -> Series:
    """Damp degree l by exp(−tL), 1/(1 + tL) or 1/(1 + tL²), with L = l(l + 1).

    These are the "heat", "first-order" and "second-order" filters: equations 13, 10 and 11 of
    Florack and Balmashnova (2008). The heat filter blurs over about √(2t) radians.
    """
    sh, lmax = as_series(sh)
    return sh * filter_gains(lmax, t, filter).astype(sh.dtype)


def gfa(sh: Series) -> Float[np.ndarray, "*batch"]:
    """Generalised fractional anisotropy: standard deviation over root mean square on the sphere."""
    sh = as_series(sh)[0]
    rest = np.einsum("...i,...i->...", sh[..., 1:], sh[..., 1:])
    total = rest + sh[..., 0] ** 2
    return np.sqrt(rest / np.where(total > 0, total, 1))


def projection(axes: Float[np.ndarray, "n 3"], lmax: int) -> Float[np.ndarray, "size n"]:
    """The harmonics of unit masses on these axes, blurred just enough not to ring.

    The heat filter leaves a tenth of the top degree, which blurs over 10° at lmax = 12.
    """
    return (harmonics.basis(axes, lmax) * filter_gains(lmax, 2.3 / (lmax * (lmax + 1)))).T


def masses(
    axes: Float[np.ndarray, "voxel k 3"], weights: Float[np.ndarray, "voxel k"], lmax: int
) -> Float[np.ndarray, "voxel size"]:
    """The sum of `projection` over each voxel's own axes, by their weights."""
    sh = np.zeros((len(weights), len(harmonics.orders(lmax)[0])), weights.dtype)
    for axis, weight in zip(np.moveaxis(axes, 1, 0), weights.T):
        used = np.flatnonzero(weight)
        for some in np.array_split(used, len(used) // _AXES_AT_ONCE + 1):
            sh[some] += (weight[some] * projection(axis[some], lmax)).T
    return sh
