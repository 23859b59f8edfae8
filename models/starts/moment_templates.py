"""Two fibres read off a profile's moments by matching a table, with no iteration.

The profile is turned to the axes of its inertia tensor, where two fibres lie in the xy plane. Six
moments then pick the template (fraction, two angles), which is turned back.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.maths import harmonics
from diffjax.core.maths.numerics import (
    AnyArray,
    as_float,
    gram,
    materialise,
    matmul,
    solve_positive,
)
from diffjax.core.maths.sphere import quadrature
from diffjax.core.maths.tensor import eigh

# The powers of x and y in the six moments.
_MOMENTS = ((2, 0), (0, 2), (2, 2), (1, 3), (3, 1), (3, 3))
# Below this difference of the moments in the plane, against one fibre's, noise sets their axes.
_TOP = 0.12


class Templates(NamedTuple):
    axes: Float[AnyArray, "axis 3"]
    masses: Float[AnyArray, "axis size"]
    """From harmonics to the profile's mass on each axis of an exact quadrature."""
    whiten: Float[AnyArray, "6 6"]
    """Makes the moments' noise independent, so that the nearest template is the likeliest."""
    moments: Float[AnyArray, "template 6"]
    fibres: Float[AnyArray, "5 template"]
    """The larger fraction; cosine and sine of that fibre's angle in the plane; the other's."""


@functools.lru_cache(maxsize=16)
def templates(b: float, ad: float, rd: float, lmax: int) -> Templates:
    """The table for fibres of these diffusivities (mm²/s), seen through harmonics up to lmax."""
    share, angle = (
        part.ravel()
        for part in np.meshgrid(np.linspace(0.5, 0.95, 19), np.radians(np.arange(-90, 90, 1.5)))
    )
    share = np.where(angle == 0, 1, share)
    # The principal axis in the plane is half the phase of Σ f exp(2iφ).
    pull = share + (1 - share) * np.exp(2j * angle)
    first, is_top = -np.angle(pull) / 2, np.abs(pull) < _TOP
    # A symmetrical top has no such axis, so it is listed at every turn.
    turns = np.radians(np.arange(0, 180, 2))
    first = np.r_[first, (first[is_top, None] + turns).ravel()]
    share, angle = (np.r_[a, np.repeat(a[is_top], len(turns))] for a in (share, angle))

    axes, weights = quadrature(lmax + 6)
    basis, degree = harmonics.basis(axes, lmax), harmonics.orders(lmax)[0]
    masses = weights[:, None] * basis
    functionals = np.stack([axes[:, 0] ** p * axes[:, 1] ** q for p, q in _MOMENTS]) @ masses
    values, vectors = np.linalg.eigh(functionals[:, 1:] @ functionals[:, 1:].T)
    whiten = (vectors * np.where(values > 1e-9, np.maximum(values, 1e-9) ** -0.5, 0)).T

    z, rule = np.polynomial.legendre.leggauss(48)
    gains = np.exp(-b * (ad - rd) * z**2) * rule @ harmonics.legendre(z, lmax)
    plane = [np.stack([np.cos(a), np.sin(a), 0 * a], axis=1) for a in (first, first + angle)]
    mixed = sum(f[:, None] * harmonics.basis(v, lmax) for f, v in zip((share, 1 - share), plane))
    moments = mixed * gains[degree // 2] / gains[0] @ (whiten @ functionals).T
    centre = np.vstack([share, plane[0].T[:2], plane[1].T[:2]])
    return Templates(axes, masses, whiten, moments, centre)


def match_template(
    table: Templates, sh: Float[Array, " size"]
) -> tuple[Float[Array, ""], Float[Array, "2 3"]]:
    """The larger fibre's fraction and both axes, from the harmonics of one voxel's signal."""
    axes = as_float(table.axes)
    mass = materialise(matmul(as_float(table.masses), sh) / (sh[0] * np.sqrt(4 * np.pi)))
    # Σ m x xᵀ has the axes of the inertia tensor. The signal is least along the fibres.
    frame = materialise(eigh(materialise(gram(axes, axes, mass)))[1])
    along, across = frame[:, 2], frame[:, 1]
    x, y = materialise((matmul(axes, along), matmul(axes, across)))
    moments = jnp.stack([jnp.sum(mass * x**p * y**q) for p, q in _MOMENTS])
    known = as_float(table.moments)
    # The table holds mirror images, so the signs of the eigenvectors do not matter.
    middle = jnp.mean(known, axis=0)
    seen, known = (
        materialise(matmul(as_float(table.whiten), moments) - middle),
        known - middle[None],
    )
    distance = materialise(jnp.sum(known**2, axis=1) - 2 * matmul(known, seen))
    places = np.arange(len(known), dtype=np.int32)
    best = jnp.max(jnp.where(distance == jnp.min(distance), places, 0))
    share, *turns = materialise(jnp.take(as_float(table.fibres), best, axis=1, mode="clip"))
    return share, jnp.stack([cos * along + sin * across for cos, sin in (turns[:2], turns[2:])])


def guess_pair(
    signal: Float[Array, " n"], s0: Float[Array, ""], acq: Acquisition
) -> tuple[Float[Array, ""], Float[Array, "2 3"]]:
    """`match_template` as a start for a fit: any table, with each sample carried to b = 1000."""
    b = as_float(acq.bvals)
    used = b > acq.b0_threshold
    ratio = jnp.clip(signal / s0, 1e-2, 1)
    # A sample's noise grows as its b moves away from 1000, in either direction.
    weight = jnp.where(used, jnp.minimum(b / 1000, 1000 / jnp.maximum(b, 1)) ** 2, 0)
    carried = ratio ** (1000 / jnp.where(used, b, 1000))
    present = jnp.isfinite(signal)
    mean = jnp.sum(jnp.where(present, weight * carried, 0)) / jnp.sum(weight * present)
    basis, degree = harmonics.basis(as_float(acq.bvecs), 4), harmonics.orders(4)[0]
    normal = gram(basis, basis, weight) + as_float(np.diag(1e-5 * (degree * (degree + 1)) ** 2))
    fit = solve_positive(normal, basis.T * weight[None])
    sh = matmul(fit, jnp.where(present, carried, mean))
    return match_template(templates(1000.0, 1.7e-3, 3e-4, 4), sh)
