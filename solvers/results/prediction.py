"""The signals that parameters predict, for a finished fit or for a pass on the way to one."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from diffjax.core.acquisition import Acquisition
from diffjax.core.execution import map_items
from diffjax.core.grid import Grid
from diffjax.models import Model
from diffjax.models.base.parameters import Params
from diffjax.solvers.results.names import bare


def predict_signals(
    model: Model, acq: Acquisition, params: Any, grid: Grid, rows: Int[np.ndarray, " voxel"] | None
) -> Float[np.ndarray, "voxel n"]:
    """The noise-free signal of these parameters, which are those of some of a grid's rows."""
    own, shared = eqx.partition(acq, acq.per_voxel())
    own = jax.tree.map(lambda a: grid.rows(a) if rows is None else grid.rows(a)[rows], own)
    return map_items(_predict, (bare(model), shared), (params, own))


def _predict(shared: tuple[Model, Acquisition], item: tuple[Params, Acquisition]) -> jax.Array:
    return shared[0].signal(item[0], eqx.combine(shared[1], item[1]))
