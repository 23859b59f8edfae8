"""The attempts that a fit may make on a voxel, and where each begins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffjax.core.maths.numerics import matmul, safe_divide
from diffjax.models import Amplitude, Chart, Model
from diffjax.models.base.parameters import Params
from diffjax.solvers.estimation.likelihood import Problem


class Level(NamedTuple):
    """The model with a given number of fibres: the full one with some coordinates pinned."""

    fibres: int
    absent: tuple[str, ...]
    pinned: Bool[np.ndarray, " free"]
    place: Float[np.ndarray, " free"]


def levels(model: Model, select: bool) -> list[Level]:
    """The nested models among which a fit chooses, simplest first."""
    chart = Chart(model)
    counts = model.fibre_counts() if select else [len(model.fibres)]
    absent = [model.absent(count) if count < len(model.fibres) else () for count in counts]
    return [Level(count, names, *chart.pins(names)) for count, names in zip(counts, absent)]


def starting_points(
    problem: Problem, level: Level, most: int
) -> tuple[Float[Array, "attempt free"], Any]:
    """Coordinates and anchors of up to `most` starts for one voxel, the most promising first."""
    model, chart = problem.model, Chart(problem.model)
    low, high = chart.box()

    def locate(params: Params) -> tuple[Array, Any]:
        x, anchors = chart.encode(params | model.fixed)
        x = jnp.clip(x, low, high)
        return jnp.where(np.isnan(level.place), x, level.place), anchors

    candidates = model.starts(problem.signal, problem.acq, level.fibres)
    x, anchors = jax.vmap(locate)(candidates)
    if len(x) == 1:
        return x, anchors

    present = jnp.isfinite(problem.signal)
    y = problem.noise.usable(jnp.where(present, problem.signal, 0))
    # In units of sigma the squares below stay within float32 for any image scale.
    y = y * (1 / problem.noise.sigma)
    scaled = [
        k.name for k in model.parameters if isinstance(k, Amplitude) and model.is_free(k.name)
    ]

    def predict(x: Array, anchors: Any) -> Array:
        if not scaled:
            return model.signal(chart.decode(x, anchors), problem.acq) / problem.noise.sigma
        return model.signal(chart.decode(x, anchors | unit(anchors)), problem.acq)

    def unit(anchors: Any) -> Any:
        return {name: jnp.ones_like(anchors[name]) for name in scaled}

    shapes = jax.vmap(predict)(x, anchors)
    overlap, power = matmul(shapes, y), matmul(shapes**2, present.astype(y.dtype))
    amplitude = jnp.maximum(safe_divide(overlap, power), 1e-3) if scaled else 1
    merit = amplitude * (2 * overlap - amplitude * power)
    merit = jnp.where(jnp.isfinite(merit), merit, -jnp.inf)
    anchors |= dict.fromkeys(scaled, amplitude * problem.noise.sigma)

    # The best of each part of the list, as the runners-up overall tend to share the winner's basin.
    part = np.arange(len(x)) * min(most, len(x)) // len(x)
    picks = []
    for _ in range(part.max() + 1):
        best = jnp.argmax(merit)
        picks.append(best)
        merit = jnp.where(part == jnp.asarray(part)[best], -jnp.inf, merit)
    return jax.tree.map(lambda a: jnp.take(a, jnp.stack(picks), 0, mode="clip"), (x, anchors))
