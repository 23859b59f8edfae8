"""Checking a denoiser's input, and giving its result the input's form."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from diffjax.core.checks import positive
from diffjax.core.errors import InputError, dims
from diffjax.core.maths.numerics import float_dtype
from diffjax.core.noise import Noise
from diffjax.core.scan import Scan
from diffjax.io.images import is_image, load_image
from diffjax.io.inputs import as_mask, home_of, unpack, volume_on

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
        if isinstance(source, Scan):
            mask = source.mask if mask is None else mask
        data, affine = unpack(load_image(source) if is_image(source) else source)
        if not isinstance(source, Scan):
            is_one = always_series and affine is not None and data.ndim == 3
            source = data = data[..., None] if is_one else data
        if not 1 + always_series <= data.ndim <= 4:
            raise InputError(f"a denoiser takes an image such as XxYxZxN, not {dims(data.shape)}")
        shape = data.shape[:-1] if always_series or data.ndim == 4 else data.shape
        grid = (*shape, 1, 1)[:3]
        values = data.astype(float_dtype(), copy=False).reshape(*grid, -1)
        mask = None if mask is None else as_mask(mask, home_of(grid, affine))
        return cls(values, mask, shape, source, affine)

    @property
    def grid(self) -> tuple[int, ...]:
        return self.data.shape[:3]

    def sigma(self, sigma: Any) -> Float[np.ndarray, "x y z"]:
        """A number or a map, as a map that is positive everywhere."""
        if not is_image(sigma) and np.ndim(sigma) == 0:
            return np.full(self.grid, positive("sigma", sigma), self.data.dtype)
        home = home_of(self.grid, self.affine)
        sigma = volume_on(sigma, home, "the sigma map").astype(self.data.dtype)
        good = np.isfinite(sigma) & (sigma > 0)
        needed = ~good if self.mask is None else ~good & self.mask
        if (wrong := (self.data[needed] > 0).any(axis=1).sum()) or not good.any():
            raise InputError(
                f"the sigma map is zero, negative or not finite in {wrong:,} voxels that have "
                "signal; leave them out with a mask"
            )
        return fill(sigma, good)

    def per_axis(self, name: str, sizes: Any, least: int) -> np.ndarray:
        """A size in voxels for each of the three axes, from one for all or one for each."""
        each = np.atleast_1d(sizes)
        whole = each.dtype.kind in "iu" and (each >= least).all()
        if not whole or each.shape not in ((1,), (len(self.shape),)):
            raise InputError(
                f"{name} is a whole number of voxels from {least} up, or one for each of the "
                f"{len(self.shape)} axes, not {sizes!r}"
            )
        return np.resize(each, 3).astype(int)

    def radii(self, name: str, radius: Any) -> tuple[int, ...]:
        """A radius in voxels for each axis; 0 along an axis of one voxel."""
        return tuple(np.minimum(self.per_axis(name, radius, 0), np.subtract(self.grid, 1)).tolist())

    def result(
        self, values: Float[np.ndarray, "x y z n"], note: str, noise: Noise | None = None
    ) -> Any:
        """The values in the input's form. A sample that was not finite stays as it was.

        Args:
            noise: What a scan is to record, in place of what it does.
        """
        np.copyto(values, self.data, where=~np.isfinite(self.data))
        if self.mask is not None:
            values[~self.mask] = 0
        if isinstance(self.source, Scan):
            notes, noise = (*self.source.notes, note), noise or self.source.noise
            return dataclasses.replace(self.source, data=values, notes=notes, noise=noise)
        values = values.reshape(self.source.shape)
        return values if self.affine is None else (values, self.affine)


def fill(image: np.ndarray, known: Bool[np.ndarray, "*grid"]) -> np.ndarray:
    """The image with each unknown voxel set to the nearest known one, or to 0 if there is none."""
    if known.all() or not known.any():
        return image if known.all() else np.zeros_like(image)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return image[tuple(nearest)]
