"""Gradient tables in FSL's and MRtrix's formats."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from diffjax.core.errors import InputError, dims
from diffjax.io.text import read_numbers

Table = tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n 3"]]


def fsl_to_world(affine: Float[np.ndarray, "4 4"]) -> Float[np.ndarray, "3 3"]:
    """The orthogonal matrix that takes an FSL vector to world RAS+.

    FSL's vectors lie along the voxel axes, but with the first reversed if those are right-handed.
    Of a sheared affine the nearest rotation is taken, so that unit vectors stay unit.
    """
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    left, _, right = np.linalg.svd(axes)
    rotation = left @ right
    return rotation * [-1, 1, 1] if np.linalg.det(rotation) > 0 else rotation


def read_fsl(bval: Path, bvec: Path, affine: Float[np.ndarray, "4 4"]) -> Table:
    """b-values and world directions. The vectors may be 3xN or Nx3; 3x3 is read as FSL's rows."""
    b, g = read_numbers(bval), read_numbers(bvec)
    if min(b.shape) != 1:
        raise InputError(f"{bval} should hold one row of b-values, but it is {dims(b.shape)}")
    if 3 not in g.shape:
        raise InputError(f"{bvec} should hold 3 rows or 3 columns, but it is {dims(g.shape)}")
    return b.ravel(), (g.T if len(g) == 3 else g) @ fsl_to_world(affine).T


def read_mrtrix(grad: Path) -> Table:
    """b-values and directions from rows of x y z b, which are in the world frame already."""
    table = read_numbers(grad)
    if table.shape[1] != 4:
        raise InputError(f"{grad} should hold rows of x y z b, but it is {dims(table.shape)}")
    return table[:, 3], table[:, :3]


def format_fsl(table: Table, affine: Float[np.ndarray, "4 4"]) -> tuple[str, str]:
    """The text of the .bval and .bvec files for an image with this affine."""
    b, g = table
    rows = (g @ fsl_to_world(affine)).T.round(8) + 0.0
    bvec = "".join(" ".join(f"{value:.8f}" for value in row) + "\n" for row in rows)
    return " ".join(f"{value:.10g}" for value in b) + "\n", bvec
