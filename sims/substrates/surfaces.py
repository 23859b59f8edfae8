"""Making a list of triangles into closed surfaces that face outward, or saying why it is none."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from diffjax.core.errors import InputError, dims

Corners = Float[np.ndarray, "triangle 3 3"]

_WELD = 5e-7
"""Vertices this near, over the mesh's extent, are one."""


def area_vectors(corners: Corners) -> Float[np.ndarray, "triangle 3"]:
    """Each triangle's normal times its area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def check_mesh(vertices: np.ndarray, faces: np.ndarray, name: str) -> None:
    if vertices.shape[1:] != (3,) or faces.shape[1:] != (3,) or not len(faces):
        raise InputError(
            f"{name} needs vertices and faces with three columns, not {dims(vertices.shape)} and "
            f"{dims(faces.shape)}"
        )
    if faces.dtype.kind not in "iu" or faces.min() < 0 or faces.max() >= len(vertices):
        raise InputError(f"the faces of {name} must be vertex numbers, 0 to {len(vertices) - 1}")
    if not np.isfinite(vertices).all():
        raise InputError(f"{name} has a vertex that is not finite")


def _components(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    graph = coo_array((np.ones(len(a), bool), (a, b)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _weld(points: np.ndarray, tolerance: float, box: np.ndarray | None) -> np.ndarray:
    """A label for each point, the same for those that coincide."""
    tree = KDTree(points if box is None else points % box % box, boxsize=box)
    return _components(len(points), *tree.query_pairs(tolerance, output_type="ndarray").T)


def _edges(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each side of each face, its edge and whether it runs upward; and each edge's uses."""
    start, end = faces.ravel().astype(np.int64), np.roll(faces, -1, axis=1).ravel()
    keys = np.minimum(start, end) * (int(faces.max()) + 1) + np.maximum(start, end)
    _, edge, uses = np.unique(keys, return_inverse=True, return_counts=True)
    return edge, start < end, uses


def closed_surfaces(
    vertices: Float[np.ndarray, "vertex 3"],
    faces: Int[np.ndarray, "face 3"],
    box: Float[np.ndarray, "3"] | None,
    name: str,
) -> Corners:
    """The triangles, each connected surface facing outward.

    In a periodic box a surface may be open where it continues on the opposite side.
    """
    tolerance = _WELD * np.ptp(vertices[np.unique(faces)], axis=0).max()
    labels = _weld(vertices, tolerance, None)
    vertices, faces = vertices[np.unique(labels, return_index=True)[1]], labels[faces]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    if not len(faces):
        raise InputError(f"{name} has no triangle with an area")
    faces = faces[np.sort(np.unique(np.sort(faces, axis=1), axis=0, return_index=True)[1])]

    edge, upward, uses = _edges(faces)
    start, end = vertices[faces.ravel()], vertices[np.roll(faces, -1, axis=1).ravel()]
    rim = np.flatnonzero(uses[edge] % 2)
    if box is not None and len(rim):
        # Edges on the rim are the same if their middles are, a period apart.
        joined = _weld((start[rim] + end[rim]) / 2, 20 * tolerance, box)
        edge[rim], upward[rim] = len(uses) + joined, (end - start)[rim] @ [1, np.e, np.pi] > 0
        uses = np.bincount(edge)
    if len(holes := np.flatnonzero(uses[edge] % 2)):
        place = ", ".join(f"{x:.4g}" for x in start[holes[0]])
        raise InputError(
            f"{name} has holes, through which walkers would leak: {len(np.unique(edge[holes]))} "
            f"edges are open, the first at ({place}) µm. Close them or, if it is cut from a "
            "periodic tissue, give its box"
        )
    corners = vertices[faces]
    flip, surface = _agree(edge, upward, uses, len(faces), name)
    piece = _components(len(vertices), faces[:, :2].ravel(), faces[:, 1:].ravel())[faces[:, 0]]
    middles, areas = corners.mean(axis=1), area_vectors(corners)
    weight = np.linalg.norm(areas, axis=1) + 1e-300
    moments = np.column_stack([np.bincount(piece, weight * x) for x in middles.T])
    centres = moments / np.maximum(np.bincount(piece, weight), 1e-300)[:, None]
    # The flux of position is three times the volume, and is still positive through an open tube.
    flux = np.where(flip, -1, 1) * ((middles - centres[piece]) * areas).sum(axis=1)
    flip ^= (np.bincount(surface, flux) < 0)[surface]
    corners[flip] = corners[flip, ::-1]
    # A sliver is far narrower than the overlap of its neighbours' tests, and has no true normal.
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    return corners[weight > 1e-3 * tolerance * longest]


def _agree(edge: Any, upward: Any, uses: Any, count: int, name: str) -> tuple[Any, Any]:
    """Which faces to flip so that neighbours agree, and the surface of each.

    Each face is two nodes, as it is and flipped; those that agree across an edge are joined.
    """
    sides = np.flatnonzero(uses[edge] == 2)
    one, other = sides[np.argsort(edge[sides], kind="stable")].reshape(-1, 2).T
    clash = upward[one] == upward[other]
    a, b = one // 3, other // 3
    labels = _components(
        2 * count, np.r_[a, a + count], np.r_[b + count * clash, b + count * ~clash]
    ).reshape(2, count)
    if (labels[0] == labels[1]).any():
        raise InputError(f"{name} has a one-sided surface, which has no inside")
    return labels[0] > labels[1], labels.min(axis=0)
