"""Geometry of streamlines that does not depend on the end from which they are stored."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from nibabel.affines import voxel_sizes

from diffjax.core.maths.interpolation import transform
from diffjax.core.maths.numerics import unit
from diffjax.core.streamlines import Streamlines
from diffjax.tracts.analysis.ragged import resample_kernel, run_ragged
from diffjax.tracts.analysis.sources import Tracts, pieces

Curves = Float[np.ndarray, "streamline point 3"]


def steps(piece: Streamlines) -> Float[np.ndarray, "point 3"]:
    """The vector from each point to the next, which is zero at a streamline's last."""
    ahead = np.zeros_like(piece.points)
    np.subtract(piece.points[1:], piece.points[:-1], out=ahead[:-1])
    ahead[piece.offsets[1:][piece.counts > 0] - 1] = 0
    return ahead


def lengths(piece: Streamlines) -> Float[np.ndarray, " streamline"]:
    """In mm. Summing float32 steps in float64 gives the same value from either end."""
    ahead, total, filled = steps(piece), np.zeros(len(piece)), piece.counts > 0
    sizes = np.sqrt(np.einsum("ij,ij->i", ahead, ahead))
    total[filled] = np.add.reduceat(sizes, piece.offsets[:-1][filled], dtype=np.float64)
    return total


def ends(piece: Streamlines, which: Bool[np.ndarray, " streamline"]) -> Float[np.ndarray, "n 2 3"]:
    return piece.points[np.stack([piece.offsets[:-1], piece.offsets[1:] - 1], axis=1)[which]]


def tangents(piece: Streamlines) -> Float[np.ndarray, "point 3"]:
    """Unit vectors that halve the angle between the steps on either side; zero for a lone point."""
    ahead = unit(steps(piece))
    return unit(ahead + np.roll(ahead, 1, axis=0))


def subdivided(piece: Streamlines, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The middles of equal parts, at most `step` long, of every segment, and the parts' vectors."""
    ahead = steps(piece)
    parts = np.ceil(np.linalg.norm(ahead, axis=1) / step).astype(int)
    owner = np.repeat(np.arange(len(parts)), parts)
    place = np.arange(len(owner)) - (np.cumsum(parts) - parts)[owner] + 0.5
    vectors = ahead[owner] / parts[owner, None]
    return piece.points[owner] + place[:, None] * vectors, vectors


def nearest_voxels(
    points: Float[np.ndarray, "n 3"], affine: np.ndarray, grid: tuple[int, ...]
) -> tuple[np.ndarray, Bool[np.ndarray, " n"]]:
    """Voxel indices (n, 3), clipped to the grid, and whether each point is inside it."""
    index = np.floor(transform(np.linalg.inv(affine), points) + 0.5)
    clipped = np.clip(index, 0, np.subtract(grid[:3], 1))
    return clipped.astype(int), (index == clipped).all(1)


def visited(piece: Streamlines, affine: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """The voxels that the streamlines pass through, looked for every quarter of a voxel."""
    mask = np.zeros(grid[:3], bool)
    for points in (piece.points, subdivided(piece, voxel_sizes(affine).min() / 4)[0]):
        index, inside = nearest_voxels(points, affine, grid)
        mask[tuple(index[inside].T)] = True
    return mask


def resampled_pieces(source: Tracts, count: int) -> Iterator[tuple[Curves, np.ndarray]]:
    """For each piece, equidistant points (NaN for an empty streamline) and the original counts."""
    for piece in pieces(source):
        found, order = run_ragged(resample_kernel, count, piece)
        curves = np.empty((len(piece), count, 3), found.dtype)
        curves[order] = found.transpose(0, 2, 1)
        curves[piece.counts == 0] = np.nan
        yield curves, piece.counts


def resampled(source: Tracts, count: int) -> Curves:
    """Equidistant points on every streamline that has any."""
    parts = [curves[counts > 0] for curves, counts in resampled_pieces(source, count)]
    return np.concatenate(parts) if parts else np.zeros((0, count, 3), np.float32)


def common_direction(odd: Float[np.ndarray, "streamline feature"]) -> Float[np.ndarray, " feature"]:
    """The mean of features that change sign with reversal, once all are turned to agree with it.

    It starts from their principal axis, which no reversal can change. Its own sign is arbitrary.
    """
    direction = np.linalg.eigh(odd.T @ odd)[1][:, -1]
    for _ in range(20):
        before, direction = direction, np.sign(odd @ direction) @ odd / len(odd)
        if np.array_equal(before, direction):
            break
    return direction


def runs_backwards(span: Float[np.ndarray, "*batch 3"]) -> Bool[np.ndarray, "*batch"]:
    """Whether end − start points to the left, back or down, along its largest component."""
    return np.take_along_axis(span, np.abs(span).argmax(-1)[..., None], -1)[..., 0] < 0


def odd_part(curves: Float[np.ndarray, "*batch point 3"]) -> Float[np.ndarray, "*batch feature"]:
    """A curve less its reverse. Two curves run the same way if these have a positive product."""
    return (curves - curves[..., ::-1, :]).reshape(*curves.shape[:-2], 3 * curves.shape[-2])


def mean_curve(curves: Curves) -> Float[np.ndarray, "point 3"]:
    """The mean of curves turned to run the same way: rightwards, forwards or upwards."""
    odd = common_direction(odd_part(curves)).reshape(-1, 3)
    middle = curves.mean(0, dtype=np.float64)
    mean = (middle + middle[::-1] + odd) / 2
    return mean[::-1] if runs_backwards(mean[-1] - mean[0]) else mean
