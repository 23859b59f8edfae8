"""The tube of a bundle round its centre line.

Niethammer, Zach, Melonakos and Tannenbaum, "Tubular fiber bundle segmentation for diffusion
weighted imaging" (2008).
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from nibabel.affines import voxel_sizes
from scipy import ndimage, optimize, special
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from diffjax.core.checks import check_positive, check_weight
from diffjax.core.errors import InputError
from diffjax.core.execution import one_blas_thread
from diffjax.core.maths.interpolation import transform
from diffjax.core.maths.numerics import as_float, unit
from diffjax.core.streamlines import Streamlines
from diffjax.io.dialects import as_tensors
from diffjax.tracts.analysis import curves, sources
from diffjax.tracts.analysis.profiles import centre_line
from diffjax.tracts.analysis.tube_kernels import diffuse_frames, least_surface

# Without noise the Watson concentration has no limit, and the tube would shrink to the line.
_MOST_CONCENTRATED = 100.0
_LINE_POINTS = 1000
_ROUNDS, _STEPS = 12, 400


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tube:
    """A bundle's voxels on the tensors' grid, and the Watson concentration k of their axes."""

    mask: Bool[np.ndarray, "x y z"]
    affine: Float[np.ndarray, "4 4"]
    concentration: float

    def __repr__(self) -> str:
        return f"Tube({self.mask.sum():,} voxels, k = {self.concentration:.3g})"


@one_blas_thread
def segment_tube(
    tensors: Any,
    centre: sources.Tracts,
    *,
    radius: float = 10.0,
    weight: float = 0.7,
    concentration: float = 10.0,
    adapt: bool = True,
    smoothing: float = 2.0,
    reorient: bool = True,
    dialect: str | None = None,
) -> Tube:
    """The connected voxels about a line whose principal axes q follow it.

    The line's frames are diffused into the volume, which gives an expected axis μ everywhere. The
    region then minimises its surface + weight · Σ (ln ₁F₁(½; 3/2; k) − k (μ·q)²), where the sum is
    the log ratio of a uniform distribution to Watson's. Lengths there are in voxels.

    Args:
        tensors: A fit, its folder, a tensor file, or (world-frame tensors, affine).
        centre: One streamline, or a bundle whose mean is taken.
        radius: No voxel further from the line than this, in mm, is included.
        concentration: The first k. With `adapt`, it is estimated again from the region until it
            settles, up to 100.
        smoothing: The sd in mm of the Gaussian that smooths the line's tangent.
        reorient: If False, μ is one axis for the whole bundle, which suits only a straight one.
    """
    check_positive(radius=radius, weight=weight, concentration=concentration)
    check_weight(smoothing=smoothing)
    grid = as_tensors(tensors, dialect)
    line = centre_line(centre, _LINE_POINTS).astype(np.float64)
    line = line[::-1] if curves.runs_backwards(line[-1] - line[0]) else line
    shape, sides = grid.data.shape[:3], voxel_sizes(grid.affine)
    on_line = curves.visited(Streamlines.of([line]), grid.affine, shape)
    if not on_line.any():
        raise InputError("the centre line lies outside the image: are the two in one space?")

    margin, voxels = np.ceil(radius / sides).astype(int) + 2, np.argwhere(on_line)
    box = tuple(map(slice, np.maximum(voxels.min(0) - margin, 0), voxels.max(0) + margin + 1))
    held, field, scale = on_line[box], grid.data[box], as_float(sides.min() / sides)
    index = np.moveaxis(np.indices(held.shape), 0, -1) + [part.start for part in box]
    gap, nearest = KDTree(line).query(transform(grid.affine, index))
    allowed = (gap < radius) | held
    usable = allowed & np.isfinite(field).all((-2, -1)) & (np.einsum("...ii", field) > 0)
    if not (usable & held).any():
        raise InputError("there is no tensor on the centre line: it lies outside the fitted mask")
    axes = np.zeros((*held.shape, 3))
    axes[usable] = np.linalg.eigh(field[usable])[1][..., 2]

    if reorient:
        start = as_float(np.moveaxis(line_frames(line, smoothing)[nearest], (3, 4), (0, 1)))
        # These steps let the line's frames diffuse over about half the radius.
        steps = int(np.clip(2 * (radius / sides.min()) ** 2, 10, 500))
        expected = np.moveaxis(np.asarray(diffuse_frames(start, held, scale, steps))[0], 0, -1)
    else:
        expected = np.linalg.eigh(axes[held].T @ axes[held])[1][:, 2]
    agreement = np.sum(axes * expected, axis=-1) ** 2

    k, limits = float(concentration), (as_float(held), as_float(usable | held))
    for remaining in reversed(range(_ROUNDS if adapt else 1)):
        cost = as_float(weight * (log_watson_norm(k) - k * agreement))
        inside = np.asarray(least_surface(cost, *limits, scale, _STEPS)) >= 0.5
        parts = ndimage.label(inside, np.ones((3, 3, 3)))[0]
        region = np.isin(parts, parts[held])
        estimate = watson_concentration(agreement[region & usable].mean())
        if not remaining or abs(estimate - k) < 0.02 * k:
            break
        k = estimate
    mask = np.zeros(shape, bool)
    mask[box] = region
    return Tube(mask, grid.affine, k)


def line_frames(line: Float[np.ndarray, "n 3"], smoothing: float) -> Float[np.ndarray, "n 3 3"]:
    """Rows (T, N, B) along equidistant points, carried along without twist.

    Unlike Frenet's frame, this one is defined where the line is straight.
    """
    slope = np.gradient(line, axis=0)
    width = smoothing / np.linalg.norm(slope, axis=1).mean()
    if width > 0:
        slope = ndimage.gaussian_filter1d(slope, min(width, len(line)), axis=0, mode="nearest")
    tangent = unit(slope)
    turns = Rotation.from_rotvec(np.cross(tangent[:-1], tangent[1:])).as_matrix()
    normals = [np.eye(3)[np.abs(tangent[0]).argmin()]]
    for turn in turns:
        normals.append(turn @ normals[-1])
    binormal = unit(np.cross(tangent, normals))
    return np.stack([tangent, np.cross(binormal, tangent), binormal], axis=1)


def log_watson_norm(k: float) -> float:
    """ln ₁F₁(½; 3/2; k), through Dawson's integral, which does not overflow."""
    return float(k + np.log(special.dawsn(k**0.5) / k**0.5))


def watson_concentration(mean_square: float) -> float:
    """The maximum-likelihood k, at which the mean of (μ·q)² is as observed."""

    def excess(k: float) -> float:
        return 0.5 / (k**0.5 * special.dawsn(k**0.5)) - 0.5 / k - mean_square

    least, most = 1e-3, _MOST_CONCENTRATED
    if excess(least) >= 0 or excess(most) <= 0:
        return least if excess(least) >= 0 else most
    return optimize.brentq(excess, least, most)
