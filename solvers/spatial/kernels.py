"""The kernels of a regularised fit: the voxelwise solver, plus a quadratic pull on each voxel."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffjax.core.execution import iterate_tiles, map_tiles
from diffjax.core.maths.numerics import AnyArray, materialise, matmul, solve_positive
from diffjax.models import Chart
from diffjax.models.base.parameters import Params
from diffjax.solvers.estimation import scoring
from diffjax.solvers.estimation.kernels import Best, Estimate, report, resolution, screen
from diffjax.solvers.estimation.likelihood import Expansion, Problem, expand
from diffjax.solvers.estimation.priors import Priors
from diffjax.solvers.estimation.springs import stretch, with_slopes
from diffjax.solvers.estimation.starts import Point, levels, of_level, point_of
from diffjax.solvers.spatial.embedding import Embedding

# The quadratic is replaced in the next round, so a voxel need not settle fully in this one.
_STEPS, _TOLERANCE = 8, 0.2
_RIDGE = 0.1


class Setting(NamedTuple):
    """What all voxels share."""

    problem: Problem
    embedding: Embedding
    select: bool
    width: int
    faint: Float[AnyArray, ""]
    folds: Int[AnyArray, " n"]
    """A voxel does not see the measurements whose number here equals its own `VoxelTask.fold`."""
    scored: Bool[AnyArray, ""]
    """Whether to compute the loss of the held-out measurements, for cross-validation."""
    priors: Priors | None = None


class VoxelTask(NamedTuple):
    own: Problem
    fold: Int[AnyArray, "*voxel"]
    start: Point
    stiffness: Float[AnyArray, "*voxel channel"]
    target: Float[AnyArray, "*voxel channel"]


class Settled(NamedTuple):
    x: Float[AnyArray, "*voxel free"]
    field: Float[AnyArray, "*voxel channel"]
    loss: Float[AnyArray, "*voxel"]
    """The loss of the samples alone, without the penalty."""
    scatter: Float[AnyArray, "*voxel"]
    compliance: Float[AnyArray, "*voxel channel channel"]
    drift: Float[AnyArray, "*voxel channel"]
    unseen: Float[AnyArray, "*voxel"]
    """The loss of the samples that were held out."""
    work: Float[AnyArray, "*voxel"]
    """What the priors' pull gained in this round; see `scoring.State`."""


def _field(setting: Setting, problem: Problem, x: Array, anchors: Any) -> Array:
    return setting.embedding(Chart(problem.model).decode(x, anchors), setting.faint)


def _with_gaps(setting: Setting, field: Array, level: Array) -> Array:
    nested = levels(setting.problem.model, setting.select)
    lacking = of_level([setting.embedding.lacking(one.absent) for one in nested], level)
    return jnp.where(lacking, jnp.nan, field)


def locate(setting: Setting, item: tuple[Problem, Params, Array]) -> tuple[Point, Array]:
    """A voxelwise estimate, with this many fibres, in its chart and as a field."""
    own, params, fibres = item
    problem = eqx.combine(setting.problem, own)
    point = point_of(problem.model, setting.select, params, fibres)
    return point, _with_gaps(setting, _field(setting, problem, *point[:2]), point.level)


def settle_kernel(setting: Setting, block: VoxelTask, count: Array) -> Settled:
    """Lower loss + Σ stiffness (u − target)² / 2 in each voxel, and give its compliance."""
    nested = levels(setting.problem.model, setting.select)
    shared_table = all(leaf is None for leaf in jax.tree.leaves(block.own.acq))

    def problem_of(task: VoxelTask, unseen: bool = False) -> Problem:
        problem = eqx.combine(setting.problem, task.own)
        used = (setting.folds == task.fold) == unseen
        signal = jnp.where(used, problem.signal, jnp.nan)
        return Problem(problem.model, problem.acq, problem.noise, signal)

    def linearise(task: VoxelTask, x: Array) -> tuple[Array, Array]:
        return with_slopes(lambda x: _field(setting, problem_of(task), x, task.start.anchors), x)

    def pinned(task: VoxelTask) -> Array:
        return of_level([one.pinned for one in nested], task.start.level)

    def box(task: VoxelTask) -> tuple[Array, ...]:
        edges = Chart(problem_of(task).model).box()
        return tuple(jnp.where(pinned(task), task.start.x, edge) for edge in edges)

    def step(item: tuple[VoxelTask, Array], state: scoring.State) -> Any:
        task, peak = item
        springs = stretch(*linearise(task, state.trial), task.stiffness, task.target)
        options: dict[str, Any] = {"shared_table": shared_table, "priors": setting.priors}
        options |= {"pinned": pinned(task), "borrowed": springs.information}
        there = springs.added_to(
            expand(problem_of(task), state.trial, task.start.anchors, **options)
        )
        loss = jnp.fmin(there.loss, state.here.loss)
        tolerance = _TOLERANCE + resolution(setting.problem, task.own, peak, loss)
        low, high = box(task)
        limits = scoring.Limits(low, high, tolerance, jnp.full_like(loss, jnp.inf), _STEPS)
        state, outcome, done = scoring.advance(state, there, limits)
        score = state.here.score - matmul(state.here.information, outcome.x - state.x)
        reached = Expansion(outcome.loss, score, state.here.information, outcome.scatter)
        return state, (outcome.x, reached, state.work), done

    def finish(item: tuple[VoxelTask, tuple[Array, Expansion, Array]]) -> Settled:
        task, (x, here, work) = item
        field, slopes = linearise(task, x)
        low, high = box(task)
        held = materialise(((x <= low) & (here.score <= 0)) | ((x >= high) & (here.score >= 0)))
        identity = np.eye(len(x), dtype=bool)
        # The relative part keeps a stiff voxel's matrix positive under rounding.
        matrix = jnp.where(identity, here.information * (1 + 1e-5) + _RIDGE, here.information)
        slopes = materialise(jnp.where(held[:, None], 0, slopes))
        moves = solve_positive(jnp.where(held[:, None], identity, matrix), slopes)
        compliance, drift = matmul(slopes.T, moves), matmul(moves.T, here.score)
        sound = materialise(jnp.isfinite(jnp.sum(materialise(drift))))
        return Settled(
            x,
            _with_gaps(setting, field, task.start.level),
            here.loss - jnp.sum(task.stiffness * (task.target - field) ** 2) / 2,
            here.scatter,
            jnp.where(sound, compliance, 0),
            jnp.where(sound, drift, 0),
            jnp.zeros((), x.dtype),
            work,
        )

    def unseen(item: tuple[VoxelTask, Array]) -> Array:
        problem = problem_of(item[0], unseen=True)
        return problem.loss(Chart(problem.model).decode(item[1], item[0].start.anchors))

    peak = jnp.max(jnp.where(jnp.isfinite(block.own.signal), block.own.signal, 0), axis=0)
    wanted = jnp.arange(len(peak)) < count
    pulled = setting.priors is not None and setting.priors.automatic

    def begin(item: tuple[VoxelTask, Array]) -> scoring.State:
        return scoring.begin(item[0].start.x, pulled)

    reached = iterate_tiles(begin, step, (block, peak), wanted, setting.width)
    settled = map_tiles(finish, (block, reached), count, setting.width)
    count = jnp.where(setting.scored, count, 0)
    return settled._replace(unseen=map_tiles(unseen, (block, settled.x), count, setting.width))


def conclude(setting: Setting, item: tuple[Problem, Point, Array, Array, Array]) -> Estimate:
    """A voxel's estimate and status, as a voxelwise fit reports them."""
    own, point, loss, scatter, converged = item
    problem, none = eqx.combine(setting.problem, own), jnp.zeros((), jnp.int32)
    outcome = scoring.Attempt(point.x, loss, scatter, none, converged)
    best = Best(outcome, point.anchors, loss, point.level, none)
    return report(problem, levels(problem.model, setting.select), screen(problem), best)
