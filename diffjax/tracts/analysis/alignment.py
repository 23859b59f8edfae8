"""Affine alignment of two sets of streamlines by iterative closest fibre.

Mayer, Zimmerman-Moreno and Greenspan, "Evaluation of classification trees for fast segmentation of
white matter fiber tracts" (2008), section 2.2.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffjax.core.errors import InputError
from diffjax.core.execution import one_blas_thread
from diffjax.core.maths.interpolation import transform
from diffjax.core.maths.numerics import (
    as_float,
    float_dtype,
    materialise,
    matmul,
    safe_divide,
    solve_positive,
)
from diffjax.core.streamlines import Streamlines
from diffjax.io.inputs import named
from diffjax.tracts.analysis.curves import Curves, resampled_pieces, runs_backwards
from diffjax.tracts.analysis.sources import Tracts

POINTS = 20
MOST_FIXED = 4096
_MOST_MOVING = 1024
# Only this share of the pairs is fitted, as the worst are fibres that the other set lacks.
_KEPT = 0.85
_ROUNDS = 30


def align_fibres(moving: Tracts, fixed: Tracts, *, seed: int = 0) -> Float[np.ndarray, "4 4"]:
    """The affine that takes the points of `moving` onto `fixed`, in world mm.

    Each fibre of a sample is paired with the closest of the other set, as vectors of equidistant
    points in either direction, and least squares gives the next transform: first rigid, then
    affine. It is a local search, for heads within about 30° of each other, and `fixed` should hold
    whatever bundles `moving` does.
    """
    return align_to(moving, sample_curves(fixed, MOST_FIXED, seed), seed)


@one_blas_thread
def align_to(moving: Tracts, fixed: Curves, seed: int) -> Float[np.ndarray, "4 4"]:
    curves = sample_curves(moving, _MOST_MOVING, seed)
    own, middle = (some.mean((0, 1), dtype=np.float64) for some in (curves, fixed))
    pool = np.concatenate([fixed, fixed[:, ::-1]]) - middle
    sets = jax.device_put((_padded(curves - own), np.int32(len(curves)), _padded(pool)))
    # A part of a brain is best left where it is, and a whole one moved onto the other's middle.
    starts = np.array([np.eye(4)] * 2, float_dtype())
    starts[0, :3, 3] = own - middle
    runs = jax.device_get([iterate_closest(*sets, start, True) for start in starts])
    rigid = min(runs, key=lambda run: run[1])[0]
    affine = np.array(iterate_closest(*sets, rigid, False)[0], np.float64)
    affine[:3, 3] += middle - affine[:3, :3] @ own
    return affine


def sample_curves(source: Tracts, most: int, seed: int) -> Curves:
    """A random sample of the streamlines that have a length, drawn in one pass."""
    rng, kept, keys = np.random.default_rng(seed), np.zeros((0, POINTS, 3), np.float32), np.zeros(0)
    for curves, counts in resampled_pieces(source, POINTS):
        kept = np.concatenate([kept, curves[counts > 1]])
        keys = np.concatenate([keys, rng.random(len(kept) - len(keys))])
        best = np.argsort(keys)[:most]
        kept, keys = kept[best], keys[best]
    if not len(kept):
        raise InputError(f"{named(source, 'a set')} has no streamline of two points to align")
    return one_way(kept)


def one_way(curves: Curves) -> Curves:
    """Each curve running rightwards, forwards or upwards."""
    backwards = runs_backwards(curves[:, -1] - curves[:, 0])
    return np.where(backwards[:, None, None], curves[:, ::-1], curves)


def moved(streamlines: Streamlines, affine: Float[np.ndarray, "4 4"]) -> Streamlines:
    points = transform(affine, streamlines.points).astype(np.float32)
    return dataclasses.replace(streamlines, points=points)


def _padded(curves: Curves) -> Curves:
    """The curves repeated up to a power of two, so that few sizes are compiled."""
    rows = np.arange(max(256, 1 << (len(curves) - 1).bit_length())) % len(curves)
    return curves[rows].astype(float_dtype())


@jax.jit
def iterate_closest(
    curves: Float[Array, "n point 3"],
    count: Any,
    pool: Float[Array, "m point 3"],
    affine: Float[Array, "4 4"],
    rigid: Any,
) -> tuple[Float[Array, "4 4"], Float[Array, ""]]:
    """The transform of the first `count` curves, and the mean squared distance of its pairs."""
    real, targets = jnp.arange(len(curves)) < count, pool.reshape(len(pool), -1)

    def update(state: tuple[Any, ...]) -> tuple[Any, ...]:
        number, affine, *_ = state
        now = materialise(transform(affine, curves))
        # Stretching moves the equidistant points along the curve.
        now = materialise(jnp.where(rigid, now, _equidistant(now)))
        partner = pool[materialise(_closest(now.reshape(len(now), -1), targets))]
        gaps = materialise(jnp.sum((partner - now) ** 2, axis=2).mean(1))
        cut = jnp.sort(jnp.where(real, gaps, jnp.inf))[(_KEPT * (count - 1)).astype(int)]
        near = as_float(real & (gaps <= cut))
        step = _fit(now, partner, near / near.sum(), rigid)
        shift = jnp.abs(transform(step, now[:, 0]) - now[:, 0]).max()
        going = shift >= jnp.where(rigid, 0.1, 0.01)
        return number + 1, matmul(step, affine), jnp.sum(near * gaps) / near.sum(), going

    first = (0, affine, as_float(0), True)
    return jax.lax.while_loop(lambda s: (s[0] < _ROUNDS) & s[3], update, first)[1:3]


def _equidistant(curves: Float[Array, "n point 3"]) -> Float[Array, "n point 3"]:
    steps = jnp.diff(curves, axis=1)
    lengths = jnp.linalg.norm(steps, axis=2)[:, None]
    ends = materialise(jnp.cumsum(lengths, axis=2))
    wanted = ends[..., -1:] * as_float(np.linspace(0, 1, POINTS))[:, None]
    return curves[:, :1] + matmul(jnp.clip(1 + safe_divide(wanted - ends, lengths), 0, 1), steps)


def _closest(queries: Float[Array, "n feature"], targets: Float[Array, "m feature"]) -> Array:
    gaps = jnp.sum(targets**2, axis=1)[None] - 2 * matmul(queries, targets.T)
    numbers = jnp.arange(len(targets), dtype=jnp.int32)[None]
    return jnp.where(gaps <= gaps.min(1, keepdims=True), numbers, len(targets)).min(1)


def _fit(source: Array, target: Array, weights: Array, rigid: Any) -> Float[Array, "4 4"]:
    """Least squares between two sets of curves, whose weights sum to 1."""
    here, there = matmul(weights, source.mean(1)), matmul(weights, target.mean(1))
    weighted = ((source - here) * weights[:, None, None]).reshape(-1, 3)
    square = matmul((source - here).reshape(-1, 3).T, weighted)
    # A small ridge holds still the directions in which a flat or straight set has no extent.
    square += (1e-5 * jnp.trace(square) + 1e-9) * jnp.eye(3)
    # The change is computed from differences, so that its rounding error shrinks with them.
    change = matmul((target - source - (there - here)).reshape(-1, 3).T, weighted)
    u, _, vt = jnp.linalg.svd(square + change)
    turn = matmul(u.at[:, 2].multiply(jnp.linalg.det(matmul(u, vt))), vt)
    linear = jnp.where(rigid, turn, jnp.eye(3) + solve_positive(square, change.T).T)
    return jnp.eye(4).at[:3].set(jnp.column_stack([linear, there - matmul(linear, here)]))
