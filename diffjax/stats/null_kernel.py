"""The device's share of a permutation test: every draw against one tile of places."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffjax.core.maths.numerics import materialise, matmul


def null_kernel(shared: Any, block: Any, count: Array) -> dict[str, Array]:
    """How often each place reaches its bar, each draw's maximum, and what passes the threshold.

    The last is kept as bits, 32 draws to a word, in one plane for each sign.
    """
    statistic, constants, draws, total, threshold = shared
    data, bar = jax.tree.map(lambda part: part[..., 0], block)
    chunks, size = jax.tree.leaves(draws)[0].shape[:2]
    worth = (np.uint32(1) << np.arange(32, dtype=np.uint32))[:, None]

    def add(chunk: Array, sums: dict[str, Array]) -> dict[str, Array]:
        values = materialise(statistic(constants, jax.tree.map(lambda d: d[chunk], draws), data))
        real = (chunk * size + jnp.arange(size) < total).astype(values.dtype)
        reached = matmul(real, (jnp.abs(values) >= bar[None]).astype(values.dtype))
        sums = sums | {
            "reached": sums["reached"] + reached,
            "maxima": sums["maxima"].at[chunk].set(jnp.abs(values).max(1)),
        }
        if threshold is not None:
            rows = values.reshape(-1, 32, len(bar))
            for name, passed in (("above", rows > threshold), ("below", rows < -threshold)):
                words = jnp.where(passed, worth[None], np.uint32(0)).sum(1, dtype=np.uint32)
                sums[name] = sums[name].at[chunk].set(words)
        return sums

    start = {"reached": jnp.zeros_like(bar), "maxima": jnp.zeros((chunks, size), bar.dtype)}
    if threshold is not None:
        planes = jnp.zeros((chunks, size // 32, len(bar)), np.uint32)
        start |= {"above": planes, "below": planes}
    sums = jax.lax.fori_loop(0, -(-total // size), add, start)
    return {name: part[..., None] for name, part in sums.items()}


def correlation(
    _: None, bases: Float[Array, "draw k subject"], units: Float[Array, "m subject place"]
) -> Float[Array, "draw place"]:
    """For orthonormal sets: the partial correlation, or its kin, the root of Pillai's trace."""
    draws, k, subjects = bases.shape
    parts = [matmul(bases.reshape(-1, subjects), one).reshape(draws, k, -1) for one in units]
    if k == len(parts) == 1:
        return parts[0][:, 0]
    return jnp.sqrt(sum(jnp.sum(part * part, 1) for part in parts))
