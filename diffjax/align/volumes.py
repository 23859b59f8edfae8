"""Images as registration takes them, and their values between voxels."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from nibabel.affines import voxel_sizes
from scipy import ndimage

from diffjax.core.checks import choose
from diffjax.core.errors import InputError
from diffjax.core.execution import run_blocks, tile_width
from diffjax.core.masking import shell_means
from diffjax.core.maths import interpolation
from diffjax.core.maths.numerics import float_dtype
from diffjax.core.scan import Scan
from diffjax.core.streamlines import Reference
from diffjax.imaging.series import fill
from diffjax.io.image import Volume, finite
from diffjax.io.inputs import ImageLike, as_map

place = interpolation.transform
"""Points under an affine, by a name that leaves `transform` to mean a `Transform`."""


def as_scalar(source: ImageLike, role: str, home: Reference | None = None) -> Volume:
    """`as_map` in float32 and C order, so that sums do not depend on how the image was stored.

    A scan stands for the mean of its least weighted shell, and NaN for zero.
    """
    if isinstance(source, Scan):
        source = shell_means(source.data, source.acq)[0], source.affine
    data, affine = as_map(source, role, home)
    return Volume(np.ascontiguousarray(finite(data)), affine)


def typical_size(volume: Volume) -> float:
    """The geometric mean of a voxel's sides, without the thickness of a single slice."""
    sides = voxel_sizes(volume.affine)[np.array(volume.data.shape[:3]) > 1]
    return float(np.exp(np.log(sides).mean())) if len(sides) else 1.0


def smoothed(volume: Volume, width: float) -> Volume:
    """The image smoothed by a Gaussian with a standard deviation of `width` mm."""
    widths = width / voxel_sizes(volume.affine)
    return Volume(ndimage.gaussian_filter(volume.data, widths, mode="nearest"), volume.affine)


def intensity_range(data: np.ndarray) -> tuple[float, float]:
    """Limits that a few outliers do not move, however little of the image is filled."""
    values = data.ravel()[:: max(data.size // 200_000, 1) | 1]
    low = np.percentile(values, 0.2)
    above = values[values > low]
    return float(low), float(np.percentile(above, 99.5) if len(above) else data.max())


def foreground(data: np.ndarray) -> Bool[np.ndarray, "x y z"]:
    low, high = intensity_range(data)
    return data > low + 0.08 * (high - low)


def centre_of(volume: Volume) -> Float[np.ndarray, "3"]:
    """The centre of the foreground in the world, which depends little on contrast."""
    inside = foreground(volume.data)
    return place(volume.affine, np.array(ndimage.center_of_mass(inside)))


def require_contrast(volume: Volume, name: str) -> None:
    if not volume.data.min() < volume.data.max():
        raise InputError(f"{name} has the same value everywhere, so there is nothing to align")


def indices_of(grid: tuple[int, ...]) -> Float[np.ndarray, "x y z 3"]:
    return np.moveaxis(np.indices(grid, np.float64), 0, -1)


def within(grid: tuple[int, ...], indices: np.ndarray) -> np.ndarray:
    """Whether each point is inside the outer voxels' faces."""
    x, y, z = (np.abs(indices[..., k] - (grid[k] - 1) / 2) <= grid[k] / 2 for k in range(3))
    return x & y & z


def flattened(data: np.ndarray) -> Float[np.ndarray, " padded"]:
    """The values in C order, padded to a power of two so that similar sizes share a kernel."""
    flat = np.zeros(1 << max((data.size - 1).bit_length(), 17), float_dtype())
    flat[: data.size] = data.ravel()
    return flat


def sample(
    data: Float[np.ndarray, "x y z"], indices: Float[np.ndarray, "*batch 3"], method: str = "linear"
) -> Float[np.ndarray, "*batch"]:
    """Values at voxel indices, with the edges continued.

    NaN voxels are left out of the interpolant; a point is NaN if the nearest voxel is.
    """
    choose("the interpolation", method, ["linear", "cubic", "nearest"])
    grid, missing = np.array(data.shape, np.int32), ~np.isfinite(data)
    if method == "nearest":
        nearest = np.floor(indices + 0.5).clip(0, grid - 1).astype(np.intp)
        return data[tuple(np.moveaxis(nearest, -1, 0))]
    if missing.any():
        values = sample(finite(fill(data, ~missing)), indices, method)
        return np.where(sample(missing, indices, "nearest"), np.nan, values)
    if method == "cubic":
        data = np.pad(ndimage.spline_filter(data, output=np.float32, mode="mirror"), 2, "reflect")
    values = run_blocks(_sample, (flattened(data), grid, method), indices.reshape(-1, 3))
    return values.reshape(indices.shape[:-1]).astype(np.float32, copy=False)


def _sample(shared: tuple[Array, Array, str], points: Array, count: Array) -> Array:
    flat, grid, method = shared
    if method == "cubic":
        return interpolation.cubic(flat, grid, points)
    return interpolation.value_and_slope(flat, grid, points)[0]


def sample_all(
    data: Float[np.ndarray, "x y z *values"], indices: Float[np.ndarray, "point 3"]
) -> Float[np.ndarray, "point *values"]:
    """Every volume at once, by linear interpolation. A NaN spoils the points that weigh it."""
    # The block is sized by the values at each point, which take more memory than the points.
    size = max(tile_width(data[0, 0, 0].size), 2048)
    return run_blocks(_sample_all, np.asarray(data, float_dtype()), indices, block_size=size)


def _sample_all(data: Array, points: Array, count: Array) -> Array:
    return jnp.moveaxis(interpolation.trilinear(data, points.T), 0, -1)
