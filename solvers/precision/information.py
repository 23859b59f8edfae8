"""One tissue's Fisher information, its inverse, and the delta method.

The information F = JᵀWJ is never inverted as it stands, which would square the condition number of
J and leave float32 unable to tell a singular problem from a merely ill-determined one. The singular
values of √W J make that distinction, and give coordinates in which F is nearly the identity.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.maths.numerics import (
    as_float,
    float_dtype,
    materialise,
    matmul,
    safe_divide,
    safe_sqrt,
)
from diffjax.core.noise import Information
from diffjax.models import Axis, Chart, Model
from diffjax.models.base.parameters import Params
from diffjax.solvers.precision.element_chart import flat

Derived = tuple[tuple[str, Callable[[Params], Any]], ...]
"""A user's functions of the parameters and maps, by name."""


class Site(NamedTuple):
    """A tissue in its chart."""

    x: Float[Array, " free"]
    anchors: Any


class Jacobian(NamedTuple):
    """F = rowsᵀ diag(weights) rows. If sigma is unknown, ln σ is the last coordinate."""

    rows: Float[Array, "row size"]
    weights: Float[Array, " row"]
    signal: Float[Array, ""]
    """The weighted length of the signal: the size against which a column is rounding error."""


class Inverse(NamedTuple):
    """The covariance is root rootᵀ, and infinite along the columns of `null`."""

    root: Float[Array, "size size"]
    null: Float[Array, "size size"]
    """Each column is as long as `root` would have it if it could just be resolved."""
    log_volume: Float[Array, ""]
    """The mean logarithm of the standard deviations along the principal axes; ∞ if singular."""


def resolution() -> float:
    """Relative sizes below this cannot be told from rounding: 1.4e-5 in float32."""
    return float(np.finfo(float_dtype()).eps) ** 0.7


def is_axis(model: Model, name: str, shape: tuple[int, ...]) -> bool:
    """Whether a quantity is an axis: an `Axis` parameter, or a 3-vector named v, v1, v2 ..."""
    declared = any(isinstance(k, Axis) and k.name == name for k in model.parameters)
    return shape == (3,) and (declared or re.fullmatch(r"v\d*", name) is not None)


def quantities(model: Model, params: Params, derived: Derived = ()) -> Params:
    """The parameters, the model's maps and the user's functions of both."""
    known = params | {k: v for k, v in model.maps(params).items() if k not in params}
    return {k: as_float(v) for k, v in (known | {k: f(known) for k, f in derived}).items()}


def locate(model: Model, params: Params) -> Site:
    """The coordinates of a tissue. Unlike the chart's own, they have a derivative in the axes."""
    chart = Chart(flat(model))
    x, anchors = chart.encode(params)
    names = np.array([c.name for c in chart.coordinates])
    for kind in model.parameters:
        if type(kind) is Axis and kind.name in anchors:
            change = params[kind.name] - jax.lax.stop_gradient(params[kind.name])
            for place, tangent in zip(np.flatnonzero(names == kind.name), anchors[kind.name][1:]):
                x = jnp.where(np.arange(len(x)) == place, jnp.sum(change * tangent), x)
    return Site(x, anchors)


def tissue_at(model: Model, x: Float[Array, " free"], site: Site) -> Params:
    """The parameters at these coordinates of a site's chart."""
    return Chart(flat(model)).decode(x, site.anchors)


def beside(x: Float[Array, " free"]) -> Float[Array, " free"]:
    """A point just inside the box from x, and off any symmetry.

    FA at isotropy has no derivative, and its safe value, 0, would pass for perfect precision.
    """
    step = resolution()
    return x * (1 - step * np.arange(1, len(x) + 1)).astype(x.dtype) + step / 5


def slopes(
    model: Model, site: Site, function: Callable[[Params], Params]
) -> dict[str, Float[Array, "*shape free"]]:
    """The derivative of each quantity in the coordinates."""

    def at(x: Array) -> Params:
        return function(tissue_at(model, x, site))

    both = jax.vmap(jax.jacfwd(at))(jnp.stack([site.x, beside(site.x)]))
    chosen = {}
    for name, (here, near) in both.items():
        if is_axis(model, name, here.shape[:-1]):
            # The eigenvector of a repeated eigenvalue turns without limit.
            chosen[name] = jnp.where(jnp.max(jnp.abs(near)) > 0.1 / resolution(), jnp.inf, here)
        else:
            chosen[name] = jnp.where(jnp.all(here == 0, axis=-1, keepdims=True), near, here)
    return chosen


def jacobian(
    model: Model,
    site: Site,
    acq: Acquisition,
    sigma: Array,
    weigh: Callable[[Array], Information],
    sigma_known: bool,
) -> Jacobian:
    """The signal's derivatives in units of sigma; `weigh` gives each sample's information."""

    def predict(x: Array) -> tuple[Array, Array]:
        snr = model.signal(tissue_at(model, x, site), acq) / sigma
        return snr, snr

    rows, snr = jax.jacfwd(predict, has_aux=True)(site.x)
    rows, each = materialise((rows, weigh(snr)))
    length = safe_sqrt(jnp.sum(each.signal * snr**2))
    if sigma_known:
        return Jacobian(rows, each.signal, length)
    # Completing the square in each sample's 2x2 information leaves a rest that is sigma's alone.
    ratio = each.mixed / (each.signal + 1e-12)
    rest = jnp.maximum(jnp.sum(each.sigma - ratio * each.mixed), 0)
    last = np.eye(len(site.x) + 1, dtype=rows.dtype)[-1:]
    rows = jnp.concatenate([jnp.concatenate([rows, ratio[:, None]], axis=1), last])
    return Jacobian(rows, jnp.append(each.signal, rest), length)


def _decompose(rows: Float[Array, "row size"]) -> tuple[Array, Array]:
    _, values, vectors = jnp.linalg.svd(jnp.linalg.qr(rows, mode="r"))
    return values, vectors


def whiten(jacobian: Jacobian) -> tuple[Inverse, Bool[Array, " size"]]:
    """The inverse, without derivatives, and which of its columns are resolved."""
    rows, weights, signal = jax.lax.stop_gradient(jacobian)
    size = rows.shape[1]
    rows = materialise(rows * jnp.sqrt(weights)[:, None])
    # A column far smaller than the signal is not scaled up in full, as it may be only rounding.
    scale = jnp.linalg.norm(rows, axis=0) + 0.02 * signal
    scale = jnp.where(scale > 0, scale, 1)
    rows = jnp.pad(rows / scale, ((0, max(size - len(rows), 0)), (0, 0)))
    finite = jnp.isfinite(jnp.sum(rows))
    # A CPU's batched LAPACK calls must take turns, and single ones need not.
    values, vectors = jax.lax.platform_dependent(
        jnp.where(finite, rows, 0), cpu=sequential_vmap(_decompose), default=_decompose
    )
    resolved = values > resolution()
    columns = vectors.T / scale[:, None] / jnp.maximum(values, resolution())
    volume = -jnp.mean(jnp.log(scale) + jnp.log(jnp.where(resolved, values, 0)))
    root, null = jnp.where(resolved, columns, 0), jnp.where(resolved, 0, columns)
    return Inverse(root, null, volume), resolved


def project(jacobian: Jacobian, basis: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The information in the coordinates whose axes are the columns of `basis`."""
    rows = matmul(jacobian.rows, basis)
    return matmul(rows.T * jacobian.weights, rows)


def invert(jacobian: Jacobian) -> Inverse:
    """The inverse of the information. It is exact for any whitening, and so are its derivatives."""
    first, resolved = whiten(jacobian)
    near_identity = project(jacobian, first.root) + jnp.diag(~resolved).astype(first.root.dtype)
    factor = jnp.linalg.cholesky(near_identity)
    root = jax.scipy.linalg.solve_triangular(factor, first.root.T, lower=True).T
    return Inverse(root, first.null, first.log_volume - jnp.mean(jnp.log(jnp.diag(factor))))


def spread(
    inverse: Inverse, slope: Float[Array, "*shape size"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape size"]]:
    """The standard deviation of quantities, and unit vectors whose products are correlations.

    A quantity that changes along a null direction, by more than rounding could explain, has an
    infinite deviation. For any other, every generalised inverse gives the same, right answer.
    """
    steep = jnp.any(jnp.isinf(slope), axis=-1)
    slope = jnp.where(steep[..., None], 0, slope)
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(slope), axis=-1))
    unit = safe_divide(slope, size[..., None])
    seen = matmul(unit, inverse.root)
    variance = jnp.sum(seen**2, axis=-1)
    lost = steep | (jnp.sum(matmul(unit, inverse.null) ** 2, axis=-1) > variance)
    deviation = safe_sqrt(variance)
    return jnp.where(lost, jnp.inf, size * deviation), safe_divide(seen, deviation[..., None])


def by_name(model: Model, slope: Mapping[str, Array], sd: Float[Array, " element"]) -> Params:
    """The deviations of `stack`'s rows by quantity; an axis gets its RMS angle, in degrees."""
    each, start = {}, 0
    for name, rows in slope.items():
        shape = rows.shape[:-1]
        own = sd[start : start + math.prod(shape)]
        start += len(own)
        each[name] = own.reshape(shape)
        if is_axis(model, name, shape):
            lost = jnp.any(jnp.isinf(own))
            angle = safe_sqrt(jnp.sum(jnp.where(lost, 0, own) ** 2))
            each[name] = jnp.where(lost, jnp.inf, jnp.degrees(angle))
    return each


def stack(slope: Mapping[str, Array], size: int) -> Float[Array, "element size"]:
    """The slopes of all elements as rows, with a zero for sigma's coordinate where they lack it."""
    rows = (rows.reshape(-1, rows.shape[-1]) for rows in slope.values())
    return jnp.concatenate([jnp.pad(r, ((0, 0), (0, size - r.shape[1]))) for r in rows])
