"""How a slice of any storage order lies on the screen.

Screen coordinates are world mm along the slice's own axes, so that images on different grids and
streamlines overlay. An oblique scan is shown along its own slices, without resampling.
"""

import dataclasses
import weakref
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Bool, Float
from nibabel.orientations import io_orientation
from scipy import ndimage

from diffjax.core.errors import InputError
from diffjax.core.maths.numerics import unit
from diffjax.plot.sources import Layer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Plane = Literal["axial", "coronal", "sagittal"]
# The world axes that run to the right, upwards, and through the slices.
_AXES = {"axial": (0, 1, 2), "coronal": (0, 2, 1), "sagittal": (1, 2, 0)}
_ENDS = ("LR", "PA", "IS")


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """One slice of a grid.

    Attributes:
        axes: The storage axes that run to the right, upwards and through.
        steps: +1 or −1 for the first two: the sense in which their indices run on the screen.
        frame: Rows are the world directions of right, up and towards the viewer.
    """

    plane: str
    radiological: bool
    affine: Float[np.ndarray, "4 4"]
    grid: tuple[int, ...]
    axes: tuple[int, ...]
    steps: tuple[int, ...]
    frame: Float[np.ndarray, "3 3"]
    index: int

    @classmethod
    def of(
        cls,
        image: Layer,
        plane: str | None = None,
        index: int | None = None,
        radiological: bool | None = None,
        ax: "Axes | None" = None,
    ) -> "View":
        """What is not given follows the slice on `ax`; else it is the middle of the mask."""
        shown, grid = shown_on(ax), image.mask.shape
        codes = io_orientation(image.affine).astype(int)
        storage = np.argsort(codes[:, 0]).tolist()
        if plane is None:
            thin = [name for name, (*_, k) in _AXES.items() if grid[storage[k]] == 1]
            plane = shown.plane if shown else (*thin, "axial")[0]
        if plane not in _AXES:
            raise InputError(f"the view is axial, coronal or sagittal, not {plane!r}")
        radiological = bool(shown and shown.radiological) if radiological is None else radiological
        axes = tuple(storage[k] for k in _AXES[plane])
        mirror = -1 if radiological and plane != "sagittal" else 1
        steps = (mirror * int(codes[axes[0], 1]), int(codes[axes[1], 1]))
        right, up = (unit(step * image.affine[:3, k]) for k, step in zip(axes, steps))
        up = unit(up - (up @ right) * right)
        count = grid[axes[2]]
        if index is None and shown and shown.plane == plane:
            place = np.linalg.solve(image.affine, [*shown.centre, 1])[axes[2]]
            index = int(np.clip(round(place), 0, count - 1))
        elif index is None:
            weights = image.mask.sum(axis=axes[:2]).cumsum()
            index = int(np.searchsorted(weights, weights[-1] / 2)) if weights[-1] else count // 2
        if not isinstance(index, int | np.integer) or not -count <= index < count:
            raise InputError(f"there is no {plane} slice {index}: they run from 0 to {count - 1}")
        frame = np.stack([right, up, np.cross(right, up)])
        return cls(plane, radiological, image.affine, grid, axes, steps, frame, int(index) % count)

    def at(self, index: int) -> "View":
        return dataclasses.replace(self, index=int(index))

    def cut(self, array: np.ndarray) -> np.ndarray:
        """The slice of an array on this grid, as (row, column, ...) with the lowest row first."""
        turned = np.moveaxis(array, (self.axes[1], self.axes[0], self.axes[2]), (0, 1, 2))
        return turned[:: self.steps[1], :: self.steps[0], self.index]

    def points(self) -> Float[np.ndarray, "row column 3"]:
        """The voxels' centres in world mm."""
        ranges = np.indices(self.grid, sparse=True)
        indices = np.stack([self.cut(np.broadcast_to(r, self.grid)) for r in ranges], axis=-1)
        return indices @ self.affine[:3, :3].T + self.affine[:3, 3]

    @property
    def centre(self) -> Float[np.ndarray, "3"]:
        indices = (np.array(self.grid) - 1) / 2
        indices[self.axes[2]] = self.index
        return self.affine[:3, :3] @ indices + self.affine[:3, 3]

    @property
    def spacing(self) -> Float[np.ndarray, "3"]:
        """A voxel's width, height and depth in mm."""
        return np.abs(np.diagonal(self.frame @ self.affine[:3, self.axes]))

    def extent(self, box: tuple[slice, slice] | None = None) -> tuple[float, float, float, float]:
        """The left, right, bottom and top of the slice, or of a box of its rows and columns."""
        edges = []
        for k, part in enumerate(reversed(box or (slice(None),) * 2)):
            count = self.grid[self.axes[k]]
            ends = np.array(part.indices(count)[:2]) - count / 2
            edges += (self.frame[k] @ self.centre + ends * self.spacing[k]).tolist()
        return edges[0], edges[1], edges[2], edges[3]

    @property
    def sides(self) -> str:
        """The anatomical letters of the left, right, bottom and top."""
        across, up = (_ENDS[k] for k in _AXES[self.plane][:2])
        return (across[::-1] if self.radiological and across == "LR" else across) + up

    def spread(self, mask: Bool[np.ndarray, "x y z"], count: int) -> list[int]:
        """Up to `count` slices spread over the mask, in rising anatomical order."""
        used = np.flatnonzero(mask.any(axis=self.axes[:2]))
        used = used if len(used) else np.arange(self.grid[self.axes[2]])
        rising = self.affine[_AXES[self.plane][2], self.axes[2]] > 0
        places = np.unique(((np.arange(count) + 0.5) * len(used) / count).astype(int))
        return used[places][:: 1 if rising else -1].tolist()

    def dress(self, ax: "Axes", extent: Any = None) -> None:
        """True aspect and the sides' letters; and what is drawn later follows this slice."""
        if ax not in _SHOWN:
            label_sides(ax, self.sides)
        _SHOWN[ax] = self
        ax.set(xticks=[], yticks=[], aspect="equal", facecolor="black")
        if extent is not None:
            ax.set(xlim=extent[:2], ylim=extent[2:])


_SHOWN: "weakref.WeakKeyDictionary[Axes, View]" = weakref.WeakKeyDictionary()


def shown_on(ax: "Axes | None") -> View | None:
    if ax is not None and not ax.has_data():  # The axes may have been cleared.
        _SHOWN.pop(ax, None)
    return None if ax is None else _SHOWN.get(ax)


def label_sides(ax: "Axes", sides: str) -> None:
    from matplotlib.patheffects import withStroke

    places = ((0.01, 0.5, "left", "center"), (0.99, 0.5, "right", "center"))
    places += ((0.5, 0.01, "center", "bottom"), (0.5, 0.99, "center", "top"))  # type: ignore[assignment]
    style: Any = {"color": "white", "path_effects": [withStroke(linewidth=2, foreground="black")]}
    for letter, (x, y, across, up) in zip(sides, places):
        ax.text(x, y, letter, ha=across, va=up, transform=ax.transAxes, zorder=9, **style)


def bounding_box(mask: Bool[np.ndarray, "row column"]) -> tuple[slice, slice]:
    """The rows and columns that hold the mask; all of them if it is empty."""
    return next(iter(ndimage.find_objects(mask.astype(np.uint8))), (slice(None), slice(None)))


def cropped_slices(
    data: np.ndarray, mask: np.ndarray, view: View, indices: list[int]
) -> Float[np.ndarray, "slice row column *channel"]:
    """These slices, all cut to the box that holds the mask in any of them."""
    box = bounding_box(np.any([view.at(index).cut(mask) for index in indices], axis=0))
    return np.stack([view.at(index).cut(data)[box] for index in indices])
