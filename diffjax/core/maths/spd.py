"""Calculus on symmetric positive-definite 3x3 tensors: Log-Euclidean and affine-invariant.

Arsigny, Fillard, Pennec and Ayache, "Log-Euclidean metrics for fast and simple calculus on
diffusion tensors" (2006); Pennec, Fillard and Ayache, "A Riemannian framework for tensor computing"
(2006). These are pure JAX functions of arrays with any leading axes. Their derivatives are exact at
repeated eigenvalues, where going through the eigenvectors would give infinities. A tensor that is
not positive definite has no logarithm, and gives NaN.
"""

import functools
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffjax.core.checks import choose
from diffjax.core.errors import InputError, dims
from diffjax.core.maths.numerics import as_float, materialise, matmul, safe_sqrt, take
from diffjax.core.maths.tensor import COLUMNS, ROWS, eigh, from_six, to_six

Metric = Literal["log-euclidean", "affine-invariant", "euclidean"]
Tensors = Float[ArrayLike, "*batch 3 3"]

_LENGTHS = [1, 1, 1, 2**0.5, 2**0.5, 2**0.5]
_FUNCTIONS = {"exp": jnp.exp, "log": jnp.log, "sqrt": jnp.sqrt, "rsqrt": jax.lax.rsqrt}
_KARCHER_STEPS = 24


def to_vector(tensor: Float[Array, "*batch 3 3"]) -> Float[Array, "*batch 6"]:
    """xx yy zz √2·xy √2·xz √2·yz: a vector whose length is the tensor's norm in any frame."""
    return to_six(tensor) * np.array(_LENGTHS, tensor.dtype)


def from_vector(vector: Float[Array, "*batch 6"]) -> Float[Array, "*batch 3 3"]:
    """The inverse of `to_vector`."""
    return from_six(vector / np.array(_LENGTHS, vector.dtype))


def tensor_log(tensor: Tensors) -> Float[Array, "*batch 3 3"]:
    """Σ ln λᵢ vᵢ vᵢᵀ: the symmetric matrix whose exponential is the tensor."""
    return _apply("log", tensor)


def tensor_exp(matrix: Tensors) -> Float[Array, "*batch 3 3"]:
    """Σ exp λᵢ vᵢ vᵢᵀ: the positive-definite tensor whose logarithm is this symmetric matrix."""
    return _apply("exp", matrix)


def log_map(base: Tensors, tensor: Tensors) -> Float[Array, "*batch 3 3"]:
    """P^½ log(P^-½ D P^-½) P^½: the velocity at P of the affine-invariant geodesic to D."""
    return _between(_apply("sqrt", base), tensor_log(_between(_apply("rsqrt", base), tensor)))


def exp_map(base: Tensors, velocity: Tensors) -> Float[Array, "*batch 3 3"]:
    """P^½ exp(P^-½ V P^-½) P^½: the inverse of `log_map`."""
    return _between(_apply("sqrt", base), tensor_exp(_between(_apply("rsqrt", base), velocity)))


def tensor_distance(
    a: Tensors, b: Tensors, metric: Metric = "log-euclidean"
) -> Float[Array, "*batch"]:
    """‖log A − log B‖, the affine-invariant ‖log(A^-½ B A^-½)‖, or the Euclidean ‖A − B‖.

    The first two have no unit. Where A = B the derivative is finite.
    """
    choose("the metric", metric, get_args(Metric))
    if metric == "affine-invariant":
        difference = tensor_log(_between(_apply("rsqrt", a), b))
    elif metric == "log-euclidean":
        difference = tensor_log(a) - tensor_log(b)
    else:
        difference = _tensors(a) - _tensors(b)
    return safe_sqrt(jnp.sum(difference**2, (-2, -1)))


def tensor_mean(
    tensors: Float[ArrayLike, "*batch k 3 3"],
    weights: Float[ArrayLike, "*#batch k"] | None = None,
    metric: Metric = "log-euclidean",
) -> Float[Array, "*batch 3 3"]:
    """The tensor M that minimises Σ wᵢ distance(M, Dᵢ)², over the axis before the tensors' own.

    The Log-Euclidean mean is exp Σ wᵢ log Dᵢ; the affine-invariant one descends from there. Weights
    are scaled to sum to 1, and a tensor of weight 0 need not be positive.
    """
    choose("the metric", metric, get_args(Metric))
    return _mean(metric, *tensors_and_weights(tensors, weights))


def tensors_and_weights(tensors: ArrayLike, weights: ArrayLike | None) -> tuple[Array, Array]:
    """The arguments of a mean, checked. The default weights are equal."""
    stack = as_float(tensors)
    shares = jnp.ones(stack.shape[-3:-2], stack.dtype) if weights is None else as_float(weights)
    if stack.ndim < 3 or stack.shape[-3:] != (*shares.shape[-1:], 3, 3):
        raise InputError(
            f"a mean takes tensors (..., k, 3, 3) and weights (..., k), not {dims(stack.shape)} "
            f"and {dims(shares.shape)}"
        )
    return stack, shares


@functools.partial(jax.jit, static_argnums=0)
def _mean(metric: str, stack: Array, shares: Array) -> Array:
    shares = (shares / jnp.sum(shares, -1, keepdims=True))[..., None, None]
    usable = (eigh(jax.lax.stop_gradient(stack))[0][..., 2] > 0)[..., None, None]
    stack = jnp.where(usable | (shares != 0), stack, jnp.eye(3, dtype=stack.dtype))
    if metric == "euclidean":
        return jnp.sum(shares * stack, -3)
    mean = tensor_exp(jnp.sum(shares * tensor_log(stack), -3))
    if metric == "log-euclidean":
        return mean

    def descend(mean: Array, _: None) -> tuple[Array, None]:
        logs = tensor_log(_between(_apply("rsqrt", mean)[..., None, :, :], stack))
        # The curvature lies between 1 and Σ wᵢ rᵢ coth rᵢ, with 2r the spread of log eigenvalues.
        # A step of 1 would diverge for far-apart tensors.
        values = eigh(jax.lax.stop_gradient(logs))[0]
        r = jnp.maximum(values[..., 0] - values[..., 2], 1e-3)[..., None, None] / 2
        step = 2 / (1 + jnp.sum(jnp.abs(shares) * r / jnp.tanh(r), -3))
        return _between(_apply("sqrt", mean), tensor_exp(step * jnp.sum(shares * logs, -3))), None

    return jax.lax.scan(descend, mean, length=_KARCHER_STEPS * stack.dtype.itemsize // 4)[0]


def _tensors(tensor: ArrayLike) -> Array:
    if np.shape(tensor)[-2:] != (3, 3):
        raise InputError(f"tensors must end in shape 3x3, not {dims(np.shape(tensor))}")
    return as_float(tensor)


def _between(outer: Array, inner: ArrayLike) -> Array:
    return matmul(outer, matmul(_tensors(inner), outer))


@functools.partial(jax.jit, static_argnums=0)
def _mapped(name: str, tensor: Array) -> Array:
    vector = to_vector((tensor + jnp.swapaxes(tensor, -1, -2)) / 2)
    one = functools.partial(spectral, name)
    return from_vector(jnp.vectorize(one, signature="(i)->(i)")(vector))


def _apply(name: str, tensor: ArrayLike) -> Array:
    return _mapped(name, _tensors(tensor))


def _eigenbasis(vector: Array) -> tuple[Array, Array]:
    """The eigenvalues, and in columns the unit six-vectors of vᵢvᵢᵀ and (vᵢvⱼᵀ + vⱼvᵢᵀ)/√2."""
    values, vectors = materialise(eigh(from_vector(vector)))
    a, b = take(vectors, ROWS), take(vectors, COLUMNS)
    pairs = take(a, ROWS, 1) * take(b, COLUMNS, 1) + take(a, COLUMNS, 1) * take(b, ROWS, 1)
    return values, materialise(pairs * (np.outer(_LENGTHS, _LENGTHS) / 2).astype(vector.dtype))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def spectral(name: str, vector: Float[Array, "6"]) -> Float[Array, "6"]:
    """The "exp", "log", "sqrt" or "rsqrt" of one tensor, in the form of `to_vector`."""
    values, basis = _eigenbasis(vector)
    return matmul(basis[:, :3], materialise(_FUNCTIONS[name](values)))


@spectral.defjvp
def _spectral_jvp(name: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """In the eigenbasis, element ij changes at the rate (f(λᵢ) − f(λⱼ)) / (λᵢ − λⱼ)."""
    values, basis = _eigenbasis(*primals)
    rates = materialise(_divided_difference(name, take(values, ROWS), take(values, COLUMNS)))
    jacobian = materialise(matmul(basis * rates[None], basis.T))
    return spectral(name, *primals), matmul(jacobian, tangents[0])


def _divided_difference(name: str, high: Array, low: Array) -> Array:
    """(f(high) − f(low)) / (high − low) without cancellation, and f′ where the two meet."""
    if name in ("sqrt", "rsqrt"):
        rate = 1 / (jnp.sqrt(high) + jnp.sqrt(low))
        return rate if name == "sqrt" else -rate * jax.lax.rsqrt(high) * jax.lax.rsqrt(low)
    gap = low - high if name == "exp" else (high - low) / low
    close = jnp.abs(gap) < 1e-6
    safe = jnp.where(close, 1, gap)
    if name == "exp":
        return jnp.exp(high) * jnp.where(close, 1 + gap / 2, jnp.expm1(safe) / safe)
    return jnp.where(close, 1 - gap / 2, jnp.log1p(safe) / safe) / low
