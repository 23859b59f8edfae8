"""Least squares that is kept non-negative, by Douglas-Rachford splitting.

    minimise ½ xᵀQx − xᵀ(Aᵀy − c) + ½ w ‖min(Hx, 0)‖²,   with w = ∞ for a hard constraint.

Q and H are the same in every voxel, so an iteration is two products with shared matrices and no
voxel needs a factorisation of its own.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffjax.core.execution import iterate_tiles, tile_width
from diffjax.core.maths.numerics import AnyArray, floats, materialise, matmul

BLOCK = 4096 + 16
# Iterations between tests for convergence.
_SWEEP = 8
_RELAXATION = 1.9


class Splitting(NamedTuple):
    from_data: Float[AnyArray, "size n"]
    offset: Float[AnyArray, " size"]
    from_rows: Float[AnyArray, "size row"]
    rows: Float[AnyArray, "row size"] | None
    leak: Float[AnyArray, ""]
    """The share of a negative value that the penalty's proximal step leaves."""
    tolerance: Float[AnyArray, ""]
    sweeps: Float[AnyArray, ""]
    width: int

    @classmethod
    def of(
        cls,
        design: Float[np.ndarray, "n size"],
        rows: Float[np.ndarray, "row size"] | None,
        *,
        rho: float,
        tolerance: float,
        iterations: int,
        ridge: float = 0,
        price: float = 0,
        weight: float = np.inf,
    ) -> Self:
        """The problem with A = `design`, Q = AᵀA + ridge·I, H = `rows` (None: I) and c = `price`.

        Args:
            rho: The coupling of the two halves, which sets the pace but not the answer.
            tolerance: Stop when x changes by less than this share in a sweep.
        """
        identity = np.eye(design.shape[1])
        h = identity if rows is None else rows
        inverse = np.linalg.inv(design.T @ design + ridge * identity + rho * h.T @ h)
        leak, limit, sweeps = map(floats, (rho / (rho + weight), tolerance, iterations / _SWEEP))
        tables = (inverse @ design.T, -price * inverse.sum(axis=1), rho * inverse @ h.T)
        return cls(*tables, rows, leak, limit, sweeps, tile_width(len(h)))


def splitting_kernel(
    problem: Splitting, block: Float[Array, "n voxel"], count: Array
) -> tuple[Float[Array, "size voxel"], Array]:
    """Each voxel's minimiser, and whether it was still moving at the last sweep."""

    def begin(free: Array) -> Any:
        return jnp.zeros(problem.from_rows.shape[1], free.dtype), free * 0, free[0] * 0

    def sweep(free: Array, state: Any) -> Any:
        s, before, sweeps = state
        for _ in range(_SWEEP):
            s = materialise(s)
            z = jnp.maximum(s, problem.leak * s)
            x = free + matmul(problem.from_rows, 2 * z - s)
            s = s + _RELAXATION * ((x if problem.rows is None else matmul(problem.rows, x)) - z)
        moving = jnp.sum((x - before) ** 2) > problem.tolerance**2 * jnp.sum(x**2) + 1e-30
        answer = jnp.maximum(s, 0) if problem.rows is None else x
        done = ~moving | (sweeps + 1 >= problem.sweeps)
        return (s, x, sweeps + 1), (answer, moving), done

    free = matmul(problem.from_data, block) + problem.offset[:, None]
    return iterate_tiles(begin, sweep, free, jnp.arange(block.shape[1]) < count, problem.width)
