"""Damped Fisher scoring in a box: the one solver behind every voxelwise fit.

A step solves (information + damping) δ = score, as in Levenberg-Marquardt, over the coordinates
that are not held by a bound. It needs first derivatives only. These functions advance one voxel by
one evaluation; `iterate_tiles` owns the loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffjax.core.maths.numerics import materialise, matmul, solve_positive, take
from diffjax.solvers.estimation.likelihood import Expansion

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e-7, 1e6
# Coordinates are of order one. This much curvature keeps a step of that order in directions about
# which the data say nothing, and lets the solver stop there.
_RIDGE = 0.1


class Limits(NamedTuple):
    """Where a voxel may go and when it stops."""

    low: Float[Array, " free"]
    high: Float[Array, " free"]
    tolerance: Float[Array, ""]
    """Stop when a step promises to lower the loss by less than this."""
    rival: Float[Array, ""]
    """Give up when the loss shows no sign of getting below this."""
    steps: int


class State(NamedTuple):
    x: Float[Array, " free"]
    """The best point so far."""
    here: Expansion
    trial: Float[Array, " free"]
    """The point to evaluate next."""
    promise: Float[Array, ""]
    """The fall in loss that the expansion predicts at `trial`."""
    damping: Float[Array, ""]
    steps: Int[Array, ""]
    work: Float[Array, ""]
    """What the pull has gained along the way: the fall in the loss that it does not have."""


class Attempt(NamedTuple):
    x: Float[Array, " free"]
    loss: Float[Array, ""]
    scatter: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    suspects: Float[Array, " length"] | None = None


def begin(x: Float[Array, " free"], pulled: bool = False, suspects: int = 0) -> State:
    """The state before any step, for expansions that have a pull, and suspects of this length."""
    zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    more = zeros if pulled else None, jnp.zeros(suspects, x.dtype) if suspects else None
    nothing = Expansion(zero + jnp.inf, zeros, jnp.zeros(2 * x.shape, x.dtype), zero, *more)
    return State(x, nothing, x, zero, zero + _FIRST_DAMPING, jnp.zeros((), jnp.int32), zero)


def advance(state: State, there: Expansion, limits: Limits) -> tuple[State, Attempt, Array]:
    """Accept or reject the trial, whose expansion is `there`, and propose the next."""
    work = jnp.zeros_like(there.loss)
    if there.pull is not None and state.here.pull is not None:
        # The pull has no value of its own, so its integral along the step stands in for one.
        work = jnp.sum((state.here.pull + there.pull) * (state.trial - state.x)) / 2
    fall = state.here.loss - there.loss + work
    accept = materialise((fall > 0) & jnp.isfinite(jnp.sum(there.score)))
    x, here = jax.tree.map(
        lambda a, b: jnp.where(accept, a, b), (state.trial, there), (state.x, state.here)
    )
    x, here = materialise((x, here))
    kept = fall / state.promise
    damping = jnp.where(
        accept,
        state.damping * jnp.where(kept > 0.6, 0.25, jnp.where(kept > 0.25, 1, 3)),
        jnp.maximum(state.damping * 8, 5e-3),
    )
    damping = jnp.where(state.steps == 0, state.damping, jnp.maximum(damping, _LEAST_DAMPING))

    diagonal = materialise(take(here.information.ravel(), np.arange(len(x)) * (len(x) + 1)))
    # Marquardt's scaling alone would leave a weakly determined coordinate almost undamped.
    scale = 0.7 * diagonal + 0.3 * jnp.mean(diagonal)
    step = _bounded_step(x, here, damping * scale + _RIDGE, limits)
    trial = materialise(jnp.clip(x + step, limits.low, limits.high))
    step = trial - x
    promise = materialise(
        jnp.sum(materialise(step * (here.score - matmul(here.information, step) / 2)))
    )

    steps = state.steps + 1
    # Heavy damping makes any step look final, so the test tightens with it.
    small = (promise >= 0) & (promise * (1 + 30 * damping) <= limits.tolerance)
    converged = small | (damping > _MOST_DAMPING)
    hopeless = (steps >= 4) & accept & (here.loss - 15 * jnp.maximum(promise, fall) > limits.rival)
    done = converged | hopeless | (steps >= limits.steps) | ~jnp.isfinite(here.loss)

    # The last step is taken unchecked if it moves the signal too little for curvature to matter.
    last = materialise(small & (jnp.sum(diagonal * step**2) < 1))
    last_work = 0 if here.pull is None else jnp.where(last, jnp.sum(here.pull * step), 0)
    loss = here.loss - jnp.where(last, promise, 0) + last_work
    scatter = here.scatter if here.pull is None else here.scatter - 2 * (here.loss - loss)
    outcome = Attempt(jnp.where(last, trial, x), loss, scatter, steps, converged, here.suspects)
    work = state.work + jnp.where(accept, work, 0) + last_work
    return State(x, here, trial, promise, damping, steps, work), outcome, done


def _bounded_step(x: Array, here: Expansion, damping: Array, limits: Limits) -> Array:
    """The damped step, solved again with any coordinate that it takes out of the box on its bound.

    Merely clipping would break the balance between correlated parameters, and be rejected.
    """
    identity = np.eye(len(x), dtype=bool)
    matrix = here.information + jnp.where(identity, materialise(damping)[None], 0)

    def solve(held: Array, move: Array) -> Array:
        held, move = materialise((held, move))
        rows = jnp.where(held[:, None], identity, matrix)
        return solve_positive(rows, jnp.where(held, move, here.score))

    held = ((x <= limits.low) & (here.score <= 0)) | ((x >= limits.high) & (here.score >= 0))
    free = x + solve(held, jnp.zeros_like(x))
    inside = jnp.clip(free, limits.low, limits.high)
    step = solve(held | (inside != free), inside - x)
    # Rounding must not leave a coordinate just short of its bound.
    return jnp.where(inside != free, free - x, step)
