"""The one way in which functions take an image or a mask.

Scans are taken by `scans.as_scan`, and tensors and harmonics in `dialects`. Throughout, `role` and
`owner` are what messages call the argument and the image whose grid it must share.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool

from diffjax.core.errors import InputError, dims
from diffjax.core.scan import Scan
from diffjax.core.streamlines import Reference
from diffjax.io.image import Volume, check_real, checked_affine, is_placed, on_grid
from diffjax.io.images import image_path, is_image, load_image

ImageLike = Any
"""A path, a nibabel image, (array, affine) or a `Volume`; where the grid is known, an array too."""
Home = Reference | Volume | Scan
Mask = Bool[np.ndarray, "*grid"]

_IMAGE = "the image"


def named(source: Any, role: str = _IMAGE) -> str:
    return f"{role} {path}" if (path := image_path(source)) else role


def unpack(source: ImageLike, role: str = _IMAGE) -> tuple[np.ndarray, Any]:
    """The values and the affine, which is None for a bare array. Arrays keep their type."""
    data, affine = source, None
    if isinstance(source, Scan):
        data, affine = source.data, np.asarray(source.affine, np.float64)
    elif is_placed(source):
        data, affine = source[0], checked_affine(role, source[1])
    elif is_image(source):
        data, affine = load_image(source)[:2]
    try:
        data = np.asarray(data)
    except ValueError:  # a list of unequal parts, such as [array, affine]
        data = np.empty((), object)
    check_real(role, data.dtype)
    if not data.size:
        raise InputError(f"{role} ({dims(data.shape)}) holds no voxel")
    return data, affine


def as_volume(
    source: ImageLike, role: str = _IMAGE, home: Home | None = None, *, placed: bool = False
) -> Volume:
    """An image on its own grid, with at least three axes.

    A bare array lies on the grid of `home`. Failing that it has voxels of 1 mm, or is refused if
    it must be `placed` in the world.
    """
    data, affine = unpack(source, role)
    data = data.reshape(data.shape + (1,) * (3 - data.ndim))
    if affine is None and home is not None:
        if data.shape[:3] != tuple(home.grid):
            raise InputError(
                f"{role} is {dims(data.shape)}, but an array must lie on a grid of "
                f"{dims(home.grid)}; on another grid, give an image or (array, affine)"
            )
        affine = home.affine
    if affine is None and placed:
        raise InputError(f"an array does not say where {role} lies: give (array, affine)")
    return Volume(data, np.eye(4) if affine is None else affine)


def as_map(
    source: ImageLike, role: str = _IMAGE, home: Home | None = None, *, placed: bool = False
) -> Volume:
    """`as_volume` for an image with one value in each voxel."""
    data, affine = as_volume(source, role, home, placed=placed)
    if data.size != np.prod(data.shape[:3]):
        raise InputError(f"{named(source, role)} must be one volume, but it is {dims(data.shape)}")
    return Volume(data.reshape(data.shape[:3]), affine)


def as_reference(source: Any, role: str = "the reference", *, placed: bool = False) -> Reference:
    """The grid of an image, a scan, a fit or an `Odf`."""
    if hasattr(source, "mask") and hasattr(source, "affine") and not isinstance(source, Scan):
        if source.affine is None:
            raise InputError(f"{role} was made from a bare array, so it has no affine")
        source = Reference(source.affine, source.mask.shape)
    home = source if isinstance(source, Reference) else as_volume(source, role, placed=placed)
    return Reference(np.asarray(home.affine, np.float64), tuple(map(int, home.grid)))


def home_of(grid: tuple[int, ...], affine: Any = None) -> Home:
    """A grid to put masks on. That of a bare array has no affine, and any number of axes."""
    return Reference(affine, grid)


def series_on(source: ImageLike, home: Home, role: str, owner: str) -> np.ndarray:
    """An image's values in the axis order of `home`. One on another grid is refused."""
    image = as_volume(source, role, home)
    return on_grid(image, named(source, role), home.grid, home.affine, owner)[0]


def volume_on(source: ImageLike, home: Home, name: str, owner: str = _IMAGE) -> np.ndarray:
    """`series_on` for one volume. If either affine is unknown, only the shapes can be compared."""
    (data, affine), name = unpack(source, name), named(source, name)
    if affine is not None and home.affine is not None:
        return series_on(as_map((data, affine), name), home, name, owner)
    if data.squeeze().shape != tuple(size for size in home.grid if size != 1):
        raise InputError(
            f"{name} is on another grid: {name} is {dims(data.shape)} but {owner}'s grid is "
            f"{dims(home.grid)}"
        )
    return data.reshape(home.grid)


def mask_on(source: ImageLike, home: Home, role: str = "the mask", owner: str = _IMAGE) -> Mask:
    """The voxels above zero, on the grid of `home` and in its axis order."""
    return np.asarray(volume_on(source, home, role, owner) > 0)


def as_mask(source: ImageLike, home: Home, role: str = "the mask", owner: str = _IMAGE) -> Mask:
    """`mask_on` for a mask that must hold a voxel."""
    if not (mask := mask_on(source, home, role, owner)).any():
        raise InputError(f"{named(source, role)} is empty: no voxel is above zero")
    return mask
