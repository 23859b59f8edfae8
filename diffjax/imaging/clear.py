"""CLEAR: a mean of tensors that keeps their FA, trace and determinant.

Landman, Bazin and Prince, "Tensor interpolation by concise local estimation of anisotropy and
rotation" (2008).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffjax.core.maths.measures import fractional_anisotropy
from diffjax.core.maths.numerics import materialise, matmul, normalise, safe_sqrt
from diffjax.core.maths.spd import tensors_and_weights
from diffjax.core.maths.sphere import tangents
from diffjax.core.maths.tensor import compose, eigh

_PROJECTION_STEPS = 40
_LEAST_FA = 1e-5


def clear_mean(
    tensors: Float[ArrayLike, "*batch k 3 3"], weights: Float[ArrayLike, "*#batch k"] | None = None
) -> Float[Array, "*batch 3 3"]:
    """The tensor with the mean FA, the mean trace and the geometric mean determinant (equation 5).

    Where no tensor has all three, it is the one closest to them in relative terms (equation 4). Its
    axes are the mean of the tensors' own, whatever their signs. Weights are scaled to sum to 1; a
    tensor that is not positive gives NaN, unless its weight is 0. This is a pure JAX function.
    """
    stack, shares = tensors_and_weights(tensors, weights)
    return _clear_mean(stack, shares / jnp.sum(shares, -1, keepdims=True))


@jax.jit
def _clear_mean(tensors: Array, weights: Array) -> Array:
    def one(tensors: Array, weights: Array) -> Array:
        return blend(jnp.where(weights[:, None] == 0, 0, jax.vmap(describe)(tensors)), weights)

    return jnp.vectorize(one, signature="(k,i,i),(k)->(i,i)")(tensors, weights)


def describe(tensor: Float[Array, "3 3"]) -> Float[Array, "11"]:
    """FA, MD, ln(determinant), the first two axes, and how much each of those counts."""
    values, vectors = materialise(eigh(tensor))
    contrasts = [fractional_anisotropy(values), jnp.mean(values), jnp.sum(jnp.log(values))]
    # An axis that repeated eigenvalues leave open must not turn those that have a meaning.
    counts = jnp.where(values[:2] - values[2] > 1e-5 * values[0], 1, 1e-6).astype(values.dtype)
    return jnp.concatenate([jnp.stack(contrasts), vectors[:, 0], vectors[:, 1], counts])


def blend(parts: Float[Array, "k 11"], weights: Float[Array, " k"]) -> Float[Array, "3 3"]:
    """The mean of tensors that `describe` has taken apart, with weights that sum to 1."""
    fa, md, log_volume = materialise(matmul(weights, parts[:, :3]))
    values = md * eigenvalues_of(fa, jnp.exp(log_volume - 3 * jnp.log(md)))
    first, firsts = _mean_axis(parts[:, 3:6], weights * parts[:, 9])
    # The least rotation that takes each first axis onto their mean, applied to the second.
    turn = matmul(parts[:, 6:9], first) / (1 + matmul(firsts, first))
    seconds = materialise(parts[:, 6:9] - turn[:, None] * (firsts + first[None]))
    second = _mean_axis(seconds, weights * parts[:, 10])[0]
    p, q = tangents(first)
    along = normalise(jnp.stack([jnp.sum(second * p), jnp.sum(second * q)]))
    axes = [first, along[0] * p + along[1] * q, along[0] * q - along[1] * p]
    return compose(materialise(values), materialise(jnp.stack(axes, axis=1)))


def _mean_axis(axes: Float[Array, "k 3"], weights: Float[Array, " k"]) -> tuple[Array, Array]:
    """The mean, and the axes turned towards it. The start does not depend on their signs."""
    mean = materialise(eigh(materialise(matmul(axes.T * weights[None], axes)))[1][:, 0])
    for _ in range(3):
        axes = materialise(jnp.where(matmul(axes, mean)[:, None] < 0, -axes, axes))
        mean = materialise(normalise(matmul(weights, axes)))
    return mean, axes


def eigenvalues_of(fa: Float[Array, ""], volume: Float[Array, ""]) -> Float[Array, "3"]:
    """λ / MD, largest first, from FA and determinant / MD³.

    With s² = FA² / (3 − 2 FA²), λₖ = 1 + 2s cos(θ − 2πk/3) and cos 3θ = (volume − 1 + 3s²)
    / 2s³. This real form stands in for equations 2 and 3, in which β is misprinted.
    """
    fa = jnp.maximum(fa, _LEAST_FA)
    s = fa * jax.lax.rsqrt(3 - 2 * fa**2)
    skew = volume - 1 + 3 * s**2
    # A cigar or disc lies on the very edge, where rounding would split its equal eigenvalues.
    inside = jnp.abs(skew) < 2 * s**3 - 24 * jnp.finfo(s.dtype).eps * (volume + s)
    third = jnp.arccos(jnp.where(inside, skew / (2 * s**3), 0)) / 3
    exact = 1 + 2 * s * jnp.cos(third - np.array([0, 2, 4], s.dtype) * (np.pi / 3))
    return jnp.where(inside, exact, _project(fa, volume, s, jnp.where(skew < 0, -1, 1)))


def _project(fa: Array, volume: Array, s: Array, sign: Array) -> Float[Array, "3"]:
    """Equation 4's minimum, which has two equal eigenvalues: t (1 + 2r, 1 − r, 1 − r), r = ±s·q.

    Gauss-Newton steps in ln t and ln q, from the t that matches the determinant.
    """
    most = jnp.where(sign < 0, 0.5, 1) * (1 - 1e-6)

    def shape(size: Array) -> Array:
        return (1 + 2 * sign * size) * (1 - sign * size) ** 2

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        t, size = state
        r = sign * size
        anisotropy = 3 * size * jax.lax.rsqrt(3 + 6 * size**2) / fa
        bulk = t**3 * shape(size) / volume
        # The three ratios' slopes in ln t are (0, t, 3·bulk), and in ln size (a, 0, c).
        a, c = anisotropy / (1 + 2 * size**2), -6 * bulk * r**2 / ((1 + 2 * r) * (1 - r))
        tt, ts, ss = t**2 + 9 * bulk**2, 3 * bulk * c, a**2 + c**2
        gt, gs = t * (1 - t) + 3 * bulk * (1 - bulk), a * (1 - anisotropy) + c * (1 - bulk)
        determinant = t**2 * ss + 9 * bulk**2 * a**2
        dt, ds = (ss * gt - ts * gs) / determinant, (tt * gs - ts * gt) / determinant
        share = 0.8 / jnp.maximum(1, 4 * safe_sqrt(dt**2 + ds**2))
        size = jnp.minimum(size * jnp.exp(share * ds), (size + most) / 2)
        return (t * jnp.exp(share * dt), size), None

    size = jnp.minimum(s, most)
    start = (jnp.cbrt(volume / shape(size)), size)
    t, size = jax.lax.scan(step, start, length=_PROJECTION_STEPS)[0]
    lone, pair = t * (1 + 2 * sign * size), t * (1 - sign * size)
    return jnp.stack([jnp.maximum(lone, pair), pair, jnp.minimum(lone, pair)])
