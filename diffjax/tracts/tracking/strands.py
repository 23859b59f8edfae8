"""Strands that fill a muscle and follow its fibres.

Levin, Gilles, Mädler and Pai, "A fiber tracking method for building patient specific dynamic
musculoskeletal models from diffusion tensor data" (2008).
"""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from scipy.ndimage import distance_transform_edt, map_coordinates

from diffjax.core.checks import check_positive, check_weight, check_whole
from diffjax.core.errors import InputError
from diffjax.core.maths.interpolation import transform
from diffjax.core.maths.numerics import floats
from diffjax.core.streamlines import Reference, Streamlines
from diffjax.io.files import is_path
from diffjax.io.meshes import FORMATS, read_mesh
from diffjax.sims.substrates.curves import as_curves, spline
from diffjax.sims.substrates.mesh_grid import triangle_grid
from diffjax.sims.substrates.mesh_walls import ANCHOR
from diffjax.sims.substrates.surfaces import check_mesh, closed_surfaces
from diffjax.tracts.analysis.curves import mean_curve, resampled
from diffjax.tracts.tracking.field import open_field
from diffjax.tracts.tracking.regions import Region, as_region
from diffjax.tracts.tracking.strand_kernel import Muscle, relax

_CELLS = 2**19


def strands(
    source: Any,
    surface: Any,
    template: Any,
    *,
    count: int = 20,
    elements: int = 24,
    alpha: float = 5,
    beta: float = 20,
    gamma: float = 5,
    steps: int = 2000,
    seed: int = 0,
) -> Streamlines:
    """Curves with common ends that spread through a closed surface, along the fibres.

    Each element has the energy α length² − β |tangent·fibre| + γ repulsion, with lengths in units
    of the template's elements. Each strand carries its mean |tangent·fibre| as "alignment".

    Args:
        source: As for `Tracker`; the first fibre of each voxel is used.
        surface: A mesh file or (vertices, triangles) in world mm; or a region, as for `Tracker`.
        template: The points in mm through which the first guess passes inside the surface, from
            origin to insertion; or streamlines, or their file, whose centre line is taken.
        steps: The most steps of descent.
    """
    check_whole("count", count, 1, 2000)
    check_whole("elements", elements, 2, 1000)
    check_whole("steps", steps, 1)
    check_whole("seed", seed, 0, 2**64)
    check_positive(alpha=alpha)
    check_weight(beta=beta, gamma=gamma)
    field = open_field(source)
    solid, line = _solid(surface, field.reference), _template(template, elements)
    cell = voxel_sizes(solid.affine)
    outside, inside = (distance_transform_edt(m, cell) for m in (~solid.mask, solid.mask))
    # The wall is known to a cell, so nodes keep that far from it.
    depth = np.where(solid.mask, inside - cell.min() / 2, cell.min() / 2 - outside) - cell.max()
    to_depth = np.linalg.inv(solid.affine)
    beyond = -map_coordinates(depth, transform(to_depth, line[1:-1]).T, order=1, mode="nearest")
    if beyond.max() > 2.5 * cell.max():
        where = np.round(line[1 + beyond.argmax()], 1).tolist()
        raise InputError(
            f"the template leaves {solid.name} near {where} mm: add points that lead it inside"
        )
    assert field.fibres is not None
    axes = field.fibres().axes[..., 0, :]
    if not Region(np.abs(axes).sum(-1) > 0, field.reference.affine, "").holds(line).any():
        raise InputError(f"the template meets no voxel of {field.name}: is it in world mm?")

    element = np.linalg.norm(np.diff(line, axis=0), axis=1).mean()
    # Half the spacing that even strands would have.
    reach = np.sqrt(solid.mask.sum() * cell.prod() / (element * elements * count)) / 2
    to_axes = np.linalg.inv(field.reference.affine)
    parts = (axes, to_axes, depth, to_depth, element, reach, alpha, beta, gamma)
    # Identical strands would feel no repulsion.
    bows = np.random.default_rng(seed).normal(size=(count, 1, 3)) * 0.2 * min(reach, element)
    nodes = line + bows * np.sin(np.linspace(0, np.pi, elements + 1))[:, None]
    nodes, aligned = relax(Muscle(*map(floats, parts)), floats(nodes), np.asarray(steps, np.int32))
    return Streamlines(
        np.asarray(nodes, np.float32).reshape(-1, 3),
        np.arange(count + 1) * (elements + 1),
        per_streamline={"alignment": np.asarray(aligned, np.float32).mean(1, keepdims=True)},
        reference=field.reference,
    )


def _template(template: Any, elements: int) -> np.ndarray:
    if is_path(template) or isinstance(template, Streamlines):
        if not len(curves := resampled(template, elements + 1)):
            raise InputError("the template has no streamline")
        template = mean_curve(curves)
    points = as_curves([template])[0]
    fine = spline(points, np.ptp(points, axis=0).max() / (20 * elements))[0]
    arc = np.r_[0, np.cumsum(np.linalg.norm(np.diff(fine, axis=0), axis=1))]
    return np.stack([np.interp(np.linspace(0, arc[-1], elements + 1), arc, x) for x in fine.T], 1)


def _solid(surface: Any, reference: Reference) -> Region:
    """What the surface encloses, on a fine grid with an empty rim."""
    if is_path(surface) and Path(surface).suffix.lower()[1:] in FORMATS:
        return _enclosed(*read_mesh(surface), f"the surface {surface}")
    if isinstance(surface, tuple) and len(surface) == 2 and np.ndim(surface[0]) == 2:
        return _enclosed(np.asarray(surface[0], float), np.asarray(surface[1]), "the surface")
    region = as_region(surface, reference, "surface")
    voxels = np.argwhere(region.mask)
    mask = region.mask[tuple(map(slice, voxels.min(0), voxels.max(0) + 1))]
    sides = voxel_sizes(region.affine)
    parts = np.maximum(sides / np.cbrt(mask.size * sides.prod() / _CELLS), 1).astype(int)
    finer = np.diag([*1 / parts, 1])
    finer[:3, 3] = voxels.min(0) - 0.5 - 2.5 / parts
    return Region(
        np.pad(np.kron(mask, np.ones(parts, bool)), 3), region.affine @ finer, region.name
    )


def _enclosed(vertices: np.ndarray, faces: np.ndarray, name: str) -> Region:
    check_mesh(vertices, faces, name)
    corners = closed_surfaces(vertices, faces, None, name)
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    if not (high > low).all():
        raise InputError(f"{name} encloses no volume")
    side = float(np.cbrt((high - low).prod() / _CELLS))
    grid = triangle_grid(corners - (low + high) / 2, None, side)
    sides = np.asarray(grid.size) / grid.shape
    affine = np.diag([*sides, 1])
    affine[:3, 3] = (low + high - grid.size) / 2 + sides * ANCHOR
    return Region(np.reshape(grid.depth, grid.shape) > 0, affine, name)
