"""The patches of a series, and the split of their principal components into signal and noise."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import ndimage

from diffjax.core.errors import InputError, dims
from diffjax.core.execution import local_devices, one_blas_thread, run_blocks
from diffjax.core.maths.numerics import matmul
from diffjax.imaging.series import Series

# A patch with fewer voxels or volumes cannot tell noise from signal.
FEWEST = 4
# Samples cut out of the image at once, and in one block on the CPU.
CHUNK, _BLOCK = 2**23, 2**19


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
        samples, most = (_BLOCK, 256) if on_cpu else (CHUNK // len(local_devices()), 4096)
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
