"""One voxel's likelihood, and its expansion to second order in a chart's coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.maths.numerics import materialise, matmul
from diffjax.core.noise import Noise, Terms
from diffjax.models import Chart, Model
from diffjax.models.base.parameters import Params
from diffjax.solvers.estimation import outliers
from diffjax.solvers.estimation.jacobian import inner, linearise, total
from diffjax.solvers.estimation.priors import Priors, floor_push, overdispersion


class Problem(eqx.Module):
    """All that a voxel's likelihood depends on.

    Over many voxels it is split in two with `eqx.partition`: the leaves that differ between voxels
    (the signal; perhaps sigma, the table or fixed values) and those that are shared.
    """

    model: Model
    acq: Acquisition
    noise: Noise
    signal: Any
    start: Any = None
    """Values from which to start, by the parameter's name. They always differ between voxels."""

    def per_voxel(self) -> "Problem":
        """The filter that picks the leaves that differ between voxels."""
        noise = jax.tree.map(lambda sigma: jnp.ndim(sigma) > 0, self.noise)
        return Problem(
            self.model.per_voxel(),
            self.acq.per_voxel(),
            noise,
            True,
            jax.tree.map(lambda _: True, self.start),
        )

    def terms(self, predicted: Float[Array, " n"]) -> Terms:
        """The noise model's terms at a prediction in units of sigma; zero for a missing sample."""
        present = jnp.isfinite(self.signal)
        measured = self.noise.usable(jnp.where(present, self.signal, 0)) * (1 / self.noise.sigma)
        return Terms(*(jnp.where(present, t, 0) for t in self.noise.terms(measured, predicted)))

    def loss(self, params: dict[str, Array]) -> Float[Array, ""]:
        """−ln likelihood, less the terms that do not depend on the parameters."""
        loss = jnp.sum(self.terms(self.model.signal(params, self.acq) / self.noise.sigma).loss)
        return loss + jnp.sum(self.penalty(params) ** 2) / 2

    def penalty(self, params: Params, priors: Priors | None = None) -> Float[Array, " term"]:
        """Residuals, half of whose squares are part of the loss. Most models have none."""
        own, prior = self.model.penalty_residuals(params), None
        if priors is not None:
            prior = priors.residuals(self.model, params)
        parts = (jnp.zeros(0), None if own is None else own / self.noise.sigma, prior)
        return jnp.concatenate([part for part in parts if part is not None])

    def measured(self) -> Float[Array, " n"]:
        """The usable samples in units of sigma. One that is missing stays so."""
        usable = self.noise.usable(self.signal) * (1 / self.noise.sigma)
        return jnp.where(jnp.isfinite(self.signal), usable, jnp.nan)


class Expansion(NamedTuple):
    """loss(x + δ) ≈ loss − score·δ + δᵀ information δ / 2."""

    loss: Float[Array, ""]
    score: Float[Array, " free"]
    information: Float[Array, "free free"]
    scatter: Float[Array, ""]
    pull: Float[Array, " free"] | None = None
    """The part of the score that has no term in the loss; see `priors`."""
    suspects: Float[Array, " length"] | None = None
    """See `outliers.suspects`."""


def expand(
    problem: Problem,
    x: Float[Array, " free"],
    anchors: Any,
    *,
    shared_table: bool = True,
    terms: Callable[[Array], Terms] | None = None,
    priors: Priors | None = None,
    find_outliers: bool = False,
    pinned: Bool[Array, " free"] | None = None,
    borrowed: Float[Array, "free free"] | None = None,
) -> Expansion:
    """The score Jᵀr and the information JᵀWJ, where J = ∂(signal/σ)/∂x, with those of the priors.

    Args:
        shared_table: Whether all voxels have the same acquisition. It only affects the speed.
        terms: Gives r and W from the prediction, in place of `problem.terms`.
        pinned: The coordinates that are not estimated.
        borrowed: Information from other voxels. It is not added, but it weakens the priors.
    """
    model, acq, noise = problem.model, problem.acq, problem.noise
    automatic = priors is not None and priors.automatic
    needs_leverage = automatic or find_outliers
    own_terms = needs_leverage and borrowed is None
    signal = linearise(model, acq, noise.sigma, x, anchors, shared_table, own_terms)
    each = (terms or problem.terms)(signal.snr)
    each = each._replace(score=materialise(each.score), weight=materialise(each.weight))
    score, information = signal.project(each.score), signal.normal(each.weight)
    scatter, pull, suspects = total(each.scatter), None, None
    if needs_leverage:
        covariance = signal.covariance(information + (0 if borrowed is None else borrowed), pinned)
        leverage = materialise(jnp.clip(each.weight * signal.variances(covariance), 0, 1))
    if find_outliers:
        suspects = outliers.suspects(noise, acq, problem.measured(), signal.snr, leverage)
    if priors is not None and automatic:
        push, bend = floor_push(noise, signal.snr, leverage)
        pull = signal.project(push)
        information += signal.extra_normal(bend)
        if (linear := signal.linear_terms()) is not None:
            spread, doubt = linear.spread(covariance), overdispersion(scatter, len(acq) - len(x))
            on_terms = priors.on_linear_terms(model, acq, linear.values, spread, doubt)
            force, curvature = linear.pull_back(*on_terms)
            pull, information = pull + force, information + curvature
        pull = signal.in_chart(pull)
    score = signal.in_chart(score) + (0 if pull is None else pull)
    information = signal.matrix_in_chart(information)
    data = Expansion(total(each.loss), score, information, scatter, pull, suspects)
    # Neighbours average the noise away but would keep the bias of a prior that is in every voxel.
    priors = None if automatic and borrowed is not None else priors
    return materialise(_with_penalties(data, problem, x, anchors, priors, terms is None))


def _with_penalties(
    data: Expansion, problem: Problem, x: Array, anchors: Any, priors: Priors | None, scored: bool
) -> Expansion:
    """Add the terms that have a value: Gaussian residuals, and the user's log densities."""
    chart, (loss, score, information) = Chart(problem.model), data[:3]

    def penalty(x: Array) -> Array:
        return problem.penalty(chart.decode(x, anchors), priors)

    if (residuals := penalty(x)).size:
        slopes = materialise(jax.jacfwd(penalty)(x).T)
        loss += jnp.sum(residuals**2) / 2
        score -= matmul(slopes, residuals) * scored
        information += inner(slopes, slopes)
    for name, density in (priors.densities if priors else {}).items():

        def value(x: Array, name: str = name) -> Array:
            return chart.decode(x, anchors)[name].ravel()

        def cost(flat: Array, name: str = name, density: Any = density) -> Array:
            return -jnp.sum(density(flat.reshape(problem.model.parameter(name).shape)))

        here, slopes = value(x), jax.jacfwd(value)(x).T
        # The step needs a positive curvature, which a density need not have everywhere.
        bend = jnp.abs(jnp.diagonal(jax.jacfwd(jax.jacfwd(cost))(here)))
        loss += cost(here)
        score -= matmul(slopes, jax.jacfwd(cost)(here))
        information += inner(slopes * bend[None], slopes)
    return data._replace(loss=loss, score=score, information=information)
