"""A volume's values at points, on the device.

Points are in voxel indices, with whole numbers at the voxels' centres, and any number of them is
sampled at once. Beyond the outer centres the edge values continue; `inside` says where the image
ends. Everything here is safe under `jit`, `vmap` and `grad`.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from diffjax.core.numerics import AnyArray

Points = Float[Array, "*batch 3"]


def transform(affine: Float[AnyArray, "4 4"], points: Float[AnyArray, "*batch 3"]) -> AnyArray:
    """The points under an affine, in NumPy or JAX. The inverse of an image's gives its indices."""
    # Written out, it keeps full precision on every device.
    return sum(points[..., k, None] * affine[:3, k] for k in range(3)) + affine[:3, 3]


def inside(grid: Sequence[int], points: Points) -> Bool[Array, "*batch"]:
    """Whether each point lies within the outer voxels' faces. NaN does not."""
    x, y, z = ((points[..., k] >= -0.5) & (points[..., k] < grid[k] - 0.5) for k in range(3))
    return x & y & z


def voxel_number(grid: Sequence[int], points: Points) -> Int[Array, "*batch"]:
    """The nearest voxel's place in the flattened grid, in C order."""
    x, y, z = (_index(jnp.floor(points[..., k] + 0.5), grid[k]) for k in range(3))
    return (x * grid[1] + y) * grid[2] + z


def stencil(
    grid: Sequence[int], points: Points
) -> tuple[Int[Array, "8 *batch"], Float[Array, "8 *batch"]]:
    """The places in the flattened grid, and the trilinear weights, of the 8 neighbours."""
    number: Any = 0
    weight: Any = 1
    corner = jnp.arange(8, dtype=jnp.int32).reshape(8, *(1,) * (points.ndim - 1))
    for k in range(3):
        low, upper = jnp.floor(points[..., k]), (corner >> 2 - k) & 1 == 1
        part = points[..., k] - low
        number = number * grid[k] + _index(jnp.where(upper, low + 1, low), grid[k])
        weight = weight * jnp.where(upper, part, 1 - part)
    return number, weight


def corners(
    grid: Sequence[int], points: Points
) -> list[tuple[Int[Array, "*batch"], Float[Array, "*batch"]]]:
    """`stencil`, one neighbour at a time."""
    return list(zip(*stencil(grid, points)))


def nearest(
    volume: Shaped[Array, "x y z *values"], points: Points
) -> Shaped[Array, "*batch_and_values"]:
    """The value of the voxel that holds each point."""
    return _rows(volume, voxel_number(volume.shape[:3], points))


def trilinear(
    volume: Float[Array, "x y z *values"], points: Points
) -> Float[Array, "*batch_and_values"]:
    """The trilinear interpolant. A NaN voxel spoils only the points that give it some weight."""
    total = jnp.zeros((), points.dtype)
    for number, weight in corners(volume.shape[:3], points):
        values = _rows(volume, number)
        weight = weight.reshape(weight.shape + (1,) * (volume.ndim - 3))
        total += weight * jnp.where(jnp.isfinite(values) | (weight > 0), values, 0)
    return total


def _index(position: Array, size: int) -> Array:
    return jnp.clip(position, 0, size - 1).astype(jnp.int32)


def _rows(volume: Array, number: Array) -> Array:
    flat = jnp.reshape(volume, (math.prod(volume.shape[:3]), *volume.shape[3:]))
    return jnp.take(flat, number, axis=0, mode="clip")
