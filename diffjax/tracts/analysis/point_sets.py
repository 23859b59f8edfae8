"""Tracts as sets of oriented points, and their soft assignment to clusters."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffjax.core.aliases import also_called
from diffjax.core.checks import check_positive
from diffjax.core.errors import InputError, dims
from diffjax.core.execution import one_blas_thread
from diffjax.core.maths.numerics import AnyArray, float_dtype, materialise, matmul, unit
from diffjax.core.maths.tensor import COLUMNS, ROWS, compose, eigh, from_six, to_six
from diffjax.io.inputs import as_map, named
from diffjax.tracts.analysis import curves, sources
from diffjax.tracts.analysis.sources import Census, Tracts

# Without noise the cone is 0, and a cluster would be a line.
_NARROWEST = 10.0
_CHUNK = 256
_ORPHAN = np.log(1e-5)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PointSet:
    """Points in world mm, usually one for each voxel of some tracts.

    Attributes:
        directions: The fibres' axis at each point, of either sign. Oriented matching needs them.
        cone: The full opening angle of each axis's 95% cone, in degrees.
    """

    points: Float[np.ndarray, "point 3"]
    directions: Float[np.ndarray, "point 3"] | None = None
    cone: Float[np.ndarray, " point"] | float = 30.0
    census: Census | None = None

    def __post_init__(self) -> None:
        shape = np.shape(self.points)
        if shape[1:] != (3,) or not np.isfinite(self.points).all():
            raise InputError(f"points must be finite and Nx3; these are {dims(shape)}")
        if self.directions is not None and np.shape(self.directions) != shape:
            raise InputError(f"{shape[0]} points have {dims(np.shape(self.directions))} directions")
        if np.shape(self.cone) not in ((), shape[:1]) or not np.all(np.asarray(self.cone) >= 0):
            raise InputError("the cone is one angle of 0° or more, or one for each point")

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"PointSet({len(self):,} points)"

    @classmethod
    @also_called(voxel="voxel_size")
    @one_blas_thread
    def of(cls, tracts: Tracts, *, voxel_size: float = 2.0, cone: Any = 30.0) -> "PointSet":
        """The mean place and axis of the streamlines in each cube that they enter.

        Args:
            voxel_size: The side of a cube, in mm.
            cone: An angle, or an image of them from `uncertainty_cone`, where 0 means unknown.
        """
        check_positive(voxel_size=voxel_size)
        census, cubes, sums = Census(), np.zeros(0, np.int64), np.zeros((0, 10))
        for piece in sources.pieces(tracts):
            census = census.including(piece.counts)
            places, parts = curves.subdivided(piece, voxel_size / 2)
            axes, length = unit(parts), np.linalg.norm(parts, axis=1, keepdims=True)
            more = length * np.column_stack([length > 0, places, axes[:, ROWS] * axes[:, COLUMNS]])
            cells = np.floor(places / voxel_size + 0.5).astype(np.int64) + 2**20
            codes = cells @ [2**42, 2**21, 1]
            cubes, owner = np.unique(np.concatenate([cubes, codes]), return_inverse=True)
            every = np.concatenate([sums, more]).T
            sums = np.stack([np.bincount(owner, column, len(cubes)) for column in every], axis=1)
        points = sums[:, 1:4] / sums[:, :1]
        if not isinstance(cone, int | float | np.number):
            grid = as_map(cone, placed=True)
            index, inside = curves.nearest_voxels(points, grid.affine, grid.data.shape)
            if len(points) and not inside.any():
                raise InputError(f"the tracts lie outside {named(cone, 'the cone image')}")
            angles = grid.data[tuple(index.T)]
            cone = np.where(inside & (angles > 0), angles, 180)
        return cls(points, np.linalg.eigh(from_six(sums[:, 4:]))[1][..., 2], cone, census)


class Clusters(NamedTuple):
    """One subject's clusters: Gaussians of covariance σ² · inverse(shape), and their axes."""

    centres: Float[AnyArray, "cluster 3"]
    shapes: Float[AnyArray, "cluster 3 3"]
    axes: Float[AnyArray, "cluster 3"]


def features(points: PointSet, middle: np.ndarray) -> Float[np.ndarray, "chunk point 19"]:
    """What clusters average: 1, x − middle, v vᵀ and log(U / σ²); then v. Padding is all zero.

    The uncertainty tensor U has the volume of σ²I, and is π/θ times as long along v as across it.
    """
    axes = np.zeros((len(points), 3)) if points.directions is None else points.directions
    axes = unit(np.nan_to_num(np.asarray(axes, np.float64)))
    dyadic = axes[:, ROWS] * axes[:, COLUMNS]
    stretch = np.log(180 / np.clip(np.broadcast_to(points.cone, len(points)), _NARROWEST, 180))
    logs = stretch[:, None] * (dyadic - (ROWS == COLUMNS) * np.sum(axes**2, 1, keepdims=True) / 3)
    table = np.column_stack([np.ones(len(points)), points.points - middle, dyadic, logs, axes])
    table = np.pad(table, ((0, -len(table) % _CHUNK), (0, 0))).astype(float_dtype())
    return table.reshape(-1, _CHUNK, table.shape[1])


def _log_weights(chunk: Array, clusters: Clusters, width: Any, rho: Any, oriented: bool) -> Array:
    """ln q = −½ (x − c)ᵀ Σ⁻¹ (x − c) − ρ (1 − |v·vₐ|), as (cluster, point)."""
    x, y, z = (chunk[None, :, 1 + k] - clusters.centres[:, k, None] for k in range(3))
    if not oriented:
        return (x * x + y * y + z * z) * (-0.5 / width**2)
    xx, yy, zz, xy, xz, yz = to_six(clusters.shapes).T[..., None] * (-0.5 / width**2)
    form = x * (xx * x + 2 * (xy * y + xz * z)) + y * (yy * y + 2 * yz * z) + zz * z * z
    along = sum(chunk[None, :, 16 + k] * clusters.axes[:, k, None] for k in range(3))
    return form - rho * (1 - jnp.abs(along))


@functools.partial(jax.jit, static_argnames="oriented")
def cluster_sums(
    table: Array, chunks: Any, clusters: Clusters, width: Any, rho: Any, oriented: bool
) -> tuple[Float[Array, "cluster 16"], Array]:
    """Each cluster's sums of the features over its members, and how many points none reaches."""

    def add(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        chunk = table[number]
        logs = _log_weights(chunk, clusters, width, rho, oriented)
        top = logs.max(0)
        # The floor keeps the products clear of subnormal numbers, which are slow.
        weights = jnp.exp(jnp.maximum(logs - top[None], -50))
        sums = matmul(weights, chunk[:, :16] / weights.sum(0)[:, None])
        return carry[0] + sums, carry[1] + jnp.sum(chunk[:, 0] * (top < _ORPHAN))

    first = jnp.zeros((len(clusters.centres), 16), table.dtype), jnp.zeros((), table.dtype)
    return jax.lax.fori_loop(0, chunks, add, first)


@functools.partial(jax.jit, static_argnames="oriented")
def cluster_memberships(
    table: Array, clusters: Clusters, width: Any, rho: Any, oriented: bool
) -> Float[Array, "point cluster"]:
    logs = _log_weights(table.reshape(-1, table.shape[-1]), clusters, width, rho, oriented)
    return jax.nn.softmax(logs, axis=0).T


def clusters_of(sums: Float[Array, "cluster 16"], before: Float[Array, "cluster 3"]) -> Clusters:
    """The members' mean place, mean axis and Log-Euclidean mean of U, which keeps its volume."""
    mass = sums[:, :1] + 1e-6  # a cluster with no members stays where it was
    values, vectors = materialise(eigh(from_six((sums[:, 4:] / mass).reshape(-1, 2, 6))))
    shapes = jax.vmap(compose)(jnp.exp(-values[:, 1]), vectors[:, 1])
    return Clusters((sums[:, 1:4] + 1e-6 * before) / mass, shapes, vectors[:, 0, :, 0])
