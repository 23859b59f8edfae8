"""From a voxelwise fit to a regularised one, with the weight given or cross-validated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int

from diffjax.core.acquisition import Acquisition
from diffjax.core.errors import InputError
from diffjax.core.execution import map_items, progress_bar
from diffjax.core.grid import Rows
from diffjax.core.maths.numerics import float_dtype, scramble
from diffjax.core.noise import Noise
from diffjax.core.status import NO_ESTIMATE
from diffjax.models import Model
from diffjax.solvers.estimation.kernels import Estimate, FitPlan
from diffjax.solvers.estimation.springs import Neighbours
from diffjax.solvers.estimation.starts import levels
from diffjax.solvers.estimation.voxels import Voxels
from diffjax.solvers.spatial.embedding import Embedding
from diffjax.solvers.spatial.energy import Energy, RoundState
from diffjax.solvers.spatial.graph import Graph
from diffjax.solvers.spatial.kernels import Setting, conclude, locate
from diffjax.solvers.spatial.penalty import Regularizer

_FOLDS = 5
# Weights are tried in steps of this ratio, at most so many steps from the first guess.
_RATIO, _REACH = 2.5, 7
# The penalty's bias gathers in what the signal shows least, where prediction hardly feels it. On
# phantoms the parameters are best somewhat below the weight that predicts best.
_CAUTION = 0.8
# A larger volume is cross-validated on evenly spread cubes of this side, with about so many voxels.
_CUBE, _ENOUGH = 16, 32_000


class Regularized(NamedTuple):
    estimate: Estimate
    record: dict[str, Any] | None
    """What `Run.regularization` holds."""
    note: str
    neighbours: Neighbours | None = None


def spacing_of(voxels: Voxels, options: Regularizer) -> tuple[float, ...]:
    """The voxel's sides, checked against the grid."""
    rank, given = len(voxels.grid.shape), options.voxel_size
    if not 1 <= rank <= 4:
        raise InputError(
            f"regularising needs signals on a grid, such as (x, y, z, n), and these have {rank} "
            "axes before the measurements"
        )
    if given is None:
        return (1.0,) * rank if voxels.scan is None else tuple(voxels.scan.voxel_size.tolist())
    if len(given) not in (1, rank):
        raise InputError(f"voxel_size has {len(given)} lengths, but the grid has {rank} axes")
    return tuple(given) * (rank // len(given))


def first_bic_scale(acq: Acquisition) -> float:
    """`FitPlan.bic_scale` for the voxelwise start: 0.6 nats for a parameter, where Akaike takes 1.

    A crossing too faint for one voxel to be sure of then shows in most voxels of its region, where
    it survives, while the neighbours outvote a stray false one.
    """
    return min(1.0, 1.2 / float(np.log(max(len(acq), 2))))


def regularize_estimate(
    voxels: Voxels,
    model: Model,
    noise: Noise,
    first: Estimate,
    plan: FitPlan,
    options: Regularizer,
    block_size: int | None,
    label: str | None,
) -> Regularized:
    """Minimise the energy from a voxelwise estimate. Voxels without one stay out of it."""
    grid, spacing = voxels.grid, spacing_of(voxels, options)
    rows = np.flatnonzero(first.status & np.uint8(NO_ESTIMATE) == 0)
    places = grid.places(rows)
    embedding = Embedding.of(model, voxels.acq)
    layout = (spacing, embedding.orders, len(levels(model, plan.select)) > 1)
    if not len(rows) or not (graph := Graph(places, *layout)).pairs:
        return Regularized(first, None, "No two fitted voxels touch, so none was regularised.")

    shared, own = voxels.split(model, noise, rows)
    faint = np.asarray(0.01 * np.median(voxels.at(noise.sigma, rows)), float_dtype())
    folds = _folds(voxels.acq), np.asarray(False)
    setting = Setting(shared, embedding, plan.select, plan.width, faint, *folds, plan.priors)
    start = _pick((first.params, first.fibres), rows)
    point, field = map_items(locate, setting, (own, *start), block_size=block_size)

    automatic = isinstance(options.weight, str)
    with progress_bar(label, 40 if automatic else 12) as advance:
        common: dict[str, Any] = {"block_size": block_size, "tick": lambda: advance(1)}
        record: dict[str, Any] = {"chosen": "given"}
        if isinstance(options.weight, str):
            some = sample_cubes(places)
            part = graph if len(some) == len(rows) else Graph(places[some], *layout)
            fold = _fold_of(own.signal[some])
            trial = Energy(setting, _pick(own, some), part, options, fold=fold, **common)
            guess = first_weight(graph, field, options)
            state = trial.begin(guess, *_pick((point, field), some))
            weight, tried = search_weight(_scorer(trial, options), guess, state)
            record = {"chosen": "cross-validation", "held_out_loss": tried}
        else:
            weight = options.weight
        energy = Energy(setting, own, graph, options, **common)
        state, rounds, converged = energy.minimise(
            weight, energy.begin(weight, point, field), options.tolerance
        )

    items = (own, state.point, state.settled.loss, state.settled.scatter, converged)
    found = map_items(conclude, setting, items, block_size=block_size)

    def merge(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        whole = whole.copy(order="K")
        whole[rows] = part
        return whole

    record = {"penalty": options.penalty, "weight": weight, "edge": float(options.edge)} | record
    record |= {"voxel_size": list(spacing), "rounds": rounds, "converged": bool(converged.all())}
    how = "chosen by cross-validation" if automatic else "as given"
    note = f"Regularised with the {options.penalty} penalty at weight {weight:g}, {how}."
    if not converged.all():
        note += f" The energy was still falling after {rounds} rounds."
    estimate = jax.tree.map(merge, first._replace(evidence=None), found)
    estimate = estimate.screened_as(first.status, first.not_positive)._replace(steps=first.steps)
    embed = eqx.Partial(embedding, faint=faint)
    neighbours = Neighbours(embed, state.point, state.stiffness, state.target)
    return Regularized(estimate, record, note, neighbours)


def _pick(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda a: a if len(rows) == len(a) else a[rows], tree)


def _folds(acq: Acquisition) -> Int[np.ndarray, " n"]:
    """Each measurement's fold, from 1, dealt in order of b. Scarce references are in none (−1)."""
    folds = np.argsort(np.argsort(acq.nominal_bvals, kind="stable")) % _FOLDS + 1
    return np.where(acq.is_b0 & (np.sum(acq.is_b0) < 3), -1, folds).astype(np.int32)


def _fold_of(signals: Rows) -> Int[np.ndarray, " voxel"]:
    """A random fold for each voxel: a hash of its samples, so storage order does not matter."""
    mixed = signals.read().astype(np.float32).view(np.uint32).sum(axis=1, dtype=np.uint32)
    return ((scramble(mixed) >> 8) % _FOLDS + 1).astype(np.int32)


def sample_cubes(places: Int[np.ndarray, "voxel axis"]) -> Int[np.ndarray, " some"]:
    if len(places) < 1.5 * _ENOUGH:
        return np.arange(len(places))
    corner = (places - places.min(axis=0)) // _CUBE
    cube = np.ravel_multi_index(tuple(corner.T), corner.max(axis=0) + 1)
    # Multiples of the golden ratio fall into no pattern with the grid's rows.
    return np.flatnonzero(cube * 0.6180339887 % 1 < _ENOUGH / len(places))


def first_weight(graph: Graph, field: np.ndarray, options: Regularizer) -> float:
    """The weight at which a typical difference between neighbours costs a few nats."""
    cost = graph.read(graph.springs(options, 1.0, field).cost)
    typical = np.median(cost[cost > 0]) if (cost > 0).any() else 1.0
    return float(np.clip(2 * field.shape[1] / typical, 1e-2, 1e6))


def _scorer(
    energy: Energy, options: Regularizer
) -> Callable[[float, RoundState], tuple[float, RoundState]]:
    def score(weight: float, state: RoundState) -> tuple[float, RoundState]:
        state = energy.minimise(weight, state, 5 * options.tolerance).state
        unseen = state.settled.unseen
        return float(np.mean(np.where(np.isfinite(unseen), unseen, 0), dtype=np.float64)), state

    return score


def search_weight(
    score: Callable[[float, RoundState], tuple[float, RoundState]], guess: float, state: RoundState
) -> tuple[float, list[list[float]]]:
    """Walk downhill in ln weight, and finish on the parabola through the three best."""
    losses: dict[int, float] = {}
    losses[0], state = score(guess, state)
    best = 0
    for direction in (1, -1):
        while abs(step := best + direction) <= _REACH and step not in losses:
            losses[step], reached = score(guess * _RATIO**step, state)
            if not losses[step] < losses[best]:
                break
            best, state = step, reached
    place = float(best)
    if best - 1 in losses and best + 1 in losses:
        below, above = losses[best - 1] - losses[best], losses[best + 1] - losses[best]
        place += (below - above) / (2 * (below + above)) if below + above > 0 else 0
    weight = _CAUTION * guess * _RATIO**place
    return float(f"{weight:.3g}"), [[guess * _RATIO**k, losses[k]] for k in sorted(losses)]
