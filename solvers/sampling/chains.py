"""Adaptive Metropolis chains for a block of voxels, and their diagnostics.

Steps alternate between a random walk and an independent draw from a Student-t fitted to the
chains. The first makes its way along any shape; the second jumps across a near-Gaussian one at
once. Both adapt during warm-up only, so the kept draws come from a fixed, valid kernel.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from diffjax.core.errors import InputError
from diffjax.core.execution import across_lanes
from diffjax.core.maths.numerics import materialise, matmul
from diffjax.solvers.sampling.density import LogDensity

_FREEDOM = 4  # of the Student-t: heavy tails keep the importance ratio bounded
_WINDOWS = 8


@dataclasses.dataclass(frozen=True)
class Sampler:
    """How long the chains run. Memory grows with chains × draws, and not with the steps between.

    Attributes:
        draws: Kept from each chain.
        thin: Pairs of steps, one of each kind, from one draw to the next.
        warmup: Draws made first, for adaptation, and discarded.
    """

    chains: int = 4
    draws: int = 250
    thin: int = 3
    warmup: int = 200

    def __post_init__(self) -> None:
        if self.chains < 1 or self.draws < 8 or self.thin < 1 or self.warmup < 5 * _WINDOWS:
            raise InputError(f"{self} needs chains >= 1, draws >= 8, thin >= 1 and warmup >= 40")


class _Proposal(NamedTuple):
    centre: Float[Array, " size"]
    root: Float[Array, "size size"]
    """The Cholesky factor of the covariance."""


class _Chain(NamedTuple):
    white: Float[Array, " size"]
    """The position is centre + root @ white."""
    log_p: Float[Array, ""]
    log_step: Float[Array, ""]


def _step(density: LogDensity, proposal: _Proposal, chain: _Chain, dice: Any, rate: Any) -> _Chain:
    normal, uniform, independent = dice
    size = len(normal)
    # The sum of two exponentials is a chi-square with 4 degrees of freedom.
    stretch = jnp.sqrt(_FREEDOM / (-2 * jnp.log(uniform[0] * uniform[1])))
    white = materialise(
        jnp.where(independent, stretch * normal, chain.white + jnp.exp(chain.log_step) * normal)
    )

    def log_t(white: Array) -> Array:
        return -(_FREEDOM + size) / 2 * jnp.log1p(jnp.sum(white**2) / _FREEDOM)

    log_p = density(materialise(proposal.centre + matmul(proposal.root, white)))
    ratio = log_p - chain.log_p + jnp.where(independent, log_t(chain.white) - log_t(white), 0)
    accept = materialise((jnp.log(uniform[2]) < ratio) & jnp.isfinite(log_p))
    return _Chain(
        jnp.where(accept, white, chain.white),
        jnp.where(accept, log_p, chain.log_p),
        chain.log_step + jnp.where(independent, 0, rate * (accept - 0.25)),
    )


def run_chains(
    shared: LogDensity, own: LogDensity, keys: PRNGKeyArray, sampler: Sampler
) -> Float[Array, "voxel chain draw size"]:
    """Draws of the position. `own` holds each voxel's leaves along their first axis."""
    voxels, size = own.position.shape
    chains, dtype = sampler.chains, own.position.dtype

    def to_lanes(array: Array) -> Array:
        return jnp.moveaxis(jnp.repeat(array, chains, axis=0), 0, -1)

    def by_voxel(array: Array) -> Array:
        return jnp.moveaxis(array, -1, 0).reshape(voxels, chains, *array.shape[:-1])

    def position(proposal: _Proposal, white: Array) -> Array:
        return proposal.centre[:, None] + matmul(by_voxel(white), proposal.root.mT)

    def dice(number: Array) -> tuple[Array, Array]:
        def throw(key: PRNGKeyArray) -> Array:
            shape = (chains, 2 * sampler.thin, size + 3)
            tiny = jnp.finfo(dtype).eps
            return jax.random.uniform(jax.random.fold_in(key, number), shape, dtype, tiny, 1 - tiny)

        uniform = jnp.moveaxis(jax.vmap(throw)(keys).reshape(voxels * chains, -1, size + 3), 0, -1)
        return 2**0.5 * jax.lax.erf_inv(2 * uniform[:, :size] - 1), uniform[:, size:]

    lanes = jax.tree.map(to_lanes, own)
    # Warm-up and sampling share one loop, so the density is compiled once.
    window = sampler.warmup // _WINDOWS
    warmup = window * _WINDOWS

    def draw(number: Array, carry: Any) -> Any:
        proposal, wide, chain, draws = carry
        rate = jnp.where(number < warmup, 0.1, 0).astype(dtype)

        def step(chain: _Chain, thrown: Any) -> tuple[_Chain, None]:
            def one(own: Any, proposal: _Proposal, chain: _Chain, normal: Any, uniform: Any) -> Any:
                density = shared.joined(own)
                return _step(density, proposal, chain, (normal, uniform, thrown[2]), rate)

            return across_lanes(one)(lanes, wide, chain, *thrown[:2]), None

        kinds = jnp.arange(2 * sampler.thin) % 2 == 0
        chain, _ = jax.lax.scan(step, chain, (*dice(number), kinds))
        here = position(proposal, chain.white)
        draws = draws.at[jnp.where(number < warmup, number % window, number - warmup)].set(here)

        def adapt() -> Any:
            new = _refit(proposal, draws[:window])
            offset = (here - new.centre[:, None]).mT
            white = jax.lax.map(
                lambda pair: jax.scipy.linalg.solve_triangular(pair[0], pair[1], lower=True),
                (new.root, offset),
            )
            white = jnp.moveaxis(white, 1, 0).reshape(size, -1)
            return new, jax.tree.map(to_lanes, new), chain._replace(white=white)

        is_due = (number < warmup - 1) & (number % window == window - 1)
        return *jax.lax.cond(is_due, adapt, lambda: (proposal, wide, chain)), draws

    proposal = _Proposal(own.position, jax.lax.map(jnp.linalg.cholesky, own.covariance))
    # With no density yet, each chain accepts its first draw, which starts them well apart.
    unknown = jnp.full(voxels * chains, -jnp.inf, dtype)
    first = _Chain(
        jnp.zeros((size, voxels * chains), dtype),
        unknown,
        jnp.full_like(unknown, jnp.log(2 / size**0.5)),
    )
    draws = jnp.zeros((max(sampler.draws, window), voxels, chains, size), dtype)
    carry = (proposal, jax.tree.map(to_lanes, proposal), first, draws)
    draws = jax.lax.fori_loop(0, warmup + sampler.draws, draw, carry)[-1]
    return jnp.moveaxis(draws[: sampler.draws], 0, 2)


def _refit(old: _Proposal, draws: Float[Array, "draw voxel chain size"]) -> _Proposal:
    """The last window's mean and covariance, blended with the old, as its draws are correlated."""
    centre = 0.7 * draws.mean(axis=(0, 2)) + 0.3 * old.centre
    spread = jnp.moveaxis(draws, 1, 0).reshape(len(centre), -1, centre.shape[1]) - centre[:, None]
    covariance = 0.6 * matmul(spread.mT, spread) / spread.shape[1] + 0.4 * matmul(
        old.root, old.root.mT
    )
    root = jax.lax.map(jnp.linalg.cholesky, covariance)
    return _Proposal(
        centre, jnp.where(jnp.isfinite(root).all((1, 2), keepdims=True), root, old.root)
    )


def diagnose(draws: Float[Array, "chain draw"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Split R-hat, and the effective sample size by Geyer's initial monotone sequence.

    Gelman and others, "Bayesian Data Analysis", third edition (2013), section 11.4-5. A constant
    has R-hat 1 and counts in full.
    """
    length = draws.shape[1] // 2
    halves = draws[:, : 2 * length].reshape(-1, length) - draws[0, 0]
    size = jnp.max(jnp.abs(halves))
    constant = size <= 4 * jnp.finfo(draws.dtype).eps * jnp.abs(draws[0, 0])
    halves = halves / jnp.where(constant, 1, size)
    means = halves.mean(axis=1, keepdims=True)
    power = jnp.abs(jnp.fft.rfft(halves - means, 2 * length)) ** 2
    covariance = jnp.fft.irfft(power.mean(axis=0))[:length] / length
    within = covariance[0] * length / (length - 1)
    total = covariance[0] + means.var(ddof=1)
    correlation = (1 - (within - covariance) / total).at[0].set(1)
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = jnp.maximum(2 * jnp.sum(jax.lax.cummin(jnp.maximum(pairs, 0))) - 1, 1)
    rhat = jnp.sqrt(total / jnp.maximum(within, 1e-12))
    return jnp.where(constant, 1, rhat), halves.size / jnp.where(constant, 1, time)
