"""The walls of a periodic pack of parallel cylinders, found through a grid."""

import functools
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffjax.core.maths.numerics import AnyArray, dot, materialise
from diffjax.sims.draws import Vector
from diffjax.sims.substrates.walls import NEVER, ON_WALL, TINY, Hit, Walls, crossing


class Discs(Walls):
    """Discs in the xy plane. Region k is disc k − 1, less what its neighbours' chords cut off.

    Attributes:
        discs: x, y and radius of each.
        near: For each grid cell, the discs or their periodic images within `reach` of it. Spare
            places hold a speck out of reach.
        regions: The region of each entry of `near`.
        shape: The number of grid cells along x and y.
        abutting: Whether any discs overlap.
    """

    discs: Float[AnyArray, "disc 3"]
    near: Float[AnyArray, "cell place 3"]
    regions: Int[AnyArray, "cell place"]
    shape: Int[AnyArray, "2"]
    reach: Float[AnyArray, ""]
    abutting: bool = eqx.field(static=True)

    costly: ClassVar[bool] = True

    def _cell(self, x: Vector) -> Array:
        i, j = (
            jnp.clip(((p * (1 / side) + 0.5) * count).astype(jnp.int32), 0, count - 1)
            for p, side, count in zip(x, self.size, self.shape)
        )
        return materialise(i * self.shape[1] + j)

    def _neighbours(self, x: Vector, cell: Array) -> tuple[Array, Array, Array]:
        """The point as seen from each nearby disc's centre, and their radii: (place, walker)."""
        cx, cy, radius = materialise(self.near.at[cell].get(mode="promise_in_bounds").T)
        return x[0] - cx, x[1] - cy, radius

    def hit(self, x: Vector, d: Vector, region: Array) -> Hit:
        x, d, inside = materialise(self.wrap(x[:2])), d[:2], region > 0
        px, py, radius = self._neighbours(x, self._cell(x))
        own = materialise(self.discs.at[jnp.maximum(region - 1, 0)].get(mode="promise_in_bounds").T)
        p = materialise(self.wrap((x[0] - own[0], x[1] - own[1])))
        a, power = dot(d, d), px * px + py * py

        times = crossing(a, dot((px, py), d), power - (radius + self.skin) ** 2, False)
        blocked = jnp.asarray(NEVER, a.dtype)
        if self.abutting:
            # A chord lies where a point has equal power with respect to both discs.
            apart = (p[0] - px, p[1] - py)
            distance = jnp.sqrt(dot(apart, apart))
            gap = (power - radius**2 - dot(p, p) + own[2] ** 2) / 2 - self.skin * distance
            speed = dot(apart, d)
            meets = (speed > 0) & (distance > 8 * self.skin) & (distance < radius + own[2])
            blocked = jnp.where(meets, jnp.maximum(gap, 0) / (speed + TINY), NEVER)
        times = materialise(jnp.where(inside, blocked, times))
        leave = crossing(a, dot(p, d), dot(p, p) - (own[2] - self.skin) ** 2, True)
        leave = materialise(jnp.where(inside, leave, NEVER))
        first = materialise(functools.reduce(jnp.minimum, times, leave))

        normal = []
        for others, mine, along in zip((px, py), p, d):
            other = others[0]
            for place in range(1, len(times)):
                other = jnp.where(times[place] == first, others[place], other)
            within = jnp.where(leave == first, mine + first * along, mine - other)
            normal.append(materialise(jnp.where(inside, within, -other - first * along)))
        scale = 1 / jnp.sqrt(dot(normal, normal) + TINY)
        limit = self.reach / jnp.sqrt(a + TINY)
        wall = (first < 1) & (first <= limit)
        return Hit(jnp.minimum(first, limit), tuple(scale * n for n in normal), wall)

    def locate(self, x: Vector) -> Array:
        x = self.wrap(x[:2])
        cell = self._cell(x)
        px, py, radius = self._neighbours(x, cell)
        regions = self.regions.at[cell].get(mode="promise_in_bounds").T
        square = px * px + py * py
        power = materialise(square - radius**2)
        owner = power == power.min(axis=0)
        region = materialise(jnp.where(owner, regions, 0).max(axis=0))
        depth = radius - jnp.sqrt(square)
        outside = depth.max(axis=0) < -2 * self.skin
        inside = jnp.where(owner, depth, 0).max(axis=0) > 2 * self.skin
        if self.abutting:
            rival = jnp.where(owner, jnp.inf, power).min(axis=0)
            inside &= rival - power.min(axis=0) > 8 * self.skin * radius.max(axis=0)
        return jnp.where(outside, 0, jnp.where(inside, region, ON_WALL))
