"""Means and divergences of orientation functions, as distributions (Chiang and others, 2008).

A series of harmonics is sampled on a quadrature, cut at 0 and scaled to unit mass.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, ArrayLike, Float

from diffjax import odf
from diffjax.core.errors import InputError, dims
from diffjax.core.execution import progress_bar, run_blocks, tile_width
from diffjax.core.maths import harmonics, sphere
from diffjax.core.maths.interpolation import inside, stencil
from diffjax.core.maths.numerics import (
    as_float,
    materialise,
    matmul,
    normalise,
    safe_divide,
    safe_sqrt,
)
from diffjax.io.dialects import as_harmonics
from diffjax.io.image import Volume
from diffjax.io.inputs import mask_on
from diffjax.io.subjects import Subjects
from diffjax.stats.result import Result
from diffjax.stats.sample import gather

Masses = Float[ArrayLike, "*batch k direction"]
Weights = Float[ArrayLike, "*#batch k"] | None

_STEPS = 20
_SLAB = 2**18
"""Voxels whose divergence is found at once."""


def _distributions(masses: Masses, weights: Weights) -> tuple[Array, Array]:
    """Unit masses and unit weights. An empty function has no weight."""
    if np.ndim(masses) < 2:
        raise InputError(
            f"the masses must be functions by directions, not {dims(np.shape(masses))}"
        )
    kept = jnp.maximum(as_float(masses), 0)
    total = kept.sum(-1, keepdims=True)
    shares = (total > 0) * (1.0 if weights is None else as_float(weights)[..., None])
    return safe_divide(kept, total), safe_divide(shares, shares.sum(-2, keepdims=True))


@jax.jit
def karcher_mean(masses: Masses, weights: Weights = None) -> Float[Array, "*batch direction"]:
    """The distribution whose root φ minimises Σ wᵢ arccos²(φ·φᵢ).

    Roots lie in one orthant of a sphere, where setting the gradient to zero is a contraction. The
    mean stays in the span of the roots, so the steps need only their inner products.
    """
    unit, shares = _distributions(masses, weights)
    roots = safe_sqrt(unit)
    inner = matmul(roots, roots.swapaxes(-1, -2))
    shares = jnp.broadcast_to(shares[..., 0], inner.shape[:-1])

    def step(_: Array, mix: Array) -> Array:
        along = jnp.sum(inner * mix[..., None, :], -1)
        size = safe_sqrt(jnp.sum(along * mix, -1, keepdims=True))
        cosine = jnp.minimum(safe_divide(along, size), 1 - 1e-6)
        # The gradient vanishes where φ ∝ Σ wᵢ φᵢ θᵢ / sin θᵢ.
        return shares * jnp.arccos(cosine) / jnp.sqrt((1 - cosine) * (1 + cosine))

    mix = jax.lax.fori_loop(0, _STEPS, step, shares)
    return normalise(jnp.sum(mix[..., None] * roots, -2)) ** 2


@jax.jit
def jensen_shannon(masses: Masses, weights: Weights = None) -> Float[Array, "*batch"]:
    """H(Σ wᵢ pᵢ) − Σ wᵢ H(pᵢ) in nats: 0 for equal distributions, and ln k for disjoint ones."""
    unit, shares = _distributions(masses, weights)
    mean = jnp.sum(shares * unit, -2, keepdims=True)
    terms = xlogy(shares * unit, jnp.where(shares * unit > 0, safe_divide(unit, mean), 1))
    return jnp.maximum(terms.sum((-1, -2)), 0)


@functools.cache
def _quadrature(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The harmonics at each direction, and the directions' solid angles."""
    lmax = harmonics.lmax_of(size)
    directions, weights = sphere.quadrature(3 * lmax + 8)
    return harmonics.basis(directions, lmax), weights


def _block(functions: int, angles: np.ndarray) -> int:
    """The items in a block. Their sampled functions, not their harmonics, fill the device."""
    return max(tile_width(functions * len(angles)), 256)


def _series(source: Any) -> Volume:
    sh, affine = as_harmonics(source)
    return Volume(np.where(np.isfinite(sh).all(-1, keepdims=True), sh, 0), affine)


def _mean_series(sh: Array, weights: Weights, table: Array, angles: Array) -> Array:
    return matmul(karcher_mean(matmul(sh, table.T) * angles, weights), table)


def _mean_kernel(shared: Any, block: Float[Array, "k size voxel"], count: Array) -> Array:
    return _mean_series(jnp.moveaxis(block, -1, 0), None, *shared).T


def _interpolation_kernel(shared: Any, block: Float[Array, "3 point"], count: Array) -> Array:
    volume, *quadrature = shared
    numbers, weights = stencil(volume.shape[:3], block.T)
    near = materialise(jnp.take(volume.reshape(-1, volume.shape[3]), numbers.T, 0, mode="clip"))
    return jnp.where(inside(volume.shape, block.T), _mean_series(near, weights.T, *quadrature).T, 0)


def interpolate_odfs(
    source: Any, points: Float[ArrayLike, "*batch 3"], *, progress: bool = True
) -> Float[np.ndarray, "*batch size"]:
    """The Karcher mean of the 8 voxels round each point, with trilinear weights, as harmonics.

    Args:
        source: An `Odf`, its folder, or an image of harmonics in MRtrix's basis.
        points: In voxel indices. The result is 0 outside the image.
    """
    sh, places = _series(source).data, np.asarray(points, np.float64)
    if places.shape[-1:] != (3,):
        raise InputError(f"points must end in an axis of 3, not {dims(places.shape)}")
    shared = (sh, *_quadrature(sh.shape[3]))
    size, label = _block(8, shared[2]), "Interpolating" if progress else None
    found = run_blocks(
        _interpolation_kernel, shared, places.reshape(-1, 3), block_size=size, label=label
    )
    return found.reshape(*places.shape[:-1], sh.shape[3])


def mean_odf(subjects: Any, *, maps: Any = None, mask: Any = None, progress: bool = True) -> Result:
    """The subjects' Karcher mean in every voxel, as the harmonics `odf`, with its `gfa`."""
    sample = gather(Subjects(subjects), maps, mask, progress=progress)
    values, label = sample.values.transpose(1, 0, 2), "Averaging" if progress else None
    shared = _quadrature(values.shape[2])
    size = _block(values.shape[1], shared[1])
    mean = run_blocks(_mean_kernel, shared, values, block_size=size, label=label)
    found = sample.space.spread({"odf": mean, "gfa": odf.gfa(mean)})
    summary = f"The Karcher mean of {values.shape[1]} subjects in {len(values):,} voxels."
    return Result("mean ODF", found, {}, {}, tuple(sample.notes), sample.space, summary)


@jax.jit
def _divergence(sh: Float[Array, "size x y z"], table: Array, angles: Array) -> Array:
    """Each voxel's divergence, summed one direction at a time to save memory."""

    def box(image: Array) -> Array:
        for axis in range(3):
            padded = materialise(jnp.pad(image, [(int(a == axis),) * 2 for a in range(3)]))
            size = image.shape[axis]
            a, b, c = (jax.lax.slice_in_dim(padded, k, k + size, axis=axis) for k in range(3))
            image = a + b + c
        return image

    def height(row: Array) -> Array:
        return jnp.maximum(matmul(row, sh.reshape(len(sh), -1)), 0).reshape(sh.shape[1:])

    def weigh(mass: Array, direction: Any) -> tuple[Array, None]:
        return mass + direction[1] * height(direction[0]), None

    zero = jnp.zeros_like(sh[0])
    mass = jax.lax.scan(weigh, zero, (table, angles))[0]
    share = safe_divide(1.0, box((mass > 0).astype(sh.dtype)))

    def add(total: Array, direction: Any) -> tuple[Array, None]:
        # Taken against the uniform density, the two entropies are small, and do not cancel.
        density = materialise(safe_divide(4 * np.pi * height(direction[0]), mass))
        mean = materialise(box(density) * share)
        gap = box(xlogy(density, density)) * share - xlogy(mean, mean)
        return total + direction[1] / (4 * np.pi) * gap, None

    return jnp.where(mass > 0, jnp.maximum(jax.lax.scan(add, zero, (table, angles))[0], 0), 0)


def jensen_shannon_map(
    source: Any, *, mask: Any = None, progress: bool = True
) -> Float[np.ndarray, "x y z"]:
    """The divergence among each voxel and its 26 neighbours, with equal weights.

    Neighbours that are empty, or outside the mask, are left out. See `interpolate_odfs`.
    """
    image = _series(source)
    sh = image.data
    if mask is not None:
        sh = sh * mask_on(mask, image)[..., None]
    # Slabs have one size, and a plane of neighbours on each side. Zero padding does not count.
    count = -(-sh[..., 0].size // _SLAB)
    step, parts = -(-len(sh) // count), []
    with progress_bar("Comparing" if progress else None, len(sh)) as advance:
        for start in range(0, len(sh), step):
            slab, before = sh[max(start - 1, 0) : start + step + 1], int(start == 0)
            slab = np.pad(slab, [(before, step + 2 - before - len(slab)), *[(0, 0)] * 3])
            found = _divergence(np.moveaxis(slab, -1, 0), *_quadrature(sh.shape[3]))
            parts.append(np.asarray(found)[1:-1])
            advance(step)
    return np.concatenate(parts)[: len(sh)]
