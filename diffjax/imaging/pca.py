"""Denoising by principal components, with the noise level from the Marchenko-Pastur law."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import ndimage

from diffjax.core.errors import InputError, dims
from diffjax.core.execution import local_devices, one_blas_thread, progress_bar, run_blocks
from diffjax.core.maths.numerics import matmul
from diffjax.imaging.series import Series, fill

# A patch with fewer voxels or volumes cannot tell noise from signal.
FEWEST = 4
# Samples cut out of the image at once, and in one block on the CPU.
_CHUNK, _BLOCK = 2**23, 2**19


class Denoised(NamedTuple):
    """What `mppca` returns."""

    denoised: Any
    """A scan or an array, like the input; (array, affine) for an image."""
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
    chunk = max(_CHUNK // (len(patches.offsets) * rows.shape[1]), 1)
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
    return Denoised(series.result(values, note), sigma.reshape(series.shape))


class Patches:
    """A series as rows of voxels, and the patches that cover it, as indices of those rows."""

    def __init__(self, series: Series, extent: Any = None, stride: Any = None) -> None:
        grid, rows = series.grid, series.data.reshape(-1, series.data.shape[-1], order="C")
        finite = np.isfinite(rows)
        # A volume that is blank, or mostly missing, would take every voxel out with it.
        counts = finite.sum(axis=0)
        self.volumes = np.flatnonzero((counts > counts.max() / 2) & (rows != 0).any(axis=0))
        if len(self.volumes) < FEWEST:
            raise InputError(
                f"MP-PCA needs at least {FEWEST} volumes with data, and there are "
                f"{len(self.volumes)}; non-local means (nlm) works on single volumes"
            )
        rows = np.ascontiguousarray(rows.take(self.volumes, axis=1))
        self.usable = finite[:, self.volumes].all(axis=1) & (rows != 0).any(axis=1)
        rows[~self.usable] = 0
        self.rows, self.scale = rows, float(max(rows.max(), -rows.min())) or 1.0
        self.sides = sides = _sides(series, extent, len(self.volumes))
        if stride is not None and not (isinstance(stride, int | np.integer) and stride >= 1):
            raise InputError(f"the stride is a whole number of voxels from 1 up, not {stride!r}")
        steps = [min(int(stride or max(side // 2, 1)), side) for side in sides]
        starts = [_starts(*axis) for axis in zip(grid, sides, steps)]
        corners = np.ravel_multi_index(np.meshgrid(*starts, indexing="ij"), grid).ravel()
        wanted = self.usable.reshape(grid) & (True if series.mask is None else series.mask)
        reached = ndimage.maximum_filter(wanted, sides, origin=[-(s // 2) for s in sides])
        self.corners: Int[np.ndarray, " patch"] = corners[reached.ravel()[corners]]
        self.offsets = np.ravel_multi_index(tuple(np.indices(sides)), grid).ravel()
        # Sigma is interpolated between the patches' centres, and held beyond the outermost.
        tents = [
            np.maximum(1 - np.abs(np.arange(side) - (side - 1) / 2) / step, 1e-3)
            for side, step in zip(sides, steps)
        ]
        self.tent = functools.reduce(np.multiply.outer, tents).ravel()

    @one_blas_thread
    def decompose(self, index: Int[np.ndarray, "patch voxel"]) -> tuple[np.ndarray, ...]:
        """Each patch denoised, its sigma (0 if unknown) and the number of components kept."""
        on_cpu = local_devices()[0].platform == "cpu"
        samples, most = (_BLOCK, 256) if on_cpu else (_CHUNK // len(local_devices()), 4096)
        size = int(np.clip(samples // (index.shape[1] * self.rows.shape[1]), 4, most))
        return run_blocks(pca_kernel, on_cpu, self.rows[index], block_size=size)


def _sides(series: Series, extent: Any, volumes: int) -> tuple[int, ...]:
    if extent is None:
        for side in itertools.count(3, 2):
            sides = tuple(min(side, size) for size in series.grid)
            if math.prod(sides) >= volumes or sides == series.grid:
                break
    else:
        sides = tuple(np.minimum(series.per_axis("the extent", extent, 1), series.grid).tolist())
    if math.prod(sides) < FEWEST:
        raise InputError(f"MP-PCA needs patches of at least {FEWEST} voxels, not {dims(sides)}")
    return sides


def _starts(size: int, side: int, step: int) -> Int[np.ndarray, " some"]:
    """The same from either end, so that flipping the image only flips the result."""
    last = size - side
    half = np.arange(0, last // 2 + 1, step)
    middle = [last // 2, last - last // 2] if last - 2 * half[-1] > step else []
    return np.unique(np.concatenate([half, last - half, middle]).astype(int))


def pca_kernel(on_cpu: bool, block: Float[Array, "voxel n patch"], count: Array) -> Any:
    if not on_cpu:
        return jax.vmap(_one_patch, -1, -1)(block)
    # A batched LAPACK call waits for XLA's own threads, and deadlocks when all of them make one.
    results = jax.lax.map(_one_patch, jnp.moveaxis(block, -1, 0))
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), results)


def _one_patch(patch: Float[Array, "voxel n"]) -> tuple[Array, Array, Array]:
    scale = jnp.maximum(jnp.max(jnp.abs(patch)), jnp.finfo(patch.dtype).tiny)
    voxels = jnp.sum(jnp.any(patch != 0, axis=1))
    short, long = jnp.minimum(voxels, patch.shape[1]), jnp.maximum(voxels, patch.shape[1])
    is_tall = patch.shape[0] >= patch.shape[1]
    tall = (patch if is_tall else patch.T) / scale
    values, vectors = jnp.linalg.eigh(matmul(tall.T, tall), symmetrize_input=False)

    # Eigenvalues rise. Empty voxels put zeros first, which are neither noise nor signal.
    kept = jnp.arange(len(values))[::-1]
    noisy = short - kept
    real = noisy > 0
    values = jnp.where(real, jnp.maximum(values, 0) / long, 0)
    mean = jnp.cumsum(values) / jnp.maximum(noisy, 1)
    aspect = jnp.maximum(noisy, 1) / jnp.maximum(long - kept, 1)
    spread = (values - jnp.min(jnp.where(real, values, jnp.inf))) / (4 * jnp.sqrt(aspect))
    fits = real & (spread < mean) & (short >= FEWEST)
    rank = jnp.min(jnp.where(fits, kept, len(values)))
    sigma = jnp.sqrt(jnp.sum(jnp.where(kept == rank, mean, 0)))

    cleaned = scale * matmul(tall, matmul(vectors * (kept < rank), vectors.T))
    return cleaned if is_tall else cleaned.T, scale * sigma, rank.astype(patch.dtype)
