"""Maximum-likelihood twin models, on arrays of any shape.

The scaled sum and difference of a pair, (y₁ ± y₂)/√2, are independent under every model. With
additive genetic, common and unique variances A, C and E, their variances for MZ and then DZ twins
are λ = (2A + 2C + E, E, 1.5A + 2C + E, 0.5A + E). A fit minimises Σ w (s/λ − 1 − ln s/λ) over
A, C ≥ 0, for sample variances s and weights w of pairs − 1. Each comes down to a closed form or
a bisection, so every voxel takes the same steps.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffjax.core.maths.numerics import materialise, matmul

MODELS = ("e", "ce", "ae", "ace")
GENETIC, COMMON = (2.0, 0.0, 1.5, 0.5), (2.0, 0.0, 2.0, 0.0)
FLOOR = 1e-6

_SHARES = np.array(
    [*(0.02 / 3.0 ** np.arange(11, -1, -1)), 0.05, 0.1, 0.18, 0.28, 0.4, 0.55, 0.7, 0.85, 1]
)
Four = Sequence[Array]


class Parts(NamedTuple):
    """The three variances, and the misfit that they leave."""

    a: Array
    c: Array
    e: Array
    misfit: Array


def _parts(s: Four, w: Array, a: Array, c: Array, e: Array) -> Parts:
    a, c, e = materialise((a, c, e))
    ratios = [s[j] / (GENETIC[j] * a + COMMON[j] * c + e) for j in range(4)]
    terms = [w[j] * (r - 1 - jnp.log(r)) for j, r in enumerate(ratios)]
    return Parts(a, c, e, materialise(sum(terms[1:], terms[0])))


def _e(s: Four, w: Array) -> Parts:
    e = sum(w[j] * s[j] for j in range(4)) / w.sum()
    return _parts(s, w, 0 * e, 0 * e, e)


def _ce(s: Four, w: Array) -> Parts:
    plus, minus = ((w[0] * s[j] + w[2] * s[j + 2]) / (w[0] + w[2]) for j in range(2))
    c = jnp.maximum(plus - minus, 0) / 2
    return _parts(s, w, 0 * c, c, jnp.minimum(minus, (plus + minus) / 2))


def _ae(s: Four, w: Array) -> Parts:
    """With the total variance profiled out, only the share u of E is left.

    There may be two minima. At a fixed u the objective is linear in s, so a grid finds the lower.
    """
    shapes = np.outer(1 - _SHARES, GENETIC) + _SHARES[:, None]
    forms = materialise(
        w / shapes * jnp.exp(jnp.sum(w * np.log(shapes), 1, keepdims=True) / w.sum())
    )
    edges = np.pad(_SHARES, 1, "edge")
    best, low, high = jnp.full_like(s[0], jnp.inf), jnp.zeros_like(s[0]), jnp.zeros_like(s[0])
    for k in range(len(_SHARES)):
        value = sum(forms[k, j] * s[j] for j in range(4))
        low, high = (
            jnp.where(value < best, float(edges[k + i]), x) for i, x in ((0, low), (2, high))
        )
        best = jnp.minimum(best, value)
    low, high = materialise((low, high))

    def inverses(u: Array) -> list[Array]:
        return [1 / (k * (1 - u) + u) for k in GENETIC]

    def halve(step: Array, u: Array) -> Array:
        inverse = inverses(u)
        slopes = [(1 - GENETIC[j]) * inverse[j] for j in range(4)]
        terms = [w[j] * s[j] * inverse[j] for j in range(4)]
        rising = sum(w[j] * slopes[j] for j in range(4)) * sum(terms) > w.sum() * sum(
            slope * term for slope, term in zip(slopes, terms)
        )
        return u + jnp.where(rising, low - high, high - low) * _halves(step)

    u = jax.lax.fori_loop(0, 18, halve, (low + high) / 2)
    u = jnp.where(u > 1 - 1e-6, 1, u)
    total = sum(w[j] * s[j] * inverse for j, inverse in enumerate(inverses(u))) / w.sum()
    return _parts(s, w, total * (1 - u), 0 * u, total * u)


def _halves(step: Array) -> Array:
    return 1 / (4 << step)


def _interior(s: Four, w: Array) -> Parts:
    """ACE without its bounds, which asks only that both groups have one total variance.

    A Lagrange multiplier μ gives w (λ − s) = ±μλ². It is found through ρ = s/λ of the sums in the
    group that varies less, which alone may take the far root.
    """
    swap = s[0] + s[1] > s[2] + s[3]
    t = materialise([jnp.where(swap, s[(j + 2) % 4], s[j]) for j in range(4)])
    odds = jnp.where(swap, w[2] / w[0], w[0] / w[2])
    pulls = materialise([-4 * t[1] / t[0], 4 * odds * t[2] / t[0], 4 * odds * t[3] / t[0]])

    def variances(rho: Array) -> list[Array]:
        roots = [jnp.sqrt(jnp.maximum(1 + pull * rho * (1 - rho), 0)) for pull in pulls]
        return [t[0] / rho, *(2 * own / (1 + root) for own, root in zip(t[1:], roots))]

    def halve(step: Array, rho: Array) -> Array:
        a, b, c, d = variances(rho)
        return rho + jnp.where(a + b > c + d, 1, -1) * _halves(step)

    found = variances(jax.lax.fori_loop(0, 22, halve, jnp.full_like(s[0], 0.5)))
    plus, e, minus = (jnp.where(swap, found[(j + 2) % 4], found[j]) for j in (0, 1, 3))
    a = jnp.maximum(2 * (minus - e), 0)
    return _parts(s, w, a, jnp.maximum((plus - e) / 2 - a, 0), e)


def fit_models(s: Four, w: Float[Array, "4"]) -> dict[str, Parts]:
    """Every model, for variances near 1. Under `jit`, those that go unused cost nothing."""
    s = materialise([jnp.maximum(own, FLOOR) for own in s])
    fits = {"e": _e(s, w), "ce": _ce(s, w), "ae": _ae(s, w)}
    best = fits["ce"]
    for other in (fits["ae"], _interior(s, w)):
        best = Parts(*(jnp.where(other.misfit < best.misfit, x, y) for x, y in zip(other, best)))
    return fits | {"ace": best}


def models_kernel(w: Array, block: Float[Array, "4 voxel"], count: Array) -> dict[str, Parts]:
    return fit_models(list(block), w)


def _resampled(counts: Array, pairs: Array, w: Array) -> tuple[list[Array], Array]:
    """The four variances, and the misfit that no model removes, of pairs taken `counts` times."""
    s, fixed = [], jnp.zeros((), pairs.dtype)
    for group in range(2):
        taken, dof = counts[:, group], w[2 * group]
        means = [matmul(taken, own) for own in pairs]
        plus, minus, both = (
            (matmul(taken, pairs[i] * pairs[j]) - means[i] * means[j] / (dof + 1)) / dof
            for i, j in ((0, 0), (1, 1), (0, 1))
        )
        s += [plus, minus]
        fixed -= dof * jnp.log(jnp.maximum(1 - both**2 / jnp.maximum(plus * minus, 1e-20), FLOOR))
    return s, fixed


def genetic_gain(
    w: Array, counts: Float[Array, "draw 2 pair"], pairs: Float[Array, "2 pair place"]
) -> Float[Array, "draw place"]:
    """The likelihood ratio statistic of ACE against CE."""
    fits = fit_models(_resampled(counts, pairs, w)[0], w)
    return fits["ce"].misfit - fits["ace"].misfit


def goodness(
    constants: Any, counts: Float[Array, "draw 2 pair"], pairs: Float[Array, "2 pair place"]
) -> Float[Array, "draw place"]:
    """One model's χ²."""
    model, w = constants
    s, fixed = _resampled(counts, pairs, w)
    return fit_models(s, w)[model].misfit + fixed


def resemblance(
    _: None, partners: Int[Array, "draw pair 2"], units: Float[Array, "subject place"]
) -> Float[Array, "draw place"]:
    """Twice the share of the sum of squares that lies between pairs, which rises with the ICC."""

    def add(total: Array, pair: Array) -> tuple[Array, None]:
        first, second = materialise([jnp.take(units, pair[:, k], 0, mode="clip") for k in range(2)])
        return total + 2 * first * second, None

    start = jnp.ones((len(partners), units.shape[1]), units.dtype)
    return jax.lax.scan(add, start, partners.swapaxes(0, 1))[0]
