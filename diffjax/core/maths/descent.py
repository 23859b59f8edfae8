"""Small optimisers that several kernels share. Each serves one item, inside a tile loop."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from diffjax.core.maths.numerics import materialise


def momentum(number: Array, lag: int = 3) -> Array:
    """Nesterov's weight k / (k + lag) on the last move, k steps after a start from rest."""
    return number / (number + lag)


def nesterov(
    push: Callable[[Array], Array],
    project: Callable[[Array], Array],
    start: Array,
    steps: ArrayLike,
    lag: int = 3,
) -> Array:
    """Projected descent with Nesterov's momentum. `push` gives a safe gradient step at a point.

    optax's `trace` makes the same update, but XLA would recompute its velocity at every use.
    """

    def step(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, velocity = state
        move, weight = push(x), momentum(number, lag).astype(x.dtype)
        velocity = materialise(weight * velocity + move)
        return project(materialise(x + move + weight * velocity)), velocity

    return jax.lax.fori_loop(0, steps, step, (start, jnp.zeros_like(start)))[0]


def uphill_step(
    slope: tuple[Array, Array], bend: tuple[Array, Array, Array], reach: float, flat: float = 0
) -> tuple[Array, Array, Array]:
    """Newton's step towards a maximum in a tangent plane of the sphere, and the least curvature.

    Away from a peak the curvature is raised until it is at least `flat` and the step is no longer
    than `reach`, so that the step always climbs.

    Args:
        slope: The gradient along the plane's axes u and v.
        bend: Minus the second derivatives: uu, vv and uv.
    """
    (gu, gv), (uu, vv, uv) = slope, bend
    least = (uu + vv) / 2 - jnp.sqrt((uu - vv) ** 2 / 4 + uv * uv)
    needed = jnp.maximum(jnp.sqrt(gu * gu + gv * gv) * (1 / reach), flat)
    lift = materialise(jnp.maximum(needed - least, 0))
    uu, vv = uu + lift, vv + lift
    scale = materialise(1 / jnp.maximum(uu * vv - uv * uv, 1e-30))
    return *materialise(((vv * gu - uv * gv) * scale, (uu * gv - uv * gu) * scale)), least
