"""A periodic pack of parallel cylinders, which may abut."""

import functools
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy.spatial import KDTree

from diffjax.core.errors import InputError, dims
from diffjax.sims.substrates.cells import cells_in_boxes
from diffjax.sims.substrates.disc_walls import Discs
from diffjax.sims.substrates.substrate import SKIN, Substrate, frame_about, length, permeability_of
from diffjax.sims.substrates.walls import Walls

_MOST_CELLS = 2**21


def close_pairs(
    centres: Float[np.ndarray, "disc 2"], radii: Float[np.ndarray, " disc"], box: np.ndarray
) -> tuple[Int[np.ndarray, " pair"], Int[np.ndarray, " pair"], Float[np.ndarray, "pair 2"]]:
    """The discs i < j that overlap in a periodic box, and the way from i to the nearest j."""
    tree = KDTree(centres % box % box, boxsize=box)  # a tiny negative rounds up to the box once
    i, j = tree.query_pairs(2 * radii.max(), output_type="ndarray").T
    apart = (centres[j] - centres[i] + box / 2) % box - box / 2
    close = np.linalg.norm(apart, axis=1) < radii[i] + radii[j]
    return i[close], j[close], apart[close]


class CylinderPack(Substrate):
    """Cylinders in a periodic box. Where two overlap, they abut along their common chord.

    `square_pack`, `hexagonal_pack`, `gamma_pack` and `swell` make them.

    Args:
        centres: (count, 2) in µm, across the axis.
        radii: One value or (count,), in µm.
        box: One side or two, in µm.
        permeability: In µm/ms. A shared chord counts as one wall.
    """

    periodic = True

    def __init__(
        self,
        centres: Float[ArrayLike, "count 2"] | Any,
        radii: Any,
        box: Any,
        axis: Any = (0, 0, 1),
        *,
        permeability: float = 0.0,
    ) -> None:
        points = np.array(centres, np.float64)
        if points.shape[1:] != (2,) or not len(points) or not np.isfinite(points).all():
            raise InputError(f"centres must be finite and count x 2, not {dims(points.shape)}")
        if np.shape(radii) not in ((), (len(points),)) or np.shape(box) not in ((), (2,)):
            raise InputError("a pack needs one radius or one for each centre, and one or two sides")
        self.radii = length("radii", radii) * np.ones(len(points))
        self.box = length("box", box) * np.ones(2)
        self.centres = (points + self.box / 2) % self.box - self.box / 2
        self.frame = frame_about(axis)
        self.axis = self.frame[2]
        self.permeability = permeability_of(permeability)
        if 2 * self.radii.max() >= self.box.min():
            raise InputError(
                f"a cylinder of radius {self.radii.max():g} µm does not fit a box of "
                f"{self.box.min():g} µm"
            )
        self.contacts = i, j, apart = close_pairs(self.centres, self.radii, self.box)
        if len(i) and (self.radii[i] + self.radii[j]).max() > self.box.min() / 2:
            raise InputError("cylinders that abut need a box at least twice their diameter")
        deep = (apart**2).sum(axis=1) <= np.abs(self.radii[i] ** 2 - self.radii[j] ** 2)
        if deep.any():
            raise InputError(
                f"cylinders {i[deep][0]} and {j[deep][0]} overlap so far that their chord passes "
                "the centre of one"
            )
        self._walls: dict[float, Discs] = {}

    def __len__(self) -> int:
        return len(self.radii)

    @functools.cached_property
    def areas(self) -> Float[np.ndarray, " count"]:
        """The cross-section of each cylinder in µm², less what its chords cut off."""
        i, j, apart = self.contacts
        own, other, apart = np.r_[i, j], np.r_[j, i], np.r_[apart, -apart]
        angle = (np.arange(720) + 0.5) * np.pi / 360
        power = ((apart**2).sum(axis=1) + self.radii[own] ** 2 - self.radii[other] ** 2) / 2
        cut, row = np.unique(own, return_inverse=True)
        # One over the distance from the centre to the outline, in each direction.
        nearness = np.repeat(1 / self.radii[cut, None], len(angle), axis=1)
        np.maximum.at(nearness, row, apart @ [np.cos(angle), np.sin(angle)] / power[:, None])
        areas = np.pi * self.radii**2
        areas[cut] = np.pi * (nearness**-2).mean(axis=1)
        return areas

    @property
    def fraction(self) -> float:
        """The share of the volume that is inside."""
        return float(self.areas.sum() / self.box.prod())

    @property
    def abutting(self) -> int:
        """How many cylinders touch another."""
        return len(np.union1d(*self.contacts[:2]))

    @property
    def percolates(self) -> bool:
        """Whether abutting cylinders form an endless barrier, which parts the outside."""
        links: dict[int, list[tuple[int, np.ndarray]]] = {}
        for i, j, apart in zip(*self.contacts):
            links.setdefault(i, []).append((j, apart))
            links.setdefault(j, []).append((i, -apart))
        places: dict[int, np.ndarray] = {}
        for root in links:
            pending = [] if root in places else [(root, np.zeros(2))]
            while pending:
                disc, place = pending.pop()
                if disc not in places:
                    places[disc] = place
                    pending += [(other, place + apart) for other, apart in links[disc]]
                elif np.abs(places[disc] - place).max() > self.box.min() / 2:
                    return True  # reached again, in another period
        return False

    @property
    def size(self) -> float:
        """The mean radius."""
        return float(self.radii.mean())

    @functools.cached_property
    def feature(self) -> float:
        """The radius below which a tenth of the inside lies, or the outside's mean chord."""
        radius = np.quantile(self.radii, 0.1, weights=self.areas, method="inverted_cdf")
        chord = 4 * (self.box.prod() - self.areas.sum()) / (2 * np.pi * self.radii.sum())
        return float(min(radius, max(chord, radius / 4)))

    def walls(self, step: float, starts: tuple[str, ...]) -> Walls:
        # In steps of 2^(1/4), so that walks of nearly the same step share a grid.
        reach = min(2 ** (np.ceil(4 * np.log2(1.02 * step)) / 4), self.size)
        if reach not in self._walls:
            self._walls = {reach: self._grid(reach)}
        return self._walls[reach]

    def _grid(self, reach: float) -> Discs:
        skin = SKIN * self.box.max() / 4 + SKIN * self.size
        side = max(self.size / 4, np.sqrt(self.box.prod() / _MOST_CELLS))
        shape = np.ceil(self.box / side).astype(np.int32)
        sides, sight = self.box / shape, self.radii + reach + 8 * skin
        corner = self.centres + self.box / 2
        disc, cells = cells_in_boxes(*((corner + k * sight[:, None]) / sides for k in (-1, 1)))
        gap = np.maximum(np.abs((cells + 0.5) * sides - corner[disc]) - sides / 2, 0)
        seen = (gap**2).sum(axis=1) < sight[disc] ** 2
        disc, (periods, cells) = disc[seen], np.divmod(cells[seen], shape)
        entries = np.column_stack([self.centres[disc] - periods * self.box, self.radii[disc]])

        cell = np.ravel_multi_index(tuple(cells.T), tuple(shape))
        order = np.argsort(cell, kind="stable")
        counts = np.bincount(cell, minlength=shape.prod())
        cell = cell[order]
        place = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]
        speck = np.array([*(self.box + 4 * sight.max()), 0], np.float64)
        near = np.tile(speck, (len(counts), int(counts.max()), 1))
        regions = np.zeros(near.shape[:2], np.int32)
        near[cell, place], regions[cell, place] = entries[order], disc[order] + 1
        discs = np.column_stack([self.centres, self.radii])
        tables = (discs, near, regions, shape, np.asarray(reach))
        return Discs(self.box, np.asarray(skin), True, *tables, self.abutting > 0)

    def describe(self) -> dict[str, Any]:
        names = ("fraction", "abutting", "box", "axis", "permeability")
        summary = {"cylinders": len(self), "mean_radius": self.size}
        return super().describe() | summary | {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return (
            f"CylinderPack({len(self):,} of mean radius {self.size:.3g} µm, filling "
            f"{self.fraction:.3f} of {self.box[0]:.4g} x {self.box[1]:.4g} µm)"
        )
