"""The standard error of each map of a fit, from the information at the estimate.

Every voxel first goes through the solver's fast normal equations. The few whose matrix is too near
to singular for that are done again by the singular value decomposition.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffjax.core.execution import block_for, map_items, map_tiles, run_blocks, tile_width
from diffjax.core.grid import Rows
from diffjax.core.maths import fisher
from diffjax.core.maths.numerics import materialise, matmul, safe_divide, solve_positive
from diffjax.core.noise import Information, Noise, Terms
from diffjax.core.status import NO_ESTIMATE, Status
from diffjax.models import Chart, Model
from diffjax.models.base.parameters import Params
from diffjax.solvers.estimation.kernels import Estimate
from diffjax.solvers.estimation.likelihood import Problem, expand
from diffjax.solvers.estimation.starts import levels
from diffjax.solvers.estimation.voxels import Voxels
from diffjax.solvers.precision import information
from diffjax.solvers.precision.element_chart import flat
from diffjax.solvers.precision.information import Site

ON_BOUND, FIBRE_ABSENT = 1, 2
BOUNDARY_MEANINGS = {
    ON_BOUND: "a parameter rests on the edge of its range, a fraction of 0 or 1 included",
    FIBRE_ABSENT: "a fibre is absent, and the error bars take that as known",
}

# Most scans have only a few doubtful voxels, whose kernel then takes longer to compile than to run.
_HANDFUL = 128


class Recipe(NamedTuple):
    """The maps that get an error bar, and what about the fit decides it."""

    names: tuple[str, ...]
    method: str
    select: bool
    sigma_known: bool


class _Voxel(NamedTuple):
    problem: Problem
    params: Params
    fibres: Any
    status: Any


class _Local(NamedTuple):
    """A voxel's estimate, ready for differentiation."""

    problem: Problem
    site: Site
    pinned: Bool[Array, " free"]
    boundary: Array
    maps: Callable[[Params], Params]
    weigh: Callable[[Array], Information]


def error_bars(
    voxels: Voxels, model: Model, noise: Noise, estimate: Estimate, recipe: Recipe
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each masked voxel's standard errors, and its boundary flags."""
    shared, own = voxels.split(model, noise)
    skipped = (estimate.status & np.uint8(Status.SKIPPED_SAMPLES | NO_ESTIMATE)) == int(
        Status.SKIPPED_SAMPLES
    )
    if not (noise.robust or skipped.any() or voxels.rejected is not None):
        own = Problem(own.model, own.acq, own.noise, None)  # the data are not even read
    items = _Voxel(own, estimate.params, estimate.fibres, estimate.status)
    width = tile_width(len(voxels.acq))
    sd, boundary, doubtful = run_blocks(_fast_kernel, (shared, recipe, width), items)
    if len(rows := np.flatnonzero(doubtful)):
        some = jax.tree.map(lambda a: (a if isinstance(a, Rows) else Rows(a))[rows], items)
        options: dict[str, Any] = {
            "block_size": block_for(1024),
            "fast_compile": len(rows) <= _HANDFUL,
        }
        for name, values in map_items(_careful, (shared, recipe), some, **options).items():
            sd[name][rows] = values
    return sd, boundary


def _localise(shared: Problem, recipe: Recipe, voxel: _Voxel) -> _Local:
    problem = eqx.combine(shared, voxel.problem)
    model, chart, noise = problem.model, Chart(flat(problem.model)), problem.noise
    site = information.locate(model, voxel.params)
    x, pinned, reduced = site.x, jnp.zeros(len(chart), bool), jnp.asarray(False)
    absent: dict[str, Any] = {}
    for level in levels(model, recipe.select)[:-1]:
        chosen = voxel.fibres == level.fibres
        x = jnp.where(chosen & ~np.isnan(level.place), level.place, x)
        pinned, reduced = pinned | (chosen & level.pinned), reduced | chosen
        absent |= {name: absent.get(name, False) | chosen for name in level.absent}
    low, high = chart.box()
    on_bound = jnp.any(((x <= low + 1e-6) | (x >= high - 1e-6)) & ~pinned)
    on_bound |= voxel.status & int(Status.AT_LIMIT) > 0
    boundary = jnp.where(_blank(voxel), 0, ON_BOUND * on_bound + FIBRE_ABSENT * reduced)

    def maps(params: Params) -> Params:
        params = {k: jnp.where(absent[k], 0, v) if k in absent else v for k, v in params.items()}
        every = information.quantities(model, params)
        return {name: every[name] for name in recipe.names}

    def weigh(snr: Array) -> Information:
        each = noise.information(snr)
        if recipe.method == "wls":
            each = each._replace(signal=fisher.log_weight(noise.channels / 2, snr))
        if problem.signal is None:
            return each
        present = jnp.isfinite(problem.signal)
        measured = noise.usable(jnp.where(present, problem.signal, 0)) * (1 / noise.sigma)
        share = jnp.where(present, noise.worth(measured, snr), 0)
        return Information(*(share * part for part in each))

    site = materialise(Site(x, site.anchors))
    return _Local(problem, site, pinned, boundary.astype(jnp.uint8), maps, weigh)


def _blank(voxel: _Voxel) -> Array:
    return voxel.status & int(NO_ESTIMATE) > 0


def _finish(
    model: Model, voxel: _Voxel, slope: dict[str, Array], sd: Float[Array, " element"]
) -> Params:
    each = information.by_name(model, slope, jnp.where(jnp.isnan(sd), jnp.inf, sd))
    for name, rows in slope.items():
        if rows.ndim > 1:  # no two axes are further apart
            each[name] = jnp.minimum(each[name], 90)
    return {name: jnp.where(_blank(voxel), jnp.nan, value) for name, value in each.items()}


def _fast_kernel(arguments: tuple[Problem, Recipe, int], block: _Voxel, count: Array) -> Any:
    shared, recipe, width = arguments
    shared_table = not jax.tree.leaves(block.problem.acq)

    def one(voxel: _Voxel) -> tuple[Params, Array, Array]:
        problem, site, pinned, boundary, maps, weigh = _localise(shared, recipe, voxel)
        model, x = problem.model, site.x
        identity = np.eye(len(x), dtype=x.dtype)
        problem = Problem(flat(model), problem.acq, problem.noise, None)

        def terms(snr: Array) -> Terms:
            each = weigh(snr)
            return Terms(jnp.zeros_like(snr), each.mixed, each.signal, each.sigma)

        sums = expand(problem, *site, shared_table=shared_table, terms=terms)
        _, mixed, matrix, of_sigma = sums[:4]
        if not recipe.sigma_known:
            matrix = matrix - mixed[:, None] * mixed[None] / of_sigma
        diagonal = jnp.stack([matrix[i, i] for i in range(len(x))])
        scale = materialise(jnp.where(pinned, 0, jax.lax.rsqrt(diagonal)))
        matrix = jnp.where(identity > 0, 1, matrix * scale[:, None] * scale[None])
        inverse = solve_positive(matrix, jnp.asarray(identity))
        # The diagonal is the factor by which each variance magnifies the matrix's rounding error.
        inflation = jnp.stack([inverse[i, i] for i in range(len(x))])
        sound = (inflation > 0.5) & (inflation < 1e-3 / jnp.finfo(x.dtype).eps)

        def at(x: Array) -> Params:
            return maps(materialise(information.tissue_at(model, x, site)))

        slope = jax.jacfwd(at)(information.beside(x))
        rows = materialise(information.stack(slope, len(x)) * scale)
        size = materialise(jnp.max(jnp.abs(rows), axis=1))
        rows = materialise(rows * safe_divide(1, size)[:, None])
        sd = materialise(
            size * jnp.sqrt(jnp.sum(materialise(matmul(rows, inverse)) * rows, axis=1))
        )
        doubtful = ~jnp.all(sound & jnp.isfinite(scale)) & ~_blank(voxel)
        return _finish(model, voxel, slope, sd), boundary, doubtful

    return map_tiles(one, block, count, width)


def _careful(shared: tuple[Problem, Recipe], voxel: _Voxel) -> Params:
    problem, site, pinned, _, maps, weigh = _localise(*shared, voxel)
    model, known = problem.model, shared[1].sigma_known
    jacobian = information.jacobian(model, site, problem.acq, problem.noise.sigma, weigh, known)
    held = jnp.pad(pinned, (0, 0 if known else 1))
    inverse, _ = information.whiten(jacobian._replace(rows=jnp.where(held, 0, jacobian.rows)))
    slope = materialise(information.slopes(model, site, lambda params: maps(materialise(params))))
    rows = materialise(jnp.where(held, 0, information.stack(slope, len(held))))
    return _finish(
        model, voxel, slope, materialise(information.spread(materialise(inverse), rows)[0])
    )
