"""A tensor field between its voxels, and on another grid."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from diffjax.core.aliases import also_called
from diffjax.core.checks import choose, positive
from diffjax.core.errors import InputError, dims, warn
from diffjax.core.execution import map_items
from diffjax.core.grid import Rows
from diffjax.core.maths import spd
from diffjax.core.maths.numerics import float_dtype, materialise, matmul
from diffjax.core.maths.tensor import eigh
from diffjax.imaging import clear
from diffjax.imaging.subdivision import subdivide
from diffjax.io.dialects import as_tensors
from diffjax.io.image import checked_affine
from diffjax.io.images import is_image
from diffjax.io.inputs import as_reference

Method = Literal["log-euclidean", "euclidean", "clear", "subdivision"]
METHODS = ("log-euclidean", "euclidean", "clear", "subdivision")

# These are the points interpolated at once, and the most nodes to which a field is subdivided.
_CHUNK, _MOST_NODES = 2**20, 2**25


class TensorField(NamedTuple):
    """Tensors in world RAS+, and their grid's affine."""

    tensors: Float[np.ndarray, "x y z 3 3"]
    affine: Float[np.ndarray, "4 4"]


@also_called(onto="reference")
def resample_tensors(
    tensors: Any,
    affine: Float[ArrayLike, "4 4"] | None = None,
    *,
    voxel_size: float | Sequence[float] | None = None,
    reference: Any = None,
    method: Method = "log-euclidean",
    dialect: str | None = None,
) -> TensorField:
    """The same field on another grid. Tensors are in the world frame, so none is turned.

    Args:
        tensors: A tensor fit or its folder, an image, or an array (x, y, z, 3, 3) with `affine`.
        voxel_size: New sides in mm, for a grid with the same axes, centre and field of view.
        reference: In place of that, any grid in the same world: an image, a scan, a fit, or
            (shape, affine).
        method: See `interpolate_tensors`.
        dialect: Of a tensor file that is not in a fit's folder; see `io.load_tensors`.
    """
    if is_image(tensors) or affine is None:
        tensors, own = as_tensors(tensors, dialect)
        affine = own if affine is None else affine
    field, source = _field(tensors), checked_affine("the tensors", affine)
    if field.ndim != 5:
        raise InputError(f"the tensors must have shape (x, y, z, 3, 3), not {dims(field.shape)}")
    if (voxel_size is None) == (reference is None):
        raise InputError("give either voxel_size or reference")
    if isinstance(reference, tuple | list) and len(reference) == 2 and np.ndim(reference[0]) < 2:
        shape, target = np.asarray(reference[0]), checked_affine("the reference", reference[1])
        if shape.shape != (3,) or shape.dtype.kind not in "iu" or (shape < 1).any():
            raise InputError(f"the new grid's shape is three whole numbers, not {reference[0]!r}")
    elif reference is not None:
        target, grid = as_reference(reference, placed=True)
        shape = np.asarray(grid)
    else:
        if np.asarray(voxel_size).shape not in ((), (3,)):
            raise InputError(f"voxel_size is one length or three, not {voxel_size!r}")
        sides = [positive("voxel_size", side) for side in np.resize(np.asarray(voxel_size), 3)]
        ratio, old = sides / np.linalg.norm(source[:3, :3], axis=0), np.array(field.shape[:3])
        shape = np.maximum(np.round(old / ratio), 1).astype(int)
        step = np.diag([*ratio, 1])
        step[:3, 3] = (old - 1) / 2 - ratio * (shape - 1) / 2
        target = source @ step
    to_old = np.linalg.solve(source, target)
    points = np.moveaxis(np.indices(tuple(shape)), 0, -1) @ to_old[:3, :3].T + to_old[:3, 3]
    finest = np.linalg.norm(to_old[:3, :3], axis=0).min()
    steps = int(np.clip(np.ceil(-np.log2(finest) - 1e-6), 1, 3))
    values = interpolate_tensors(field, points, method=method, affine=source, steps=steps)
    return TensorField(values, target)


def interpolate_tensors(
    tensors: Float[ArrayLike, "*grid 3 3"],
    points: Float[ArrayLike, "*batch axis"],
    *,
    method: Method = "log-euclidean",
    affine: Float[ArrayLike, "4 4"] | None = None,
    steps: int = 2,
) -> Float[np.ndarray, "*batch 3 3"]:
    """A field of 1 to 3 axes at points given in voxel indices, with multilinear weights.

    A voxel that is zero or NaN is outside the field. A point is 0 if such voxels hold over half its
    weight, or if it lies beyond the outer voxels' faces; other points use the remaining voxels. A
    tensor that is not positive definite is left out in the same way, with a warning, except by
    "euclidean"; a point with nothing else near it is NaN.

    Args:
        method: "euclidean" averages the elements, which swells the tensors; "log-euclidean" their
            logarithms; "clear" keeps FA as well (`clear_mean`); "subdivision" interpolates the
            result of `subdivide`, and falls back on "log-euclidean" where that is not positive.
        affine: For "subdivision", how the grid lies in the tensors' frame; by default along it.
        steps: For "subdivision", how often to refine, if memory allows.
    """
    choose("the method", method, METHODS)
    field, places = _field(tensors), np.asarray(points, float)
    if places.shape[-1:] != (field.ndim - 2,) or not np.isfinite(places).all():
        raise InputError(
            f"points must be finite and end in {field.ndim - 2} indices, one for each axis of the "
            f"grid; these are {dims(places.shape)}"
        )
    flat = places.reshape(-1, places.shape[-1])
    inside = np.isfinite(field).all(axis=(-2, -1)) & (field != 0).any(axis=(-2, -1))
    usable = inside if method == "euclidean" else inside & _is_positive(field)
    if left := int(np.sum(inside & ~usable)):
        warn(f"{left:,} tensors are not positive definite, and were left out")
    first = "log-euclidean" if method == "subdivision" else method
    values = _sample(field, inside, usable, flat, first)
    if method == "subdivision" and len(flat):
        while steps > 1 and inside.size * 2 ** (steps * inside.ndim) > _MOST_NODES:
            steps -= 1
        fine = _refine(np.where(usable[..., None, None], field, np.nan), affine, steps)
        known = np.isfinite(fine[..., 0, 0])
        scaled = np.clip(flat, 0, np.array(inside.shape) - 1) * 2**steps
        found = _sample(fine, known, known, scaled, "euclidean")
        better = _is_positive(found) & (values != 0).any(axis=(-2, -1))
        values[better] = found[better]
    return values.reshape(*places.shape[:-1], 3, 3)


def _field(tensors: ArrayLike) -> np.ndarray:
    field = np.asarray(tensors, float_dtype())
    if field.shape[-2:] != (3, 3) or not 3 <= field.ndim <= 5 or not field.size:
        raise InputError(
            f"a tensor field has up to 3 grid axes and then 3x3, not {dims(field.shape)}; "
            "io.load_tensors reads a file in that form"
        )
    return field


def _refine(field: np.ndarray, affine: Any, steps: int) -> np.ndarray:
    """`subdivide`, which needs the components along the grid's own axes."""
    matrix = np.eye(3) if affine is None else checked_affine("the tensors", affine)[:3, :3]
    sides = np.linalg.norm(matrix, axis=0)
    left, _, right = np.linalg.svd(matrix / sides)
    turn = np.kron(left @ right, left @ right).astype(field.dtype)
    along = np.tensordot(field, turn.reshape(3, 3, 3, 3), 2)
    fine = subdivide(along, steps=steps, spacing=sides[: field.ndim - 2].tolist())
    return np.tensordot(fine, turn.T.reshape(3, 3, 3, 3), 2)


def _is_positive(field: np.ndarray) -> Bool[np.ndarray, "*grid"]:
    return map_items(_least_eigenvalue, (), field.reshape(-1, 3, 3)).reshape(field.shape[:-2]) > 0


def _least_eigenvalue(_: Any, tensor: Array) -> Array:
    return eigh(tensor)[0][2]


def _sample(
    field: np.ndarray, inside: np.ndarray, usable: np.ndarray, points: np.ndarray, method: str
) -> Float[np.ndarray, "point 3 3"]:
    grid, inside, usable = np.array(inside.shape), inside.ravel(), usable.ravel()
    parts = map_items(_take_apart, method, field.reshape(-1, 3, 3))
    parts[~usable] = 0
    values = np.zeros((len(points), 3, 3), field.dtype)
    for start in range(0, len(points), _CHUNK):
        some = points[start : start + _CHUNK]
        within = (np.abs(some - (grid - 1) / 2) <= grid / 2 + 1e-6).all(axis=1)
        some = np.clip(some, 0, grid - 1)
        low = np.floor(some).astype(int)
        corners = np.array(list(np.ndindex((2,) * len(grid))))
        index = np.stack([np.ravel_multi_index(tuple((low + c).T), grid, "clip") for c in corners])
        weights = np.stack([np.where(c, some - low, 1 - some + low).prod(axis=1) for c in corners])
        within &= (weights * inside[index]).sum(axis=0) >= 0.5 - 1e-6
        weights = (weights * usable[index])[:, within]
        if within.any():
            items = ([Rows(parts, corner[within]) for corner in index], weights.T)
            values[start : start + _CHUNK][within] = map_items(_put_together, method, items)
    return values


def _take_apart(method: str, tensor: Array) -> Array:
    if method == "clear":
        return clear.describe(tensor)
    vector = spd.to_vector(tensor)
    return vector if method == "euclidean" else spd.spectral("log", vector)


def _put_together(method: str, item: tuple[list[Array], Array]) -> Array:
    parts, weights = materialise((jnp.stack(item[0]), item[1] / jnp.sum(item[1])))
    if method == "clear":
        return clear.blend(parts, weights)
    mean = materialise(matmul(weights, parts))
    return spd.from_vector(mean if method == "euclidean" else spd.spectral("exp", mean))
