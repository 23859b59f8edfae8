"""One voxel's response function, with its noise and prior variances, by marginal likelihood.

The response is in a basis where its prior is s·I, and the drift is projected out. Run i then enters
only through Aᵢ = XᵢᵀXᵢ, bᵢ = Xᵢᵀyᵢ and cᵢ = yᵢᵀyᵢ. The steps are those of minorisation for variance
components: like EM's they never lower the likelihood, and they end at the same point, but where
there is no response they take tens of steps rather than a thousand.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from diffjax.core.execution import iterate_tiles
from diffjax.core.maths.numerics import AnyArray, materialise, matmul, solve_positive


class Runs(NamedTuple):
    """What the voxels share. Runs of one design have diagonal Aᵢ, and keep only the diagonals.

    Attributes:
        grams: Each Aᵢ, flattened.
        spread: From the flattened covariance to the variance at each lag.
    """

    grams: AnyArray
    spread: AnyArray
    dof: AnyArray
    steps: AnyArray
    tolerance: AnyArray
    diagonal: bool


def _begin(runs: Runs, item: Any) -> tuple[Array, Array, Array]:
    return item[1] / runs.dof, jnp.full((), 1e3, item[1].dtype), jnp.zeros((), jnp.int32)


def _step(runs: Runs, item: Any, state: Any) -> tuple[Any, Any, Array]:
    (b, c), (noise, prior, count) = item, state
    size, pull = b.shape[1], materialise(jnp.sum(b / noise[:, None], 0))
    precision = matmul(runs.grams.T, prior / noise)
    if runs.diagonal:
        covariance = materialise(prior / (1 + precision))
        h = materialise(covariance * pull)
        outer = h * h
    else:
        eye = jnp.eye(size, dtype=b.dtype)
        matrix = prior * solve_positive(precision.reshape(size, size) + eye, eye)
        h = materialise(jnp.sum(matrix * pull[None], 1))
        covariance, outer = matrix.ravel(), (h[:, None] * h[None]).ravel()
    used = matmul(runs.grams, covariance) / noise
    squares = jnp.maximum(c - 2 * jnp.sum(b * h[None], 1) + matmul(runs.grams, outer), 1e-6 * c)
    new_noise = jnp.sqrt(noise * squares / (runs.dof - used))
    new_prior = jnp.sqrt(prior * jnp.sum(h * h) / jnp.sum(used))
    vanishing = (jnp.sum(used) < runs.tolerance) & (new_prior < prior)
    settled = (jnp.max(jnp.abs(new_noise / noise - 1)) < runs.tolerance) & (
        vanishing | (jnp.abs(new_prior / prior - 1) < runs.tolerance)
    )
    result = {"h": h, "variance": matmul(runs.spread, covariance), "chi2": jnp.sum(h * pull)}
    result |= {"noise": noise, "prior": prior, "settled": settled}
    state = (new_noise, jnp.maximum(new_prior, 1e-12), count + 1)
    return state, result, settled | (count + 1 >= runs.steps)


def response_kernel(shared: tuple[Runs, int], block: Any, count: Array) -> Any:
    runs, width = shared
    wanted = jnp.arange(block[1].shape[-1]) < count
    begin, step = functools.partial(_begin, runs), functools.partial(_step, runs)
    return iterate_tiles(begin, step, block, wanted, width)
