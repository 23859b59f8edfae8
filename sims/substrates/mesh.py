"""A substrate of triangles."""

import dataclasses
from pathlib import Path
from typing import Any, Self

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from diffjax.core.errors import InputError, listing, warn
from diffjax.io.meshes import read_mesh
from diffjax.sims.substrates.mesh_grid import triangle_grid
from diffjax.sims.substrates.substrate import Substrate, length, permeability_of
from diffjax.sims.substrates.surfaces import area_vectors, check_mesh, closed_surfaces
from diffjax.sims.substrates.walls import Walls

UNITS = {"nm": 1e-3, "um": 1.0, "µm": 1.0, "mm": 1e3, "m": 1e6}


class Mesh(Substrate):
    """Closed surfaces of triangles, in world RAS+. Which way the triangles face does not matter.

    What one surface encloses is "inside". What two or more enclose, such as an axon within its
    sheath, is "core".

    Args:
        unit: Of the vertices and the box: "nm", "um", "mm", "m", or a number of µm. If it is not
            given it is µm, and sizes far from those of cells are refused or doubted.
        box: The period along x, y and z, if the mesh repeats. Surfaces may cross the box's sides,
            or be cut open there if they continue on the opposite side.
        permeability: In µm/ms.
        name: What to call it in messages and records.
    """

    def __init__(
        self,
        vertices: Float[ArrayLike, "vertex 3"] | Any,
        faces: Int[ArrayLike, "face 3"] | Any,
        *,
        unit: str | float | None = None,
        box: Any = None,
        permeability: float = 0.0,
        name: str = "the mesh",
    ) -> None:
        self.name, self.permeability, scale = name, permeability_of(permeability), _microns(unit)
        self.vertices, self.faces = np.asarray(vertices, np.float64) * scale, np.asarray(faces)
        check_mesh(self.vertices, self.faces, name)
        low, high = (f(self.vertices[np.unique(self.faces)], axis=0) for f in (np.min, np.max))
        self.origin, extent = (low + high) / 2, (high - low).max()
        if np.shape(box) not in ((), (3,)):
            raise InputError("a mesh's box is one side or three")
        if unit is None and 0 < extent < 0.05:
            raise InputError(_wrong_unit(name, f"is {extent:.3g} across", "m or mm"))
        self.box = None if box is None else length("box", np.multiply(box, scale)) * np.ones(3)
        self.periodic = box is not None
        corners = closed_surfaces(self.vertices, self.faces, self.box, name) - self.origin
        areas = area_vectors(corners)
        self.area = float(np.linalg.norm(areas, axis=1).sum())
        if not self.area:
            raise InputError(f"{name} has no triangle with an area")
        # A cell as wide as a triangle holds few, and a flight crosses few.
        side = min(np.sqrt(self.area / len(corners)), extent / 40)
        self._grid = triangle_grid(corners, self.box, side)
        depth = self._grid.depth
        if self.box is None:
            self.volume = float((corners[:, 0] * areas).sum() / 3)
        else:
            self.volume = float(depth.mean() * self.box.prod())
        if not self.volume > 1e-6 * self.area * extent:
            raise InputError(f"{name} encloses no volume")
        self.compartments = ("outside", "inside", "core")[: 2 + bool(depth.max() > 1)]
        self._radius = 2 * self.volume / self.area
        sizes = f"is {extent:.3g} across with pores of radius {self._radius:.3g}"
        if unit is None and self._radius < 0.02:
            raise InputError(_wrong_unit(name, sizes, "mm"))
        if unit is None and self._radius > 100:
            warn(_wrong_unit(name, sizes, "nm"))

    @classmethod
    def load(cls, path: str | Path, **options: Any) -> Self:
        """Read a PLY, STL, OBJ or OFF file. `options` are `unit`, `box` and `permeability`."""
        return cls(*read_mesh(path), name=str(path), **options)

    @property
    def size(self) -> float:
        """Twice the enclosed volume over the area: a tube's radius."""
        return self._radius

    @property
    def feature(self) -> float:
        """`size`, or the outside's mean chord if that is less."""
        if self.box is None:
            return self.size
        chord = 4 * np.mean(self._grid.depth == 0) * self.box.prod() / self.area
        return float(np.clip(chord, self.size / 4, self.size))

    @property
    def reach(self) -> float:
        return float((self._grid.size / self._grid.shape).min())

    def walls(self, step: float, starts: tuple[str, ...]) -> Walls:
        region = np.minimum(self._grid.depth, len(self.compartments) - 1)
        wanted = np.isin(self.compartments, starts)[region]
        origins = np.flatnonzero(wanted | (np.diff(self._grid.first) > 0))
        return dataclasses.replace(self._grid, origins=origins.astype(np.int32))

    def describe(self) -> dict[str, Any]:
        names = ("name", "volume", "area", "box", "permeability")
        facts = {name: getattr(self, name) for name in names}
        return super().describe() | facts | {"triangles": len(self.faces)}

    def __repr__(self) -> str:
        return (
            f"Mesh({len(self.faces):,} triangles enclosing {self.volume:.4g} µm³, with pores of "
            f"radius {self.size:.3g} µm)"
        )


def _microns(unit: str | float | None) -> float:
    scale = UNITS.get(unit, 0) if isinstance(unit, str) else 1 if unit is None else unit
    if not 0 < scale < np.inf:
        raise InputError(f"the unit is {listing(UNITS)} or a number of µm, not {unit!r}")
    return float(scale)


def _wrong_unit(name: str, sizes: str, likely: str) -> str:
    return (
        f"{name} {sizes}, which as µm is no tissue: its unit looks like {likely}. Give the unit "
        "(--unit, or unit= in Python)"
    )
