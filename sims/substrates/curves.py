"""Splines through points, and tubes along them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline

from diffjax.core.errors import InputError
from diffjax.core.maths.numerics import unit
from diffjax.sims.substrates.mesh import Mesh
from diffjax.sims.substrates.substrate import frame_about, length, one_length

Points = Float[np.ndarray, "point 3"]


def as_curves(curves: Any) -> list[Points]:
    """A list of curves, each two or more points, from one curve or several."""
    try:
        single = np.ndim(curves[0]) == 1
        arrays = [np.asarray(curve, np.float64) for curve in ([curves] if single else curves)]
    except (TypeError, ValueError, IndexError):
        raise InputError("a curve is a list of points (x, y, z)") from None
    for k, curve in enumerate(arrays):
        if curve.shape[1:] != (3,) or not np.isfinite(curve).all():
            raise InputError(f"curve {k} is not a list of finite points (x, y, z)")
        arrays[k] = curve[np.r_[True, np.diff(curve, axis=0).any(axis=1)]]
        if len(arrays[k]) < 2:
            raise InputError(f"curve {k} needs at least two different points")
    return arrays


def spline(points: Points, spacing: float) -> tuple[Points, Points]:
    """Points about this far apart on the cubic spline through `points`, and unit tangents."""
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]
    curve = CubicSpline(along, points)
    places = np.linspace(0, along[-1], int(np.ceil(along[-1] / spacing)) + 1)
    return curve(places), unit(curve(places, 1))


def tubes(
    curves: Sequence[Any] | np.ndarray,
    radius: Any,
    *,
    fibres: int = 1,
    spacing: float | None = None,
    sides: int = 24,
    **options: Any,
) -> Mesh:
    """Closed tubes along splines, as a mesh. `options` are `box` and `permeability`.

    Args:
        curves: The points, in µm, through which one spline passes; or a list of such.
        radius: In µm: one value, or one for each curve. A tube's polygon has the circle's area.
        fibres: Tubes in a hexagonal bundle about each curve.
        spacing: Between the centres of a bundle's tubes, in µm; by default 2.2 radii.
        sides: Of the polygon.
    """
    paths = as_curves(curves)
    if np.shape(radius) not in ((), (len(paths),)) or sides < 3 or fibres < 1:
        raise InputError(
            "tubes need one radius or one for each curve, 3 sides and 1 fibre at least"
        )
    angle = 2 * np.pi * np.arange(sides) / sides
    polygon = np.exp(1j * angle) * np.sqrt(angle[1] / np.sin(angle[1]))
    i, j = np.indices((2 * fibres + 1,) * 2).reshape(2, -1) - fibres
    lattice = i + j * np.exp(1j * np.pi / 3)
    lattice = lattice[np.argsort(np.abs(lattice).round(6), kind="stable")[:fibres]]

    vertices: list[np.ndarray] = []
    faces, count = [], 0
    for k, (path, r) in enumerate(zip(paths, length("radius", radius) * np.ones(len(paths)))):
        pitch = 2.2 * r if spacing is None else one_length("spacing", spacing)
        if fibres > 1 and pitch <= 2 * r * abs(polygon[0]):
            raise InputError(f"tubes of radius {r:g} µm need a spacing above {pitch:g} µm")
        centres, tangents = spline(path, r / 2)
        normals = _untwisted(tangents)
        section = pitch * lattice[:, None] + r * polygon
        binormals = np.cross(tangents, normals)
        for outline in section:
            rings = centres[:, None] + outline.real[:, None] * normals[:, None]
            rings = rings + outline.imag[:, None] * binormals[:, None]
            if ((np.diff(rings, axis=0) * tangents[1:, None]).sum(axis=2) <= 0).any():
                raise InputError(f"curve {k} bends more tightly than its tubes are wide")
            vertices.append(np.r_[rings.reshape(-1, 3), rings[[0, -1]].mean(axis=1)])
            faces.append(count + _tube_faces(len(rings), sides))
            count += len(vertices[-1])
    return Mesh(np.concatenate(vertices), np.concatenate(faces), unit="um", name="tubes", **options)


def _untwisted(tangents: Points) -> Points:
    """A normal at each point, turned as little as possible from the one before."""
    normals = [frame_about(tangents[0])[0]]
    for tangent in tangents[1:]:
        normal = normals[-1] - (normals[-1] @ tangent) * tangent
        normals.append(normal / np.linalg.norm(normal))
    return np.array(normals)


def _tube_faces(rings: int, sides: int) -> np.ndarray:
    """The wall between rings of vertices, and fans about two more vertices at the ends."""
    here = np.arange(rings * sides).reshape(rings, sides)
    beside, end = np.roll(here, -1, axis=1), np.full(sides, rings * sides)
    triples = [
        (here[:-1], beside[:-1], beside[1:]),
        (here[:-1], beside[1:], here[1:]),
        (end, beside[0], here[0]),
        (end + 1, here[-1], beside[-1]),
    ]
    return np.concatenate([np.stack(triple, axis=-1).reshape(-1, 3) for triple in triples])
