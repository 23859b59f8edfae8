"""How well each tensor agrees with its neighbours: the lattice and coherence indices."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from diffjax.tracts.tracking.field import Field, open_field

Window = tuple[slice, ...]


def pairs(field: Field, in_plane: bool = False) -> Iterator[tuple[Window, Window, np.ndarray]]:
    """Every two neighbouring voxels once: two windows on the grid, and the world step between."""
    affine, grid = field.reference
    for move in itertools.product((-1, 0, 1), repeat=3):
        if move > (0, 0, 0) and not (in_plane and move[2]):
            here = tuple(slice(max(-m, 0), size - max(m, 0)) for m, size in zip(move, grid))
            there = tuple(slice(max(m, 0), size - max(-m, 0)) for m, size in zip(move, grid))
            yield here, there, affine[:3, :3] @ move


def lattice_index(source: Any, *, in_plane: bool = False) -> Float[np.ndarray, "x y z"]:
    """Anisotropy that neighbours share, in which noise largely cancels. Tensors as for `Tracker`.

    With A the traceless part of D, each neighbour N gives
    √(3/8) √(A:A_N / D:D_N) + ¾ A:A_N / √((D:D)(D_N:D_N)), weighted by its inverse distance. A
    negative A:A_N counts as 0 under the root. A uniform field has (FA + FA²) / 2. Pierpaoli and
    Basser, "Toward a quantitative assessment of diffusion anisotropy" (1996).

    Args:
        in_plane: Use the 8 neighbours along the first two voxel axes, as published, not all 26.
    """
    field = open_field(source)
    values, vectors = field.need_tensors("the lattice index")
    values = values.clip(0)
    values /= np.maximum(np.linalg.norm(values, axis=-1, keepdims=True), 1e-30)  # so D:D = 1
    tensors, trace = np.einsum("...ik,...jk,...k->...ij", vectors, vectors, values), values.sum(-1)

    def element(a: Window, b: Window) -> np.ndarray:
        full = np.einsum("...ij,...ij->...", tensors[a], tensors[b])
        traceless = full - trace[a] * trace[b] / 3
        return np.sqrt(3 / 8 * traceless.clip(0) / np.maximum(full, 1e-6)) + 0.75 * traceless

    return _average(field, trace > 0, element, in_plane)


def coherence_index(source: Any, *, in_plane: bool = False) -> Float[np.ndarray, "x y z"]:
    """The mean |e₁·e₁_N| over a voxel's neighbours N: 1 for parallel fibres, ½ for random ones.

    The arguments and weights are those of `lattice_index`.
    """
    field = open_field(source)
    values, vectors = field.need_tensors("the coherence index")
    axes = vectors[..., 0]

    def element(a: Window, b: Window) -> np.ndarray:
        return np.abs(np.einsum("...i,...i->...", axes[a], axes[b]))

    return _average(field, values[..., 0] > 0, element, in_plane)


def _average(
    field: Field, present: np.ndarray, element: Callable[[Window, Window], Any], in_plane: bool
) -> np.ndarray:
    total, weights = np.zeros((2, *present.shape), np.float32)
    for a, b, move in pairs(field, in_plane):
        weight = (present[a] & present[b]) / np.linalg.norm(move)
        value = weight * element(a, b)
        for window in (a, b):
            total[window] += value
            weights[window] += weight
    return total / np.maximum(weights, 1e-30)
