"""Walls as a walker meets them: the kernel's side of a substrate.

Lengths are in µm, in the substrate's own frame. A walker carries the number of its *region*, 0
being outside. It turns back a *skin* short of each wall. The skin is a few rounding errors of the
largest coordinate, so it holds in float32 at any scale, which a fixed nudge does not.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffjax.core.maths.numerics import AnyArray, dot, materialise
from diffjax.sims.draws import Key, Vector, uniform

ON_WALL = -1
"""What `locate` gives for a point too near a wall for its side to be certain."""

NEVER = 2.0
"""A time beyond the end of a flight."""

TINY = 1e-30


class Hit(NamedTuple):
    """Where a straight flight from x to x + d ends."""

    time: Float[Array, " walker"]
    """The share of d that is flown; 1 or more for all of it."""
    normal: Vector
    """Unit length and pointing into the wall."""
    wall: Bool[Array, " walker"]
    """False where the flight only reaches the end of what was searched, and carries straight on."""


class Walls(eqx.Module):
    """The three questions that a walk asks of a geometry.

    Attributes:
        size: The sides of the cell, centred on 0, in which walkers start. There is one for each
            leading coordinate on which the walls depend; motion along the others is free.
        skin: See the module.
        periodic: Whether the cell repeats.
    """

    size: Float[AnyArray, " dims"]
    skin: Float[AnyArray, ""]
    periodic: bool = eqx.field(static=True)

    costly: ClassVar[bool] = False
    """Whether `hit` costs enough to be worth gathering the walkers that still need it."""

    @abc.abstractmethod
    def hit(self, x: Vector, d: Vector, region: Int[Array, " walker"]) -> Hit:
        """The first wall on the way from x to x + d. It must be finite when d is 0."""

    @abc.abstractmethod
    def locate(self, x: Vector) -> Int[Array, " walker"]:
        """The region of each point, or `ON_WALL` within two skins of a wall."""

    def propose(self, key: Key) -> Vector:
        """Points uniform over a set that holds all the places where a walker may start."""
        return tuple((uniform(key, k) - 0.5) * side for k, side in enumerate(self.size))

    def is_clear(self, x: Vector, d: Vector) -> Bool[Array, " walker"] | None:
        """Which flights certainly meet no wall, if that is much cheaper to tell than `hit`."""
        return None

    def wrap(self, x: Vector) -> Vector:
        """The same points in the central cell."""
        if not self.periodic:
            return x
        inner = (p - side * jnp.floor(p * (1 / side) + 0.5) for p, side in zip(x, self.size))
        return (*inner, *x[len(self.size) :])


class NoWalls(Walls):
    """Free space."""

    def hit(self, x: Vector, d: Vector, region: Array) -> Hit:
        return Hit(jnp.full(region.shape, NEVER), (), jnp.zeros(region.shape, bool))

    def locate(self, x: Vector) -> Array:
        return jnp.zeros((), jnp.int32)


class Quadric(Walls):
    """Σ (xₖ / aₖ)² = 1 over one, two or three coordinates: a slab, a cylinder or an ellipsoid."""

    semiaxes: Float[AnyArray, " dims"]

    def hit(self, x: Vector, d: Vector, region: Array) -> Hit:
        x, inside = self.wrap(x), region > 0
        weights = [
            jnp.where(inside, inner, outer)
            for inner, outer in zip(*((self.semiaxes + k * self.skin) ** -2 for k in (-1, 1)))
        ]
        wx, wd = ([w * p for w, p in zip(weights, v)] for v in (x, d))
        time = materialise(crossing(dot(wd, d), dot(wx, d), dot(wx, x) - 1, inside))
        wall = time < 1
        if self.periodic:
            # The next cell's wall is out of sight, and at least this far away.
            gap = jnp.min(self.size / 2 - self.semiaxes)
            limit = jnp.where(inside, NEVER, gap / jnp.sqrt(dot(d, d) + TINY))
            time, wall = jnp.minimum(time, limit), wall & (time <= limit)
        normal = [p + time * q for p, q in zip(wx, wd)]
        scale = materialise(jnp.where(inside, 1, -1) / jnp.sqrt(dot(normal, normal) + TINY))
        return Hit(time, tuple(scale * n for n in normal), wall)

    def locate(self, x: Vector) -> Array:
        squares = [p * p for p in self.wrap(x)]
        inner, outer = (dot((self.semiaxes + k * self.skin) ** -2, squares) for k in (-2, 2))
        return jnp.where(inner < 1, 1, jnp.where(outer > 1, 0, ON_WALL)).astype(jnp.int32)


def crossing(a: Array, b: Array, c: Array, inside: Any) -> Array:
    """When a t² + 2 b t + c reaches 0 from the walker's own side, or `NEVER`.

    The side comes from the region and not from the sign of c, so a walker that rounding has put
    just beyond the surface is turned back at once rather than let go.
    """
    square = b * b - a * c
    root = jnp.sqrt(jnp.maximum(square, 0))
    time = jnp.maximum((jnp.where(inside, root, -root) - b) / (a + TINY), 0)
    return jnp.where(jnp.where(inside, a > 0, (b < 0) & (square > 0)), time, NEVER)
