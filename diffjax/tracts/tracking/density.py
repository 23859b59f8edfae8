"""Maps of how many streamlines pass through each voxel."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from nibabel.affines import voxel_sizes

from diffjax.core.errors import InputError
from diffjax.core.streamlines import Reference, Streamlines
from diffjax.io import iter_streamlines
from diffjax.io.files import is_path
from diffjax.io.inputs import as_reference
from diffjax.tracts.analysis.curves import steps
from diffjax.tracts.analysis.sources import Tracts, pieces
from diffjax.tracts.tracking.regions import voxel_numbers


def density_map(
    tracts: Tracts, reference: Any = None, *, progress: bool = True
) -> Float[np.ndarray, "x y z"]:
    """The number of streamlines through each voxel. One that comes back counts once.

    Args:
        tracts: Streamlines, or a file of any size.
        reference: An image, a scan, a fit or (array, affine), for its grid; by default the one
            that the streamlines record.
    """
    grid = _grid(tracts, reference)
    total = np.zeros(grid.grid, np.int64)
    for piece in pieces(tracts, "Counting" if progress else None):
        total += visits(piece, grid)
    return total.astype(np.float32)


def visits(piece: Streamlines, reference: Reference) -> Int[np.ndarray, "x y z"]:
    """`density_map` of one piece. Each step is looked at every quarter of a voxel or less."""
    ahead, size = steps(piece), int(np.prod(reference.grid))
    quarter = np.float32(voxel_sizes(reference.affine).min() / 4)
    parts = np.ceil(np.sqrt(np.einsum("ij,ij->i", ahead, ahead)) / quarter - 1e-3).clip(0, 2**14)
    owner = np.repeat(np.arange(len(piece), dtype=np.int64) * size, piece.counts)
    own = voxel_numbers(piece.points, reference)
    # Voxels are convex, so a step that ends where it began passes through no other.
    moving = np.flatnonzero(np.r_[own[1:] != own[:-1], True] | (own < 0) | (parts == 0))
    pairs = [(owner + own)[moving][own[moving] >= 0]]
    for part in range(1, int(parts.max(initial=0))):
        moving = moving[parts[moving] > part]
        points = piece.points[moving] + ahead[moving] * (part / parts[moving, None])
        voxel = voxel_numbers(points, reference)
        pairs.append((owner[moving] + voxel)[(voxel >= 0) & (voxel != own[moving])])
    found = np.sort(np.concatenate(pairs))
    found = found[np.diff(found, prepend=-1) != 0]
    return np.bincount(found % size, minlength=size).reshape(reference.grid)


def _grid(tracts: Any, reference: Any) -> Reference:
    if reference is None:
        first = next(iter_streamlines(tracts, 1)) if is_path(tracts) else tracts
        reference = getattr(first, "reference", None)
        if reference is None or reference.grid == (1, 1, 1):
            raise InputError("these streamlines record no grid: give a reference image")
    return as_reference(reference, placed=True)
