"""The kernels of protocol design.

Information adds up over measurements, and that of one measurement is smooth in b. So each tissue's
is tabulated once, at Chebyshev nodes in √b, and a step of the descent only interpolates and solves.
A b-value is held as an angle θ, with √b running from its least to its most as (1 − cos θ) / 2: the
limits can be reached but not passed, and the Chebyshev polynomials are cos kθ.

Tissues lie on the last axis, in coordinates where a reference design's information is the identity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.execution import compiled
from diffjax.core.maths.numerics import (
    AnyArray,
    eliminate,
    materialise,
    matmul,
    normalise,
    safe_divide,
    safe_sqrt,
)
from diffjax.models.base.parameters import Params
from diffjax.solvers.precision import information
from diffjax.solvers.precision.crlb import BoundSpec

_STEPS, _TURNING_STEPS = 60, 200
_ERROR = 1e-6


class Goal(NamedTuple):
    """What a design minimises."""

    criterion: str
    targets: tuple[str, ...]
    weights: Float[np.ndarray, " target"]
    geometric: Any
    """Whether to average over the tissues geometrically."""


class Population(NamedTuple):
    """The tissues, as the descent needs them."""

    basis: Float[Array, "tissue size size"]
    unseen: Float[Array, "size tissue"]
    """1 for a coordinate that no design determines."""
    slopes: Float[Array, "size element tissue"]
    """The derivatives of the targets' elements, divided by `scale`."""
    members: Float[Array, "target element"]
    scale: Float[Array, "target tissue"]
    """The size to which each bound is relative."""
    log_volume: Float[Array, " tissue"]
    usable: Bool[Array, " tissue"]


class Candidates(NamedTuple):
    """Designs with real-valued counts, one for each start."""

    top: Float[AnyArray, " start"]
    """The angle of the highest b, which sets the echo time."""
    angles: Float[AnyArray, "start shell"]
    roots: Float[AnyArray, "start group"]
    """The square roots of the shares of the spare measurements; the references come first."""


class Rules(NamedTuple):
    """What each start may change."""

    least: Float[np.ndarray, "start group"]
    spare: Float[np.ndarray, " start"]
    free: Bool[np.ndarray, "start group"]
    highest: Bool[np.ndarray, "start shell"]
    """The shell that stays at the top b."""
    equal: Any


def node_angles(count: int) -> Float[np.ndarray, " count"]:
    return np.linspace(np.pi, 0, count)[::-1]


def b_value(angle: Any, least: Any, most: Any) -> Any:
    return (least**0.5 + (most**0.5 - least**0.5) * (1 - np.cos(angle)) / 2) ** 2


def _interpolation(angle: Array, count: int) -> Float[Array, "*shape count"]:
    """The weight of each node's value."""
    orders = np.arange(count)
    to_series = np.linalg.inv(np.cos(node_angles(count)[:, None] * orders))
    return matmul(jnp.cos(angle[..., None] * orders), to_series.astype(angle.dtype))


def _jacobian(spec: BoundSpec, params: Params, acq: Acquisition, sigma: Array) -> Any:
    model = spec.holding(params)
    site = information.locate(model, params)
    weigh = spec.noise.information
    return information.jacobian(model, site, acq, sigma, weigh, spec.sigma_known)


@compiled
def prepare(
    spec: BoundSpec, goal: Goal, tissues: Params, sigma: Array, reference: Acquisition
) -> Population:
    """Whiten by a design that spans all b-values, and find the tissues that it can serve."""

    def one(params: Params, sigma: Array) -> Any:
        model = spec.holding(params)
        inverse, resolved = information.whiten(_jacobian(spec, params, reference, sigma))

        def measure(params: Params) -> Params:
            every = information.quantities(model, params, spec.derived)
            return {name: every[name] for name in goal.targets}

        slopes = information.slopes(model, information.locate(model, params), measure)
        rows = information.stack({name: slopes[name] for name in goal.targets}, len(resolved))
        usable = jnp.all(jnp.isfinite(information.spread(inverse, rows)[0])) & jnp.any(resolved)
        usable &= jnp.all(resolved) | (goal.criterion != "D")
        return inverse, resolved, matmul(rows, inverse.root), measure(params), usable

    with jax.default_matmul_precision("highest"):
        inverse, resolved, slopes, values, usable = jax.vmap(one)(tissues, sigma)
    flat = [values[name].reshape(len(sigma), -1) for name in goal.targets]
    size = jnp.where(usable, jnp.stack([jnp.linalg.norm(value, axis=1) for value in flat]), 0)
    # A value near 0 in a few tissues must not let their relative bounds swamp the rest.
    scale = jnp.maximum(size, 0.1 * jnp.sum(size, 1, keepdims=True) / jnp.sum(usable))
    scale = jnp.where(scale > 0, scale, 1)
    members = np.repeat(np.eye(len(flat), dtype=size.dtype), [v.shape[1] for v in flat], axis=1)
    return Population(
        jnp.where(usable[:, None, None], inverse.root, 0),
        (~resolved.T | ~usable).astype(size.dtype),
        jnp.where(usable, slopes.T / matmul(members.T, scale), 0),
        jnp.asarray(members),
        scale,
        jnp.where(usable & (goal.criterion == "D"), inverse.log_volume, 0),
        usable,
    )


def information_of(
    spec: BoundSpec, tissues: Params, sigma: Array, population: Population, acq: Acquisition
) -> Float[Array, "size size tissue"]:
    def one(params: Params, sigma: Array, basis: Array) -> Array:
        return information.project(_jacobian(spec, params, acq, sigma), basis)

    with jax.default_matmul_precision("highest"):
        matrices = jax.vmap(one, out_axes=-1)(tissues, sigma, population.basis)
    return jnp.where(population.usable, matrices, 0)


@compiled
def tabulate(
    spec: BoundSpec,
    tissues: Params,
    sigma: Array,
    population: Population,
    nodes: Acquisition,
    loss: Float[Array, "top node"],
) -> Float[Array, "top node size size tissue"]:
    """The information of one measurement at each node, averaged over the directions.

    Args:
        nodes: Every field has the leading axes (top, node); node 0 is the reference.
        loss: The factor by which the echo time raises the noise.
    """

    def one(node: tuple[Acquisition, Array]) -> Array:
        return information_of(spec, tissues, sigma * node[1], population, node[0]) / len(nodes)

    tables = jax.lax.map(one, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), (nodes, loss)))
    return tables.reshape(*loss.shape, *tables.shape[1:])


def combine(
    goal: Goal, variance: Float[Array, "*batch target tissue"], log_volume: Array, usable: Array
) -> Float[Array, "*batch"]:
    """The criterion, from the targets' relative variances or, for "D", from the volume."""
    weights = (goal.weights / jnp.sum(goal.weights))[:, None]
    if goal.criterion == "mean":
        each = jnp.sum(weights * safe_sqrt(variance), axis=-2)
    elif goal.criterion == "A":
        each = safe_sqrt(jnp.sum(weights * variance, axis=-2))
    else:
        each = jnp.exp(log_volume)
    each = jnp.where(usable, each, 1)
    geometric = jnp.exp(jnp.mean(jnp.log(each), axis=-1, where=usable))
    return jnp.where(goal.geometric, geometric, jnp.mean(each, axis=-1, where=usable))


def _solve(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination on (start, row, column, tissue): the solution and ln det.

    ln det is NaN unless the matrix is positive definite.
    """
    table = jnp.concatenate([matrix, jnp.broadcast_to(rhs, (len(matrix), *rhs.shape))], axis=2)
    solution, pivots = jax.vmap(eliminate)(table)
    return materialise(solution), jnp.sum(jnp.log(jnp.stack(pivots)), axis=0)


@jax.custom_vjp
def _forms(matrix: Array, slopes: Array) -> tuple[Array, Array]:
    """gᵀF⁻¹g for each column g of `slopes`, and ln det F."""
    return _forms_forward(matrix, slopes)[0]


def _forms_forward(matrix: Array, slopes: Array) -> tuple[Any, Array]:
    solved, log_det = _solve(matrix, slopes)
    return (sum(solved[:, k] * slopes[k] for k in range(len(slopes))), log_det), solved


def _forms_backward(solved: Array, cotangents: tuple[Array, Array]) -> tuple[Any, None]:
    """d(gᵀF⁻¹g) = −yᵀ dF y with y = F⁻¹g, so the elimination needs no derivative.

    ln det F only serves to detect a singular F here, and gets none.
    """
    weighted = materialise(-solved * cotangents[0][:, None])
    count = solved.shape[2]
    return materialise(
        sum(weighted[:, :, None, e] * solved[:, None, :, e] for e in range(count))
    ), None


_forms.defvjp(_forms_forward, _forms_backward)


def log_cost(goal: Goal, population: Population, matrix: Array) -> Float[Array, " start"]:
    """ln criterion for the information (start, size, size, tissue); ∞ if that is singular."""
    size = matrix.shape[1]
    identity = np.eye(size, dtype=matrix.dtype)[..., None]
    matrix = matrix + identity * (population.unseen + _ERROR)
    if goal.criterion == "D":
        still = jax.lax.stop_gradient(matrix)
        inverse, log_det = _solve(still, identity * jnp.ones_like(population.unseen))
        # d ln det F = tr(F⁻¹ dF)
        variance, log_det = jnp.zeros(()), log_det + jnp.sum(inverse * (matrix - still), (1, 2))
    else:
        forms, log_det = _forms(matrix, population.slopes)
        variance = matmul(population.members, forms)
    value = combine(goal, variance, population.log_volume - log_det / (2 * size), population.usable)
    return jnp.where(jnp.isfinite(value + jnp.sum(log_det, axis=-1)), jnp.log(value), jnp.inf)


def _assemble(tables: Array, top: Array, angles: Array, counts: Array) -> Array:
    tops, nodes = tables.shape[:2]
    weighted = jnp.sum(counts[:, 1:, None] * _interpolation(angles, nodes - 1), axis=1)
    amounts = jnp.concatenate([counts[:, :1], weighted], axis=1)
    amounts = _interpolation(top, tops)[:, :, None] * amounts[:, None]
    matrix = matmul(amounts.reshape(len(top), -1), tables.reshape(tops * nodes, -1))
    return matrix.reshape(len(top), *tables.shape[2:])


@compiled
def costs(
    goal: Goal, population: Population, tables: Array, top: Array, angles: Array, counts: Array
) -> Float[Array, " start"]:
    """ln criterion of some designs."""
    return log_cost(goal, population, _assemble(tables, top, angles, counts))


def minimise(cost: Callable[[Any], Array], start: Any, rate: float, steps: int) -> Any:
    """Adam, for starts along the first axis; the best point that each has met, and its cost."""
    import optax  # here, as every fit imports this file and would wait for it

    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps, 0.02), b1=0.7, b2=0.9)

    def step(carry: Any, _: None) -> Any:
        point, state, best, lowest = carry
        values, pull_back = jax.vjp(cost, point)
        gradient = jax.tree.map(jnp.nan_to_num, pull_back(jnp.ones_like(values))[0])
        better = values < lowest
        best = jax.tree.map(lambda a, b: jnp.where(better, a.T, b.T).T, point, best)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(point, updates), state, best, jnp.fmin(values, lowest)), None

    first = jax.tree.leaves(start)[0]
    carry = (start, optimiser.init(start), start, jnp.full(len(first), jnp.inf, first.dtype))
    return jax.lax.scan(step, carry, length=steps)[0][2:]


@compiled
def descend(
    goal: Goal, population: Population, tables: Array, start: Candidates, rules: Rules
) -> tuple[Array, Array, Array, Array]:
    """From each start: the top's angle, the shells' angles, their real counts and ln criterion."""

    def unpack(point: Candidates) -> tuple[Array, Array, Array]:
        tied = rules.equal & (np.arange(point.roots.shape[1]) > 0)
        shares = jnp.where(rules.free, jnp.where(tied, point.roots[:, 1:2], point.roots) ** 2, 0)
        shares = safe_divide(shares, jnp.sum(shares, axis=1, keepdims=True))
        angles = jnp.where(rules.highest, np.pi, point.angles)
        return point.top, angles, rules.least + rules.spare[:, None] * shares

    def cost(point: Candidates) -> Array:
        return log_cost(goal, population, _assemble(tables, *unpack(point)))

    best, lowest = minimise(cost, start, 0.15, _STEPS)
    return *unpack(best), lowest


@compiled
def turn(
    spec: BoundSpec,
    goal: Goal,
    tissues: Params,
    sigma: Array,
    population: Population,
    acq: Acquisition,
) -> Float[Array, "n 3"]:
    """The directions, each moved to suit the tissues' own orientations."""

    def cost(vectors: Array) -> Array:
        turned = eqx.tree_at(lambda a: a.bvecs, acq, normalise(vectors[0]))
        matrix = information_of(spec, tissues, sigma, population, turned)
        return log_cost(goal, population, matrix[None])

    return normalise(minimise(cost, acq.bvecs[None], 0.05, _TURNING_STEPS)[0][0])
