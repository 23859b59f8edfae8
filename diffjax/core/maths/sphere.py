"""Directions and axes on the unit sphere."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffjax.core.maths.numerics import as_float, normalise, safe_sqrt


def hemisphere(count: int) -> Float[np.ndarray, "count 3"]:
    """Evenly spread axes: a golden-angle spiral over z > 0."""
    index = np.arange(count)
    z = (index + 0.5) / count
    azimuth = index * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - z**2)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z], axis=-1)


def tangents(v: Float[Array, "3"]) -> tuple[Float[Array, "3"], Float[Array, "3"]]:
    """Two unit vectors at right angles to the unit vector v and to each other.

    They are the x and y axes carried by the reflection that takes the farther pole to v, which is
    well conditioned for every v.
    """
    x, y, z = v
    pole = jnp.where(z < 0, -1, 1)
    k = 1 / (1 + jnp.abs(z))
    return (
        jnp.stack([1 - k * x * x, -k * x * y, -pole * x]),
        jnp.stack([-k * x * y, 1 - k * y * y, -pole * y]),
    )


def axis_angle(
    a: Float[ArrayLike, "*batch 3"], b: Float[ArrayLike, "*batch 3"]
) -> Float[Array, "*batch"]:
    """The angle between two axes in degrees, from 0 to 90. It is 90 if either is zero."""
    u, v = normalise(as_float(a)), normalise(as_float(b))
    sine = safe_sqrt(jnp.sum(jnp.cross(u, v) ** 2, -1))
    cosine = jnp.abs(jnp.sum(u * v, -1))
    return jnp.degrees(jnp.arctan2(jnp.where(sine + cosine == 0, 1, sine), cosine))


def quadrature(degree: int) -> tuple[Float[np.ndarray, "count 3"], Float[np.ndarray, " count"]]:
    """Axes and weights that integrate even polynomials up to this degree over the sphere exactly.

    The upper half of a Gauss-Legendre rule in z, times equal steps in azimuth.
    """
    rings = degree // 4 + 1
    z, weights = (part[rings:] for part in np.polynomial.legendre.leggauss(2 * rings))
    azimuth = 2 * np.pi * np.arange(degree + 1) / (degree + 1)
    radius = np.sqrt(1 - z**2)[:, None]
    parts = np.broadcast_arrays(radius * np.cos(azimuth), radius * np.sin(azimuth), z[:, None])
    weights = np.repeat(weights, len(azimuth)) * 4 * np.pi / len(azimuth)
    return np.stack(parts, -1).reshape(-1, 3), weights
