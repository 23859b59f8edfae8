"""Scalar measures of a diffusion tensor, from its eigenvalues λ1 ≥ λ2 ≥ λ3 (shape (..., 3)).

All are 0 for a zero tensor, and all have finite derivatives at isotropy.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffjax.core.maths.numerics import materialise, safe_divide, safe_sqrt
from diffjax.core.maths.tensor import eigh

__all__ = [
    "fractional_anisotropy",
    "geodesic_anisotropy",
    "mean_diffusivity",
    "mode",
    "relative_anisotropy",
    "tensor_maps",
    "volume_ratio",
    "westin",
]

Eigenvalues = Float[Array, "*batch 3"]
Measure = Float[Array, "*batch"]


def _relative(values: Eigenvalues) -> Eigenvalues:
    """Shape without size, so that cubes of 1e-3 do not underflow."""
    return materialise(safe_divide(values, values[..., :1]))


def _deviation(values: Eigenvalues) -> Measure:
    """|λ − mean λ|."""
    a, b, c = values[..., 0], values[..., 1], values[..., 2]
    return safe_sqrt(((a - b) ** 2 + (b - c) ** 2 + (a - c) ** 2) / 3)


def mean_diffusivity(values: Eigenvalues) -> Measure:
    """MD = (λ1 + λ2 + λ3) / 3."""
    return jnp.sum(values, -1) / 3


def fractional_anisotropy(values: Eigenvalues) -> Measure:
    """FA = √(3/2) |λ − MD| / |λ|, in [0, 1] when no eigenvalue is negative."""
    shape = _relative(values)
    fa = 1.5**0.5 * safe_divide(_deviation(shape), safe_sqrt(jnp.sum(shape**2, -1)))
    return jnp.where((fa > 1) & (values[..., 2] >= 0), 1, fa)  # rounding, for a stick


def relative_anisotropy(values: Eigenvalues) -> Measure:
    """RA = |λ − MD| / (√3 MD), in [0, √2]."""
    shape = _relative(values)
    return safe_divide(_deviation(shape), 3**0.5 * mean_diffusivity(shape))


def volume_ratio(values: Eigenvalues) -> Measure:
    """VR = λ1 λ2 λ3 / MD³: 1 for a sphere, 0 for a disc or a stick."""
    shape = _relative(values)
    return safe_divide(shape[..., 0] * shape[..., 1] * shape[..., 2], mean_diffusivity(shape) ** 3)


def mode(values: Eigenvalues) -> Measure:
    """3√6 det(A / |A|) of the traceless part A: −1 for a disc, +1 for a cigar."""
    shape = _relative(values)
    a = safe_divide(shape - mean_diffusivity(shape)[..., None], _deviation(shape)[..., None])
    return jnp.clip(3 * 6**0.5 * a[..., 0] * a[..., 1] * a[..., 2], -1, 1)


def westin(values: Eigenvalues) -> tuple[Measure, Measure, Measure]:
    """Linear, planar and spherical shape: (λ1 − λ2, 2(λ2 − λ3), 3λ3) / trace. They sum to 1."""
    a, b, c = values[..., 0], values[..., 1], values[..., 2]
    scale = safe_divide(1, a + b + c)
    return (a - b) * scale, 2 * (b - c) * scale, 3 * c * scale


def geodesic_anisotropy(values: Eigenvalues) -> Measure:
    """GA = |ln λ − mean ln λ|, the distance to the nearest isotropic tensor (0 if λ3 ≤ 0)."""
    return _deviation(jnp.log(jnp.where(values[..., 2:] <= 0, 1, values)))


def tensor_maps(tensor: Float[Array, "*batch 3 3"]) -> dict[str, Array]:
    """Every measure of a tensor, by its map name. Diffusivities keep the tensor's unit."""
    values, vectors = materialise(eigh(tensor))
    fa = fractional_anisotropy(values)
    v1 = jnp.where(values[..., :1] == 0, 0, vectors[..., 0])
    linear, planar, spherical = westin(values)
    return {
        "fa": fa,
        "md": mean_diffusivity(values),
        "ad": values[..., 0],
        "rd": (values[..., 1] + values[..., 2]) / 2,
        "v1": v1,
        "eigenvalues": values,
        "colour_fa": fa[..., None] * jnp.abs(v1),
        "ra": relative_anisotropy(values),
        "vr": volume_ratio(values),
        "mode": mode(values),
        "cl": linear,
        "cp": planar,
        "cs": spherical,
        "ga": geodesic_anisotropy(values),
    }


DIFFUSIVITY = "mm²/s"
TENSOR_UNITS = dict.fromkeys(("md", "ad", "rd", "eigenvalues"), DIFFUSIVITY)
