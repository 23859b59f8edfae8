"""Regions of the world given as masks on any grid, and seeds within them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt32
from nibabel import orientations

from diffjax.core.errors import InputError
from diffjax.core.maths.interpolation import transform
from diffjax.core.streamlines import Reference
from diffjax.io.images import is_image
from diffjax.io.inputs import as_map, named


def voxel_numbers(points: Float[np.ndarray, "point 3"], reference: Reference) -> np.ndarray:
    """The place of each point's voxel in the flattened grid, or −1 outside it."""
    matrix = np.linalg.inv(reference.affine).astype(points.dtype)
    number, within = np.zeros(len(points), np.int64), np.ones(len(points), bool)
    for row, size in zip(matrix, reference.grid):
        index = np.floor(np.einsum("nk,k->n", points, row[:3]) + (row[3] + 0.5))
        within &= (index >= 0) & (index < size)
        number = number * size + index.clip(0, size).astype(np.int64)
    return np.where(within, number, -1)


class Region(NamedTuple):
    mask: Bool[np.ndarray, "x y z"]
    affine: Float[np.ndarray, "4 4"]
    name: str

    def holds(self, points: Float[np.ndarray, "point 3"]) -> Bool[np.ndarray, " point"]:
        numbers = voxel_numbers(points, Reference(self.affine, self.mask.shape))
        return self.mask.ravel()[numbers] & (numbers >= 0)

    def centres(self) -> Float[np.ndarray, "voxel 3"]:
        return transform(self.affine, np.argwhere(self.mask).astype(float))

    def on(self, reference: Reference) -> Bool[np.ndarray, "x y z"]:
        """The voxels of another grid whose centres it holds, or which hold one of its own."""
        everywhere = Region(np.ones(reference.grid, bool), reference.affine, "")
        mask = self.holds(everywhere.centres())
        numbers = voxel_numbers(self.centres(), reference)
        mask[numbers[numbers >= 0]] = True
        return mask.reshape(reference.grid)


def as_region(
    source: Any, reference: Reference, role: str, *, may_be_empty: bool = False
) -> Region:
    """What is above zero in an image on any grid, or in an array on the reference's grid."""
    if isinstance(source, Region):
        return source
    name = named(source, f"the {role}")
    data, affine = as_map(source, f"the {role}", reference)
    # The mask is put in RAS order, so that a seed gives the same points however it was saved.
    order = orientations.io_orientation(affine)
    affine = affine @ orientations.inv_ornt_aff(order, data.shape)
    mask = np.ascontiguousarray(orientations.apply_orientation(data > 0, order))
    if not (mask.any() or may_be_empty):
        raise InputError(f"{name} is empty: no voxel is above zero")
    return Region(mask, affine, name)


def as_regions(sources: Any, reference: Reference, role: str, **options: bool) -> list[Region]:
    """None, one region or a list of them."""
    many = isinstance(sources, Sequence) and not is_image(sources)
    listed = sources if many else [] if sources is None else [sources]
    return [as_region(source, reference, role, **options) for source in listed]


class Seeds(NamedTuple):
    """An endless sequence of seeds, each of which depends on `seed` and its own number alone.

    Attributes:
        places: Voxel centres or points, in the world.
        cell: The edges, in columns, of the box about its place in which a seed falls.
        each: The seeds at each place in turn, or 0 to choose places at random.
    """

    places: Float[np.ndarray, "place 3"]
    cell: Float[np.ndarray, "3 3"]
    each: int
    seed: int

    def draw(
        self, first: int, count: int
    ) -> tuple[Float[np.ndarray, "seed 3"], UInt32[np.ndarray, "seed 2"]]:
        """Points, and a key for each one's random numbers."""
        chance = np.random.Generator(np.random.PCG64(self.seed).advance(6 * first)).random(
            (count, 6)
        )
        if self.each:
            which = np.arange(first, first + count) // self.each % len(self.places)
        else:
            which = (chance[:, 0] * len(self.places)).astype(int)
        points = self.places[which] + np.einsum("nk,jk->nj", chance[:, 1:4] - 0.5, self.cell)
        return points, (chance[:, 4:] * 2**32).astype(np.uint32)
