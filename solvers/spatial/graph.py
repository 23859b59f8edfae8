"""The penalty on a masked grid: who neighbours whom, how hard they pull, and the coupled step.

Nothing here knows of models or signals. A *field* is any array (voxel, channel), in which NaN
marks a channel that a voxel lacks. Whatever minimises a sum of voxels' own costs plus the penalty
can do so in rounds of three moves:

1. `Graph.springs` replaces the penalty by a quadratic that touches it from above, as in iteratively
   reweighted least squares. Each pair of neighbours then acts like a spring.
2. `Graph.targets` solves the coupled linear problem by conjugate gradients, which predicts where
   the neighbours will move.
3. The caller minimises each voxel's own cost + Σ stiffness (u − target)² / 2.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffjax.core.errors import InputError, dims
from diffjax.core.maths.numerics import float_dtype, materialise, safe_divide, take
from diffjax.solvers.spatial.penalty import Regularizer, potential

Orders = tuple[tuple[int, ...], ...]
"""The orders of the channels that mean the same, as when fibres swap; the plain one first."""

_MOST_ITERATIONS = 60
# The quadratic is only a stand-in for the energy, so an exact solution would be wasted.
_RESIDUAL = 0.1


class Links(NamedTuple):
    """Each voxel's neighbour on each side, on the device. A missing one has reach 0."""

    other: Int[Array, "side voxel"]
    reach: Float[Array, "side voxel"]
    """1/h²."""


class Springs(NamedTuple):
    """The penalty near a field, on the device, with the voxels last and padded."""

    cost: Float[Array, " voxel"]
    """The penalty on each voxel's links; the whole is half the sum."""
    strength: Float[Array, "side voxel"]
    order: Int[Array, "side voxel"]
    """Which order of a neighbour's channels matches best."""
    present: Bool[Array, "channel voxel"]
    field: Float[Array, "channel voxel"]
    stiffness: Float[Array, "channel voxel"]
    pull: Float[Array, "channel voxel"]
    """Minus the penalty's gradient."""


class VoxelResponse(NamedTuple):
    """How each voxel, last minimised under these springs, answers a further force on it."""

    stiffness: Float[np.ndarray, "voxel channel"]
    target: Float[np.ndarray, "voxel channel"]
    compliance: Float[np.ndarray, "voxel channel channel"]
    """The change in the field for a unit force: the inverse of curvature + stiffness."""
    drift: Float[np.ndarray, "voxel channel"]
    """The change still to come without one."""


class Penalty(NamedTuple):
    """A `Graph`'s penalty at one weight, for fields that are already on the device."""

    layout: tuple[Orders, bool]
    name: str
    links: Links
    numbers: Float[np.ndarray, "2"]

    def springs(self, field: Float[Array, "channel voxel"], among: Any = None) -> Springs:
        return _springs(*self, field, field if among is None else among)


class Graph:
    """The face neighbours among some voxels of a grid with any number of axes.

    Args:
        places: The voxels' indices on the grid, in the order of a field's rows.
        spacing: The voxel's side along each axis; by default all are equal.
        orders: Neighbours are compared in whichever of these orders brings them closest.
        gaps: Whether fields may hold NaN.
    """

    def __init__(
        self,
        places: Int[np.ndarray, "voxel axis"],
        spacing: Sequence[float] | np.ndarray | None = None,
        orders: Orders = (),
        gaps: bool = False,
    ) -> None:
        count, rank = places.shape
        sides = np.ones(rank) if spacing is None else np.asarray(spacing, float)
        if sides.shape != (rank,):
            raise InputError(f"voxel_size has {sides.size} lengths, but the grid has {rank} axes")
        if rank > 4:
            raise InputError(f"a grid of {dims(places.max(axis=0) + 1)} has too many axes")
        self.places, self._layout = places, (orders if len(orders) > 1 else (), gaps)
        self._size = _padded(count)
        inner = places - places.min(axis=0) + 1
        number = np.full(inner.max(axis=0) + 2, -1, np.int32)
        number[tuple(inner.T)] = own = np.arange(count, dtype=np.int32)
        # Grids of up to three axes have six sides, so that they share their compiled kernels.
        index = np.tile(np.arange(self._size, dtype=np.int32), (2 * max(rank, 3), 1))
        reach = np.zeros(index.shape, float_dtype())
        spanned = np.ptp(places, axis=0) > 0
        for axis in np.flatnonzero(spanned).tolist():
            for side, step in enumerate((-1, 1), 2 * axis):
                other = number[tuple((inner + step * (np.arange(rank) == axis)).T)]
                index[side, :count] = np.where(other < 0, own, other)
                reach[side, :count] = (other >= 0) * (sides[spanned].min() / sides[axis]) ** 2
        self.neighbours: Int[np.ndarray, "side voxel"] = index[:, :count]
        """A voxel that has no neighbour on a side stands there itself."""
        self.pairs = int(np.count_nonzero(reach)) // 2
        self._links = Links(jnp.asarray(index), jnp.asarray(reach))

    def __len__(self) -> int:
        return len(self.places)

    def springs(
        self,
        options: Regularizer,
        weight: float,
        field: Float[np.ndarray, "voxel channel"],
        among: Float[np.ndarray, "voxel channel"] | None = None,
    ) -> Springs:
        """The penalty at a field; with `among`, for each voxel set alone into that other field."""
        others = None if among is None else self.send(among)
        return self.penalty(options, weight).springs(self.send(field), others)

    def penalty(self, options: Regularizer, weight: float) -> Penalty:
        """The penalty in the form that a kernel can take."""
        numbers = np.array([weight, options.edge], float_dtype())
        return Penalty(self._layout, options.penalty, self._links, numbers)

    def targets(
        self, springs: Springs, response: VoxelResponse | None = None
    ) -> Float[np.ndarray, "voxel channel"]:
        """Where the springs draw each voxel once all have moved, or without a response, now."""
        if response is None:
            return self.read(_rest(springs))
        sent = jax.tree.map(self.send, response)
        return self.read(_coupled_targets(self._layout, self._links, springs, sent))

    def read(self, values: Array) -> np.ndarray:
        """A member of `Springs` on the host, with the voxels first."""
        return np.moveaxis(np.asarray(values)[..., : len(self)], -1, 0)

    def send(self, values: np.ndarray) -> Array:
        """The inverse of `read`. The padding is 0."""
        padded = np.zeros((*values.shape[1:], self._size), float_dtype())
        padded[..., : len(self)] = np.moveaxis(values, 0, -1)
        return jax.device_put(padded)


def _padded(count: int) -> int:
    """One of a few sizes, so that a similar mask compiles nothing; never a power of two."""
    step = 1 << max((count - 1).bit_length() - 3, 12)
    return -(-count // step) * step + 16


def _across(values: Array, index: Array, orders: Orders = (), order: Any = None) -> Array:
    """Each voxel's neighbour on one side, with its channels in the matching order."""
    plain = found = values.at[:, index].get(mode="promise_in_bounds")
    for number, channels in enumerate(orders[1:], 1):
        found = jnp.where(order == number, take(plain, np.array(channels, np.int32)), found)
    return found


def _sum_rows(values: Array) -> Array:
    """Written out, so that it fuses and vectorises over the voxels."""
    return functools.reduce(jnp.add, list(values))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _springs(
    layout: tuple[Orders, bool],
    penalty: str,
    links: Links,
    numbers: Array,
    field: Array,
    others: Array,
) -> Springs:
    (orders, gaps), (weight, edge) = layout, numbers

    def side(total: Any, link: Links) -> tuple[Any, Any]:
        order = jnp.zeros(link.other.shape, jnp.int32)
        if orders:
            plain = materialise(_across(others, link.other))
            squares = jnp.stack([(take(plain, np.array(o, np.int32)) - field) ** 2 for o in orders])
            # As many channels as possible are compared: none may hide behind a missing partner.
            unmatched = jnp.sum(jnp.isnan(squares), axis=1)
            most = unmatched == jnp.min(unmatched, axis=0)
            order = jnp.argmin(jnp.where(most, jnp.nansum(squares, axis=1), jnp.inf), axis=0)
        difference = _across(others, link.other, orders, order) - field
        shared = ~jnp.isnan(difference) if gaps else True
        difference = materialise(jnp.where(shared, difference, 0))
        cost, slope = potential(penalty, edge, materialise(_sum_rows(difference**2) * link.reach))
        strength = materialise(weight * slope * link.reach)
        parts = (weight * cost, strength * shared, strength * difference)
        return tuple(a + b for a, b in zip(total, parts)), (strength, order.astype(jnp.int32))

    zero = jnp.zeros_like(field)
    (cost, stiffness, pull), (strength, order) = jax.lax.scan(side, (zero[0], zero, zero), links)
    present = ~jnp.isnan(field)
    return Springs(cost, strength, order, present, jnp.where(present, field, 0), stiffness, pull)


@jax.jit
def _rest(springs: Springs) -> Array:
    return springs.field + safe_divide(springs.pull, springs.stiffness)


@functools.partial(jax.jit, static_argnums=0)
def _coupled_targets(
    layout: tuple[Orders, bool], links: Links, springs: Springs, last: Any
) -> Array:
    """Conjugate gradients on the Gauss-Newton step, with each voxel's own block as preconditioner.

    The move is drift + C a, where C is the compliance and a is the force that the voxel feels
    beyond its last springs. Written in a, the iteration needs C and never its inverse, which does
    not exist where a parameter is held or there are more channels than unknowns.
    """
    orders, gaps = layout

    def drag(move: Array) -> Array:
        """The force on each voxel from its neighbours' moves."""
        move = jnp.where(springs.present, move, 0) if gaps else move
        force: Any = sum(
            strength * _across(move, index, orders, order)
            for index, strength, order in zip(links.other, springs.strength, springs.order)
        )
        return materialise(jnp.where(springs.present, force, 0) if gaps else force)

    def comply(force: Array) -> Array:
        return materialise(_sum_rows(last.compliance * force[:, None]))

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum(materialise(_sum_rows(a * b)))

    change = springs.stiffness - last.stiffness
    residual = springs.pull + last.stiffness * (springs.field - last.target)
    residual += drag(last.drift) - change * last.drift
    shift = comply(residual)
    first = dot(residual, shift)

    def iterate(state: Any) -> Any:
        count, size, move, residual, force, shift = state
        image = materialise(force + change * shift - drag(shift))
        curvature = dot(shift, image)
        length = jnp.where(curvature > 0, size / curvature, 0)
        residual = materialise(residual - length * image)
        answer = comply(residual)
        new = jnp.where(curvature > 0, dot(residual, answer), 0)
        turned = (residual + new / size * force, answer + new / size * shift)
        return count + 1, new, move + length * shift, residual, *turned

    move = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_ITERATIONS) & (state[1] > _RESIDUAL**2 * first),
        iterate,
        (jnp.zeros((), jnp.int32), first, last.drift, residual, residual, shift),
    )[2]
    return springs.field + safe_divide(springs.pull + drag(move), springs.stiffness)
