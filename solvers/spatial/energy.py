"""Minimising one energy over the whole volume: −ln likelihood plus the spatial penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from diffjax.core.execution import run_blocks
from diffjax.solvers.estimation.likelihood import Problem
from diffjax.solvers.estimation.starts import levels
from diffjax.solvers.spatial.graph import Graph, Springs, VoxelResponse
from diffjax.solvers.spatial.kernels import Point, Setting, Settled, VoxelTask, settle_kernel
from diffjax.solvers.spatial.penalty import Regularizer

# Rounds between offers of the neighbours' solutions.
_OFFER_EVERY = 3


class RoundState(NamedTuple):
    """Every voxel after a round, and the springs under which it got there."""

    point: Point
    settled: Settled
    stiffness: Float[np.ndarray, "voxel channel"]
    target: Float[np.ndarray, "voxel channel"]


class Minimum(NamedTuple):
    state: RoundState
    rounds: int
    converged: Bool[np.ndarray, " voxel"]


class Energy:
    """The energy of some voxels.

    Args:
        own: Each voxel's own part of the problem.
        fold: Which measurements each voxel must not see; by default none.
        tick: Called after each round.
    """

    def __init__(
        self,
        setting: Setting,
        own: Problem,
        graph: Graph,
        options: Regularizer,
        *,
        fold: Int[np.ndarray, " voxel"] | None = None,
        block_size: int | None = None,
        tick: Callable[[], Any] = lambda: None,
    ) -> None:
        self._setting = setting._replace(scored=np.asarray(fold is not None))
        self._own, self._graph, self._options = own, graph, options
        self._fold = np.zeros(len(graph), np.int32) if fold is None else fold
        self._block_size, self._tick = block_size, tick
        model = setting.problem.model
        unknowns = np.array([np.sum(~level.pinned) for level in levels(model, setting.select)])
        self._unknowns, self._price = unknowns, np.zeros(len(unknowns))
        self._many_minima = len(unknowns) > 1 or setting.embedding.has_axes

    def begin(
        self, weight: float, point: Point, field: Float[np.ndarray, "voxel channel"]
    ) -> RoundState:
        """A first round, in which each voxel is drawn to its neighbours as they lie."""
        springs = self._graph.springs(self._options, weight, field)
        return self._settle(point, springs, self._graph.targets(springs))

    def minimise(self, weight: float, state: RoundState, tolerance: float) -> Minimum:
        """Go on until a round gains less than `tolerance` for each voxel."""
        graph = self._graph
        springs, energy = self._assess(weight, state)
        offering, gain = self._many_minima, np.zeros(len(graph))
        for number in range(1, int(self._options.rounds) + 1):
            settled, before, enough = state.settled, energy, tolerance * len(graph)
            if self._setting.embedding.has_axes:
                # In isotropic tissue the axes, which mean nothing there, go on aligning for long.
                enough *= max(1, 2 * graph.read(springs.cost).mean())
            response = VoxelResponse(
                state.stiffness, state.target, settled.compliance, settled.drift
            )
            predicted = graph.targets(springs, response)
            # Where the linear forecast misleads, fall back towards the neighbours as they lie.
            for trust in (1, 0.3, 0):
                target = predicted
                if trust < 1:
                    target = trust * predicted + (1 - trust) * graph.targets(springs)
                trial = self._settle(state.point, springs, target)
                trial_springs, trial_energy = self._assess(weight, trial)
                work = np.nan_to_num(trial.settled.work)
                fall = np.sum(energy - trial_energy + work)
                if fall > 0:
                    before = before + work
                    state, springs, energy = trial, trial_springs, trial_energy
                if fall > -enough:
                    break
            gain = before - energy
            finished = not np.sum(gain) > enough
            if offering and (finished or number <= 2 or number % _OFFER_EVERY == 1):
                self._price = self._prices(state)
                reached = self._assess(weight, state)[1]
                state = self._offer(weight, state)
                springs, energy = self._assess(weight, state)
                offering = bool(np.sum(reached - energy) > enough)
                finished &= not offering
            self._tick()
            if finished:
                return Minimum(state, number, np.ones(len(graph), bool))
        return Minimum(state, number, np.abs(gain) <= tolerance)

    def _assess(
        self, weight: float, state: RoundState
    ) -> tuple[Springs, Float[np.ndarray, " voxel"]]:
        """The springs at a state, and each voxel's share of the energy."""
        springs = self._graph.springs(self._options, weight, state.settled.field)
        return springs, self._own_cost(state) + self._graph.read(springs.cost) / 2

    def _prices(self, state: RoundState) -> Float[np.ndarray, " level"]:
        """The information criterion's charge, on the share of a parameter that is a voxel's own."""
        borrowed = np.einsum("vii,vi->v", state.settled.compliance, state.stiffness)
        own = 1 - np.median(borrowed / np.maximum(self._unknowns[state.point.level], 1))
        return np.clip(own, 0.15, 1) * self._unknowns / 2 * np.log(len(self._setting.folds))

    def _own_cost(self, state: RoundState) -> Float[np.ndarray, " voxel"]:
        loss = state.settled.loss
        # A voxel that cannot be evaluated stays where it is, and must not stop the others.
        return np.where(np.isfinite(loss), loss, 0) + self._price[state.point.level]

    def _settle(
        self, start: Point, springs: Springs, target: np.ndarray, rows: np.ndarray | None = None
    ) -> RoundState:
        task = VoxelTask(self._own, self._fold, start, self._graph.read(springs.stiffness), target)
        task = task if rows is None else jax.tree.map(lambda a: a[rows], task)
        settled = run_blocks(settle_kernel, self._setting, task, block_size=self._block_size)
        return RoundState(task.start._replace(x=settled.x), settled, task.stiffness, task.target)

    def _offer(self, weight: float, state: RoundState) -> RoundState:
        """Refit voxels from their most central neighbour's solution, and keep what is better.

        Descent alone can neither leave a wrong minimum nor change the number of fibres. Voxels take
        turns like the colours of a chessboard, so that no two neighbours change at once.
        """
        graph, options = self._graph, self._options

        def cost(field: np.ndarray, among: np.ndarray) -> np.ndarray:
            return graph.read(graph.springs(options, weight, field, among).cost)

        # Copies, as the device's results are read-only.
        state = jax.tree.map(lambda a: a.copy(order="K"), state)
        everyone = np.arange(len(graph))
        for colour in range(2):
            point, field = state.point, state.settled.field
            now = cost(field, field)
            costs = np.stack([cost(field[side], field) for side in graph.neighbours])
            costs[graph.neighbours == everyone] = np.inf
            donor = graph.neighbours[costs.argmin(axis=0), everyone]
            apart = np.nansum((field[donor] - field) ** 2, axis=1) > options.edge**2
            unlike = (point.level[donor] != point.level) | (apart & (costs.min(axis=0) < now))
            rows = np.flatnonzero(unlike & (graph.places.sum(axis=1) % 2 == colour))
            if not len(rows):
                continue
            start = jax.tree.map(lambda a, donor=donor: a[donor], point)
            springs = graph.springs(options, weight, field[donor], field)
            trial = self._settle(start, springs, graph.targets(springs), rows)
            moved = field.copy(order="K")
            moved[rows] = trial.settled.field
            after = self._own_cost(trial) + cost(moved, field)[rows]
            better = (after < (self._own_cost(state) + now)[rows]) & np.isfinite(trial.settled.loss)
            for whole, part in zip(jax.tree.leaves(state), jax.tree.leaves(trial)):
                whole[rows[better]] = part[better]
        return state
