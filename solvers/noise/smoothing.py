"""A smooth map from noisy values at some voxels, with no more detail than they support."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

_MOST_NODES = 32
# The map varies only if that predicts held-out voxels better, by this many standard errors.
_SIGNIFICANT = 3


def smooth_map(
    places: Int[np.ndarray, "voxel axis"],
    values: Float[np.ndarray, " voxel"],
    precision: Float[np.ndarray, " voxel"],
    grid: Sequence[int],
    voxel_size: Float[np.ndarray, " axis"],
) -> Float[np.ndarray, "*grid"] | None:
    """The values on the whole grid, or None if they differ no more than by chance.

    Starting from their mean, Gaussian kernels of falling width each smooth what is still left. The
    last width is chosen by predicting the odd voxels from the even ones and the other way round, so
    the voxels must come in a random order. The work is done on a coarse grid of nodes.

    Args:
        precision: One over each value's variance.
    """
    nodes = _Nodes(places, grid)
    sides = voxel_size / voxel_size.min()
    widths = [w for w in 1.5 * 2.0 ** np.arange(7, -1, -1) if w < max(sides * grid) / 2]
    widths = [w for w in widths if w >= max(nodes.spacing * sides) / 2]

    def fields(weight: np.ndarray) -> list[np.ndarray]:
        mass = nodes.gather(weight)
        found = [np.full(nodes.shape, np.average(values, weights=weight))]
        for width in widths:
            left = nodes.gather(weight * (values - nodes.sample(found[-1])))
            # The constant keeps the wider kernels' answer where few voxels are in reach.
            reach = nodes.blur(mass, width / sides) + 0.5 * weight.max()
            found.append(found[-1] + nodes.blur(left, width / sides) / reach)
        return found

    odd = np.arange(len(values)) % 2 == 1
    pairs = zip(fields(precision * odd), fields(precision * ~odd))
    guesses = np.array([np.where(odd, nodes.sample(b), nodes.sample(a)) for a, b in pairs])
    errors = precision * (values - guesses) ** 2
    best = int(errors.sum(axis=1).argmin())
    gain = errors[0] - errors[best]
    if not gain.mean() > _SIGNIFICANT * gain.std() / np.sqrt(len(gain)):
        return None
    return nodes.spread(fields(precision)[best])


class _Nodes:
    """A coarse grid from corner to corner of the image, with linear interpolation between nodes."""

    def __init__(self, places: Int[np.ndarray, "voxel axis"], grid: Sequence[int]) -> None:
        self.grid, self.shape = grid, tuple(min(size, _MOST_NODES) for size in grid)
        last = np.subtract(self.shape, 1)
        self.spacing = np.where(last > 0, np.subtract(grid, 1) / np.maximum(last, 1), 1e-6)
        position = places / self.spacing
        corners = np.array(list(itertools.product((0, 1), repeat=len(grid))))[:, None]
        near = np.floor(position).astype(int) + corners
        self.shares = np.prod(1 - np.abs(position - near), axis=-1)
        self.index = np.ravel_multi_index(tuple(np.moveaxis(near, -1, 0)), self.shape, "clip")

    def gather(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self.index.ravel(), (self.shares * values).ravel(), np.prod(self.shape))
        return sums.reshape(self.shape)

    def sample(self, field: np.ndarray) -> np.ndarray:
        return (field.ravel()[self.index] * self.shares).sum(axis=0)

    def blur(self, field: np.ndarray, widths: np.ndarray) -> np.ndarray:
        for size, step in zip(self.shape, self.spacing / widths):
            apart = step * (np.arange(size)[:, None] - np.arange(size))
            field = np.tensordot(field, np.exp(-(apart**2) / 2), (0, 0))
        return field

    def spread(self, field: np.ndarray) -> np.ndarray:
        for size, whole, step in zip(self.shape, self.grid, self.spacing):
            hats = np.maximum(1 - np.abs(np.arange(whole) / step - np.arange(size)[:, None]), 0)
            field = np.tensordot(field.astype(np.float32), hats.astype(np.float32), (0, 0))
        return field
