"""The evidence for each number of fibres.

The Bayesian information criterion alone takes any fall in the loss for a fibre. But two or three
sticks also mimic a slow isotropic pool, so a model that has the decay with b wrong gains by them.
A real fibre shows in how the signal varies with direction, so it must pay its way there too.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.maths.numerics import materialise, matmul, safe_divide
from diffjax.models import Axis, Fraction, Model
from diffjax.models.base.parameters import Params
from diffjax.solvers.estimation.likelihood import Problem
from diffjax.solvers.estimation.starts import Level, levels

_MOST_SHELLS = 12
# Part of a true fibre's evidence is in the shells' means, so the rest need not cover it all.
_PATTERN_SHARE = 0.7
# One more fibre may be too faint, or too close to another, to show. These are the least odds on it.
_HIDDEN = 0.1


def shell_members(acq: Acquisition) -> Float[np.ndarray, "12 n"]:
    """A row of ones for each shell. Many small shells are joined into equal groups by b."""
    groups = [shell.volumes for shell in acq.shells]
    if len(groups) > _MOST_SHELLS:
        count = min(_MOST_SHELLS, max(len(acq) // 10, 2))
        groups = [groups[0], *np.array_split(np.concatenate(groups[1:]), count - 1)]
    members = np.zeros((_MOST_SHELLS, len(acq)), np.float32)
    for row, volumes in zip(members, groups):
        row[volumes] = 1
    return members


def is_directional(model: Model, level: Level) -> bool:
    """Whether a further fibre needs a direction to show.

    The first does not if it can be isotropic itself, as a tensor can. It stands for all tissue.
    """
    own = (model.parameter(name) for fibre in model.fibres[:1] for name in fibre)
    return level.fibres > 0 or all(isinstance(kind, Axis | Fraction) for kind in own)


def pattern_loss(problem: Problem, params: Params, shells: Any) -> Float[Array, ""]:
    """Half the sum of squared residuals in standard units, with each shell's level and depth free.

    A stick that mimics a slow pool makes too deep a pattern, and a second would gain by evening it.
    """
    noise, y = problem.noise, problem.measured()
    present = jnp.isfinite(y)
    mean = noise.moments(problem.model.signal(materialise(params), problem.acq) / noise.sigma)[0]
    count = matmul(shells, present.astype(y.dtype))

    def centred(values: Array) -> Array:
        level = materialise(safe_divide(matmul(shells, jnp.where(present, values, 0)), count))
        return materialise(jnp.where(present, values - matmul(shells.T, level), 0))

    residual, pattern = centred(y - mean), centred(mean)
    # The constant keeps a pattern that is only rounding from being scaled up.
    shared, depth = matmul(shells, residual * pattern), matmul(shells, pattern**2) + 1
    squares = matmul(shells, residual**2) - shared**2 / depth
    # The variance comes from the data, so that it is the same for every number of fibres.
    power = safe_divide(matmul(shells, jnp.where(present, y * y, 0)), count)
    variance = noise.moments(jnp.sqrt(jnp.maximum(power - noise.channels, 0)))[1]
    return jnp.sum(squares / variance) / 2


def pattern_gain(before: Array, after: Array, freedom: Array, charge: Array, fall: Array) -> Array:
    """The most that further fibres are credited with, given the two fits' `pattern_loss`.

    As in an F test, residuals that stay above the noise count as more noise. A true crossing gains
    about 90% of `fall`, that of the whole loss, in the pattern, and a false one in grey matter 25%.
    So what lies far beyond the pattern's part counts against the fibre.
    """
    gain = before - after
    gain -= jnp.maximum(fall - 1.3 * gain, 0)
    return gain / jnp.maximum(2 * after / freedom, 1) - _PATTERN_SHARE * charge


def add_evidence(
    evidence: Float[Array, "level voxel"], level: Array, gain: Float[Array, " voxel"]
) -> Float[Array, "level voxel"]:
    """The log odds against the best fit so far, after an attempt that gained this over it."""
    gain = jnp.where(jnp.isnan(gain), -jnp.inf, jnp.minimum(gain, 1e30))
    is_level = (jnp.arange(len(evidence)) == level)[:, None]
    return jnp.where(is_level, jnp.maximum(evidence, gain), evidence) - jnp.maximum(gain, 0)


def fibre_probabilities(
    model: Model, evidence: Float[np.ndarray, "voxel level"]
) -> Float[np.ndarray, "voxel count"]:
    """The probability of 0, 1, ... fibres. One more than was found always keeps some."""
    odds = np.zeros((len(evidence), len(model.fibres) + 1), evidence.dtype)
    least = np.zeros(len(evidence))
    for level, column in zip(levels(model, True), evidence.T):
        odds[:, level.fibres] = np.maximum(np.exp(column), least)
        least = _HIDDEN * odds[:, level.fibres]
    with np.errstate(invalid="ignore"):  # a voxel with no estimate has no odds
        return odds / odds.sum(axis=1, keepdims=True)
