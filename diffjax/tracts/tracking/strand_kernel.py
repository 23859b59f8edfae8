"""The energy of a set of strands, and its descent inside a surface.

Lengths in the energy are in units of the template's elements, so that its weights suit any muscle.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffjax.core.execution import compiled
from diffjax.core.maths.interpolation import inside, stencil, transform, value_and_slope
from diffjax.core.maths.numerics import AnyArray, materialise, normalise

Nodes = Float[Array, "strand node 3"]

_MOMENTUM = 0.95


class Muscle(NamedTuple):
    """The field, the surface and the energy's weights.

    Attributes:
        axes: The fibre axis t, of either sign. It is t tᵀ that is interpolated.
        depth: The distance in mm inside the surface, less a margin.
        element, reach: The unit of length, and the range of the repulsion, in mm.
    """

    axes: Float[AnyArray, "x y z 3"]
    to_axes: Float[AnyArray, "4 4"]
    depth: Float[AnyArray, "i j k"]
    to_depth: Float[AnyArray, "4 4"]
    element: AnyArray
    reach: AnyArray
    alpha: AnyArray
    beta: AnyArray
    gamma: AnyArray


def alignment(muscle: Muscle, nodes: Nodes) -> Float[Array, "strand element"]:
    """|e·t| at each element's middle; 0 where there is no fibre."""
    x, y, z = jnp.moveaxis(normalise(jnp.diff(nodes, axis=1)), -1, 0)
    places = transform(muscle.to_axes, (nodes[:, 1:] + nodes[:, :-1]) / 2)
    numbers, weights = stencil(muscle.axes.shape[:3], places)
    t = materialise(jnp.take(muscle.axes.reshape(-1, 3), materialise(numbers), axis=0, mode="clip"))
    square = jnp.sum(weights * (t[..., 0] * x + t[..., 1] * y + t[..., 2] * z) ** 2, 0)
    return jnp.sqrt(jnp.maximum(square * inside(muscle.axes.shape, places), 1e-6))


def force(muscle: Muscle, nodes: Nodes) -> Float[Array, "strand inner 3"]:
    """Minus the gradient of Σ α |x₁ − x₀|² − β |e·t| + γ E_r over the elements, at the inner nodes.

    E_r is half the sum of s exp(−r / s) over the same element of every other strand, with r
    measured across the two, so that they cannot ease it by sliding past each other.
    """
    scaled, s = jnp.moveaxis(nodes, -1, 0) / muscle.element, muscle.reach / muscle.element
    edges, middles = materialise((jnp.diff(scaled), (scaled[..., 1:] + scaled[..., :-1]) / 2))
    gaps, axes = middles[:, :, None] - middles[:, None], edges[:, :, None] + edges[:, None]
    across = materialise(gaps - axes * materialise(sum(gaps * axes) / (sum(axes * axes) + 1e-12)))
    distance = jnp.sqrt(sum(across * across) / s**2 + 0.01)
    push = materialise(jnp.sum(across * materialise(jnp.exp(-distance) / (distance * s)), 2))
    # A node has half the push on each of its two elements.
    own = 2 * muscle.alpha * jnp.diff(edges) + muscle.gamma * (push[..., 1:] + push[..., :-1]) / 2
    turn = jax.grad(lambda points: jnp.sum(alignment(muscle, points)))(nodes)[:, 1:-1]
    return materialise(jnp.moveaxis(own, 0, -1) / muscle.element + muscle.beta * turn)


def _confine(muscle: Muscle, nodes: Nodes) -> Nodes:
    """Nodes beyond the surface, moved back along its normal."""
    grid = jnp.array(muscle.depth.shape, jnp.int32)

    def back(_: Any, points: Nodes) -> Nodes:
        places = materialise(jnp.moveaxis(transform(muscle.to_depth, points), -1, 0))
        depth, slope = value_and_slope(muscle.depth.ravel(), grid, places)
        normal = materialise(jnp.sum(slope[..., None] * muscle.to_depth[:3, None, None, :3], 0))
        return points - jnp.minimum(depth, 0)[..., None] * normalise(normal)

    return lax.fori_loop(0, 2, back, nodes)


@compiled
def relax(muscle: Muscle, nodes: Nodes, most: Array) -> tuple[Nodes, Array]:
    """Descend until the nodes rest, or for `most` steps: the nodes and their `alignment`.

    A wall constrains each node alone, so the paper's quadratic programme for the velocities is
    solved by projection. Momentum speeds up the slow bending of whole strands.
    """
    stiffest = 8 * muscle.alpha + 8 * muscle.beta + 8 * muscle.gamma * muscle.element / muscle.reach
    limit = 0.2 * jnp.minimum(muscle.element, muscle.reach)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, nodes, velocity, _ = state
        # Steps shrink toward the end, which stills nodes that rattle on a kink of the field.
        rate = jnp.minimum(4 * (1 - count / most), 1) ** 2 * muscle.element**2 / stiffest
        velocity = _MOMENTUM * velocity + rate * force(muscle, nodes)
        velocity *= limit / jnp.maximum(jnp.linalg.norm(velocity, axis=-1, keepdims=True), limit)
        inner = _confine(muscle, nodes[:, 1:-1] + velocity)
        velocity = inner - nodes[:, 1:-1]
        return count + 1, nodes.at[:, 1:-1].set(inner), velocity, jnp.abs(velocity).max()

    def moving(state: tuple[Any, ...]) -> Array:
        return (state[0] < most) & ((state[0] < 100) | (state[3] > 1e-5 * muscle.element))

    start = (jnp.int32(0), nodes, jnp.zeros_like(nodes[:, 1:-1]), jnp.zeros((), nodes.dtype))
    nodes = lax.while_loop(moving, step, start)[1]
    return nodes, alignment(muscle, nodes)
