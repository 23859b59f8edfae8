"""Thin-plate splines in three dimensions, whose kernel is −r."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from diffjax.core.maths.interpolation import transform
from diffjax.core.maths.numerics import AnyArray


class ThinPlate(NamedTuple):
    """f(x) = affine(x) − Σ weightsₐ |x − knotsₐ|."""

    knots: Float[np.ndarray, "knot 3"]
    weights: Float[np.ndarray, "knot 3"]
    affine: Float[np.ndarray, "4 4"]

    def __call__(self, points: Float[np.ndarray, "point 3"]) -> Float[np.ndarray, "point 3"]:
        found, rows = transform(self.affine, points), max(2**22 // len(self.knots), 1)
        for start in range(0, len(points), rows):
            some = slice(start, start + rows)
            found[some] -= cdist(points[some], self.knots) @ self.weights
        return found


def fit_splines(
    knots: Float[np.ndarray, "knot 3"],
    targets: Float[np.ndarray, "warp knot 3"],
    bending: float,
    stretching: float,
) -> list[ThinPlate]:
    """For each set of targets, the spline that takes the knots near them.

    Args:
        bending: The weight of the bending energy, in mm. With 0 the spline interpolates.
        stretching: The weight of |linear part − I|², in mm². However small, it settles the
            directions in which coplanar or collinear knots say nothing.
    """
    middle = knots.mean(0)
    weights, linear, offsets = solve_splines(
        np, knots - middle, -cdist(knots, knots), targets - knots, bending, stretching
    )
    changes = np.zeros((len(targets), 4, 4))
    changes[:, :3, :3], changes[:, :3, 3] = linear.mT, offsets - middle @ linear
    return [ThinPlate(knots, own, np.eye(4) + change) for own, change in zip(weights, changes)]


def solve_splines(
    xp: Any,
    centred: Float[AnyArray, "knot 3"],
    kernel: Float[AnyArray, "knot knot"],
    shifts: Float[AnyArray, "warp knot 3"],
    bending: Any,
    stretching: Any,
) -> tuple[Float[AnyArray, "warp knot 3"], Float[AnyArray, "warp 3 3"], Float[AnyArray, "warp 3"]]:
    """W, L and c in shifts ≈ kernel W + centred L + c, with `xp` either NumPy or jax.numpy."""
    size, eps = len(centred), xp.finfo(kernel.dtype).eps
    # Weights under the rounding error would leave merged or coplanar knots singular.
    norm, spread = -kernel.sum(0).min(), xp.sum(centred**2)
    bending = xp.maximum(bending, eps * norm) + 1e-10
    stretching = xp.maximum(stretching, 10 * eps * spread) + 1e-8
    columns = shifts.transpose(1, 0, 2).reshape(size, -1)
    plane = xp.column_stack([xp.ones(size), centred])
    slack = xp.diag(xp.asarray([0, -1, -1, -1])) * (100 * eps * spread / (bending + norm) + 1e-8)
    system = xp.block([[kernel + bending * xp.eye(size), plane], [plane.T, slack]])
    weights = xp.linalg.solve(system, xp.pad(columns, ((0, 4), (0, 0))))[:size]
    rest = columns - kernel @ weights
    linear = xp.linalg.solve(centred.T @ centred + stretching * xp.eye(3), centred.T @ rest)
    weights, linear = (a.reshape(len(a), -1, 3).transpose(1, 0, 2) for a in (weights, linear))
    return weights, linear, rest.mean(0).reshape(-1, 3)
