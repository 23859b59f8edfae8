"""The stepping kernel, which serves every direction rule.

A walker is one half of a streamline, or a branch. Each lane follows one walker and takes the next
when it ends, so that no lane waits for a long streamline. At every step all lanes write their
points to the next row of a tape, from which the host cuts the walkers out.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from diffjax.core.maths.numerics import AnyArray, dot, materialise
from diffjax.tracts.tracking.rule import Probe, Rule, Vectors, VoxelRows, unit

# The weight of the slope at the start, then the place and weight of each further slope.
INTEGRATORS: dict[str, tuple[float, tuple[tuple[float, float], ...]]] = {
    "euler": (1, ()),
    "rk2": (0, ((0.5, 1),)),
    "rk4": (1, ((0.5, 2), (0.5, 2), (1, 1))),
}
TO_FACES = "faces"
"""In place of an integrator: go straight to the voxel's next face, as FACT does."""

BURST = 4
"""Steps between the times at which free lanes take new walkers."""

# In steps: how far short of a face a point stops, and the least move, which ends zigzags at a face.
_SKIN, _LEAST_MOVE = 2e-3, 0.2


class Course(eqx.Module):
    """A rule, and how to follow it.

    Attributes:
        mask: A walker ends before it leaves this.
        stop: A walker ends at its first point in this.
        step: In mm.
        least_cosine: Of the angle between one step and the next.
        most_points: Of one walker.
        lanes, rows: The size of the tape.
    """

    rule: Rule
    mask: VoxelRows
    stop: VoxelRows | None
    step: AnyArray
    least_cosine: AnyArray
    most_points: AnyArray
    integrator: str = eqx.field(static=True)
    lanes: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)


class Starts(NamedTuple):
    """Walkers that are ready to go: position, value and direction; two key words and a tick."""

    state: Float[AnyArray, "walker 7"]
    random: UInt32[AnyArray, "walker 3"]


class Tape(NamedTuple):
    """Walker i has the cells first[i] + lanes·k for k < counts[i]; those with 0 were not reached.

    A cell holds a point, its value and any forks.
    """

    cells: Float[AnyArray, "row lane column"]
    first: Int[AnyArray, " walker"]
    counts: Int[AnyArray, " walker"]


class _Lanes(NamedTuple):
    point: Vectors
    here: Probe
    last: Vectors
    random: UInt32[Array, "3 lane"]
    length: Int[Array, " lane"]
    alive: Bool[Array, " lane"]
    """Whether the point is part of a walker. `here.ok` says whether one may follow it."""


def start_kernel(
    shared: tuple[Rule, VoxelRows], block: tuple[Vectors, Array], count: Array
) -> tuple[Array, Array]:
    """Each seed's value and direction, and whether a streamline can start there."""
    (rule, mask), (points, key) = shared, block
    found = rule.start(points, (key[0], key[1]))
    ok = found.ok & mask.holds(points) & rule.volume.covers(points)
    return jnp.concatenate([found.value[None], found.direction]), ok


def walk_kernel(course: Course, block: tuple[Starts, Array], count: Array) -> Tape:
    """Follow the walkers of one job in order, while the tape has room for a longest one."""
    starts, total = jax.tree.map(lambda a: a[..., 0], block)
    width, size, dtype = course.lanes, len(starts.state), starts.state.dtype
    lane = jnp.arange(width, dtype=jnp.int32)

    def step(_: Any, carry: tuple[Array, Array, _Lanes]) -> tuple[Array, Array, _Lanes]:
        row, cells, lanes = carry
        cell = jnp.concatenate([lanes.point, lanes.here.value[None], *lanes.here.forks]).T
        cells = lax.dynamic_update_index_in_dim(cells, cell, row, 0)
        return row + 1, cells, _advance(course, lanes)

    def burst(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        row, cells, lanes, walker, taken, places = carry
        has_room = row + course.most_points + 2 * BURST <= course.rows
        queued = taken + jnp.cumsum(~lanes.alive, dtype=jnp.int32) - 1
        fresh = materialise(~lanes.alive & (queued < total) & has_room)
        walker = materialise(jnp.where(fresh, queued, jnp.where(lanes.alive, walker, size)))
        new = _begin(course, jax.tree.map(lambda a: jnp.take(a, walker, 0, mode="clip"), starts))
        lanes = jax.tree.map(lambda a, b: jnp.where(fresh, a, b), new, lanes)
        first = (row - lanes.length) * width + lane
        row, cells, lanes = lax.fori_loop(0, BURST, step, (row, cells, lanes))
        places = places.at[walker].set(jnp.stack([first, lanes.length], 1), mode="drop")
        return row, cells, lanes, walker, taken + jnp.sum(fresh, dtype=jnp.int32), places

    def busy(carry: tuple[Any, ...]) -> Array:
        row, _, lanes, _, taken, _ = carry
        has_room = row + course.most_points + 2 * BURST <= course.rows
        return jnp.any(lanes.alive) | ((taken < total) & has_room)

    idle = _begin(course, Starts(jnp.zeros((width, 7), dtype), jnp.zeros((width, 3), jnp.uint32)))
    cells = jnp.zeros((course.rows, width, 4 + 3 * course.rule.forks), dtype)
    zero, places = jnp.int32(0), jnp.zeros((size, 2), jnp.int32)
    carry = (zero, cells, idle._replace(alive=~idle.alive), lane, zero, places)
    _, cells, *_, places = lax.while_loop(busy, burst, carry)
    return Tape(cells[..., None], places[:, :1], places[:, 1:])


def _begin(course: Course, starts: Starts) -> _Lanes:
    state, yes = starts.state.T, jnp.ones(course.lanes, bool)
    here = Probe(state[4:], state[3], yes, (jnp.zeros_like(state[4:]),) * course.rule.forks)
    return _Lanes(state[:3], here, state[4:], starts.random.T, jnp.zeros_like(yes, jnp.int32), yes)


def _advance(course: Course, lanes: _Lanes) -> _Lanes:
    count = lanes.length + lanes.alive
    key, tick = (lanes.random[0], lanes.random[1]), lanes.random[2] + count.astype(jnp.uint32)

    def probe(points: Vectors, heading: Vectors) -> Probe:
        return materialise(course.rule.probe(materialise(points), heading, key, tick))

    if course.integrator == TO_FACES:
        heading = lanes.here.direction
        point = materialise(lanes.point + _to_face(course, lanes) * heading)
        there = probe(point + 2 * _SKIN * course.step * heading, heading)
        there = there._replace(value=jnp.where(there.ok, there.value, lanes.here.value))
        valid = lanes.here.ok
    else:
        heading, there = _integrate(course, lanes, probe)
        point = materialise(lanes.point + course.step * heading)
        valid = lanes.here.ok & there.ok
    valid &= lanes.alive & (count < course.most_points)
    valid &= dot(heading, lanes.last) >= course.least_cosine
    valid &= course.mask.holds(point) & course.rule.volume.covers(point)
    if course.stop is not None:
        there = there._replace(ok=there.ok & ~course.stop.holds(point))
    return _Lanes(point, there, heading, lanes.random, count, valid)


def _integrate(course: Course, lanes: _Lanes, probe: Any) -> tuple[Vectors, Probe]:
    """The unit vector of a step, and the probe at its end, which is the next step's first slope."""
    first, stages = INTEGRATORS[course.integrator]
    slope = lanes.here.direction
    if not stages:
        return slope, probe(lanes.point + course.step * slope, slope)

    # A loop, so that the rule is compiled once. Its last round probes the step's end.
    def stage(carry: tuple[Vectors, Probe], plan: Any) -> tuple[tuple[Vectors, Probe], None]:
        total, before = carry
        heading = materialise(jnp.where(plan[1] == 0, unit(total), before.direction))
        found = probe(lanes.point + plan[0] * course.step * heading, heading)
        return (total + plan[1] * found.direction, found._replace(ok=found.ok & before.ok)), None

    plans = np.array([*stages, (1, 0)], slope.dtype)
    total, there = lax.scan(stage, (first * slope, lanes.here), plans)[0]
    return unit(total), there


def _to_face(course: Course, lanes: _Lanes) -> Array:
    """The distance in mm to just before the face by which a walker leaves the voxel it enters."""
    volume, skin = course.rule.volume, _SKIN * course.step
    voxel = jnp.floor(volume.place(lanes.point + 2 * skin * lanes.last).T + 0.5)
    rate = materialise(dot([volume.to_voxels[:3, k, None] for k in range(3)], lanes.here.direction))
    gap = 0.5 + jnp.sign(rate) * (voxel - volume.place(lanes.point).T)
    # A walker that runs along a face does not cross it.
    a, b, c = materialise(jnp.where(jnp.abs(rate) * course.step < 1e-4, 1e6, gap / jnp.abs(rate)))
    distance = jnp.minimum(jnp.minimum(a, b), c) - skin
    return jnp.where(distance < 2 * skin, _LEAST_MOVE * course.step, distance)
