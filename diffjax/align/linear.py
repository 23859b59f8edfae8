"""Rigid, affine and eddy-current transforms, fitted on small blocks of the fixed image.

The blocks have one shape at every level of the pyramid, and which parameters are free is data, so
one compiled kernel for each similarity serves all levels, kinds and volumes.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from nibabel.affines import voxel_sizes
from scipy import ndimage

from diffjax.align.descent import minimise
from diffjax.align.similarity import block_correlation, look_up, loss_of
from diffjax.align.volumes import flattened, place, sample
from diffjax.core.execution import run_blocks
from diffjax.core.maths.numerics import materialise, matmul
from diffjax.io.image import Volume

_SIDE, _BLOCKS = 4, 1024
_SIZE = 12
"""The most free parameters. They span a shift (3), a rotation (3) and a strain (9)."""


class Family(NamedTuple):
    """x → c + (I + S)(R (x − c) + t): the head moves, and then the scanner strains its image.

    (t, radius × the rotation's Gibbs vector × 2, radius × S) = `basis` @ parameters, so that each
    parameter is about a displacement in mm.
    """

    basis: Float[np.ndarray, "15 12"]
    centre: Float[np.ndarray, "3"]
    radius: Any

    def matrix(self, parameters: Any) -> Any:
        """The upper three rows, in NumPy or JAX."""
        xp, dot = (np, np.matmul) if isinstance(parameters, np.ndarray) else (jnp, matmul)
        full = dot(self.basis, parameters)
        half, one = full[3:6] / (2 * self.radius), xp.eye(3, dtype=full.dtype)
        cross = dot(_CROSS, half)
        rotation = one + 2 * (cross + dot(cross, cross)) / (1 + xp.sum(half**2))
        strain = one + full[6:].reshape(3, 3) / self.radius
        linear = dot(strain, rotation)
        shift = self.centre + dot(strain, full[:3]) - dot(linear, self.centre)
        return xp.concatenate([linear, shift[:, None]], axis=1)

    def whole(self, parameters: np.ndarray) -> Float[np.ndarray, "4 4"]:
        return np.vstack([self.matrix(parameters.astype(np.float64)), [0, 0, 0, 1]])


_CROSS = np.cross(np.eye(3)[None], np.eye(3)[:, None]).transpose(2, 0, 1).astype(np.float32)
"""_CROSS @ v is the matrix of v × ·."""


def free_axes(grid: tuple[int, ...]) -> Bool[np.ndarray, "3"]:
    """The axes along which to move. Motion through fewer than six slices cannot be estimated."""
    return (np.arange(3) != np.argmin(grid)) | (min(grid) >= 6)


def family(kind: str, region: Volume, axis: Float[np.ndarray, "3"] | None = None) -> Family:
    """The kind "rigid", "affine" or "eddy", about the middle of a region.

    An axis confines the first two to moves along it, and is the third's phase-encode direction.
    A thin slab moves in its plane only.
    """
    points = place(region.affine, np.argwhere(region.data)[:: 1 + region.data.size // 50_000])
    centre = points.mean(axis=0)
    radius = max(np.sqrt(((points - centre) ** 2).sum(axis=1).mean() / 2), 1e-3)
    spanned = region.affine[:3, :3][:, free_axes(region.data.shape)]
    axes = np.eye(3) if spanned.shape[1] == 3 else np.linalg.qr(spanned)[0].T
    pairs = [(a, b) for k, a in enumerate(axes) for b in axes[k:]]
    shifts, turns = list(axes), list(axes) if len(axes) == 3 else [np.cross(axes[0], axes[-1])]
    strains = [(np.outer(a, b) + np.outer(b, a)) / 2 for a, b in pairs]
    if axis is not None:
        strains = [np.outer(axis, other) for other in axes]
        shifts, turns = (shifts, turns) if kind == "eddy" else ([axis], [])
    basis = np.zeros((15, _SIZE))
    for row, column, parts in ((0, 0, shifts), (3, 3, turns), (6, 6, strains * (kind != "rigid"))):
        for k, part in enumerate(parts):
            basis[row : row + part.size, column + k] = part.ravel()
    return Family(basis, centre, np.asarray(radius))


class Blocks(NamedTuple):
    """Where one level looks: world points, their weights, and their spacing in mm."""

    points: Float[np.ndarray, "sample block 3"]
    weights: Float[np.ndarray, "sample block"]
    spacing: float

    def values(self, volume: Volume) -> Float[np.ndarray, "sample block"]:
        return sample(volume.data, place(np.linalg.inv(volume.affine), self.points))


def blocks_in(region: Volume, spacing: float, margin: bool = True, seed: int = 0) -> Blocks:
    """Blocks spread evenly over a region and, with `margin`, the background next to it.

    They lie between the voxels, as on the voxels interpolation would favour some positions.
    """
    inside: Bool[np.ndarray, "x y z"] = region.data
    grid, step = np.array(inside.shape), spacing / voxel_sizes(region.affine)
    step = np.where(grid > 1, np.minimum(step, grid / _SIDE), 0)
    voxels = np.argwhere(inside)
    rng = np.random.default_rng(seed)
    chosen = voxels[((np.arange(_BLOCKS) + rng.random()) * len(voxels) / _BLOCKS).astype(int)]
    centres = chosen + rng.uniform(-0.5, 0.5, chosen.shape) * (grid > 1)
    offsets = (np.argwhere(np.ones((_SIDE,) * 3)) - (_SIDE - 1) / 2) * step
    indices = centres[None] + offsets[:, None]
    weights = ((indices >= 0) & (indices <= grid - 1)).all(axis=-1)
    if not margin:
        weights &= sample(inside, indices, "nearest")
    return Blocks(place(region.affine, indices), weights.astype(np.float32), spacing)


def grown(mask: Bool[np.ndarray, "x y z"], voxels: int = 1) -> Bool[np.ndarray, "x y z"]:
    return ndimage.maximum_filter(mask, 2 * voxels + 1)


class Fitted(NamedTuple):
    """For each task: its parameters, the moving samples there, and which are in the image."""

    parameters: Float[np.ndarray, "task 12"]
    values: Float[np.ndarray, "task sample block"]
    inside: Float[np.ndarray, "task sample block"]


def fit_linear(
    blocks: Blocks,
    fixed: Float[np.ndarray, "task sample block"],
    moving: Sequence[Float[np.ndarray, "x y z"]],
    to_moving: Float[np.ndarray, "task 4 4"],
    shape: Family,
    start: Float[np.ndarray, "task 12"],
    similarity: str,
    evaluations: int = 100,
    tolerance: float = 2e-3,
    second: Float[np.ndarray, "task sample block"] | None = None,
) -> Fitted:
    """Fit each moving volume to its fixed samples, as many at once as there are cores or devices.

    Args:
        to_moving: From the family's result to the moving volume's indices.
        tolerance: As a share of the blocks' spacing.
        second: For "correlation", more fixed samples, in another contrast.
    """
    second = np.zeros_like(fixed) if second is None else second
    settings = np.array([blocks.spacing, evaluations, tolerance])
    grid = np.array(moving[0].shape, np.int32)
    shared = (np.moveaxis(blocks.points, -1, 0), blocks.weights, grid, shape, settings, similarity)
    parts = []
    batch = max(2**26 // moving[0].size // 2 * 2, 2)  # This bounds the copies' memory.
    for first in range(0, len(moving), batch):
        some = slice(first, first + batch)
        flat = np.stack([flattened(volume) for volume in moving[some]])
        items = (fixed[some], second[some], flat, to_moving[some], start[some])
        parts.append(run_blocks(_kernel, shared, items, block_size=1))
    return Fitted(*(np.concatenate(part) for part in zip(*parts)))


def _kernel(shared: Any, task: Any, count: Array) -> tuple[Array, ...]:
    points, weights, grid, shape, (spacing, evaluations, tolerance), similarity = shared
    fixed, second, flat, to_moving, start = (part[..., 0] for part in task)
    lifted = jnp.concatenate([points, jnp.ones_like(points[:1])]).reshape(4, -1)

    def indices(x: Array) -> Array:
        matrix = matmul(to_moving[:3, :3], shape.matrix(x * spacing))
        return matmul(matrix.at[:, 3].add(to_moving[:3, 3]), lifted).reshape(points.shape)

    def inside(x: Array) -> Array:
        last = (grid - 1).astype(x.dtype)[:, None, None]
        depth = last / 2 - jnp.abs(indices(x) - last / 2)
        return jnp.prod(jnp.clip(jnp.where(last > 0, 2 * depth + 0.5, 2 * depth + 2), 0, 1), axis=0)

    # The overlap is held as it was at the start, so that shrinking it cannot lower the loss.
    weights = weights * inside(start / spacing)
    weights = materialise(weights / jnp.maximum(jnp.sum(weights), 1e-6))
    window = functools.partial(matmul, jnp.ones((1, len(fixed)), fixed.dtype))
    if similarity == "correlation":
        loss = block_correlation(fixed, second, weights, window)
    else:
        loss = loss_of(similarity, fixed, weights, window)

    def objective(x: Array) -> tuple[Array, Array]:
        values = look_up(flat, grid, indices(x))
        return loss(values), values

    x, values = minimise(objective, start / spacing, fixed, evaluations, tolerance)
    return tuple(part[..., None] for part in (x * spacing, values, inside(x)))


def agreement(fixed: np.ndarray, moving: np.ndarray, weights: np.ndarray) -> float:
    """The mean squared correlation in a block, from 0 to 1. Edges agree in any contrast."""
    fixed, moving, weights = (np.asarray(a, np.float64) for a in (fixed, moving, weights))
    mass = weights.sum(axis=0) + 1e-12
    f, m = (a - (weights * a).sum(axis=0) / mass for a in (fixed, moving))
    ff, mm, fm = ((weights * a).sum(axis=0) / mass for a in (f * f, m * m, f * m))
    worth = mass * ff / (ff + 4e-4)
    return float((worth * fm**2 / (ff * mm + 1e-10)).sum() / (worth.sum() + 1e-12))
