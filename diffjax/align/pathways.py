"""The volume of white matter that joins two regions.

Fletcher, Tao, Jeong and Whitaker, "A volumetric approach to quantifying region-to-region white
matter connectivity in diffusion tensor MRI" (2007), as used by Tao, Fletcher and Whitaker (2008). A
step v costs √(vᵀ D⁻¹ v), so the least cost u from a region solves ∇uᵀ D ∇u = 1. A path may leave a
voxel in any direction, through the triangles between its 26 neighbours; along a graph's edges
alone, the cost would be too high in most directions however fine the grid.
"""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from diffjax.core.errors import InputError
from diffjax.core.execution import progress_bar
from diffjax.core.maths.numerics import as_float, materialise, matmul
from diffjax.core.maths.tensor import COLUMNS, ROWS, to_six
from diffjax.io.files import PathLike
from diffjax.io.folders import Format
from diffjax.tracts.tracking.field import open_field
from diffjax.tracts.tracking.regions import as_region

SAVED = Format("pathway", "pathway.json")
FILES = ["pathway.nii.gz", "cost.nii.gz", SAVED.record]
_FAR = 1e6
_MOVES = np.array(list(itertools.product((-1, 0, 1), repeat=3)))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pathway:
    """The result of `pathway`.

    Attributes:
        cost: Of the cheapest path between the regions through each voxel, or infinite.
            A mm costs 1 where the tensor is isotropic with a diffusivity of 1e-3 mm²/s.
        least: The cost of the cheapest path of all.
    """

    cost: Float[np.ndarray, "x y z"]
    least: float
    tolerance: float
    affine: Float[np.ndarray, "4 4"]

    @property
    def mask(self) -> Bool[np.ndarray, "x y z"]:
        """The voxels whose cost is within the tolerance of the least."""
        return self.cost <= (1 + self.tolerance) * self.least

    def save(
        self, folder: PathLike, *, force: bool = False, command: str | None = None
    ) -> list[Path]:
        """Write the mask as pathway.nii.gz, the cost (0 where infinite) and pathway.json."""
        images = dict(zip(FILES, (self.mask, np.where(np.isfinite(self.cost), self.cost, 0))))
        record = {"least_cost": self.least, "tolerance": self.tolerance}
        return SAVED.save(folder, images, record, force, command, self.affine)

    def __repr__(self) -> str:
        return (
            f"Pathway({self.mask.sum():,} voxels within {self.tolerance:.0%} of {self.least:.4g})"
        )


def pathway(
    source: Any,
    start: Any,
    end: Any,
    *,
    tolerance: float = 0.1,
    mask: Any = None,
    cutoff: float = 0.15,
    sharpen: float = 1.0,
    progress: bool = True,
) -> Pathway:
    """The voxels on any path between two regions that costs little more than the cheapest.

    Args:
        source: Tensors, as for `tracts.Tracker`.
        start, end: Regions, as images or as arrays on the tensors' grid.
        tolerance: The extra cost allowed, as a share of the least.
        mask: The white matter, to which paths keep between the regions. By default, the voxels
            with an FA of at least `cutoff`.
        sharpen: A power on each tensor's shape, at a fixed volume. More makes paths cut fewer
            corners.
    """
    if not (tolerance >= 0 and 0 <= cutoff <= 1 and 0 < sharpen <= 10):
        raise InputError("a pathway needs tolerance >= 0, cutoff from 0 to 1, and sharpen up to 10")
    field = open_field(source)
    tensors, home = field.need_tensors("a pathway"), field.reference
    ends = [
        as_region(one, home, role) for one, role in ((start, "start region"), (end, "end region"))
    ]
    present = tensors.values[..., 0] > 0
    seeds = [region.on(home) & present for region in ends]
    for region, voxels in zip(ends, seeds):
        if not voxels.any():
            raise InputError(f"no voxel of {region.name} has a tensor")
    if (seeds[0] & seeds[1]).any():
        raise InputError(f"{ends[0].name} and {ends[1].name} overlap")
    allowed = tensors.fa >= cutoff if mask is None else as_region(mask, home, "mask").on(home)
    pieces = ndimage.label(allowed & present | seeds[0] | seeds[1], np.ones((3, 3, 3)))[0]
    inside = np.isin(pieces, np.intersect1d(pieces[seeds[0]], pieces[seeds[1]]))
    if not inside.any():
        raise InputError(
            f"no path joins {ends[0].name} and {ends[1].name}: widen the mask, or lower the cutoff"
        )

    values = 1e3 * tensors.values[inside].astype(np.float64)
    values = np.maximum(values, values[:, :1] / 30)
    size = np.prod(values, axis=1, keepdims=True) ** (1 / 3)
    values = size * (values / size) ** sharpen
    values = np.maximum(values, values[:, :1] / 1000)  # what float32 can resolve
    axes, linear = tensors.vectors[inside], home.affine[:3, :3]
    # D and its inverse, in voxel indices.
    forms = [
        to_six(np.einsum("nik,njk,nk->nij", turned, turned, values**power)).T
        for turned, power in ((np.linalg.inv(linear) @ axes, 1), (linear.T @ axes, -1))
    ]
    count = len(values)
    numbers = np.full(np.add(home.grid, 2), count, np.int32)
    numbers[1:-1, 1:-1, 1:-1][inside] = np.arange(count)
    voxels = np.argwhere(inside) + 1
    neighbours = np.stack([numbers[tuple((voxels + move).T)] for move in _MOVES])
    # Padded, so that one kernel serves many masks. The extra voxels are never reached.
    extra = ((0, 0), (0, 4096 - count % 4096))
    shared = (
        np.pad(neighbours, extra, constant_values=count),
        *(np.pad(f, extra, "edge") for f in forms),
    )
    total = np.zeros(count)
    with progress_bar("Finding paths" if progress else None, len(seeds)) as advance:
        for region in seeds:
            begin = np.pad(np.where(region[inside], 0, _FAR), extra[1], constant_values=_FAR)
            total += np.asarray(_arrival(begin, *shared))[:count]
            advance(1)
    cost = np.full(home.grid, np.inf, np.float32)
    cost[inside] = np.where(total < _FAR / 2, total, np.inf)
    # Interpolation errs a little along the way, so the least is that from one end to the other.
    least = max(float(cost[region].min()) for region in seeds)
    return Pathway(cost, least, tolerance, home.affine)


def _simplices() -> tuple[np.ndarray, ...]:
    """The 48 triangles and 72 edges about a voxel, with maps from a form to their Gram matrices."""
    corners = np.array(
        [
            np.cumsum(np.eye(3, dtype=int)[list(order)] * signs, axis=0)
            for order in itertools.permutations(range(3))
            for signs in itertools.product((-1, 1), repeat=3)
        ]
    )
    triangles = (corners + 1) @ [9, 3, 1]
    edges = np.unique(triangles[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2), axis=0)

    def gram(vectors: np.ndarray, rows: Any, columns: Any) -> np.ndarray:
        outer = vectors[:, rows, :, None] * vectors[:, columns, None, :]
        return to_six(outer + outer.swapaxes(-1, -2)) / np.where(ROWS == COLUMNS, 2, 1)

    duals = np.linalg.inv(corners).swapaxes(1, 2)
    spans = np.stack([_MOVES[edges[:, 0]], _MOVES[edges[:, 1]] - _MOVES[edges[:, 0]]], axis=1)
    return triangles, gram(duals, ROWS, COLUMNS), edges, gram(spans, [0, 0, 1], [0, 1, 1])


@jax.jit
def _arrival(begin: Array, neighbours: Array, speed: Array, slowness: Array) -> Array:
    """The least cost of each voxel, by sweeps of the Hopf-Lax update until nothing improves."""
    triangles, to_faces, edges, to_edges = _simplices()

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        near = materialise(jnp.take(state[0], neighbours, mode="clip"))

        def over_edge(best: Array, edge: Any) -> tuple[Array, None]:
            a, b = near[edge[0][0]], near[edge[0][1]]
            aa, ad, dd = matmul(edge[1], slowness)
            rise, height = b - a, jnp.maximum(aa - ad * ad / dd, 0)
            t = -ad / dd - rise * jnp.sqrt(height / (dd * jnp.maximum(dd - rise**2, 1e-12)))
            t = jnp.clip(t, 0, 1)
            cost = (1 - t) * a + t * b + jnp.sqrt(aa + t * (2 * ad + t * dd))
            return jnp.fmin(best, cost), None

        def over_face(best: Array, face: Any) -> tuple[Array, None]:
            a, b, c = (near[face[0][k]] for k in range(3))
            xx, yy, zz, xy, xz, yz = matmul(face[1], speed)
            p, q = b - a, c - a
            sums = xx + xy + xz, xy + yy + yz, xz + yz + zz
            pulls = xy * p + xz * q, yy * p + yz * q, yz * p + zz * q
            square, half = sum(sums), sum(pulls)
            root = half**2 - square * (p * pulls[1] + q * pulls[2] - 1)
            u = (half + jnp.sqrt(jnp.maximum(root, 0))) / square
            through = (root > 0) & (a + b + c < _FAR / 2)
            for total, pull in zip(sums, pulls):
                through &= u * total >= pull
            return jnp.where(through, jnp.minimum(best, a + u), best), None

        best = jax.lax.scan(over_edge, state[0], (edges, as_float(to_edges)))[0]
        best = jax.lax.scan(over_face, best, (triangles, as_float(to_faces)))[0]
        return best, jnp.any(best < state[0] * (1 - 1e-4))

    return jax.lax.while_loop(lambda state: state[1], sweep, (begin, jnp.asarray(True)))[0]
