"""Region growing in a tensor field, under a distance that is learnt from the seed.

Rodrigues, Vilanova, Twellmann and ter Haar Romeny, "Adaptive distance learning scheme for diffusion
tensor imaging using kernel target alignment" (2008).
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import ndimage, optimize

from diffjax.core.checks import check_whole
from diffjax.core.errors import InputError, listing
from diffjax.core.execution import block_for, map_items, one_blas_thread
from diffjax.core.maths.measures import fractional_anisotropy, mean_diffusivity
from diffjax.core.maths.numerics import float_dtype, materialise, matmul, unit
from diffjax.core.maths.tensor import compose, eigh
from diffjax.io.dialects import as_tensors
from diffjax.io.inputs import ImageLike, mask_on

DISTANCES = ("fa", "md", "angle", "frobenius", "affine-invariant", "log-euclidean", "kl")
_MOST_EXAMPLES, _ANCHORS = 150, 32
_FACES = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
# For tensors scaled to a mean diffusivity near 1: the least eigenvalue, which keeps logarithms
# finite, and the least distance that is more than rounding.
_LEAST_VALUE, _LEAST_DISTANCE = 1e-2, 1e-4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GrownRegion:
    """A region on the tensors' grid, and the distance under which it grew.

    Attributes:
        weights: Of each distance, once scaled to a root mean square of 1 over the examples.
        alignment: Of their kernel with the labels. Its limit is 0.707.
        threshold: The largest mean distance to its neighbours in the region at which a voxel joins.
    """

    mask: Bool[np.ndarray, "x y z"]
    affine: Float[np.ndarray, "4 4"]
    weights: dict[str, float]
    alignment: float
    threshold: float

    def __repr__(self) -> str:
        used = listing((f"{name} {w:.2f}" for name, w in self.weights.items() if w >= 0.005), 7)
        return f"GrownRegion({self.mask.sum():,} voxels; {used})"


@one_blas_thread
def grow_region(
    tensors: Any,
    seeds: ImageLike,
    *,
    exclude: ImageLike | None = None,
    mask: ImageLike | None = None,
    negatives: int = 200,
    spread: float = 1.0,
    anchor: bool = True,
    seed: int = 0,
    dialect: str | None = None,
) -> GrownRegion:
    """Learn which mix of seven distances sets the seeds apart, and grow them through faces by it.

    Args:
        tensors: A fit, its folder, a tensor file, or (world-frame tensors, affine).
        seeds: A mask of at least two voxels that are typical of the region.
        exclude: Voxels that are known to lie outside. They serve as examples too.
        mask: Where the region may grow; by default wherever there is a tensor.
        negatives: How many voxels are drawn at random as examples of the rest.
        spread: The threshold is the mean distance among the seeds plus this many sd.
        anchor: Hold a voxel to the threshold against the seeds as well as its neighbours. Without
            it, as published, a region can creep down any gentle slope and fill the brain.
    """
    check_whole("negatives", negatives, 1, 500)
    if not np.isfinite(spread):
        raise InputError(f"spread must be a number, not {spread}")
    grid, rng = as_tensors(tensors, dialect), np.random.default_rng(seed)
    trace = np.einsum("...ii", grid.data)
    usable = np.isfinite(grid.data).all((-2, -1)) & (trace > 0)
    usable &= True if mask is None else mask_on(mask, grid)
    barred = np.zeros_like(usable) if exclude is None else mask_on(exclude, grid, "exclude")
    allowed = usable & ~barred
    region = mask_on(seeds, grid, "the seed mask") & allowed
    if region.sum() < 2:
        raise InputError(
            f"the seeds need two voxels or more with a tensor, but have {region.sum()}"
        )
    if not (usable & ~region).any():
        raise InputError("the seeds fill the mask, so there is nothing to tell them from")
    field = grid.data * (3 / np.median(trace[region]))

    def draw(where: np.ndarray, most: int) -> np.ndarray:
        voxels = np.argwhere(where)
        return field[tuple(voxels[rng.permutation(len(voxels))[:most]].T)]

    inside = draw(region, _MOST_EXAMPLES)
    others = np.concatenate([draw(allowed & ~region, negatives), draw(usable & barred, negatives)])
    # With unequal classes a constant kernel aligns well, and the least telling distance would win.
    matrices = distance_matrices(np.concatenate([np.resize(inside, others.shape), others]))
    weights, alignment = learn_weights(matrices, np.arange(2 * len(others)) < len(others))
    sizes = np.sqrt(np.mean(matrices**2, axis=(1, 2)))
    scaled = weights / np.where(sizes > 0, sizes, 1)
    among = np.tensordot(scaled, distance_matrices(inside), 1)[np.triu_indices(len(inside), 1)]
    threshold = float(among.mean() + spread * among.std())
    ahead = _Lookahead(field, allowed, scaled, threshold, inside[: _ANCHORS * bool(anchor)])
    grown = _grow(region, allowed, ahead, threshold)
    return GrownRegion(
        grown, grid.affine, dict(zip(DISTANCES, weights.tolist())), alignment, threshold
    )


def learn_weights(
    matrices: Float[np.ndarray, "distance n n"], positive: Bool[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, " distance"], float]:
    """The weights, summing to 1, whose kernel aligns best with y yᵀ; and that alignment.

    Alignment is the cosine between two matrices, so the best is the projection of y yᵀ on the
    kernels' cone: non-negative least squares.
    """
    rows = unit(matrices)
    kernels, labels = (rows @ rows.mT).reshape(len(matrices), -1), np.where(positive, 1.0, -1.0)
    target = np.outer(labels, labels).ravel()
    weights = optimize.nnls(kernels.T, target)[0]
    if not weights.any():
        raise InputError("no distance tells the seeds from the other tensors")
    kernel = weights @ kernels
    return weights / weights.sum(), float(kernel @ target / np.linalg.norm(kernel) / len(labels))


def distance_matrices(tensors: Float[np.ndarray, "n 3 3"]) -> Float[np.ndarray, "distance n n"]:
    rows, columns = np.triu_indices(len(tensors), 1)
    matrices = np.zeros((len(DISTANCES), len(tensors), len(tensors)))
    matrices[:, rows, columns] = _distances(tensors[rows], tensors[columns]).T
    return matrices + matrices.mT


def _grow(region: np.ndarray, allowed: np.ndarray, ahead: "_Lookahead", most: float) -> np.ndarray:
    """Add a whole front at a time, so that the order of the voxels has no effect."""
    region, free = region.copy(), np.pad(allowed & ~region, 1)
    total, count, newest = np.zeros(region.shape), np.zeros(region.shape), np.argwhere(region)
    while len(newest):
        target = (newest[:, None] + _FACES).reshape(-1, 3)
        open_ = free[tuple(target.T + 1)]
        target, face = target[open_], np.flatnonzero(open_) % 6
        there = tuple(target.T)
        ahead.cover(there)
        np.add.at(total, there, ahead.gaps[(*there, face)])
        np.add.at(count, there, 1)
        newest = np.unique(target[total[there] <= most * count[there]], axis=0)
        free[tuple(newest.T + 1)] = False
        newest = newest[ahead.anchored[tuple(newest.T)]]
        region[tuple(newest.T)] = True
    return region


class _Lookahead:
    """Distances in a zone about the front, whose depth doubles so that the device is seldom asked.

    Attributes:
        gaps: From each voxel to the one from which a step along each of `_FACES` reaches it.
        anchored: Whether a voxel is close enough to the seeds.
    """

    def __init__(
        self,
        field: np.ndarray,
        usable: np.ndarray,
        weights: np.ndarray,
        most: float,
        anchors: np.ndarray,
    ) -> None:
        self._field, self._usable, self._anchors = field, np.pad(usable, 1), anchors
        self._weights, self._most, self._depth = weights, most, 2
        self._unknown, self.anchored = usable.copy(), np.ones(usable.shape, bool)
        self.gaps = np.full((*usable.shape, 6), np.inf, float_dtype())

    def cover(self, front: tuple[np.ndarray, ...]) -> None:
        if not self._unknown[front].any():
            return
        zone = np.zeros_like(self._unknown)
        zone[front], self._depth = True, 2 * self._depth
        voxels = np.argwhere(ndimage.maximum_filter(zone, 2 * self._depth + 1) & self._unknown)
        self._unknown[tuple(voxels.T)] = False
        for start in range(0, len(voxels), block_for(4096)):
            self._measure(voxels[start : start + block_for(4096)])

    def _measure(self, voxels: np.ndarray) -> None:
        field, sources = self._field, voxels[:, None] - _FACES
        row, face = np.nonzero(self._usable[tuple(sources.T + 1)].T)
        if not len(row):
            return
        there = tuple(voxels[row].T)
        gaps = _distances(field[tuple(sources[row, face].T)], field[there]) @ self._weights
        self.gaps[(*there, face)] = gaps
        hopeful = tuple(voxels[self.gaps[tuple(voxels.T)].min(1) <= self._most].T)
        if len(self._anchors) and len(hopeful[0]):
            ours = np.repeat(field[hopeful], len(self._anchors), axis=0)
            gaps = _distances(ours, np.resize(self._anchors, ours.shape)) @ self._weights
            self.anchored[hopeful] = gaps.reshape(-1, len(self._anchors)).mean(1) <= self._most


def _distances(a: np.ndarray, b: np.ndarray) -> Float[np.ndarray, "pair distance"]:
    # A zone may be small, and on the CPU a larger block would be mostly padding to copy.
    found = map_items(_pair, None, np.stack([a, b], axis=1), block_size=block_for(1040))
    found[:, 2] = np.arcsin(np.minimum(found[:, 2], 1))
    return np.where(found < _LEAST_DISTANCE, 0, found)


def _pair(_: None, pair: Float[Array, "2 3 3"]) -> Float[Array, " distance"]:
    """The seven distances, with the sine in place of the angle."""
    values, vectors = materialise(eigh(pair))
    values = jnp.maximum(values, _LEAST_VALUE)
    fa, md = fractional_anisotropy(values), mean_diffusivity(values)
    first, second = (compose(jnp.log(values[k]), vectors[k]) for k in range(2))
    # The eigenvalues μ of A⁻¹B, less 1, from the difference: equal tensors then give exactly 0.
    change = materialise(compose(values[1], vectors[1]) - compose(values[0], vectors[0]))
    white = materialise(vectors[0] * values[0][None] ** -0.5)
    excess = materialise(eigh(materialise(matmul(white.T, materialise(matmul(change, white)))))[0])
    excess = jnp.maximum(excess, 1e-6 - 1)
    squares = [
        (fa[0] - fa[1]) ** 2,
        (md[0] - md[1]) ** 2,
        jnp.sum(jnp.cross(vectors[0, :, 0], vectors[1, :, 0]) ** 2),
        jnp.sum((pair[0] - pair[1]) ** 2),
        jnp.sum(jnp.log1p(excess) ** 2),
        jnp.sum((first - second) ** 2),
        jnp.sum(excess**2 / (1 + excess)) / 4,  # (μ + 1/μ − 2) / 4
    ]
    return jnp.sqrt(jnp.stack(squares))
