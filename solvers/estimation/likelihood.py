"""One voxel's likelihood, and its expansion to second order in a chart's coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.maths.numerics import gram, materialise, matmul
from diffjax.core.noise import Noise, Terms
from diffjax.models import Chart, ExponentialModel, Model


class Problem(eqx.Module):
    """All that a voxel's likelihood depends on.

    Over many voxels it is split in two with `eqx.partition`: the leaves that differ between voxels
    (the signal; perhaps sigma, the table or fixed values) and those that are shared.
    """

    model: Model
    acq: Acquisition
    noise: Noise
    signal: Any

    def per_voxel(self) -> "Problem":
        """The filter that picks the leaves that differ between voxels."""
        noise = jax.tree.map(lambda sigma: jnp.ndim(sigma) > 0, self.noise)
        return Problem(self.model.per_voxel(), self.acq.per_voxel(), noise, True)

    def terms(self, predicted: Float[Array, " n"]) -> Terms:
        """The noise model's terms at a prediction in units of sigma; zero for a missing sample."""
        present = jnp.isfinite(self.signal)
        measured = self.noise.usable(jnp.where(present, self.signal, 0)) * (1 / self.noise.sigma)
        return Terms(*(jnp.where(present, t, 0) for t in self.noise.terms(measured, predicted)))

    def loss(self, params: dict[str, Array]) -> Float[Array, ""]:
        """−ln likelihood, less the terms that do not depend on the parameters."""
        loss = jnp.sum(self.terms(self.model.signal(params, self.acq) / self.noise.sigma).loss)
        return loss + jnp.sum(self.penalty(params) ** 2) / 2

    def penalty(self, params: dict[str, Array]) -> Float[Array, " term"]:
        """Residuals, half of whose squares are part of the loss. Most models have none."""
        own = self.model.penalty_residuals(params)
        return jnp.zeros(0) if own is None else own / self.noise.sigma


class Expansion(NamedTuple):
    """loss(x + δ) ≈ loss − score·δ + δᵀ information δ / 2."""

    loss: Float[Array, ""]
    score: Float[Array, " free"]
    information: Float[Array, "free free"]
    scatter: Float[Array, ""]


def expand(
    problem: Problem,
    x: Float[Array, " free"],
    anchors: Any,
    *,
    shared_table: bool = True,
    terms: Callable[[Array], Terms] | None = None,
) -> Expansion:
    """The score Jᵀr and the information JᵀWJ, where J = ∂(signal/σ)/∂x.

    Args:
        shared_table: Whether all voxels have the same acquisition. It only affects the speed.
        terms: Gives r and W from the prediction, in place of `problem.terms`.
    """
    by_tables = shared_table and isinstance(problem.model, ExponentialModel)
    data = (_by_tables if by_tables else _by_jacobian)(problem, x, anchors, terms or problem.terms)

    def penalty(x: Array) -> Array:
        return problem.penalty(Chart(problem.model).decode(x, anchors))

    if not (residuals := penalty(x)).size:
        return data
    slopes = jax.jacfwd(penalty)(x).T
    return data._replace(
        loss=data.loss + jnp.sum(residuals**2) / 2,
        score=data.score - (0 if terms else matmul(slopes, residuals)),
        information=data.information + _inner(slopes, slopes),
    )


def _total(values: Float[Array, " n"]) -> Float[Array, ""]:
    """A sum as a matrix product, which XLA's CPU backend runs several times faster."""
    return matmul(jnp.ones((1, len(values)), values.dtype), values)[0]


def _inner(a: Float[Array, "i k"], b: Float[Array, "j k"]) -> Float[Array, "i j"]:
    return jnp.inner(a, b, precision="highest")


def _by_jacobian(problem: Problem, x: Array, anchors: Any, terms_at: Any) -> Expansion:
    chart, xs = Chart(problem.model), list(x)

    def predict(index: int, value: Array) -> Array:
        params = chart.decode([*xs[:index], value, *xs[index + 1 :]], anchors)
        return problem.model.signal(params, problem.acq) * (1 / problem.noise.sigma)

    # One coordinate at a time, so that JAX drops every term that it does not reach; the compiler
    # merges the repeated signal.
    pairs = [
        jax.jvp(lambda value, i=i: predict(i, value), (xi,), (jnp.ones_like(xi),))
        for i, xi in enumerate(xs)
    ]
    terms = terms_at(pairs[0][0])
    root = jnp.sqrt(terms.weight)
    rows = jnp.stack([column * root for _, column in pairs])
    score = jnp.stack([_total(column * terms.score) for _, column in pairs])
    return Expansion(_total(terms.loss), score, _inner(rows, rows), _total(terms.scatter))


def _by_tables(problem: Problem, x: Array, anchors: Any, terms_at: Any) -> Expansion:
    """For S = Σ wₖEₖ with Eₖ = exp(−Bₖcₖ): J = Σ diag(Eₖ) Xₖ Aₖ.

    Xₖ = [1, Bₖ] is the same in every voxel and Aₖ = [∂wₖ; −wₖ ∂cₖ] is small, so JᵀWJ is
    Σ Aₖᵀ (Xₖᵀ diag(W Eₖ Eₗ) Xₗ) Aₗ and J is never formed.
    """
    model, acq = problem.model, problem.acq
    assert isinstance(model, ExponentialModel)
    chart, inverse_sigma = Chart(model), 1 / problem.noise.sigma

    def linear_parts(x: Array) -> tuple[list[Array], Any]:
        parts = model.compartments(chart.decode(x, anchors))
        parts = [part._replace(weight=part.weight * inverse_sigma) for part in parts]
        return [jnp.concatenate([w[None], -jax.lax.stop_gradient(w) * c]) for w, c in parts], parts

    def along(direction: Array) -> Any:
        return jax.jvp(linear_parts, (x,), (direction,), has_aux=True)[1:]

    # Each chain is Aₖᵀ: with the coordinates first, it is built without a transpose.
    chains, parts = materialise(jax.vmap(along, out_axes=(0, None))(jnp.eye(len(x), dtype=x.dtype)))
    decays = [model.decay(part, acq) for part in parts]
    tables = {
        size: jnp.concatenate([jnp.ones((len(acq), 1), x.dtype), model.design(size, acq)], axis=1)
        for size in {len(part.coefficients) for part in parts}
    }
    designs = [tables[len(part.coefficients)] for part in parts]
    terms = terms_at(sum(part.weight * decay for part, decay in zip(parts, decays)))
    terms = terms._replace(score=materialise(terms.score), weight=materialise(terms.weight))

    count = range(len(parts))
    blocks = {
        (k, m): gram(designs[k], designs[m], terms.weight * decays[k] * decays[m])
        for k in count
        for m in count[k:]
    }
    blocks = materialise(blocks)
    halves: list[Any] = [
        materialise(
            sum(_inner(chains[m], blocks[k, m] if k <= m else blocks[m, k].T) for m in count)
        )
        for k in count
    ]
    information: Any = sum(_inner(chains[k], halves[k]) for k in count)
    score: Any = sum(
        matmul(chains[k], matmul(designs[k].T, terms.score * decays[k])) for k in count
    )
    return materialise(Expansion(_total(terms.loss), score, information, _total(terms.scatter)))
