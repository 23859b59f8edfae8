"""The walls of a triangle mesh, found by following each flight through a grid."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from diffjax.core.maths.numerics import AnyArray, dot, materialise
from diffjax.sims.draws import Key, Vector, bits, uniform
from diffjax.sims.substrates.walls import NEVER, ON_WALL, TINY, Hit, Walls

MARGIN = 0.04
"""A cell lists the triangles within this share of its side."""

ANCHOR = (0.4871394, 0.5236068, 0.4692913)
"""The point of each cell whose region is known, in shares of its sides. It is off the centre
because meshes often have vertices and faces at round coordinates."""

_PAGE = 4


class Triangles(Walls):
    """Closed surfaces with outward normals. A point's region is how many of them enclose it.

    Attributes:
        planes: For each triangle its own plane and those of its three edges, which face inward, as
            a unit normal and an offset.
        members: The triangles of every grid cell, one cell after another.
        first: Where each cell's triangles begin in `members`, and where the last one's end.
        clearance: For each cell, how far all of it is from any triangle.
        depth: The region at each cell's `ANCHOR`.
        origins: The cells in which a walker may start.
        shape: The number of cells along each axis.
    """

    planes: Float[AnyArray, "triangle 16"]
    members: Int[AnyArray, " member"]
    first: Int[AnyArray, " cell_and_one"]
    clearance: Float[AnyArray, " cell"]
    depth: Int[AnyArray, " cell"]
    origins: Int[AnyArray, " origin"]
    shape: Int[AnyArray, "3"]

    costly: ClassVar[bool] = True

    def _cell(self, x: Vector) -> tuple[Array, list[Array], Array]:
        """The nearest cell, the point from its corner in sides, and its distance from the grid."""
        places, index, beyond = [], 0, []
        for p, side, count in zip(x, self.size, self.shape):
            place = (p * (1 / side) + 0.5) * count
            whole = jnp.clip(jnp.floor(place), 0, count - 1)
            places.append(place - whole)
            index = index * count + whole.astype(jnp.int32)
            beyond.append(jnp.abs(p) - side / 2)
        return materialise(jnp.asarray(index)), places, functools.reduce(jnp.maximum, beyond)

    def _room(self, cell: Array, beyond: Array) -> Array:
        return jnp.maximum(_get(self.clearance, cell), beyond)

    def _search(self, cell: Array, active: Array, visit: Callable[..., Any], start: Any) -> Any:
        """Fold visit(carry, planes, triangle, real) over each walker's cell, a page at a time."""
        begin, end = _get(self.first, cell), _get(self.first, cell + 1)
        end = jnp.where(active, end, begin)

        def page(number: Array, carry: Any) -> Any:
            place = begin + (number * _PAGE + jnp.arange(_PAGE, dtype=begin.dtype))[:, None]
            triangle = materialise(_get(self.members, jnp.where(place < end, place, 0)))
            planes = materialise(jnp.moveaxis(_get(self.planes, triangle), -1, 0))
            return visit(carry, planes.reshape(4, 4, *place.shape), triangle, place < end)

        return lax.fori_loop(0, -(-jnp.max(end - begin) // _PAGE), page, start)

    def is_clear(self, x: Vector, d: Vector) -> Array:
        cell, _, beyond = self._cell(self.wrap(x))
        return dot(d, d) < self._room(cell, beyond) ** 2

    def hit(self, x: Vector, d: Vector, region: Array) -> Hit:
        x = materialise(self.wrap(x))
        cell, places, beyond = self._cell(x)
        exits = (
            (jnp.where(q > 0, 1 - p, p) + MARGIN / 2) * (side / count) / (jnp.abs(q) + TINY)
            for p, q, side, count in zip(places, d, self.size, self.shape)
        )
        room = self._room(cell, beyond) / jnp.sqrt(dot(d, d) + TINY)
        # The cells at the rim of a grid that does not repeat are empty, and have clearance.
        limit = materialise(jnp.maximum(functools.reduce(jnp.minimum, exits), room))

        def nearest(carry: Any, planes: Array, triangle: Array, real: Array) -> Any:
            height, speed = dot(planes[0], x) - planes[0, 3], dot(planes[0], d)
            pace = 1 / (jnp.abs(speed) + TINY)
            through = jnp.minimum(jnp.abs(height) * pace, 1e6)
            touch = jnp.maximum(jnp.abs(height) - self.skin, 0) * pace
            # Testing both moments closes the gaps that the skins leave at ridges and in corners.
            within = [
                _inset(planes, [p + time * q for p, q in zip(x, d)]) > -self.skin
                for time in (touch, through)
            ]
            meets = real & (height * speed < 0) & (within[0] | within[1])
            best, which = carry
            times = materialise(jnp.where(meets, touch, NEVER))
            for time, number in zip(times, triangle):
                best, which = jnp.minimum(best, time), jnp.where(time < best, number, which)
            return best, which

        start = jnp.full(cell.shape, NEVER, limit.dtype), jnp.zeros_like(cell)
        time, triangle = self._search(cell, dot(d, d) > 0, nearest, start)
        normal = materialise(_get(self.planes, triangle).T[:3])
        sign = jnp.sign(dot(normal, d))
        wall = (time < 1) & (time <= limit)
        return Hit(jnp.minimum(time, limit), tuple(sign * n for n in normal), wall)

    def locate(self, x: Vector) -> Array:
        x = materialise(self.wrap(x))
        cell, places, _ = self._cell(x)
        d = [(a - p) * (s / n) for a, p, s, n in zip(ANCHOR, places, self.size, self.shape)]

        def count(carry: Any, planes: Array, triangle: Array, real: Array) -> Any:
            here = dot(planes[0], x) - planes[0, 3]
            there = here + dot(planes[0], d)
            time = jnp.clip(here / jnp.where(here == there, 1, here - there), 0, 1)
            inset = materialise(_inset(planes, [p + time * q for p, q in zip(x, d)]))
            crosses = real & (here * there < 0)
            grazes = (jnp.abs(here) < 2 * self.skin) | (jnp.abs(there) < self.skin / 2)
            unsure = (crosses & (jnp.abs(inset) < self.skin)) | (grazes & (inset > -2 * self.skin))
            change = jnp.where(crosses & (inset > 0), jnp.where(here < 0, 1, -1), 0)
            return carry[0] + change.sum(0, dtype=jnp.int32), carry[1] | (real & unsure).any(0)

        start = _get(self.depth, cell).astype(jnp.int32), jnp.zeros(cell.shape, bool)
        depth, unsure = self._search(cell, ~start[1], count, start)
        return jnp.where(unsure, ON_WALL, depth)

    def propose(self, key: Key) -> Vector:
        cell = _get(self.origins, (bits(key, 3) % len(self.origins)).astype(jnp.int32))
        rest, k = jnp.divmod(cell, self.shape[2])
        index = (*jnp.divmod(rest, self.shape[1]), k)
        return tuple(
            ((i + uniform(key, axis)) / self.shape[axis] - 0.5) * self.size[axis]
            for axis, i in enumerate(index)
        )


def _get(table: Any, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds")


def _inset(planes: Array, x: Any) -> Array:
    """How far a point is within the nearest edge; negative beyond it."""
    return functools.reduce(jnp.minimum, (dot(edge, x) - edge[3] for edge in planes[1:]))
