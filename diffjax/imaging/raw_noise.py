"""The noise of a scan, measured before denoising or resampling hides it."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from diffjax.core.acquisition import Acquisition
from diffjax.core.errors import InputError
from diffjax.core.maths.bessel import magnitude_variance
from diffjax.core.noise import Gaussian, Noise, NoncentralChi, Rician
from diffjax.core.scan import Scan
from diffjax.imaging.level import VOLUMES_FOR_PCA, decomposed, estimate_sigma
from diffjax.imaging.patches import Patches
from diffjax.imaging.series import Series
from diffjax.solvers.estimation.voxels import Voxels
from diffjax.solvers.noise import diagnosis
from diffjax.solvers.noise.residues import Residues
from diffjax.solvers.noise.smoothing import smooth_map
from diffjax.solvers.noise.survey import find_noise

_PATCHES, _FOR_COILS = 600, 300_000


def raw_noise(scan: Scan) -> Noise | None:
    """What the scan records, or else the noise that it shows; None if it shows none.

    From 20 volumes up it comes from MP-PCA in a sample of patches, which motion between the
    volumes does not inflate. In a shorter scan it comes from the residuals of a tensor.
    """
    return scan.noise or _measured(scan)


def noise_after(series: Series, given: Any = None, removed: Any = 0) -> Noise | None:
    """What a denoiser's result records; None unless its input is a scan.

    A magnitude of c channels has a floor of cσ² in its mean square. A denoiser that takes off
    2·removed² leaves the floor of fewer channels, or none, and then the noise counts as Gaussian.

    Args:
        given: The user's map of sigma, which takes the place of a measured one.
        removed: The sigma whose Rician floor was taken off.
    """
    scan = series.source
    if not isinstance(scan, Scan) or len(scan.acq) == 1:
        return None
    noise = raw_noise(dataclasses.replace(scan, mask=series.mask))
    if given is not None and scan.noise is None:
        noise = (noise or Rician()).with_sigma(given if np.ptp(given) else np.asarray(given.max()))
    if noise is None or not (noise.channels and np.any(removed)):
        return noise
    ratios = np.broadcast_to(removed / noise.sigma, scan.grid)
    share = np.median(ratios if series.mask is None else ratios[series.mask]) ** 2
    coils = round(noise.channels - 2 * share) / 2
    if noise.channels - 2 * share < 1:
        return Gaussian(noise.sigma)
    return NoncentralChi(noise.sigma, coils) if coils > 1 else Rician(noise.sigma)


def _measured(scan: Scan) -> Noise | None:
    try:
        voxels = Voxels.of(scan, None, None)
        # Scanners often interpolate, and noise that neighbours share would pass for signal.
        steps = np.where(np.array(scan.grid) >= 24, 2, 1)
        apart = tuple(slice(None, None, step) for step in steps)
        spaced = Series.of(scan.data[apart])
        if len(scan.acq) >= VOLUMES_FOR_PCA and np.prod(spaced.grid) >= 64:
            return _from_patches(scan, spaced, voxels.grid.mask[apart], steps)
        return _from_few(voxels, estimate_sigma(spaced.data, mask=voxels.grid.mask[apart]))
    except InputError:
        return None


def _from_few(voxels: Voxels, most: float) -> Noise:
    """As a fit finds it, unless that exceeds `most`, the level of the image's finest detail."""

    def pilot(noise: Noise, rows: np.ndarray) -> Residues:
        samples = noise.usable(voxels.grid.rows(voxels.data)[rows].read())
        return Residues.of(voxels.acq, samples, *_tensor_signal(voxels.acq, samples))

    if voxels.acq.grid or voxels.acq.is_b0.all():
        return Rician(most)
    noise, sigma = find_noise(voxels, None, pilot, None)[:2]
    is_sound = sigma.source != "unknown" and sigma.value < 1.1 * most
    return noise.with_sigma(np.asarray(sigma.local if is_sound else most))


def _tensor_signal(
    acq: Acquisition, samples: Float[np.ndarray, "voxel n"]
) -> tuple[Float[np.ndarray, "voxel n"], int]:
    """The signal of a log-linear fit, and its number of unknowns. NumPy spares a compilation."""
    design = np.column_stack([np.ones(len(acq)), acq.b_matrix / np.max(acq.bvals)])
    basis = linalg.orth(design, 1e-4)
    size = np.where(np.isfinite(samples), np.abs(samples), 0).astype(np.float64)
    top = size.max(axis=1, keepdims=True) + 1e-30
    logs, weights = np.log(np.maximum(size / top, 1e-3)), (size / top) ** 2
    for _ in range(2):
        weighted = (weights + 1e-8)[:, None] * basis.T
        fitted = np.linalg.solve(weighted @ basis, weighted @ logs[..., None])[..., 0] @ basis.T
        signal = np.exp(np.minimum(fitted, 1))
        weights = signal**2 * (size > 0)
    return (top * signal).astype(samples.dtype), basis.shape[1]


def _from_patches(
    scan: Scan, spaced: Series, mask: Bool[np.ndarray, "x y z"], steps: np.ndarray
) -> Noise | None:
    patches = Patches(spaced)
    inside = mask.ravel() & patches.usable
    corners = np.random.default_rng(0).permutation(patches.corners)[: 50 * _PATCHES]
    filled = inside[corners[:, None] + patches.offsets].sum(axis=1)
    if not filled.any():
        return None
    index = corners[filled > filled.max() / 2][:_PATCHES, None] + patches.offsets
    cleaned, variance = decomposed(patches, index)
    if not (shows := variance > (1e-5 * patches.scale) ** 2).sum() > len(index) / 2:
        return None
    index, cleaned, variance = index[shows], cleaned[shows], variance[shows]
    usable = patches.usable[index]

    def levels(noise: Noise) -> np.ndarray:
        """Each patch's sigma. Near the noise floor a magnitude scatters less than its channels."""
        level = np.sqrt(variance)
        for _ in range(5 if noise.channels else 0):
            shares = magnitude_variance(cleaned[:, ::3] / level[:, None, None], noise.channels)
            shares = np.where(usable[:, ::3], shares.mean(axis=2), 0).sum(axis=1)
            level = np.sqrt(variance * (usable[:, ::3].sum(axis=1) + 1e-9) / (shares + 1e-9))
        return level

    some = tuple(each[: _FOR_COILS // cleaned.shape[2]] for each in np.nonzero(inside[index]))
    samples, means = patches.rows[index[some]], cleaned[some]
    noise: Noise = Gaussian() if diagnosis.negative_share(samples) else Rician()
    level = levels(noise)
    if noise.channels and not scan.acq.grid:
        left = Residues(samples - means, means, np.ones_like(means), np.eye(means.shape[1]))
        if coils := diagnosis.effective_coils(left, scan.acq[patches.volumes], level[some[0]]):
            level = levels(noise := NoncentralChi(coils=coils))

    typical, logs = float(np.median(level)), np.log(level / np.median(level)).clip(-1.5, 1.5)
    centres = np.mean(np.unravel_index(index, spaced.grid), axis=2).T * steps
    smooth = None
    if len(logs) >= 20:
        smooth = smooth_map(centres, logs, np.ones(len(logs)), scan.grid, scan.voxel_size)
    return noise.with_sigma(np.asarray(typical if smooth is None else typical * np.exp(smooth)))
