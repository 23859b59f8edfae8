"""Checking a denoiser's input, and giving its result the input's form."""

import dataclasses
import numbers
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from diffjax.core.errors import InputError, dims
from diffjax.core.maths.numerics import float_dtype
from diffjax.core.scan import Scan
from diffjax.io.image import on_grid
from diffjax.io.images import image_path, is_image, load_image

Source = TypeVar("Source", Scan, np.ndarray, Any)
"""A scan; an array, either one image of up to three axes or a series (x, y, z, n); or an image.

The first two give a result of their own kind, and any image gives (array, affine).
"""


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """Volumes on one grid, and the mask outside which the result is 0."""

    data: Float[np.ndarray, "x y z n"]
    mask: Bool[np.ndarray, "x y z"] | None
    shape: tuple[int, ...]
    """The input's own grid."""
    source: Any
    affine: Float[np.ndarray, "4 4"] | None

    @classmethod
    def of(cls, source: Any, mask: Any = None, *, always_series: bool = False) -> "Series":
        """With `always_series`, the last axis holds volumes however few axes there are."""
        affine = None
        if isinstance(source, Scan):
            data, affine, mask = source.data, source.affine, source.mask if mask is None else mask
        elif is_image(source):
            data, affine = load_image(source)[:2]
            source = data = data[..., None] if always_series and data.ndim == 3 else data
        else:
            source = data = np.asarray(source)
        if data.dtype.kind == "c":
            raise InputError("the image is complex: denoise its magnitude, or each part alone")
        if data.dtype.kind not in "fiub" or not 1 + always_series <= data.ndim <= 4:
            raise InputError(
                "a denoiser takes a scan, an image, or an array of numbers such as "
                f"(x, y, z, n), not {data.dtype.name} of shape {dims(data.shape)}"
            )
        if not data.size:
            raise InputError(f"the image ({dims(data.shape)}) holds no voxel")
        shape = data.shape[:-1] if always_series or data.ndim == 4 else data.shape
        grid = (*shape, 1, 1)[:3]
        values = data.astype(float_dtype(), copy=False).reshape(*grid, -1)
        series = cls(values, None, shape, source, affine)
        if mask is None:
            return series
        if not (mask := series.on_grid("the mask", mask) > 0).any():
            raise InputError("the mask is empty")
        return dataclasses.replace(series, mask=mask)

    @property
    def grid(self) -> tuple[int, ...]:
        return self.data.shape[:3]

    def on_grid(self, name: str, image: Any) -> np.ndarray:
        if is_image(image):
            found, name = load_image(image), str(image_path(image) or name)
            image = found.data
            if self.affine is not None:
                image = on_grid(found, name, self.grid, self.affine, "the image")[0]
        image = np.asarray(image)
        if image.dtype.kind not in "bfiu":
            raise InputError(f"{name} must be an image, or an array of numbers")
        if np.squeeze(image).shape != tuple(size for size in self.grid if size != 1):
            raise InputError(f"{name} is {dims(image.shape)} but the grid is {dims(self.shape)}")
        return image.reshape(self.grid)

    def sigma(self, sigma: Any) -> Float[np.ndarray, "x y z"]:
        """A number or a map, as a map that is positive everywhere."""
        if not is_image(sigma) and np.ndim(sigma) == 0:
            return np.full(self.grid, positive("sigma", sigma), self.data.dtype)
        sigma = self.on_grid("the sigma map", sigma).astype(self.data.dtype)
        good = np.isfinite(sigma) & (sigma > 0)
        needed = ~good if self.mask is None else ~good & self.mask
        if (wrong := (self.data[needed] > 0).any(axis=1).sum()) or not good.any():
            raise InputError(
                f"the sigma map is zero, negative or not finite in {wrong:,} voxels that have "
                "signal; leave them out with a mask"
            )
        return fill(sigma, good)

    def radii(self, name: str, radius: Any) -> tuple[int, ...]:
        """A radius in voxels for each axis; 0 along an axis of one voxel."""
        radii = np.atleast_1d(radius)
        whole = radii.dtype.kind in "iu" and (radii >= 0).all()
        if not whole or radii.shape not in ((1,), (len(self.shape),)):
            raise InputError(
                f"{name} is a whole number of voxels from 0 up, or one for each of the "
                f"{len(self.shape)} axes, not {radius!r}"
            )
        return tuple(min(int(r), size - 1) for r, size in zip(np.resize(radii, 3), self.grid))

    def result(self, values: Float[np.ndarray, "x y z n"], note: str) -> Any:
        """The values in the input's form. A sample that was not finite stays as it was."""
        np.copyto(values, self.data, where=~np.isfinite(self.data))
        if self.mask is not None:
            values[~self.mask] = 0
        if isinstance(self.source, Scan):
            return dataclasses.replace(self.source, data=values, notes=(*self.source.notes, note))
        values = values.reshape(self.source.shape)
        return values if self.affine is None else (values, self.affine)


def positive(name: str, value: Any) -> float:
    number = value.item() if getattr(value, "shape", None) == () else value
    if not (isinstance(number, numbers.Real) and 0 < float(number) < np.inf):
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(number)


def fill(image: np.ndarray, known: Bool[np.ndarray, "*grid"]) -> np.ndarray:
    """The image with each unknown voxel set to the nearest known one, or to 0 if there is none."""
    if known.all() or not known.any():
        return image if known.all() else np.zeros_like(image)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return image[tuple(nearest)]
