"""A linear basis fitted by likelihood, voxel by voxel or under the spatial penalty.

Each step replaces a magnitude by its expected part along the signal, which leaves a least-squares
problem whose matrix all voxels share. In that matrix's eigenvectors the problem is diagonal, and
stays so under the penalty's springs, which pull all channels alike.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffjax.core.execution import compiled, iterate_tiles, map_tiles, run_blocks, tile_width
from diffjax.core.maths.descent import momentum
from diffjax.core.maths.numerics import AnyArray, float_dtype, materialise, matmul
from diffjax.core.noise import Noise
from diffjax.solvers.spatial.graph import Graph, Penalty
from diffjax.solvers.spatial.penalty import Regularizer

# In nats: a voxel is settled when a step promises less.
_SETTLED = 1e-4
_MOST_STEPS = 200


class Linear(NamedTuple):
    """E = base + design c, with the penalty ½ cᵀ diag(curvature − designᵀdesign) c on c."""

    base: Float[AnyArray, " n"]
    design: Float[AnyArray, "n channel"]
    seen: Float[AnyArray, " n"]
    """1 for the samples that are fitted, and 0 for those held out."""
    curvature: Float[AnyArray, " channel"]
    turn: Float[AnyArray, "free channel"]
    """From channels to the coefficients that were given."""
    roughness: Float[AnyArray, "channel channel"]
    noise: Noise
    width: int

    @classmethod
    def of(
        cls,
        base: Float[np.ndarray, " n"],
        design: Float[np.ndarray, "n free"],
        roughness: Float[np.ndarray, "free free"],
        noise: Noise,
        seen: Bool[np.ndarray, " n"],
    ) -> Self:
        curvature, turn = np.linalg.eigh(design[seen].T @ design[seen] + roughness)
        tables = (
            base,
            design @ turn,
            seen.astype(float),
            np.maximum(curvature, 1e-7 * curvature[-1]),
        )
        return cls(
            *tables, turn, turn.T @ roughness @ turn, noise.with_sigma(None), tile_width(len(base))
        )


class Samples(NamedTuple):
    attenuation: Float[AnyArray, "*voxel n"]
    snr: Float[AnyArray, "*voxel"]
    """S0 / sigma."""


class Costs(NamedTuple):
    own: Float[AnyArray, "*voxel"]
    unseen: Float[AnyArray, "*voxel"]
    scatter: Float[AnyArray, "*voxel"]


def _assess(problem: Linear, samples: Samples, c: Array) -> tuple[Array, Costs]:
    """Minus the gradient of a voxel's own cost, and that cost."""
    snr, signal = samples.snr, problem.base + matmul(problem.design, c)
    measured = problem.noise.usable(samples.attenuation) * snr
    # A magnitude cannot tell a negative signal from a positive one. Below zero the likelihood
    # gives way to a parabola, or the fit would ring through zero at high b.
    below = jnp.minimum(signal, 0) * snr if problem.noise.channels else 0
    terms = problem.noise.terms(measured, materialise(signal * snr - below))
    loss, score = materialise((terms.loss + below**2 / 2, terms.score - below))
    strain = matmul(problem.roughness, c) * snr**2
    force = snr * matmul(problem.design.T, problem.seen * score) - strain
    own = matmul(problem.seen, loss) + jnp.sum(c * strain) / 2
    return force, Costs(own, matmul(1 - problem.seen, loss), matmul(problem.seen, terms.scatter))


def _voxelwise_kernel(problem: Linear, block: Samples, count: Array) -> Any:
    def begin(samples: Samples) -> Any:
        misfit = problem.seen * (samples.attenuation - problem.base)
        c = matmul(problem.design.T, misfit) / problem.curvature
        return c, c, c[0] * 0

    def step(samples: Samples, state: Any) -> Any:
        c, before, steps = materialise(state)
        force, costs = _assess(problem, samples, c)
        new = materialise(c + force / (problem.curvature * samples.snr**2))
        moving = jnp.sum(force * (new - c)) > _SETTLED + 1e-12 * samples.snr**2
        ahead = new + steps / (steps + 5) * (new - before)
        return (ahead, new, steps + 1), (new, costs, moving), ~moving | (steps >= _MOST_STEPS)

    return iterate_tiles(begin, step, block, jnp.arange(len(block.snr)) < count, problem.width)


def fit_voxelwise(problem: Linear, samples: Samples) -> tuple[np.ndarray, Costs, np.ndarray]:
    """Each voxel's channels, their costs, and whether they were still moving."""
    return run_blocks(_voxelwise_kernel, problem, samples)


def _pulled(problem: Linear, item: Any) -> tuple[Array, Costs]:
    samples, c, stiffness, pull = item
    force, costs = _assess(problem, samples, c)
    # With twice the stiffness the step is safe although the neighbours move too.
    return c + (force + pull) / (problem.curvature * samples.snr**2 + 2 * stiffness), costs


class _Descent(NamedTuple):
    steps: Array
    field: Array
    ahead: Array
    pace: Array
    energies: Float[Array, "6"]
    """The latest first."""
    costs: Costs


@compiled
def _descend(
    problem: Linear, samples: Samples, penalty: Penalty, field: Array, count: Array, limits: Array
) -> tuple[_Descent, Array]:
    real = jnp.arange(field.shape[-1]) < count

    def step(state: _Descent) -> _Descent:
        springs = penalty.springs(state.ahead)
        items = (samples, state.ahead, springs.stiffness[0], springs.pull)
        new, costs = map_tiles(functools.partial(_pulled, problem), items, count, problem.width)
        new = jnp.where(real, new, 0)
        energy = jnp.sum(jnp.where(real, costs.own + springs.cost / 2, 0)) / count
        pace = jnp.where(energy > state.energies[0], 0, state.pace + 1)
        ahead = new + momentum(pace) * (new - state.field)
        energies = jnp.concatenate([energy[None], state.energies[:-1]])
        return _Descent(state.steps + 1, new, ahead, pace, energies, costs)

    def settled(state: _Descent) -> Array:
        return jnp.abs(state.energies[-1] - state.energies[0]) < limits[1]

    zero, zeros = jnp.zeros((), field.dtype), jnp.zeros_like(field[0])
    start = _Descent(zero, field, field, zero, zero + jnp.full(6, jnp.inf), Costs(*[zeros] * 3))
    end = jax.lax.while_loop(lambda s: (s.steps < limits[0]) & ~settled(s), step, start)
    return end, settled(end)


def fit_jointly(
    problem: Linear,
    samples: Samples,
    graph: Graph,
    options: Regularizer,
    weight: float,
    field: Float[np.ndarray, "voxel channel"],
) -> tuple[np.ndarray, Costs, int | None]:
    """Descend the whole volume's energy with momentum; the last item is None if it was cut short.

    A step is far cheaper than a round of a model's fit, so five are allowed for each round.
    """
    limits = 5 * np.array([int(options.rounds), options.tolerance], float_dtype())
    sent, start = jax.tree.map(graph.send, (samples, field))
    penalty, count = graph.penalty(options, weight), np.int32(len(graph))
    end, settled = _descend(problem, sent, penalty, start, count, limits)
    field, costs = jax.tree.map(graph.read, (end.field, end.costs))
    return field, costs, int(end.steps) if settled else None
