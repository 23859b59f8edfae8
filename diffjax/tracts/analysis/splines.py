"""Thin-plate splines in three dimensions, whose kernel is −r."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from diffjax.core.interpolation import transform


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
    size, middle = len(knots), knots.mean(0)
    centred, kernel = knots - middle, -cdist(knots, knots)
    shifts = np.concatenate(list(targets - knots), axis=1)
    plane = np.column_stack([np.ones(size), centred])
    slack = np.diag([0, -1e-8, -1e-8, -1e-8])
    system = np.block([[kernel + (bending + 1e-10) * np.eye(size), plane], [plane.T, slack]])
    weights = np.linalg.solve(system, np.pad(shifts, ((0, 4), (0, 0))))[:size]
    rest = shifts - kernel @ weights
    linear = np.linalg.solve(
        centred.T @ centred + (stretching + 1e-8) * np.eye(3), centred.T @ rest
    )
    offsets = rest.mean(0) - middle @ linear
    changes = np.pad(
        np.column_stack([linear.T, offsets]).reshape(-1, 3, 4), ((0, 0), (0, 1), (0, 0))
    )
    parts = np.split(weights, len(targets), axis=1)
    return [ThinPlate(knots, own, np.eye(4) + change) for own, change in zip(parts, changes)]
