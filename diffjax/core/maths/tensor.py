"""Symmetric 3x3 tensors: their six-element form and their eigensystem."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffjax.core.maths.numerics import AnyArray, materialise, matmul, safe_divide
from diffjax.core.maths.sphere import tangents

# xx yy zz xy xz yz, as in MRtrix. JAX remembers how it converted a constant, so a shared int64
# one would break a program that turns float64 on part-way.
ROWS = np.array([0, 1, 2, 0, 0, 1], np.int32)
COLUMNS = np.array([0, 1, 2, 1, 2, 2], np.int32)
_ELEMENT = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]], np.int32)


def to_six(tensor: Float[AnyArray, "*batch 3 3"]) -> Float[AnyArray, "*batch 6"]:
    """The distinct elements, in the order xx yy zz xy xz yz."""
    return tensor[..., ROWS, COLUMNS]


def from_six(six: Float[AnyArray, "*batch 6"]) -> Float[AnyArray, "*batch 3 3"]:
    """The symmetric matrix with elements xx yy zz xy xz yz."""
    return six[..., _ELEMENT]


def compose(values: Float[Array, "3"], vectors: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
    """Σ λᵢ vᵢ vᵢᵀ, for vectors vᵢ in columns."""
    return matmul(vectors * values[None], vectors.T)


def cylinder(ad: Array, rd: Array, axis: Float[Array, "3"]) -> Float[Array, "6"]:
    """The six elements of rd·I + (ad − rd)·v vᵀ."""
    return jnp.where(ROWS == COLUMNS, rd, 0) + (ad - rd) * axis[ROWS] * axis[COLUMNS]


def eigh(
    tensor: Float[Array, "*batch 3 3"],
) -> tuple[Float[Array, "*batch 3"], Float[Array, "*batch 3 3"]]:
    """Eigenvalues, largest first, and eigenvectors in columns, in closed form.

    The most isolated eigenvalue comes from the characteristic cubic, where it is well conditioned;
    the other two from a plane rotation about its vector. So close eigenvalues keep full precision.
    Derivatives are finite everywhere: repeated eigenvalues do not turn each other's vectors.
    """
    return jnp.vectorize(_eigh, signature="(i,i)->(i),(i,i)")(tensor)


@jax.custom_jvp
def _eigh(tensor: Float[Array, "3 3"]) -> tuple[Float[Array, "3"], Float[Array, "3 3"]]:
    xx, yy, zz, xy, xz, yz = (tensor[i, j] for i, j in zip(ROWS, COLUMNS))
    mean = (xx + yy + zz) / 3
    # Differences first, so that the three sum to zero even when they are only rounding error.
    xx, yy, zz = ((a - b + (a - c)) / 3 for a, b, c in ((xx, yy, zz), (yy, xx, zz), (zz, xx, yy)))
    size = functools.reduce(jnp.maximum, map(jnp.abs, (xx, yy, zz, xy, xz, yz)))
    isotropic = size == 0
    shrink = 1 / jnp.where(isotropic, 1, size)
    xx, yy = jnp.where(isotropic, 1, xx * shrink), jnp.where(isotropic, -1, yy * shrink)
    zz, xy, xz, yz = (a * shrink for a in (zz, xy, xz, yz))

    # The eigenvalues are spread·t, where t³ − 3t = skew.
    spread = jnp.sqrt((xx * xx + yy * yy + zz * zz) / 6 + (xy * xy + xz * xz + yz * yz) / 3)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    skew = determinant / spread**3
    t = 1.7321 + jnp.abs(skew) * (0.1623 - 0.0142 * jnp.abs(skew))
    for _ in range(2 if tensor.dtype.itemsize <= 4 else 3):
        t = (2 * t**3 + jnp.abs(skew)) / (3 * t * t - 3)
    prolate = skew >= 0
    lone = jnp.where(prolate, t, -t) * spread

    # The adjugate of (tensor − lone·I) is a multiple of v vᵀ: take its largest column.
    a, b, c = xx - lone, yy - lone, zz - lone
    kxx, kyy, kzz = b * c - yz * yz, a * c - xz * xz, a * b - xy * xy
    kxy, kxz, kyz = xz * yz - xy * c, xy * yz - xz * b, xy * xz - yz * a
    first, second = (kxx >= kyy) & (kxx >= kzz), kyy >= kzz
    x, y, z = (
        jnp.where(first, p, jnp.where(second, q, r))
        for p, q, r in ((kxx, kxy, kxz), (kxy, kyy, kyz), (kxz, kyz, kzz))
    )
    v = jnp.stack([x, y, z]) / jnp.sqrt(x * x + y * y + z * z)

    def form(p: Array, q: Array) -> Array:
        return (
            p[0] * (xx * q[0] + xy * q[1] + xz * q[2])
            + p[1] * (xy * q[0] + yy * q[1] + yz * q[2])
            + p[2] * (xz * q[0] + yz * q[1] + zz * q[2])
        )

    p, q = tangents(v)
    half, off = form(p, p) + lone / 2, form(p, q)
    gap = jnp.sqrt(half * half + off * off)
    long = jnp.where(gap == 0, 1, gap + jnp.abs(half))
    slope = off / long
    cos = jax.lax.rsqrt(1 + slope * slope)
    sin = slope * cos
    cos, sin = jnp.where(half >= 0, cos, sin), jnp.where(half >= 0, sin, cos)
    upper, lower = cos * p + sin * q, cos * q - sin * p
    high, low = gap - lone / 2, -gap - lone / 2

    values = jnp.where(prolate, jnp.stack([lone, high, low]), jnp.stack([high, low, lone]))
    vectors = jnp.where(prolate, jnp.stack([v, upper, lower], 1), jnp.stack([upper, lower, v], 1))
    return mean + size * values, vectors


@_eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangent: tuple[Array]) -> tuple[Any, Any]:
    values, vectors = materialise(_eigh(*primals))
    change = materialise(
        matmul(vectors.T, materialise(matmul((tangent[0] + tangent[0].T) / 2, vectors)))
    )
    gaps = values[None] - values[:, None]
    resolved = jnp.abs(gaps) > 8 * jnp.finfo(values.dtype).eps * jnp.max(jnp.abs(values))
    turn = change * safe_divide(1, jnp.where(resolved, gaps, 0))
    return (values, vectors), (jnp.stack([change[i, i] for i in range(3)]), matmul(vectors, turn))
