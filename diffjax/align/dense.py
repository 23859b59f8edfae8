"""B-spline and diffeomorphic warps, fitted on the whole grid of each level.

Both move a lattice of cubic B-spline knots. A B-spline warp adds the levels' splines (Rueckert et
al., "Nonrigid registration using free-form deformations", 1999). A diffeomorphic one composes
splines whose knots move less than 0.4 of their spacing, each of which is one-to-one (Rueckert et
al., "Diffeomorphic registration using B-splines", 2006). Neither needs a scatter in its gradient.
Displacements here are in voxels of the fixed image, with the components first.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from nibabel.affines import voxel_sizes

from diffjax.align.descent import minimise
from diffjax.align.linear import grown
from diffjax.align.similarity import look_up, loss_of
from diffjax.align.volumes import flattened, place, sample, smoothed, within
from diffjax.core.maths.interpolation import value_and_slope
from diffjax.core.maths.numerics import as_float, floats, materialise, matmul
from diffjax.io.image import Volume

LEAST_JACOBIAN = 0.05
_EVALUATIONS = 20
_REGAINS = 6
"""Stages at each level when the gain must catch up with the warp."""
_FINER = 4
"""Linear interpolation blurs by an amount that varies with the shift, which misleads a match across
contrasts. So an EPI image is first sampled this much more finely along its axis."""
_MARGIN = 3
"""Samples of the moving image kept beyond each side of a level's grid."""


class Settings(NamedTuple):
    composed: bool
    similarity: str
    knots: float
    """Their spacing in mm at the finest level."""
    stiffness: float
    direction: Float[np.ndarray, "3"] | None
    """The one direction in which to move, in the fixed image's world."""
    modulate: bool


def fit_dense(
    fixed: Volume,
    moving: Volume,
    matrix: Float[np.ndarray, "4 4"],
    region: np.ndarray,
    margin: bool,
    spacings: list[float],
    settings: Settings,
    advance: Callable[[int], None],
) -> tuple[Float[np.ndarray, "x y z 3"], float]:
    """The u in mm for which moving(matrix (x + u)) matches fixed(x), and its least Jacobian."""
    grid, sides = fixed.data.shape, voxel_sizes(fixed.affine)
    to_moving = np.linalg.inv(moving.affine) @ matrix @ fixed.affine
    # Each column is a move of 1 mm, in voxels.
    moves = np.diag((np.array(grid) > 1) / sides)
    if settings.direction is not None:
        moves = np.linalg.solve(fixed.affine[:3, :3], settings.direction)[:, None]
    total = np.zeros((moves.shape[1], *grid), np.float32)  # in mm along each move
    least = 1.0
    for spacing in spacings:
        scale = spacing / spacings[-1]
        strides = (
            np.maximum(np.round(spacing / sides), 1).astype(int) if scale > 1 else np.ones(3, int)
        )
        strides = np.minimum(strides, np.maximum(np.array(grid) // 4, 1))
        thin = tuple(slice(None, None, stride) for stride in strides)
        target, source = (
            smoothed(one, spacing * (0.5 if scale > 1 else 0.3)) for one in (fixed, moving)
        )
        weights = (grown(region, round(2 * scale)) if margin else region)[thin]
        apart = np.maximum(settings.knots * scale / sides, 1.5 * strides)
        bases = [_basis(size, gap) for size, gap in zip(grid, apart)]
        coarse = [basis[part] for basis, part in zip(bases, thin)]
        inverses = [np.linalg.solve(b.T @ b + 1e-3 * np.eye(b.shape[1]), b.T) for b in coarse]
        finer = np.ones(3, int)
        if settings.modulate:
            finer[np.abs(moves[:, 0]).argmax()] = _FINER
        nodes = np.indices((np.array(weights.shape) + 2 * _MARGIN - 1) * finer + 1)
        nodes = (nodes / finer[:, None, None, None] - _MARGIN) * strides[:, None, None, None]
        limit = 0.4 / np.max(np.abs(moves) / apart[:, None] + 1e-9, axis=0)
        level = _Level(
            target.data[thin],
            coarse,
            moves / strides[:, None] * spacing,
            finer,
            limit / spacing if settings.composed else np.full_like(limit, 1e3),
            np.array(
                [settings.stiffness * (spacing / (settings.knots * scale)) ** 2, _EVALUATIONS]
            ),
        )
        stages = _REGAINS if settings.modulate else 1 + (settings.composed and scale > 1)
        for stage in range(stages):
            so_far = total[(slice(None), *thin)]
            held = so_far if settings.composed else 0 * so_far
            if settings.composed or not stage:
                places = nodes + np.einsum("ik,k...->i...", moves, _padded(held, finer))
                places = place(to_moving, np.moveaxis(places, 0, -1))
                image = sample(source.data, places, "linear" if scale > 1 else "cubic")
                inner = tuple(slice(_MARGIN * k, -_MARGIN * k, k) for k in finer)
                seen = within(source.data.shape, places[inner])
            # Held during a stage: a warp that could set the gain would use it to mend the contrast.
            gain = np.ones(weights.shape)
            if settings.modulate:
                gain += _stretch(so_far[0], moves[:, 0] / strides)
            knots = _fit_level(
                jax.tree.map(floats, level),
                flattened(image),
                np.array(image.shape, np.int32),
                *map(floats, (gain, weights & seen, (so_far - held) / spacing)),
                floats(_expanded(so_far / spacing, inverses)),
                settings.similarity,
                settings.modulate,
            )
            change = spacing * _expanded(np.asarray(knots), bases)
            total, least = _unfolded(total, change, moves, settings.composed, least)
        advance(1)
    world = (
        fixed.affine[:3, :3] @ moves if settings.direction is None else settings.direction[:, None]
    )
    return np.einsum("ik,k...->...i", world, total).astype(np.float32), least


class _Level(NamedTuple):
    fixed: Any
    bases: Any
    moves: Any
    """The displacement that a parameter of 1 gives, in this level's samples."""
    finer: Any
    """How many samples the moving image has along each axis for one of the fixed."""
    limit: Any
    numbers: Any


def _padded(amounts: np.ndarray, finer: np.ndarray) -> np.ndarray:
    """The displacements at the moving image's samples, interpolated linearly, with a margin."""
    padded = np.pad(amounts, [(0, 0), *[(_MARGIN, _MARGIN)] * 3], "edge")
    for axis in np.flatnonzero(finer > 1):
        lines, shares = np.moveaxis(padded, axis + 1, -1), np.arange(finer[axis]) / finer[axis]
        between = lines[..., :-1, None] + np.diff(lines)[..., None] * shares
        lines = np.concatenate([between.reshape(*lines.shape[:-1], -1), lines[..., -1:]], -1)
        padded = np.moveaxis(lines, -1, axis + 1)
    return padded


def _basis(size: int, gap: float) -> Float[np.ndarray, "voxel knot"]:
    """Cubic B-splines `gap` voxels apart, centred on the axis."""
    if size == 1:
        return np.ones((1, 1))
    count = int(np.ceil((size - 1) / gap)) + 3
    t = np.abs(
        (np.arange(size) - (size - 1) / 2)[:, None] / gap - np.arange(count) + (count - 1) / 2
    )
    return (np.maximum(2 - t, 0) ** 3 - 4 * np.maximum(1 - t, 0) ** 3) / 6


def _expanded(knots: np.ndarray, bases: list[np.ndarray]) -> np.ndarray:
    return np.asarray(_expand(floats(knots), [floats(basis) for basis in bases]))


@jax.jit
def _expand(knots: Any, bases: Any) -> Array:
    """A matrix applied along each of the last three axes."""
    for basis in bases:
        knots = jnp.tensordot(knots, basis, (1, 1), precision="highest")
    return knots


def _slope(values: Array, axis: int) -> Array:
    """Central differences along one of the last three axes."""
    if values.shape[axis - 3] < 2:
        return jnp.zeros_like(values)
    return jnp.asarray(jnp.gradient(values, axis=values.ndim + axis - 3))


def _stretch(amount: Float[np.ndarray, "x y z"], move: Float[np.ndarray, "3"]) -> Any:
    """The Jacobian, less 1, of a displacement along one direction."""
    return sum(move[k] * np.gradient(amount, axis=k) for k in range(3) if amount.shape[k] > 1)


def _box(values: Float[Array, "x y z"]) -> Array:
    """Sums over 5x5x5 samples, at every second one: products with banded matrices."""
    for size in values.shape:
        band = np.abs(np.arange(size)[:, None] - np.arange(0, size, 2)) <= 2
        values = jnp.tensordot(values, band.astype(values.dtype), (0, 0), precision="highest")
    return values


def _roughness(knots: Array) -> Array:
    """The bending energy of the lattice, with a little membrane energy to hold empty regions."""
    energy: Any = 0
    for axis in (1, 2, 3):
        size = knots.shape[axis]
        first = np.diff(np.eye(size), axis=0)
        second = np.diff(first, axis=0)
        form = (second.T @ second + 0.05 * first.T @ first).astype(knots.dtype)
        along = jnp.moveaxis(knots, axis, -1)
        energy += jnp.sum(along * jnp.matmul(along, form, precision="highest"))
    return energy / knots[0].size


def _field_roughness(knots: Array) -> Array:
    """The penalty |∇∇²u|² for a magnetic field, whose peaks bending energy would round off."""

    def laplacian(values: Array) -> Any:
        steps = {axis: np.diff(np.eye(values.shape[axis]), axis=0) for axis in (1, 2, 3)}
        return sum(
            jnp.moveaxis(matmul(jnp.moveaxis(values, axis, -1), as_float(d.T @ d)), -1, axis)
            for axis, d in steps.items()
        )

    curvature = laplacian(knots)
    return jnp.sum(curvature * (0.15 * knots + 2 * laplacian(curvature))) / knots[0].size


@functools.partial(jax.jit, static_argnames=["similarity", "is_field"])
def _fit_level(
    level: _Level,
    flat: Array,
    grid: Array,
    gain: Array,
    weights: Array,
    added: Array,
    earlier: Array,
    similarity: str,
    is_field: bool,
) -> Array:
    """The knots of one more spline. `added` is a displacement that `flat` does not yet hold."""
    stiffness, evaluations = level.numbers
    filled = jnp.maximum(jnp.mean(weights), 1e-3)
    weights = weights / jnp.maximum(jnp.sum(weights), 1)
    loss = loss_of(similarity, level.fixed, weights, _box)
    nodes = jnp.indices(weights.shape, flat.dtype) + _MARGIN
    limit = level.limit[:, None, None, None]
    roughness = _field_roughness if is_field else _roughness

    def knots_of(x: Array) -> Array:
        return limit * jnp.tanh(x.reshape(earlier.shape) / limit)

    def objective(x: Array) -> tuple[Array, None]:
        knots = knots_of(x)
        amounts = materialise(added + _expand(knots, level.bases))
        shifts = sum(level.moves[:, k, None, None, None] * one for k, one in enumerate(amounts))
        values = gain * look_up(flat, grid, (nodes + shifts) * level.finer[:, None, None, None])
        return loss(values) + stiffness / filled * roughness(earlier + knots), None

    start = jnp.zeros(earlier.size, flat.dtype)
    return knots_of(minimise(objective, start, None, evaluations, as_float(2e-3))[0])


def _unfolded(
    total: np.ndarray, change: np.ndarray, moves: np.ndarray, composed: bool, least: float
) -> tuple[np.ndarray, float]:
    """The new displacement, with as much of the change as leaves the sampled field unfolded."""
    for share in 0.7 ** np.arange(10):
        new, lowest = _combine(*map(floats, (total, share * change, moves, composed)))
        if float(lowest) >= LEAST_JACOBIAN:
            return np.asarray(new, np.float32), float(lowest)
    return total, least


@jax.jit
def _combine(total: Array, change: Array, moves: Array, composed: Array) -> tuple[Array, Array]:
    def in_voxels(amounts: Array) -> Array:
        return jnp.tensordot(moves, amounts, 1, precision="highest")

    grid = jnp.array(total.shape[1:], jnp.int32)
    places = jnp.indices(total.shape[1:], total.dtype) + composed * in_voxels(change)
    new = change + jax.lax.map(lambda one: value_and_slope(one.ravel(), grid, places)[0], total)
    shifts = materialise(in_voxels(new))
    a, b, c = (
        _slope(shifts, k) + np.eye(3, dtype=np.float32)[k, :, None, None, None] for k in range(3)
    )
    return new, jnp.min(jnp.sum(a * jnp.cross(b, c, axis=0), axis=0))
