"""Real, even spherical harmonics in MRtrix3's orthonormal basis.

Coefficient l(l+1)/2 + m belongs to √2 Im Y(l, −m) for m < 0, Y(l, 0), and √2 Re Y(l, m) for m > 0,
with the Condon-Shortley sign in Y.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from diffjax.core.errors import InputError
from diffjax.core.maths.numerics import AnyArray
from diffjax.core.maths.sphere import hemisphere


def orders(lmax: int) -> tuple[Int[np.ndarray, " size"], Int[np.ndarray, " size"]]:
    """The degree l and order m of each coefficient."""
    pairs = [(degree, m) for degree in range(0, lmax + 1, 2) for m in range(-degree, degree + 1)]
    return np.array(pairs)[:, 0], np.array(pairs)[:, 1]


def lmax_of(size: int) -> int:
    """The highest degree of a series with this many coefficients."""
    lmax = (math.isqrt(8 * size + 1) - 3) // 2
    if lmax < 0 or lmax % 2 or (lmax + 1) * (lmax + 2) != 2 * size:
        raise InputError(f"an even series has 1, 6, 15, 28, 45, ... coefficients, not {size}")
    return lmax


def basis(directions: Float[AnyArray, "*batch 3"], lmax: int) -> Float[AnyArray, "*batch size"]:
    """Each harmonic at each unit vector, in NumPy or JAX according to the input.

    It is a polynomial in x, y and z, built by recurrence, so it is smooth at the poles.
    """
    x, y, z = directions[..., 0], directions[..., 1], directions[..., 2]
    columns = {}
    cos, sin, corner = 1 + 0 * x, 0 * x, (4 * math.pi) ** -0.5
    for m in range(lmax + 1):
        # Legendre functions without their factor sinᵐθ, which (x + iy)ᵐ carries.
        before, value = 0 * z, corner + 0 * z
        for degree in range(m, lmax + 1):
            columns[degree, m] = value * cos * (math.sqrt(2) if m else 1)
            if m:
                columns[degree, -m] = value * sin * math.sqrt(2)
            up = math.sqrt((4 * (degree + 1) ** 2 - 1) / ((degree + 1) ** 2 - m**2))
            down = math.sqrt((degree**2 - m**2) / abs(4 * degree**2 - 1))
            before, value = value, up * (z * value - down * before)
        cos, sin = cos * x - sin * y, sin * x + cos * y
        corner *= -math.sqrt((2 * m + 3) / (2 * m + 2))
    stack = directions.__array_namespace__().stack
    return stack([columns[pair] for pair in zip(*orders(lmax))], axis=-1)


def rotation(matrix: Float[np.ndarray, "3 3"], lmax: int) -> Float[np.ndarray, "size size"]:
    """The matrix on coefficients that moves a function's value at v to `matrix @ v`.

    `matrix` is orthogonal; it may be a reflection.
    """
    points = hemisphere(3 * len(orders(lmax)[0]))
    return np.linalg.lstsq(basis(points, lmax), basis(points @ matrix, lmax), rcond=None)[0]


def legendre(x: Float[np.ndarray, "*batch"], lmax: int) -> Float[np.ndarray, "*batch degree"]:
    """P₀(x), P₂(x), ... up to degree lmax."""
    return np.polynomial.legendre.legvander(x, lmax)[..., ::2].reshape(*np.shape(x), -1)


def funk_radon(lmax: int) -> Float[np.ndarray, " size"]:
    """The factor 2π Pₗ(0) on each coefficient that integrates a function over great circles."""
    return 2 * np.pi * legendre(np.zeros(()), lmax)[orders(lmax)[0] // 2]
