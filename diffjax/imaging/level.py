"""The noise level of an image, without a model or a gradient table."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from diffjax.core.errors import InputError
from diffjax.imaging.patches import Patches
from diffjax.imaging.rician import variance_at_mean
from diffjax.imaging.series import Series

# With fewer volumes, too few principal components hold noise alone.
VOLUMES_FOR_PCA = 20
_PATCHES = 400
_MEDIAN_OF_SQUARED_NORMAL = 0.4549364


def estimate_sigma(data: Any, *, mask: Any = None, rician: bool = True) -> float:
    """One sigma for a scan or an image, from the brighter half of it.

    A series of 20 volumes or more gives it by MP-PCA in a sample of patches. Otherwise it is the
    median of the finest diagonal Haar details, which fine structure inflates.

    Args:
        rician: Correct for a magnitude's smaller scatter near the noise floor. An image with
            negative values is no magnitude, and is not corrected.
    """
    series = Series.of(data, mask)
    by_pca = series.data.shape[-1] >= VOLUMES_FOR_PCA and np.prod(series.grid) >= 64
    variance, means = _from_patches(series) if by_pca else _from_details(series)
    level = means.mean(axis=1)
    bright = level >= np.median(level) if len(level) else level > 0
    variance, means = variance[bright], means[bright]
    if not len(variance) or not (sigma := np.sqrt(np.median(variance))) > 0:
        raise InputError("sigma cannot be estimated, as the image shows no noise. Give its value")
    if rician and not np.mean(series.data < 0) > 0.01:
        for _ in range(12):
            sigma = np.sqrt(np.median(variance / variance_at_mean(means / sigma).mean(axis=1)))
    return float(sigma)


def _from_patches(series: Series) -> tuple[np.ndarray, np.ndarray]:
    patches = Patches(series)
    if not len(patches.corners):
        return np.zeros(0), np.zeros((0, 1))
    some = np.unique(np.linspace(0, len(patches.corners) - 1, _PATCHES).astype(int))
    index = patches.corners[some, None] + patches.offsets
    cleaned, variance = decomposed(patches, index)
    means = cleaned.sum(axis=1) / patches.usable[index].sum(axis=1)[:, None]
    return variance[variance > 0], means[variance > 0]


def decomposed(
    patches: Patches, index: Int[np.ndarray, "patch voxel"]
) -> tuple[Float[np.ndarray, "patch voxel n"], Float[np.ndarray, " patch"]]:
    """These patches denoised, and the variance of each one's noise, which is 0 if unknown."""
    cleaned, sigma, kept = patches.decompose(index)
    # The components that were kept took their share of the noise with them.
    long = np.maximum(patches.usable[index].sum(axis=1), cleaned.shape[2])
    return cleaned, sigma.astype(float) ** 2 * long / np.maximum(long - kept, 1)


def _from_details(series: Series) -> tuple[np.ndarray, np.ndarray]:
    usable = np.isfinite(series.data) & (series.data != 0)
    usable &= True if series.mask is None else series.mask[..., None]
    mean = detail = np.where(usable, series.data, np.nan)
    if max(series.grid) < 2:
        return np.zeros(0), np.zeros((0, 1))
    for axis in np.flatnonzero(np.array(series.grid) > 1):
        even = np.arange(0, series.grid[axis] - 1, 2)
        mean = (mean.take(even, axis) + mean.take(even + 1, axis)) / 2
        detail = (detail.take(even, axis) - detail.take(even + 1, axis)) / 2**0.5
    whole = np.isfinite(detail)
    return detail[whole].astype(float) ** 2 / _MEDIAN_OF_SQUARED_NORMAL, mean[whole][:, None]
