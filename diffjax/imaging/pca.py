"""Denoising by principal components, with the noise level from the Marchenko-Pastur law."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from diffjax.core.errors import dims
from diffjax.core.execution import progress_bar
from diffjax.imaging.patches import CHUNK, Patches
from diffjax.imaging.patches import FEWEST as FEWEST
from diffjax.imaging.patches import pca_kernel as pca_kernel
from diffjax.imaging.raw_noise import noise_after
from diffjax.imaging.series import Series, fill


class Denoised(NamedTuple):
    """What `mppca` returns."""

    denoised: Any
    """A scan, which records its raw noise, or an array; (array, affine) for an image."""
    sigma: Float[np.ndarray, "*grid"]
    """The noise's standard deviation: positive wherever there are data, within the mask."""


def mppca(
    data: Any,
    *,
    extent: int | Sequence[int] | None = None,
    stride: int | None = None,
    mask: Any = None,
    progress: bool = True,
) -> Denoised:
    """Keep, in each patch, the principal components that rise above those of pure noise.

    The r smallest eigenvalues λ of a patch's covariance count as noise for the largest r at which
    their mean, σ², exceeds their range / 4√γ, with γ the noise block's aspect ratio. Overlapping
    patches are averaged with weight 1 / (1 + components kept). Veraart and others, "Denoising of
    diffusion MRI using random matrix theory" (2016), with the aspect ratio of Cordero-Grande and
    others, "Complex diffusion-weighted image estimation via matrix recovery under general noise
    models" (2019).

    The noise floor of a magnitude stays. Voxels that are zero throughout, or that lack a sample,
    stay as they are and do not count in a patch.

    Args:
        data: A scan, an image, or an array with the volumes last; before any interpolation.
        extent: A patch's side in voxels, or one for each axis. By default the smallest odd side
            that gives a patch as many voxels as there are volumes.
        stride: Voxels from one patch to the next; by default half the side.
        mask: The result is 0 outside it. By default a scan's own, if it has one.
    """
    series = Series.of(data, mask, always_series=True)
    patches = Patches(series, extent, stride)
    rows, usable = patches.rows, patches.usable
    total, shares = np.zeros_like(rows), np.zeros(len(rows), rows.dtype)
    levels, closeness = np.zeros((2, len(rows)))
    chunk = max(CHUNK // (len(patches.offsets) * rows.shape[1]), 1)
    with progress_bar("Denoising" if progress else None, len(patches.corners)) as advance:
        for start in range(0, len(patches.corners), chunk):
            index = patches.corners[start : start + chunk, None] + patches.offsets
            cleaned, sigma, kept = patches.decompose(index)
            share = 1 / (1 + kept)
            # One place in the patch at a time, as no two patches then write to the same voxel.
            for place, where in enumerate(index.T):
                total[where] += share[:, None] * cleaned[:, place]
                shares[where] += share
                levels[where] += patches.tent[place] * sigma
                closeness[where] += patches.tent[place] * (sigma > 0)
            advance(len(index))

    values = series.data.copy(order="C")
    done = usable & (shares > 0)
    np.divide(total, shares[:, None], out=total, where=done[:, None])
    for place, volume in enumerate(patches.volumes):
        np.copyto(values.reshape(len(rows), -1)[:, volume], total[:, place], where=done)
    known = (closeness > 0).reshape(series.grid)
    sigma = fill((levels / np.where(closeness > 0, closeness, 1)).reshape(series.grid), known)
    inside = np.any(series.data != 0, axis=-1) & (True if series.mask is None else series.mask)
    sigma = np.where(inside, np.maximum(sigma, 1e-6 * patches.scale), 0).astype(rows.dtype)
    note = f"Denoised by MP-PCA in patches of {dims(patches.sides)} voxels."
    return Denoised(series.result(values, note, noise_after(series)), sigma.reshape(series.shape))
