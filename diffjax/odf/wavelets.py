"""Spherical wavelets and ridgelets, and the ODF that they sharpen.

Kezele and others, "Multiresolution decomposition of HARDI and ODF profiles using spherical
wavelets" (2008).
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from diffjax.core.acquisition import Acquisition
from diffjax.core.checks import check_positive, check_whole
from diffjax.core.errors import InputError
from diffjax.core.execution import map_tiles, tile_width
from diffjax.core.maths import harmonics
from diffjax.core.maths.numerics import AnyArray, materialise, matmul
from diffjax.core.maths.sphere import quadrature
from diffjax.odf.job import OdfJob
from diffjax.odf.polynomials import as_series
from diffjax.odf.qball import fit_matrix
from diffjax.odf.result import Odf


def spline_gain(degree: np.ndarray, cutoff: float) -> np.ndarray:
    """The scaling function 3/2 B₃(2l / cutoff), with B₃ the cubic B-spline."""
    x = 2 * degree / cutoff
    return (np.maximum(2 - x, 0) ** 3 - 4 * np.maximum(1 - x, 0) ** 3) / 4


def _band_gains(lmax: int, cutoff: float, scales: int) -> Float[np.ndarray, "band size"]:
    check_positive(cutoff=cutoff)
    check_whole("scales", scales, 1, 6)
    degree = harmonics.orders(lmax)[0]
    low = [np.ones(len(degree)), *(spline_gain(degree, cutoff / 2**j) for j in range(scales))]
    return np.stack([*-np.diff(low, axis=0), low[-1]])


def wavelet_bands(
    sh: Float[np.ndarray, "*batch size"],
    *,
    cutoff: float = 12,
    scales: int = 2,
    ridgelets: bool = False,
) -> Float[np.ndarray, "*batch band size"]:
    """The harmonics of each scale's detail, finest first, and of the smooth rest. They sum to `sh`.

    Scale j is what the spline of cutoff / 2ʲ⁻¹ removes from the scale before (equations 3 to 5).

    Args:
        ridgelets: Take the Funk-Radon transform too, so that a signal gives the bands of its ODF.
    """
    sh, lmax = as_series(sh)
    gains = _band_gains(lmax, cutoff, scales) * (harmonics.funk_radon(lmax) if ridgelets else 1)
    return sh[..., None, :] * gains.astype(sh.dtype)


class _Shrinkage(NamedTuple):
    fit: Float[AnyArray, "size n"]
    shell: Float[AnyArray, " n"]
    """The weights of a mean over the shell."""
    bands: Float[AnyArray, "scale axis size"]
    limits: Float[AnyArray, " scale"]
    """Each scale's threshold for a signal of unit standard deviation."""
    back: Float[AnyArray, "size axis"]
    width: int


def wavelets(
    data: Any,
    acq: Acquisition | None = None,
    *,
    mask: Any = None,
    lmax: int | None = None,
    shell: float | None = None,
    smoothness: float = 0.002,
    cutoff: float = 12,
    scales: int = 2,
    level: float = 0.95,
    progress: bool = True,
) -> Odf:
    """The sharp ODF: the ridgelet bands of S/S0 that stand out, summed and cut off at zero.

    A band's value on the sphere is kept if it exceeds what shuffling the voxel's samples among the
    directions would give. That spread is known exactly, so nothing is drawn at random. The maps
    hold the share of values that were kept ("kept").

    Args:
        data: A scan, its path, or signals (..., n) with `acq`.
        lmax, shell, smoothness: As for `qball`.
        cutoff, scales: As for `wavelet_bands`.
        level: The share of the shuffled values that lie below the threshold; 0 keeps all.
    """
    job = OdfJob("wavelets", data, acq, mask, progress)
    if not 0 <= level < 1:
        raise InputError(f"the level is from 0 up to, but not including, 1, not {level}")
    chosen = job.shell(shell)
    lmax = job.lmax(chosen.volumes, lmax)
    fit = fit_matrix(job, chosen, lmax, smoothness)
    # Thresholding makes edges, so the grid is far finer than the series needs.
    axes, weights = quadrature(6 * lmax + 8)
    basis = harmonics.basis(axes, lmax)
    bands = basis * (_band_gains(lmax, cutoff, scales)[:-1] * harmonics.funk_radon(lmax))[:, None]
    # A band has zero mean, so under shuffling its variance is the samples' times Σ weights².
    spread = np.sqrt(np.sum((bands @ fit) ** 2, axis=2) @ weights / (4 * np.pi))
    mean = np.isin(np.arange(len(job.acq)), chosen.volumes) / len(chosen.volumes)
    limits = ndtri((1 + level) / 2) * spread * np.sqrt(1 + 1 / (len(chosen.volumes) - 1))
    shrinkage = _Shrinkage(fit, mean, bands, limits, basis.T * weights, tile_width(len(axes)))
    sh, kept = job.run(_shrink_kernel, shrinkage)
    settings = {"shell": chosen.b, "smoothness": smoothness, "cutoff": cutoff, "scales": scales}
    return job.result(sh, settings | {"level": level}, {"kept": kept})


def _shrink(shrinkage: _Shrinkage, y: Float[Array, " n"]) -> tuple[Array, Array]:
    centred = materialise(y - matmul(shrinkage.shell, y))
    sh, deviation = matmul(shrinkage.fit, centred), jnp.sqrt(matmul(shrinkage.shell, centred**2))
    total = kept = jnp.zeros(shrinkage.back.shape[1], y.dtype)
    for band, limit in zip(shrinkage.bands, shrinkage.limits):
        values = matmul(band, sh)
        stands_out = jnp.abs(values) > limit * deviation + 1e-6
        total, kept = total + jnp.where(stands_out, values, 0), kept + stands_out.astype(y.dtype)
    area = shrinkage.back[0] / (np.sqrt(4 * np.pi) * len(shrinkage.bands))
    return matmul(shrinkage.back, jnp.maximum(total, 0)), matmul(area, kept)


def _shrink_kernel(shrinkage: _Shrinkage, block: Float[Array, "n voxel"], count: Array) -> Any:
    return map_tiles(functools.partial(_shrink, shrinkage), block, count, shrinkage.width)
