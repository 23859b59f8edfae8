"""The energy of a set of strands, and its descent inside a surface.

Lengths in the energy are in units of the template's elements, so that its weights suit any muscle.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffjax.core.interpolation import inside, transform, trilinear
from diffjax.core.numerics import AnyArray, normalise

Nodes = Float[Array, "strand node 3"]

_MOMENTUM = 0.95


class Muscle(NamedTuple):
    """The field, the surface and the energy's weights.

    Attributes:
        dyads: t tᵀ for the fibre axis t, which has no sign to spoil interpolation.
        depth: The distance in mm inside the surface, less a margin.
        element, reach: The unit of length, and the range of the repulsion, in mm.
    """

    dyads: Float[AnyArray, "x y z 3 3"]
    to_dyads: Float[AnyArray, "4 4"]
    depth: Float[AnyArray, "i j k"]
    to_depth: Float[AnyArray, "4 4"]
    element: AnyArray
    reach: AnyArray
    alpha: AnyArray
    beta: AnyArray
    gamma: AnyArray


def alignment(muscle: Muscle, nodes: Nodes) -> Float[Array, "strand element"]:
    """|e·t| at each element's middle; 0 where there is no fibre."""
    axis = normalise(jnp.diff(nodes, axis=1))
    places = transform(muscle.to_dyads, (nodes[:, 1:] + nodes[:, :-1]) / 2)
    square = jnp.sum(
        trilinear(muscle.dyads, places) * axis[..., None] * axis[..., None, :], (-2, -1)
    )
    return jnp.sqrt(jnp.maximum(square * inside(muscle.dyads.shape, places), 1e-6))


def energy(muscle: Muscle, nodes: Nodes) -> Float[Array, ""]:
    """Σ α |x₁ − x₀|² − β |e·t| + γ E_r over the elements.

    E_r is half the sum of s exp(−r / s) over the same element of every other strand, with r
    measured across the two, so that they cannot ease it by sliding past each other.
    """
    scaled, s = nodes / muscle.element, muscle.reach / muscle.element
    edges, middles = jnp.diff(scaled, axis=1), (scaled[:, 1:] + scaled[:, :-1]) / 2
    edges, middles = jnp.moveaxis(edges, -1, 0), jnp.moveaxis(middles, -1, 0)
    gaps = middles[:, None] - middles[:, :, None]
    axes = lax.stop_gradient(edges[:, None] + edges[:, :, None])
    square = sum(gaps * gaps) - sum(gaps * axes) ** 2 / (sum(axes * axes) + 1e-12)
    repulsion = jnp.sum(s * jnp.exp(-jnp.sqrt(jnp.abs(square) / s**2 + 0.01))) / 2
    aligned = jnp.sum(alignment(muscle, nodes))
    return muscle.alpha * jnp.sum(edges**2) - muscle.beta * aligned + muscle.gamma * repulsion


def _confine(muscle: Muscle, nodes: Nodes) -> Nodes:
    """Nodes beyond the surface, moved back along its normal."""

    def depth(points: Nodes) -> tuple[Array, Array]:
        values = trilinear(muscle.depth, transform(muscle.to_depth, points))
        return jnp.sum(values), values

    def back(_: Any, points: Nodes) -> Nodes:
        slope, values = jax.grad(depth, has_aux=True)(points)
        return points - jnp.minimum(values, 0)[..., None] * normalise(slope)

    return lax.fori_loop(0, 2, back, nodes)


@jax.jit
def relax(muscle: Muscle, nodes: Nodes, most: Array) -> tuple[Nodes, Array]:
    """Descend until the nodes rest, or for `most` steps: the nodes and their `alignment`.

    A wall constrains each node alone, so the paper's quadratic programme for the velocities is
    solved by projection. Momentum speeds up the slow bending of whole strands.
    """
    stiffest = 8 * muscle.alpha + 8 * muscle.beta + 8 * muscle.gamma * muscle.element / muscle.reach
    limit = 0.2 * jnp.minimum(muscle.element, muscle.reach)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, nodes, velocity, _ = state
        force = -jax.grad(energy, 1)(muscle, nodes)[:, 1:-1]
        # Steps shrink toward the end, which stills nodes that rattle on a kink of the field.
        rate = jnp.minimum(4 * (1 - count / most), 1) ** 2 * muscle.element**2 / stiffest
        velocity = _MOMENTUM * velocity + rate * force
        velocity *= limit / jnp.maximum(jnp.linalg.norm(velocity, axis=-1, keepdims=True), limit)
        inner = _confine(muscle, nodes[:, 1:-1] + velocity)
        velocity = inner - nodes[:, 1:-1]
        return count + 1, nodes.at[:, 1:-1].set(inner), velocity, jnp.abs(velocity).max()

    def moving(state: tuple[Any, ...]) -> Array:
        return (state[0] < most) & ((state[0] < 100) | (state[3] > 1e-5 * muscle.element))

    start = (jnp.int32(0), nodes, jnp.zeros_like(nodes[:, 1:-1]), jnp.zeros((), nodes.dtype))
    nodes = lax.while_loop(moving, step, start)[1]
    return nodes, alignment(muscle, nodes)
