"""Random numbers and sines for walkers, in a few vectorisable operations each.

A number is a keyed hash of a counter, so it depends on the seed, the walker and the step alone.
`jax.random` spends twenty rounds on each, and the CPU's sine does not vectorise; together they
would be nearly all of a simple walk's cost.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from diffjax.core.maths.numerics import float_dtype, horner, materialise

Key = tuple[UInt32[Array, " walker"], UInt32[Array, " walker"]]
Vector = tuple[Float[Array, " walker"], ...]
"""One array for each coordinate, so that every operation runs along the walkers."""

_WEYL = np.uint32(0x9E3779B9)


def bits(key: Any, counter: Any) -> UInt32[Array, "*shape"]:
    """32 random bits: Wellons's three-round integer hash, with a key word before and within it."""
    x = key[0] + jnp.asarray(counter).astype(np.uint32) * _WEYL
    x = (x ^ (x >> 17)) * np.uint32(0xED5AD4BB) + key[1]
    x = (x ^ (x >> 11)) * np.uint32(0xAC4C1B51)
    x = (x ^ (x >> 15)) * np.uint32(0x31848BAB)
    return x ^ (x >> 14)


def walker_keys(seed: UInt32[Array, "4"], walker: UInt32[Array, " walker"]) -> Key:
    """A 64-bit key for each walker. The hash is one to one, so no two walkers share a key."""
    return bits(seed[:2], walker), bits(seed[2:], walker)


def substream(key: Key, number: Any) -> Key:
    """A key for another use, unrelated to `key` and to those of other numbers."""
    word = bits(key[::-1], number)
    return word, key[0] ^ (word >> 7)


def _unit(word: Array, width: int) -> Array:
    # Signed integers convert to floats in one instruction.
    return (word.astype(np.int32).astype(float_dtype()) + 0.5) * 2.0**-width


def uniform(key: Key, counter: Any) -> Float[Array, " walker"]:
    """Uniform on (0, 1)."""
    return _unit(bits(key, counter) >> 9, 23)


def direction(key: Key, counter: Any) -> Vector:
    """Uniform on the sphere, from one hash: 16 bits for the height and 16 for the azimuth."""
    word = materialise(bits(key, counter))
    z = 2 * _unit(word >> 16, 16) - 1
    turn = _unit(word & 0xFFFF, 16) - 0.5
    sine, cosine = _sin_pi(turn), _sin_pi(0.5 - jnp.abs(turn))
    radius = jnp.sqrt(1 - z * z)
    return radius * (1 - 2 * sine * sine), radius * (2 * sine * cosine), z


def _sin_pi(x: Array) -> Array:
    """sin(πx) for |x| ≤ 1/2, by its series, to the working precision."""
    powers = range(1, 12 if x.dtype == np.float32 else 20, 2)
    return x * horner([(-1) ** (k // 2) * math.pi**k / math.factorial(k) for k in powers], x * x)


def versine(turns: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 − cos(2π turns), which keeps its relative precision at small angles."""
    return 2 * _sin_pi(turns - jnp.floor(turns + 0.5)) ** 2
