"""Affine alignment of two sets of streamlines by iterative closest fibre.

Mayer, Zimmerman-Moreno and Greenspan, "Evaluation of classification trees for fast segmentation of
white matter fiber tracts" (2008), section 2.2.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffjax.core.errors import InputError
from diffjax.core.interpolation import transform
from diffjax.core.numerics import matmul
from diffjax.core.streamlines import Streamlines
from diffjax.core.threads import one_blas_thread
from diffjax.tracts.analysis.curves import Curves, resampled, resampled_pieces, runs_backwards
from diffjax.tracts.analysis.sources import Tracts, name_of

POINTS = 20
MOST_FIXED = 4096
_MOST_MOVING = 1024
# The worst pairs are fibres that the other set lacks.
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
    middle = fixed.mean((0, 1), dtype=np.float64)
    pool = np.concatenate([fixed, fixed[:, ::-1]]) - middle
    # A part of a brain is best left where it is, and a whole one moved onto the other's middle.
    starts = [np.eye(4), np.eye(4)]
    starts[0][:3, 3], starts[1][:3, 3] = -middle, -curves.mean((0, 1))
    rigid = min((_iterate(curves, pool, start, True) for start in starts), key=lambda run: run[1])
    affine = _iterate(curves, pool, rigid[0], False)[0]
    affine[:3, 3] += middle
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
        raise InputError(f"{name_of(source, 'a set')} has no streamline of two points to align")
    return one_way(kept)


def one_way(curves: Curves) -> Curves:
    """Each curve running rightwards, forwards or upwards."""
    backwards = runs_backwards(curves[:, -1] - curves[:, 0])
    return np.where(backwards[:, None, None], curves[:, ::-1], curves)


def moved(streamlines: Streamlines, affine: Float[np.ndarray, "4 4"]) -> Streamlines:
    points = transform(affine, streamlines.points).astype(np.float32)
    return dataclasses.replace(streamlines, points=points)


def _iterate(
    curves: Curves, pool: Curves, affine: np.ndarray, rigid: bool
) -> tuple[np.ndarray, float]:
    """The transform, and the mean squared distance of the pairs that it was fitted to."""
    targets, queries = _padded(pool), _padded(curves)
    whole = Streamlines(curves.reshape(-1, 3), np.arange(len(curves) + 1) * POINTS)
    for _ in range(_ROUNDS):
        now = transform(affine, curves)
        if not rigid:  # stretching moves the equidistant points along the curve
            now = resampled(moved(whole, affine), POINTS)
        queries[: len(now)] = now.reshape(len(now), -1)
        partner = pool[np.asarray(_closest(queries, targets))[: len(now)] % len(pool)]
        gaps = np.sum((partner - now) ** 2, axis=2).mean(1)
        near = gaps <= np.quantile(gaps, _KEPT)
        step = _fit(now[near].reshape(-1, 3), partner[near].reshape(-1, 3), rigid)
        affine = step @ affine
        if np.abs(transform(step, now[:, 0]) - now[:, 0]).max() < (0.1 if rigid else 0.01):
            break
    return affine, float(gaps[near].mean())


def _padded(curves: Curves) -> Float[np.ndarray, "padded feature"]:
    """Repeated up to a power of two, so that few sizes are compiled."""
    rows = np.arange(max(256, 1 << (len(curves) - 1).bit_length())) % len(curves)
    return curves[rows].reshape(len(rows), -1).astype(np.float32)


@jax.jit
def _closest(queries: Float[Array, "n feature"], targets: Float[Array, "m feature"]) -> Array:
    gaps = jnp.sum(targets**2, axis=1)[None] - 2 * matmul(queries, targets.T)
    numbers = jnp.arange(len(targets), dtype=jnp.int32)[None]
    return jnp.where(gaps <= gaps.min(1, keepdims=True), numbers, len(targets)).min(1)


def _fit(source: np.ndarray, target: np.ndarray, rigid: bool) -> Float[np.ndarray, "4 4"]:
    here, there = source.mean(0, dtype=np.float64), target.mean(0, dtype=np.float64)
    source, target, step = source - here, target - there, np.eye(4)
    # It holds still the directions in which a flat or straight set has no extent.
    ridge = (1e-5 * np.sum(source**2) + 1e-9) * np.eye(3)
    cross = target.T @ source + ridge
    if rigid:
        u, _, vt = np.linalg.svd(cross)
        step[:3, :3] = u * [1, 1, np.linalg.det(u @ vt)] @ vt
    else:
        step[:3, :3] = cross @ np.linalg.inv(source.T @ source + ridge)
    step[:3, 3] = there - step[:3, :3] @ here
    return step
