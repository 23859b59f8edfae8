"""Least-squares cosine coefficients of a block of streamlines.

As 2 cos lθ cos mθ = cos (l + m)θ + cos (l − m)θ, the normal matrix follows from the 2k + 1 sums
Σ cos jπt, so the work for each point is linear in the degree k.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffjax.core.execution import across_lanes
from diffjax.core.maths.numerics import horner, materialise, safe_divide, solve_positive, take
from diffjax.tracts.analysis.ragged import ArcLengths

_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6)]


def _cosines(t: Float[Array, " lane"], count: int) -> Float[Array, "count lane"]:
    """cos jπt. In float32 by a polynomial, good to 2e-7, as the CPU's cosine does not vectorise."""
    half_turns = np.arange(count, dtype=t.dtype)[:, None] * t[None]
    if t.dtype.itemsize > 4:
        return jnp.cos(np.pi * half_turns)
    x = jnp.abs(half_turns - 2 * jnp.floor(half_turns / 2) - 1) - 0.5
    return horner(_SINE, x * x) * x


def cosine_kernel(shared: Any, block: Any, count: Array) -> tuple[Array, Array, Array]:
    """Coefficients (degree + 1, 3, lane), and each streamline's mean error and length in mm.

    Where points lie too far apart to fix the series, least squares would swing freely between
    them. There the error along the whole polygon counts as much as that at the points. By parts,
    ∫ p cos lπt dt = Σ (slope before − slope after) cos lπtⱼ / (lπ)².
    """
    walk, terms = ArcLengths.of(shared[0], block), shared[1] + 1
    dtype, origin, longest = walk.length.dtype, walk.point(0), walk.size.max()
    per_mm = safe_divide(1, walk.length)
    sparse = walk.longest_step * terms >= walk.length * (1 - 1e-4)

    def add(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        moments, sums, middle, here, slope = carry
        after = materialise(walk.point(j + 1) - origin)
        x, y, z = after - here
        step = jnp.sqrt(x * x + y * y + z * z)
        ahead = materialise((after - here) * safe_divide(walk.length, step))
        value = materialise(jnp.concatenate([here, slope - ahead]))
        waves = materialise(
            jnp.where(j < walk.size, _cosines(walk.arc[j] * per_mm, 2 * terms - 1), 0)
        )
        sums = sums + waves[:terms, None] * value[None]
        return moments + waves, sums, middle + (here + after) * (step / 2), after, ahead

    zero = jnp.zeros_like(origin)
    first = (
        jnp.zeros((2 * terms - 1, len(per_mm)), dtype),
        jnp.zeros((terms, 6, len(per_mm)), dtype),
    )
    moments, sums, middle, _, _ = lax.fori_loop(0, longest, add, (*first, zero, zero, zero))

    degree = np.arange(terms, dtype=np.int32)
    normal = take(moments, degree[:, None] + degree) + take(moments, abs(degree[:, None] - degree))
    # The polygon's integrals with cos lπt, whose own squares integrate to 1 or ½.
    polygon = sums[:, 3:] / (np.maximum(np.pi * degree, 1) ** 2).astype(dtype)[:, None, None]
    polygon = polygon.at[0].set(middle * per_mm)
    weight = jnp.where(sparse, walk.size, 0).astype(dtype)
    normal = normal / 2 + np.diag(np.where(degree, 0.5, 1)).astype(dtype)[..., None] * weight
    sums = sums[:, :3] + polygon * weight
    plain = across_lanes(lambda system: solve_positive(*system))((normal, sums))

    def miss(j: Array, total: Array) -> Array:
        waves = materialise(_cosines(walk.arc[j] * per_mm, terms))
        x, y, z = materialise(
            sum(plain[k] * waves[k] for k in range(terms)) + origin - walk.point(j)
        )
        return total + jnp.where(j < walk.size, jnp.sqrt(x * x + y * y + z * z), 0)

    error = lax.fori_loop(0, longest, miss, jnp.zeros_like(per_mm)) / walk.size
    coefficients = jnp.where((degree == 0)[:, None, None], plain + origin, plain * 0.5**0.5)
    return jnp.where(walk.size > 0, coefficients, jnp.nan), error, walk.length
