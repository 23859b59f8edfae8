"""The grid through which walkers find a mesh's triangles."""

import itertools

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import distance_transform_edt

from diffjax.sims.substrates.cells import cells_in_boxes
from diffjax.sims.substrates.mesh_walls import ANCHOR, MARGIN, Triangles
from diffjax.sims.substrates.substrate import SKIN
from diffjax.sims.substrates.surfaces import Corners, area_vectors

_MOST_CELLS = 2**22
_RIM = 3
_OCTANTS = np.array(list(itertools.product((0, 1), repeat=3)))


def triangle_grid(corners: Corners, box: Float[np.ndarray, "3"] | None, side: float) -> Triangles:
    """Sort triangles that lie about the origin into cells of about this side, in µm."""
    extent = 2 * np.abs(corners).max(axis=(0, 1)) if box is None else box
    side = max(side, 2e-4 * extent.max())
    while (extent / side + 2 * _RIM).prod() > _MOST_CELLS:
        side *= 1.05
    if box is None:
        shape = np.ceil(extent / side).astype(np.int32) + 2 * _RIM
        size = shape * side
    else:
        shape, size = np.ceil(extent / side).astype(np.int32), box
    sides = size / shape
    # In units of cells from here on.
    scaled = (corners + size / 2) / sides
    if box is not None:
        which, periods = cells_in_boxes((scaled.min(1) - 1) / shape, (scaled.max(1) + 1) / shape)
        scaled = scaled[which] - (periods * shape)[:, None]
    triangle, cells = _overlaps(scaled, shape)
    cell = np.ravel_multi_index(tuple(cells.T), tuple(shape))
    counts = np.bincount(cell, minlength=shape.prod())
    return Triangles(
        size,
        np.asarray(SKIN * size.max() / 2),
        box is not None,
        planes=_planes(scaled * sides - size / 2).reshape(-1, 16),
        members=triangle[np.argsort(cell, kind="stable")].astype(np.int32),
        first=np.r_[0, np.cumsum(counts)].astype(np.int32),
        clearance=_clearance(counts.reshape(shape) == 0, sides, box is not None).ravel(),
        depth=_depths(scaled, shape).ravel(),
        origins=np.zeros(1, np.int32),
        shape=shape,
    )


def _planes(corners: Corners) -> Float[np.ndarray, "triangle 4 4"]:
    normal = area_vectors(corners)[:, None]
    normals = np.concatenate([normal, np.cross(normal, np.roll(corners, -1, 1) - corners)], axis=1)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    offsets = (normals * corners[:, [0, 0, 1, 2]]).sum(axis=2, keepdims=True)
    return np.concatenate([normals, offsets], axis=2)


def _overlaps(
    corners: Corners, shape: np.ndarray
) -> tuple[Int[np.ndarray, " pair"], Int[np.ndarray, "pair 3"]]:
    """Every triangle with each cell that it comes within `MARGIN` of.

    Cubes are halved down from the triangle's own size, so a long oblique one costs its area and
    not the volume of its bounding box.
    """
    low, high = np.maximum(corners.min(1) - MARGIN, 0), corners.max(1) + MARGIN
    high, planes = np.minimum(high, shape - 1e-9), _planes(corners)
    levels = np.log2(np.maximum((high - low).max(axis=1) / 2, 1)).astype(int)
    triangle, cubes = np.zeros(0, int), np.zeros((0, 3), int)
    for level in range(levels.max(), -1, -1):
        side, new = 2**level, np.flatnonzero(levels == level)
        which, fresh = cells_in_boxes(low[new] / side, high[new] / side)
        triangle = np.r_[np.repeat(triangle, 8), new[which]]
        cubes = np.r_[(2 * cubes[:, None] + _OCTANTS).reshape(-1, 3), fresh]
        keep = ((cubes * side <= high[triangle]) & ((cubes + 1) * side > low[triangle])).all(1)
        for k in range(4):
            triangle, cubes = triangle[keep], cubes[keep]
            plane = planes[triangle, k]
            height = ((cubes + 0.5) * side * plane[:, :3]).sum(axis=1) - plane[:, 3]
            radius = (side / 2 + MARGIN) * np.abs(plane[:, :3]).sum(axis=1)
            keep = (height if k else -np.abs(height)) >= -radius
        triangle, cubes = triangle[keep], cubes[keep]
    return triangle, cubes


def _clearance(empty: np.ndarray, sides: np.ndarray, periodic: bool) -> np.ndarray:
    """The least distance from any point of each cell to a cell with triangles."""
    rim = 6 if periodic else 0
    near = ~np.pad(empty, rim, mode="wrap")
    # The gap between two cubes is the distance between their centres, less a cube on each axis.
    for axis in range(3):
        near = near | np.roll(near, 1, axis) | np.roll(near, -1, axis)
    gap = distance_transform_edt(~near, sampling=sides)
    if periodic:
        gap = np.minimum(gap[(slice(rim, -rim),) * 3], (rim - 1) * sides.min())
    return gap.astype(np.float32)


def _depths(corners: Corners, shape: np.ndarray) -> np.ndarray:
    """How many surfaces enclose each anchor: the sum of entries and exits along x, y, then z."""
    points, facing = corners - ANCHOR, np.sign(area_vectors(corners))
    depth = np.zeros(shape, np.int8)
    for axis in range(3):
        across = [(axis + 1) % 3, (axis + 2) % 3]
        lines = np.where(np.arange(3) > axis, 1, shape)
        flat = points[:, :, across]
        low, high = np.maximum(np.ceil(flat.min(1)), 0), np.minimum(flat.max(1), lines[across] - 1)
        triangle, line = cells_in_boxes(low, high)
        u, v = np.moveaxis(flat[triangle] - line[:, None], -1, 0)
        weights = np.roll(u, -1, 1) * np.roll(v, -2, 1) - np.roll(v, -1, 1) * np.roll(u, -2, 1)
        met = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
        triangle, weights = triangle[met], weights[met]
        index = np.zeros((len(triangle), 3), int)
        index[:, across] = line[met]
        index[:, axis] = np.ceil((weights * points[triangle, :, axis]).sum(1) / weights.sum(1))
        between = (index[:, axis] > 0) & (index[:, axis] < shape[axis])
        change = np.zeros(lines, np.int8)
        np.add.at(change, tuple(index[between].T), -facing[triangle[between], axis].astype(np.int8))
        depth += np.cumsum(change, axis=axis, dtype=np.int8)
    return depth - depth.min()
