"""The kernel that finds a series' largest maxima: a search on a grid, then Newton's method."""

import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffjax.core.execution import iterate_tiles, map_tiles
from diffjax.core.maths.descent import uphill_step
from diffjax.core.maths.numerics import AnyArray, dot, materialise, matmul, take
from diffjax.core.maths.sphere import tangents
from diffjax.odf.polynomials import tensor_powers

MOST_AXES = 2**12
_LEVELS = 2**18
_MOST_STEPS = 24
# In radians. The step that follows one this short is below float32's resolution.
_SETTLED = 3e-4
# A curvature this small, for coefficients of order one, is a ridge; rounding must not slide on it.
_FLAT = 1e-2
# Anisotropy below this share of the mean is rounding error.
_ISOTROPIC = 1e-5
_SPARE = 3


class PeakSearch(NamedTuple):
    """What all voxels share. The tables leave out the constant term."""

    axes: Float[AnyArray, "3 axis"]
    basis: Float[AnyArray, "axis size"]
    neighbours: Int[AnyArray, "side axis"]
    hessian: Float[AnyArray, "terms size"]
    """To the coefficients of the six second derivatives of the homogeneous polynomial."""
    threshold: Float[AnyArray, ""]
    nearest: Float[AnyArray, ""]
    """The cosine of the least angle between peaks."""
    lmax: int
    peaks: int
    width: int


class _Voxel(NamedTuple):
    shape: Float[Array, " size"]
    """The coefficients without the constant, over `scale`; so are the values below."""
    scale: Float[Array, ""]
    mean: Float[Array, ""]
    floor: Float[Array, ""]
    starts: Float[Array, "3 candidate"]
    present: Bool[Array, " candidate"]


def _candidates(search: PeakSearch, sh: Float[Array, " size"]) -> _Voxel:
    scale = materialise(jnp.max(jnp.abs(sh[1:])))
    usable = (scale > _ISOTROPIC * jnp.abs(sh[0])) & jnp.isfinite(jnp.sum(sh))
    scale = jnp.where(usable, scale, 1)
    shape = materialise(jnp.where(usable, sh[1:] / scale, 0))
    mean = jnp.where(usable, sh[0] / scale, 0) * (4 * np.pi) ** -0.5
    values = matmul(search.basis, shape)
    low, high = materialise((jnp.min(values), jnp.max(values)))
    floor = jnp.maximum(low, -mean)
    # The grid undershoots a peak, so a candidate may start well below the threshold.
    least = floor + 0.7 * search.threshold * (high - floor)
    # Height and place in one integer: ties cannot occur, and a plain maximum finds both.
    level = ((values - low) * (_LEVELS / jnp.maximum(high - low, 1e-3))).astype(jnp.int32)
    keys = materialise(level * MOST_AXES + np.arange(len(values), dtype=np.int32))
    around = functools.reduce(jnp.maximum, (take(keys, side) for side in search.neighbours))
    keys = materialise(jnp.where((keys > around) & (values > least), keys, -1))
    best = [jnp.max(keys)]
    for _ in range(search.peaks + _SPARE - 1):
        best.append(jnp.max(jnp.where(keys < best[-1], keys, -1)))
    found = materialise(jnp.stack(best))
    starts = jnp.take(search.axes, found % MOST_AXES, axis=1, mode="clip")
    return _Voxel(shape, scale, mean, floor, starts, found >= 0)


def _climb(search: PeakSearch, voxel: _Voxel, state: tuple[Array, Array]) -> Any:
    """One Newton step of every candidate, damped so as to go uphill and stay near."""
    x, steps = materialise(state)
    degree = search.lmax
    terms = matmul(search.hessian, voxel.shape).reshape(-1, 6)
    powers = [jnp.ones_like(x)]
    for _ in range(degree - 2):
        powers.append(powers[-1] * x)
    products = (
        terms[i][:, None] * (powers[a][0] * powers[b][1] * powers[c][2])[None]
        for i, (a, b, c) in enumerate(tensor_powers(degree - 2))
    )
    xx, yy, zz, xy, xz, yz = materialise(functools.reduce(operator.add, products))

    def times(v: Any) -> list[Array]:
        return [dot(row, v) for row in ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))]

    # By Euler's theorem the gradient and the value follow from the second derivatives.
    u, v = materialise(tangents(x))
    gradient = [part / (degree - 1) for part in times(x)]
    radial = dot(gradient, x)
    radial, gu, gv, uu, vv, uv = materialise(
        (
            radial,
            dot(gradient, u),
            dot(gradient, v),
            radial - dot(u, times(u)),
            radial - dot(v, times(v)),
            -dot(u, times(v)),
        )
    )
    du, dv, softest = uphill_step((gu, gv), (uu, vv, uv), 1 / degree, _FLAT)
    square = du**2 + dv**2
    x = x + du[None] * u + dv[None] * v
    x = x / jnp.sqrt(dot(x, x))[None]
    is_peak = voxel.present & (square < 1e-4) & (softest > -_FLAT)
    done = ~jnp.any(voxel.present & (square > _SETTLED**2)) | (steps >= _MOST_STEPS)
    return (x, steps + 1), (x, radial / degree, is_peak), done


def _select(search: PeakSearch, item: Any) -> Float[Array, "peak 3"]:
    voxel, (x, value, kept) = item
    height = jnp.where(kept, value - voxel.floor, 0)
    kept = materialise(kept & (height > 0) & (height >= search.threshold * jnp.max(height)))
    order = np.arange(len(value))
    beats = (value[:, None] > value[None]) | (
        (value[:, None] == value[None]) & (order[:, None] < order[None])
    )
    close = jnp.abs(dot(x[:, :, None], x[:, None])) > search.nearest
    kept = materialise(kept & ~jnp.any(beats & close & kept[:, None], axis=0))
    rank = jnp.sum(beats & kept[:, None], axis=0, dtype=jnp.int32)
    length = (value + voxel.mean) * voxel.scale
    vectors = x * jnp.where(x[2] < 0, -length, length)[None]
    chosen = materialise(kept[None] & (rank[None] == order[: search.peaks, None]))
    return jnp.sum(jnp.where(chosen[:, None], materialise(vectors)[None], 0), axis=-1)


def peak_kernel(
    search: PeakSearch, block: Float[Array, "size voxel"], count: Array
) -> Float[Array, "peak 3 voxel"]:
    voxels = map_tiles(functools.partial(_candidates, search), block, count, search.width)
    climbed = iterate_tiles(
        lambda voxel: (voxel.starts, jnp.zeros((), jnp.int32)),
        functools.partial(_climb, search),
        voxels,
        voxels.present[0] & (jnp.arange(block.shape[-1]) < count),
        search.width,
    )
    return map_tiles(functools.partial(_select, search), (voxels, climbed), count, search.width)
