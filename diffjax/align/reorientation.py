"""Turning tensors, orientation functions and gradients with the tissue.

Alexander, Pierpaoli, Basser and Gee, "Spatial transformations of diffusion tensor magnetic
resonance images" (2001). F is the local matrix that takes the source's directions to the target's.
Each kernel here takes its inverse, the derivative of the transform.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffjax.core.maths import harmonics
from diffjax.core.maths.numerics import materialise, matmul, normalise
from diffjax.core.maths.tensor import compose, eigh

Matrix = Float[Array, "3 3"]


def _forward(derivative: Matrix) -> Matrix:
    """F, up to a positive factor that no direction feels."""
    a, b, c = derivative
    adjugate = jnp.stack([jnp.cross(b, c), jnp.cross(c, a), jnp.cross(a, b)], axis=1)
    return materialise(adjugate * jnp.where(jnp.sum(a * adjugate[:, 0]) < 0, -1, 1))


def finite_strain(forward: Matrix) -> Matrix:
    """The rotation in F: (F Fᵀ)^(−1/2) F."""
    values, vectors = materialise(eigh(materialise(matmul(forward, forward.T))))
    return matmul(compose(1 / jnp.sqrt(jnp.maximum(values, 1e-20)), vectors), forward)


def principal_direction(forward: Matrix, axes: Matrix) -> Matrix:
    """The rotation that takes e₁ to F e₁, and e₂ into the plane of F e₁ and F e₂."""
    moved = materialise(matmul(forward, axes))
    first = materialise(normalise(moved[:, 0]))
    second = materialise(normalise(moved[:, 1] - jnp.sum(moved[:, 1] * first) * first))
    before = jnp.stack([axes[:, 0], axes[:, 1], jnp.cross(axes[:, 0], axes[:, 1])])
    return matmul(jnp.stack([first, second, jnp.cross(first, second)], axis=1), before)


def rotation_of(_: Any, derivative: Matrix) -> Matrix:
    return finite_strain(_forward(derivative))


def turn_tensor(method: str, item: tuple[Matrix, Matrix]) -> Matrix:
    tensor, forward = item[0], _forward(item[1])
    if method == "ppd":
        rotation = materialise(principal_direction(forward, materialise(eigh(tensor)[1])))
    else:
        rotation = materialise(finite_strain(forward))
    return matmul(materialise(matmul(rotation, tensor)), rotation.T)


def turn_odf(shared: Any, item: tuple[Float[Array, " size"], Matrix]) -> Float[Array, " size"]:
    """Carry the function's mass at each quadrature point u to F u / |F u|, and expand it again."""
    method, lmax, points, to_masses = shared
    masses, forward = materialise(matmul(to_masses, item[0])), _forward(item[1])
    if method == "ppd":
        scatter = materialise(matmul(points.T * masses[None], points))
        forward = principal_direction(forward, materialise(eigh(scatter)[1]))
    elif method == "finite-strain":
        forward = finite_strain(forward)
    moved = materialise(normalise(matmul(points, materialise(forward).T)))
    return jnp.sum(masses[:, None] * harmonics.basis(moved, lmax), axis=0)
