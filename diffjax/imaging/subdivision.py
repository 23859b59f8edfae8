"""Refining a vector or tensor field so that it has the least divergence and curl.

Yassine and McGraw, "A subdivision approach to tensor field interpolation" (2008).
"""

import functools
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import sparse
from scipy.sparse.linalg import splu

from diffjax.core.checks import check_whole, choose, positive
from diffjax.core.errors import InputError, dims

# Beyond this a direct solution over the whole grid takes minutes.
_MOST_UNKNOWNS = 60_000


def subdivide(
    field: Float[ArrayLike, "*grid_and_components"],
    rank: int = 2,
    *,
    steps: int = 1,
    spacing: Sequence[float] | None = None,
    divergence: float = 0.9,
    curl: float = 0.1,
    scope: Literal["cell", "grid"] = "cell",
) -> Float[np.ndarray, "*finer_grid_and_components"]:
    """Refine each axis from n nodes to 2n − 1, keeping the old nodes.

    The new ones minimise Σ (divergence · ∂ᵢTᵢ…)² + (curl · (∂ⱼTₖ… − ∂ₖTⱼ…))² over all nodes, by
    central differences, or one-sided ones at the edge. The result is linear in the field, with some
    negative weights, so a positive tensor field need not stay positive.

    Args:
        field: Vectors, or totally symmetric tensors, with their components along the grid's axes:
            (x, y, 2), (x, y, z, 3, 3), (x, y, 3, 3, 3, 3) and so on.
        rank: The number of component axes.
        steps: How many times to refine.
        spacing: The distance between nodes along each axis; by default all are equal.
        divergence, curl: The weights of the two kinds of equation.
        scope: "cell" solves each square or cube alone, and averages the nodes that cells share; a
            cell with a NaN corner is left out. "grid" solves once for all nodes, as the paper's
            later steps do. That suits a few cells only: central differences tie most new nodes to
            the old ones through the grid's rim alone.
    """
    values = np.asarray(field)
    values = values if values.dtype.kind == "f" else values.astype(float)
    axes, size = values.ndim - rank, values.shape[-1] if values.ndim else 0
    if rank < 1 or not 1 <= axes <= size <= 3 or values.shape[axes:] != (size,) * rank:
        raise InputError(
            f"a field of rank {rank} has up to 3 grid axes and then {rank} of length 2 or 3, such "
            f"as (x, y, z{', 3' * rank}), not {dims(values.shape)}"
        )
    choose("scope", scope, ("cell", "grid"))
    check_whole("steps", steps, 0)
    sides = tuple(
        positive("spacing", side) for side in (np.ones(axes) if spacing is None else spacing)
    )
    if len(sides) != axes:
        raise InputError(f"spacing has {len(sides)} lengths, but the grid has {axes} axes")
    rules = (size, rank, sides, positive("divergence", divergence), positive("curl", curl))

    distinct = list(itertools.combinations_with_replacement(range(size), rank))
    place = np.array([distinct.index(tuple(sorted(i))) for i in np.ndindex((size,) * rank)])
    place = place.reshape((size,) * rank)
    packed = values[(..., *np.transpose(distinct))]
    scale = np.max(np.abs(values), where=np.isfinite(values), initial=0)
    if not np.allclose(packed[..., place], values, rtol=0, atol=1e-4 * scale, equal_nan=True):
        raise InputError("the tensors must be symmetric in all their indices")
    for _ in range(steps if max(values.shape[:axes]) > 1 else 0):
        packed = (_by_cells if scope == "cell" else _by_grid)(packed, rules)
    return packed[..., place]


def _equations(fine: tuple[int, ...], rules: Any) -> Any:
    """The weighted divergence and curl at every node, from the distinct components of all."""
    size, rank, sides, divergence, curl = rules
    distinct = list(itertools.combinations_with_replacement(range(size), rank))

    def term(axis: int, *indices: int) -> Any:
        pick = sparse.csr_matrix(np.eye(len(distinct))[[distinct.index(tuple(sorted(indices)))]])
        factors = [sparse.identity(n, format="csr") for n in fine]
        if axis >= len(fine) or fine[axis] == 1:
            return 0 * functools.reduce(sparse.kron, [*factors, pick])
        factors[axis] = sparse.csr_matrix(np.gradient(np.eye(fine[axis]), sides[axis], axis=0))
        return functools.reduce(sparse.kron, [*factors, pick])

    rows = []
    # Equations that symmetry makes equal appear once, with the weight of all.
    for rest, copies in Counter(tuple(sorted(i)) for i in np.ndindex((size,) * (rank - 1))).items():
        rows.append(copies**0.5 * divergence * sum(term(i, i, *rest) for i in range(size)))
        rows += [
            copies**0.5 * curl * (term(j, k, *rest) - term(k, j, *rest))
            for j, k in itertools.combinations(range(size), 2)
        ]
    return sparse.vstack(rows, format="csc")


def _solve(coarse: Float[np.ndarray, "*grid component case"], rules: Any) -> np.ndarray:
    """Equation 10, with the old nodes eliminated so that they are kept exactly."""
    *grid, components, cases = coarse.shape
    fine = tuple(2 * n - 1 for n in grid)
    old = np.zeros((*fine, components), bool)
    old[(slice(None, None, 2),) * len(grid)] = True
    if (~old).sum() > _MOST_UNKNOWNS:
        raise InputError(f"a grid of {dims(grid)} is too large to solve whole: use scope='cell'")
    equations = _equations(fine, rules)
    known, unknown = equations[:, old.ravel()], equations[:, ~old.ravel()]
    result = np.empty((*old.shape, cases))
    result[old] = given = coarse.reshape(-1, cases)
    result[~old] = splu((unknown.T @ unknown).tocsc()).solve(-(unknown.T @ (known @ result[old])))
    return result.astype(given.dtype)


def _by_grid(packed: np.ndarray, rules: Any) -> np.ndarray:
    if not np.isfinite(packed).all():
        raise InputError("scope='grid' needs a finite field: use scope='cell'")
    return _solve(packed[..., None], rules)[..., 0]


@functools.lru_cache(maxsize=16)
def _stencil(cell: tuple[int, ...], rules: Any) -> Float[np.ndarray, "*node component input"]:
    count = int(np.prod(cell))
    return _solve(np.eye(count).reshape(*cell, count), rules)


def _by_cells(packed: np.ndarray, rules: Any) -> np.ndarray:
    *grid, components = packed.shape
    cell, cells = tuple(min(n, 2) for n in grid), [max(n - 1, 1) for n in grid]
    stencil = _stencil((*cell, components), rules).astype(packed.dtype)
    corners = np.concatenate(
        [packed[tuple(slice(c, c + n) for c, n in zip(at, cells))] for at in np.ndindex(cell)], -1
    )
    whole = np.isfinite(corners).all(axis=-1, keepdims=True)
    corners[~whole[..., 0]] = 0
    total = np.zeros((*(2 * n - 1 for n in grid), components), packed.dtype)
    count = np.zeros((*total.shape[:-1], 1), packed.dtype)
    for node in np.ndindex(stencil.shape[:-2]):
        where = tuple(slice(k, k + 2 * n - 1, 2) for k, n in zip(node, cells))
        total[where] += np.tensordot(corners, stencil[node].T, 1)
        count[where] += whole
    total /= np.where(count > 0, count, np.nan)
    total[(slice(None, None, 2),) * len(grid)] = packed
    return total
