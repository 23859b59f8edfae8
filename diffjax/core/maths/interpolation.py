"""A volume's values at points, on the device.

Points are in voxel indices, with whole numbers at the voxels' centres, and any number of them is
sampled at once. Beyond the outer centres the edge values continue; `inside` says where the image
ends. Everything here is safe under `jit`, `vmap` and `grad`.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from diffjax.core.maths.numerics import AnyArray, materialise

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


def value_and_slope(
    flat: Float[Array, " voxel"], grid: Int[Array, "3"], points: Float[Array, "3 *batch"]
) -> tuple[Float[Array, "*batch"], Float[Array, "3 *batch"]]:
    """The trilinear interpolant of a finite volume, and its gradient, from the same 8 values.

    The volume is flattened in C order and may be padded at its end, and its grid may be traced, so
    that one kernel serves images of many shapes. The coordinates are on the first axis.
    """
    strides = (grid[1] * grid[2], grid[2], 1)
    base: Any = 0
    parts, steps, free = [], [], []
    for k in range(3):
        last = (grid[k] - 1).astype(points.dtype)
        place = jnp.clip(points[k], 0, last)
        low = jnp.minimum(jnp.floor(place), jnp.maximum(last - 1, 0))
        base += low.astype(jnp.int32) * strides[k]
        parts.append(place - low)
        steps.append(jnp.where(last > 0, strides[k], 0))
        free.append(place == points[k])
    offsets = jnp.stack(
        [i + j + k for i in (0, steps[0]) for j in (0, steps[1]) for k in (0, steps[2])]
    )
    numbers = materialise(base)[None] + offsets.reshape(8, *(1,) * base.ndim)
    v = materialise(jnp.take(flat, numbers, mode="clip"))
    x, y, z = parts

    def mix(pairs: list[Array], part: Array) -> list[Array]:
        return [a + part * (b - a) for a, b in zip(pairs[::2], pairs[1::2])]

    lines = mix(list(v), z)
    low, high = mix(lines, y)
    slopes = (
        high - low,
        mix([lines[1] - lines[0], lines[3] - lines[2]], x)[0],
        mix(mix([v[k + 1] - v[k] for k in range(0, 8, 2)], y), x)[0],
    )
    slope = jnp.stack([jnp.where(moves, one, 0) for moves, one in zip(free, slopes)])
    return materialise((low + x * (high - low), slope))


def cubic(
    flat: Float[Array, " voxel"], grid: Int[Array, "3"], points: Float[Array, "3 *batch"]
) -> Float[Array, "*batch"]:
    """The cubic B-spline with these coefficients, laid out as for `value_and_slope`.

    The coefficients have two more voxels on every side than `grid`.
    """
    base: Any = 0
    weights = []
    for k in range(3):
        place = jnp.clip(points[k], 0, (grid[k] - 1).astype(points.dtype))
        low = jnp.floor(place)
        t, s = place - low, 1 - (place - low)
        base = base * (grid[k] + 4) + low.astype(jnp.int32) + 1
        inner = [4 + 3 * u * u * (u - 2) for u in (t, s)]
        weights.append(jnp.stack([s**3, *inner, t**3]) / 6)

    def add_line(k: Array, total: Array) -> Array:
        first = base + (k // 4 * (grid[1] + 4) + k % 4) * (grid[2] + 4)
        line = sum(weights[2][n] * jnp.take(flat, first + n, mode="clip") for n in range(4))
        return total + weights[0][k // 4] * weights[1][k % 4] * line

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(16), add_line, jnp.zeros_like(points[0]))


def _index(position: Array, size: int) -> Array:
    return jnp.clip(position, 0, size - 1).astype(jnp.int32)


def _rows(volume: Array, number: Array) -> Array:
    flat = jnp.reshape(volume, (math.prod(volume.shape[:3]), *volume.shape[3:]))
    return jnp.take(flat, number, axis=0, mode="clip")
