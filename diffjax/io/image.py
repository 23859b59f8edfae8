"""An image in memory, whatever its format, and putting one on another's grid."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from nibabel import orientations

from diffjax.core.errors import InputError, dims
from diffjax.io.tables import Table


class Image(NamedTuple):
    """Float32 values, 3-D or 4-D, with the first axis fastest in memory.

    Attributes:
        affine: Voxel indices to world RAS+ in mm.
        table: The gradient table in the header, if there is one.
        tensor_frame: If the header says that the volumes are a tensor, the matrix that takes its
            frame to the world (NRRD).
    """

    data: Float[np.ndarray, "x y z *volumes"]
    affine: Float[np.ndarray, "4 4"]
    notes: tuple[str, ...] = ()
    table: Table | None = None
    tensor_frame: Float[np.ndarray, "3 3"] | None = None


def checked_affine(name: object, affine: Any) -> Float[np.ndarray, "4 4"]:
    affine = np.array(affine, np.float64)
    if not (np.abs(affine) < 1e9).all() or np.linalg.matrix_rank(affine[:3, :3], rtol=1e-6) < 3:
        raise InputError(f"the affine of {name} is singular or not finite")
    return affine


def is_placed(source: Any) -> bool:
    """Whether this is (array, affine), rather than two of some other thing."""
    return isinstance(source, tuple) and len(source) == 2 and np.shape(source[1]) == (4, 4)


def finite(data: Any, dtype: Any) -> np.ndarray:
    """The values in this type, with 0 for NaN and infinity. They are copied only if need be."""
    data = np.asarray(data, dtype)
    return data if (good := np.isfinite(data)).all() else np.where(good, data, 0)


def spatial_shape(name: object, shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The grid, padded to three axes, and the one further axis that is longer than 1, if any."""
    volumes = tuple(size for size in shape[3:] if size != 1)
    if len(volumes) > 1:
        raise InputError(f"{name} is {dims(shape)}: it has more than one axis of volumes")
    return (*shape, 1, 1, 1)[:3], volumes


def read_values(
    stream: Any, dtype: np.dtype, rows: int, columns: int, slope: float = 1, offset: float = 0
) -> Float[np.ndarray, "rows columns"]:
    """Scaled float32 values, read a row at a time so that no second copy is ever held."""
    data, raw = np.empty((rows, columns), np.float32), np.empty(columns, dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        for row in data:
            if stream.readinto(raw.view(np.uint8)) != raw.nbytes:
                raise EOFError
            row[:] = raw if (slope, offset) == (1, 0) else raw * np.float64(slope) + offset
    stream.read(1)  # reaches a gzip file's checksum
    return data


def on_grid(
    image: Image, name: Path | str, grid: tuple[int, ...], affine: np.ndarray, owner: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    """An image's values, with its axes flipped and swapped if that alone puts it on the grid."""
    order = orientations.io_orientation(np.linalg.solve(affine, image.affine))
    shape = image.data.shape[:3]
    data = None if np.isnan(order).any() else orientations.apply_orientation(image.data, order)
    if data is None or data.shape[:3] != grid:
        raise InputError(
            f"{name} is on another grid: it is {dims(shape)} and {owner} is {dims(grid)}"
            + (", along other axes" if shape == grid else "")
        )
    moved = image.affine @ orientations.inv_ornt_aff(order, shape)
    corners = np.array([[*np.multiply(c, np.subtract(grid, 1)), 1] for c in np.ndindex(2, 2, 2)])
    distance = np.linalg.norm(corners @ (moved - affine).T, axis=1).max()
    if distance > 0.05 * np.linalg.norm(affine[:3, :3], axis=0).min():
        raise InputError(
            f"{name} is on another grid: it is {dims(grid)} like {owner}, but their affines put "
            f"its voxels up to {distance:.3g} mm away. Resample it onto that grid"
        )
    same = (order == [[0, 1], [1, 1], [2, 1]]).all()
    return data, () if same else (f"{Path(name).name} was reordered to the scan's axes.",)
