"""Starting values for fibre models, read off a single tensor."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.maths.numerics import as_float, matmul, quasi_random
from diffjax.core.maths.tensor import eigh, from_six
from diffjax.models.base.exponential import FREE_WATER
from diffjax.models.starts.loglinear import fit_loglinear


class Guess(NamedTuple):
    """A log-linear tensor, with its eigenvalues brought into the range of tissue."""

    s0: Float[Array, ""]
    values: Float[Array, "3"]
    vectors: Float[Array, "3 3"]


def guess_tensor(signal: Float[Array, " n"], acq: Acquisition) -> Guess:
    s0, six = fit_loglinear(signal, acq.b_matrix, reweightings=1)
    values, vectors = eigh(from_six(jnp.where(jnp.isfinite(six), six, 0)))
    return Guess(s0, jnp.clip(values, 2e-5, 4e-3), vectors)


def split_water(values: Float[Array, "3"]) -> tuple[Float[Array, ""], Float[Array, "3"]]:
    """A free-water fraction and tissue eigenvalues, taking tissue's MD to be about 0.65e-3."""
    tissue, md = 6.5e-4, jnp.mean(values)
    # Matched at b = 1000, where the signal is most sensitive to both.
    seen, slow, fast = (jnp.exp(-1000 * d) for d in (md, tissue, FREE_WATER))
    water = jnp.clip((slow - seen) / (slow - fast), 0.05, 0.9)
    return water, values * jnp.minimum(0.95, tissue / md)


def split_fibres(
    guess: Guess, count: int
) -> tuple[Float[Array, "candidate fibre"], Float[Array, "candidate fibre 3"]]:
    """Sets of `count` fibres (shares that sum to 1, axes) that all give the tensor's anisotropy.

    If M is the tensor less its isotropic part, then Σ fᵢ vᵢ vᵢᵀ = M holds for √fᵢ vᵢ = the columns
    of √M Q, with Q any rotation. A tensor cannot tell these apart, so each Q gives a candidate.
    For two fibres, Q at 45° is the symmetric start of Caan (2010, section 7.4.1).
    """
    values = guess.values
    if count == 1:
        return jnp.ones((1, 1), values.dtype), guess.vectors[None, None, :, 0]
    excess = values[:count] - values[2] * (1 if count == 2 else 0.8)
    excess = jnp.maximum(excess, 0.04 * excess[0] + 1e-6)
    columns = jnp.sqrt(excess / jnp.sum(excess)) * as_float(_rotations(count))
    shares = jnp.sum(columns**2, axis=-1)
    return shares, matmul(columns / jnp.sqrt(shares)[..., None], guess.vectors.T[:count])


def _rotations(count: int) -> Float[np.ndarray, "candidate count count"]:
    if count == 2:
        turn = np.radians([0, 15, 30, 45, 60, 75])
        return np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]).transpose(
            2, 0, 1
        )
    return np.linalg.qr(quasi_random(24, 9).reshape(-1, 3, 3) - 0.5)[0]
