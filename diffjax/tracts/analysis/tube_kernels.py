"""The two iterations of tubular segmentation, each over a whole box of voxels."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffjax.core.maths.numerics import materialise


def _neighbour(field: Array, axis: int, step: int) -> Array:
    """The next or previous voxel's value along one of the last three axes, or its own at a face."""
    axis, size = field.ndim - 3 + axis, field.shape[axis - 3]
    spans = [(1, size), (size - 1, size)] if step > 0 else [(0, 1), (0, size - 1)]
    return jnp.concatenate([jax.lax.slice_in_dim(field, *span, axis=axis) for span in spans], axis)


def _dot(a: Array, b: Array) -> Array:
    return sum(a[..., k, :, :, :] * b[..., k, :, :, :] for k in range(3))[..., None, :, :, :]  # type: ignore[index]


@jax.jit
def diffuse_frames(
    frames: Float[Array, "3 3 x y z"], held: Bool[Array, "x y z"], scale: Array, steps: int
) -> Float[Array, "3 3 x y z"]:
    """Heat flow of the axes (T, N, B), each frame turning by R = Σ e × Δe and so staying a frame.

    Args:
        scale: For each axis of the grid, the smallest voxel side over its own.
    """

    def turn(_: Array, frames: Array) -> Array:
        pull = jnp.zeros_like(frames)
        for axis in range(3):
            for step in (-1, 1):
                other = _neighbour(frames, axis, step)
                pull += scale[axis] ** 2 * jnp.where(_dot(other, frames) < 0, -other, other)
        spin = materialise(jnp.cross(frames, materialise(pull), axis=1).sum(0)) / (
            5 * jnp.sum(scale**2)
        )
        t, n = materialise(frames[:2] + jnp.cross(spin[None], frames[:2], axis=1))
        t = materialise(t * jax.lax.rsqrt(_dot(t, t)))
        n = materialise(n - _dot(n, t) * t)
        n = materialise(n * jax.lax.rsqrt(_dot(n, n)))
        return jnp.where(held[None, None], frames, jnp.stack([t, n, jnp.cross(t, n, axis=0)]))

    return jax.lax.fori_loop(0, steps, turn, frames)


@jax.jit
def least_surface(
    cost: Float[Array, "x y z"], low: Array, high: Array, scale: Array, steps: int
) -> Float[Array, "x y z"]:
    """The u between `low` and `high` that minimises Σ |∇u| + cost · u.

    By Chambolle and Pock's primal-dual iteration, whose steps multiply to 1 / ‖∇‖².
    """
    pace = 0.5 / jnp.sqrt(jnp.sum(scale**2))

    def advance(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u, ahead, dual = carry
        slope = jnp.stack([scale[k] * (_neighbour(ahead, k, 1) - ahead) for k in range(3)])
        dual = materialise(dual + pace * slope)
        dual = materialise(dual * jax.lax.rsqrt(jnp.maximum(_dot(dual, dual), 1)))
        # The dual stays zero on the far faces, so rolling brings in nothing.
        divergence = sum(scale[k] * (dual[k] - jnp.roll(dual[k], 1, k)) for k in range(3))
        new = jnp.clip(u + pace * (divergence - cost), low, high)
        return new, 2 * new - u, dual

    start = jnp.clip((cost < 0).astype(cost.dtype), low, high)
    first = (start, start, jnp.zeros((3, *cost.shape), cost.dtype))
    return jax.lax.fori_loop(0, steps, advance, first)[0]
