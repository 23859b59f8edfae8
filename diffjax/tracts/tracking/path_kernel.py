"""The posterior of one spline through a ball-and-sticks field, and Metropolis steps on it.

A path adds a stick along its tangent to each voxel that it crosses, or takes over one that the fit
found. A voxel's term is the ratio of the evidence for that to the evidence without the path, where
directions are uniform and the relevance prior leaves a stick that the fit did not find at zero.
The variance is integrated out, which makes a likelihood RSS^(−n/2). The path's own fraction is
integrated under a flat prior, by Laplace's method; d and the other sticks stay as fitted.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from diffjax.core.maths import interpolation
from diffjax.core.maths.numerics import AnyArray, materialise, matmul, normalise
from diffjax.core.maths.sphere import tangents

OUTSIDE = -20.0
"""The log density for each voxel off the mask; finite, so that a chain can find its way back."""

_SPIRAL = 96


class FittedVoxels(NamedTuple):
    """Signals and their fit, with the voxels on the last axis."""

    signal: Float[AnyArray, "n voxel"]
    d: Float[AnyArray, " voxel"]
    fractions: Float[AnyArray, "stick voxel"]
    axes: Float[AnyArray, "stick 3 voxel"]


class PathTable(NamedTuple):
    bvals: Float[AnyArray, " n"]
    bvecs: Float[AnyArray, "n 3"]


class PathProblem(NamedTuple):
    """All that a chain needs.

    Attributes:
        rows: For each masked voxel, its `FittedVoxels` fields, then each stick's `mean_evidence`.
        number: Each voxel's row, or −1 off the mask.
        ends: Whether each voxel is in the start region, and in the end region.
        spline, slope: From control points to points on the path, and to its tangents there.
        side: A voxel's, in mm.
        power: On each evidence ratio: 1 for the posterior, less to anneal, 0 for the prior alone.
    """

    rows: Float[AnyArray, "voxel column"]
    table: PathTable
    number: Int[AnyArray, "x y z"]
    log_prior: Float[AnyArray, "x y z"]
    ends: AnyArray
    to_voxels: Float[AnyArray, "4 4"]
    spline: Float[AnyArray, "point control"]
    slope: Float[AnyArray, "point control"]
    side: AnyArray
    power: AnyArray = None
    steps: AnyArray = None


def evidence(
    table: PathTable, voxels: FittedVoxels, axis: Float[Array, "3 voxel"]
) -> Float[Array, "way voxel"]:
    """ln evidence over the fit's own likelihood, if `axis` replaces each stick, or is added."""
    y, fractions = voxels.signal, voxels.fractions
    rate, count = materialise(table.bvals[:, None] * voxels.d), len(y)

    def stick(v: Array) -> Array:
        return materialise(
            jnp.exp(-rate * sum(table.bvecs[:, k, None] * v[k] for k in range(3)) ** 2)
        )

    def inner(a: Array, b: Array) -> Array:
        return materialise(matmul(jnp.ones(count, y.dtype), materialise(a * b)))

    sticks, new = [f * stick(v) for f, v in zip(fractions, voxels.axes)], stick(axis)
    # A trace of the ball keeps a voxel that is all stick from leaving nothing.
    whole = materialise((1.0001 - jnp.sum(fractions, 0)) * jnp.exp(-rate) + sum(sticks))
    yy, yn, nn = inner(y, y), inner(y, new), inner(new, new)
    ways = []
    for rest in [*(materialise(whole - part) for part in sticks), whole]:
        ways.append((inner(y, rest), inner(new, rest), inner(rest, rest)))
    yr, nr, rr = (jnp.stack(parts) for parts in zip(*ways))
    # Least squares for the new stick's amplitude, with the rest's projected out.
    floor = 1e-5 * yy
    without = jnp.maximum(yy - yr * yr / rr, floor)
    free, lean = jnp.maximum(nn - nr * nr / rr, 1e-6 * nn), yn - yr * nr / rr
    rss = jnp.maximum(without - jnp.maximum(lean, 0) ** 2 / free, floor)
    z = lean * lax.rsqrt(free * rss / count)
    # ∫ over fractions above 0 of a Gaussian that peaks z widths up, relative to its best value.
    tail = 2 / (jnp.abs(z) + jnp.sqrt(z * z + 8 / math.pi))
    mass = jnp.where(z < 0, tail, math.sqrt(2 * math.pi) - jnp.exp(-z * z / 2) * tail)
    # The amplitude's width, times the rate at which the fraction changes with it.
    amplitude, share = jnp.maximum(lean, 0) / free, 1.0001 - jnp.pad(fractions, ((0, 1), (0, 0)))
    s0 = share * (yr - amplitude * nr) / rr + amplitude
    width = jnp.sqrt(rss / count / free) * jnp.abs(share * yr / rr) / jnp.maximum(s0 * s0, 1e-12)
    return -count / 2 * jnp.log(rss / without[-1]) + jnp.log(jnp.clip(width * mass, 1e-30, 1))


def mean_evidence(
    table: PathTable, voxels: FittedVoxels, count: Array
) -> Float[Array, "stick voxel"]:
    """ln of each stick's evidence averaged over directions; infinite for one that is absent."""
    # A spiral whose radius grows geometrically resolves a peak of any width.
    index, growth = np.arange(_SPIRAL) + 0.5, math.log(1000) / _SPIRAL
    polar, azimuth = math.pi / 2000 * np.exp(growth * index), index * math.pi * (3 - 5**0.5)
    across = np.sin(polar)
    parts = [np.cos(polar), across * np.cos(azimuth), across * np.sin(azimuth)]
    nodes = np.stack([*parts, np.log(across * polar * growth)], 1).astype(voxels.d.dtype)

    def one(stick: Array) -> Array:
        v = voxels.axes[stick]
        p, q = tangents(v)

        def add(total: Array, node: Any) -> tuple[Array, None]:
            found = evidence(table, voxels, materialise(node[0] * v + node[1] * p + node[2] * q))
            return jnp.logaddexp(total, found[stick] + node[3]), None

        return lax.scan(add, jnp.full_like(voxels.d, -1e30), nodes)[0]

    means = lax.map(one, jnp.arange(len(voxels.axes)))
    return jnp.where(voxels.fractions > 0, means, jnp.inf)


def log_density(
    problem: PathProblem, controls: Float[Array, "chain control 3"]
) -> Float[Array, " chain"]:
    """The log posterior of each spline, up to a constant."""
    grid, count = problem.number.shape, len(problem.table.bvals)
    places = interpolation.transform(problem.to_voxels, matmul(problem.spline, controls))
    voxel, within = materialise(
        (interpolation.voxel_number(grid, places), interpolation.inside(grid, places))
    )
    number = materialise(jnp.where(within, problem.number.ravel()[voxel], -1))
    rows = materialise(materialise(jnp.take(problem.rows, number.ravel(), 0, mode="clip")).T)
    sticks = (len(rows) - count - 1) // 5
    signal, d, fractions, axes, means = jnp.split(rows, np.cumsum([count, 1, sticks, 3 * sticks]))
    tangent = materialise(normalise(matmul(problem.slope, controls)).reshape(-1, 3).T)
    found = evidence(
        problem.table, FittedVoxels(signal, d[0], fractions, axes.reshape(sticks, 3, -1)), tangent
    )
    ratios = (found - jnp.pad(means, ((0, 1), (0, 0)))).clip(-1e6)
    data = jax.nn.logsumexp(problem.power * ratios, 0).reshape(number.shape) * (problem.power > 0)
    terms = jnp.where(number >= 0, data + problem.log_prior.ravel()[voxel], OUTSIDE)
    # Each voxel counts once, however many points fall in it.
    repeats = jnp.where(within, jnp.sum(voxel[:, :, None] == voxel[:, None], -1), 1)
    legs = jnp.diff(controls, axis=1)
    allowed = (
        (within[:, 0] & problem.ends[0].ravel()[voxel[:, 0]])
        & (within[:, -1] & problem.ends[1].ravel()[voxel[:, -1]])
        # Sticks have no sign, so a path could gain by doubling back, or by leaping over voxels.
        & jnp.all(jnp.sum(legs[:, 1:] * legs[:, :-1], -1) > 0, -1)
        & jnp.all(jnp.abs(jnp.diff(places, axis=1)) <= 1, (1, 2))
    )
    return jnp.where(allowed, jnp.sum(terms / repeats, -1), -jnp.inf)


def chain_kernel(problem: PathProblem, block: tuple[Array, Array], count: Array) -> Any:
    """`steps` Metropolis steps of each chain: its control points, log density and moves made."""
    controls, keys = jnp.moveaxis(block[0], -1, 0), block[1].T
    size = controls.shape[1]

    # A line through other points than the one that moves, which keeps the proposal symmetric.
    ahead = np.array([2, *range(2, size), size - 2], np.int32)
    behind = np.array([1, *range(size - 2), size - 3], np.int32)

    def propose(key: Array, points: Array, step: Array) -> tuple[Array, Array]:
        """Move one point, mostly along the path or not; or shift them all."""
        normal = jax.random.normal(jax.random.fold_in(key, step), (3, 3), points.dtype)
        choice, scale, chance = jax.scipy.special.ndtr(normal[1])
        which = (choice * (size + 1)).astype(jnp.int32)
        slide = normalise(points[ahead] - points[behind]) * normal[2, 0] + 0.1 * normal[0]
        one = jnp.where(normal[2, 1] > 0.5, 2 * slide, normal[0])
        move = jnp.where(which < size, one * (jnp.arange(size) == which)[:, None], normal[0])
        return move * 2 * problem.side * 50**-scale, jnp.log(chance)

    def advance(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        controls, density, moves = state
        move, chance = materialise(jax.vmap(propose, (0, 0, None))(keys, controls, step))
        trial = materialise(controls + move * (step > 0))  # the first only finds the density
        new = log_density(problem, trial)
        taken = new - density > chance
        controls = jnp.where(taken[:, None, None], trial, controls)
        return controls, jnp.where(taken, new, density), moves + (taken & (step > 0))

    start = controls, jnp.full(len(keys), -jnp.inf, controls.dtype), jnp.zeros(len(keys), jnp.int32)
    controls, density, moves = lax.fori_loop(0, problem.steps + 1, advance, start)
    return jnp.moveaxis(controls, 0, -1), density, moves
