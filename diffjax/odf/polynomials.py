"""Harmonic series as symmetric tensors, or equally as polynomials on the sphere.

A tensor of rank r is kept as its (r + 1)(r + 2)/2 distinct elements, in the order of
`tensor_powers`. Florack and Balmashnova's expansion in traceless tensors, and the single tensor of
Özarslan and Mareci, hold the same function as the harmonics.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from diffjax.core.errors import InputError
from diffjax.core.maths import harmonics
from diffjax.core.maths.sphere import quadrature


def tensor_powers(rank: int) -> Int[np.ndarray, "size 3"]:
    """How often x, y and z occur among the indices of each distinct element.

    The order is MRtrix's: xx yy zz xy xz yz for rank 2, and that of its kurtosis tensor for rank 4.
    """
    powers = [(a, b, rank - a - b) for a in range(rank + 1) for b in range(rank + 1 - a)]
    return np.array(sorted(powers, key=lambda p: (sorted(p, reverse=True), p), reverse=True))


def multiplicities(rank: int) -> Float[np.ndarray, " size"]:
    """How many elements of the full tensor equal each distinct one."""
    counts = [math.comb(rank, a) * math.comb(rank - a, b) for a, b, _ in tensor_powers(rank)]
    return np.array(counts, np.float64)


def raised(rank: int, by: Int[np.ndarray, "some 3"]) -> Int[np.ndarray, "some size"]:
    """Where each element of this rank lies in a higher tensor, once given further indices."""
    place = {tuple(p): i for i, p in enumerate(tensor_powers(rank + int(by[0].sum())))}
    return np.array([[place[tuple(p + more)] for p in tensor_powers(rank)] for more in by])


def monomials(x: Float[np.ndarray, "*batch 3"], rank: int) -> Float[np.ndarray, "*batch size"]:
    """The terms that multiply the distinct elements in T(x, ..., x)."""
    a, b, c = tensor_powers(rank).T
    table = x[..., None] ** np.arange(rank + 1)
    return multiplicities(rank) * table[..., 0, a] * table[..., 1, b] * table[..., 2, c]


@functools.cache
def tensor_to_sh(rank: int) -> Float[np.ndarray, "size size"]:
    """Equation 5 of Ghosh and others (2008), by an exact quadrature."""
    points, weights = quadrature(2 * rank)
    return (harmonics.basis(points, rank).T * weights) @ monomials(points, rank)


@functools.cache
def sh_to_tensor(rank: int) -> Float[np.ndarray, "size size"]:
    scale = multiplicities(rank) ** -0.5  # which balances the columns
    return scale[:, None] * np.linalg.inv(tensor_to_sh(rank) * scale)


def as_series(sh: Any) -> tuple[Float[np.ndarray, "*batch size"], int]:
    """Coefficients as an array of floats, and their highest degree."""
    array = np.asarray(sh)
    if array.dtype.kind not in "fiu" or array.ndim == 0:
        raise InputError("the coefficients must be an array of numbers (..., size), such as odf.sh")
    array = array if array.dtype.kind == "f" else array.astype(np.float64)
    return array, harmonics.lmax_of(array.shape[-1])


def to_homogeneous(sh: Float[np.ndarray, "*batch size"]) -> Float[np.ndarray, "*batch size"]:
    """The one tensor T of rank lmax for which f(x) = T(x, ..., x) on the sphere."""
    sh, lmax = as_series(sh)
    return sh @ sh_to_tensor(lmax).T.astype(sh.dtype)


def from_homogeneous(tensor: Float[np.ndarray, "*batch size"]) -> Float[np.ndarray, "*batch size"]:
    """The harmonics of T(x, ..., x), for a tensor of even rank."""
    tensor, rank = as_series(tensor)
    return tensor @ tensor_to_sh(rank).T.astype(tensor.dtype)


def to_traceless(sh: Float[np.ndarray, "*batch size"]) -> list[Float[np.ndarray, "*batch _"]]:
    """Traceless tensors Dₖ of rank k = 0, 2, ..., lmax with f(x) = Σ Dₖ(x, ..., x).

    Dₖ holds exactly the harmonics of degree k, so it does not change with lmax, and the heat filter
    multiplies it by exp(−k(k+1)t): Algorithm 1 and Theorem 2 of Florack and Balmashnova (2008).
    """
    sh, lmax = as_series(sh)
    degrees = harmonics.orders(lmax)[0]
    return [
        sh[..., degrees == k] @ sh_to_tensor(k)[:, -2 * k - 1 :].T.astype(sh.dtype)
        for k in range(0, lmax + 1, 2)
    ]


def from_traceless(
    tensors: Sequence[Float[np.ndarray, "*batch _"]],
) -> Float[np.ndarray, "*batch size"]:
    """The harmonics of a sum of tensors of even ranks."""
    parts = [from_homogeneous(tensor) for tensor in tensors]
    total = np.zeros_like(max(parts, key=lambda part: part.shape[-1]))
    for part in parts:
        total[..., : part.shape[-1]] += part
    return total
