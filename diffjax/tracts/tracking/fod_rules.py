"""Direction rules on fibre orientation distributions.

On the sphere an even series of harmonics up to degree n equals a homogeneous polynomial of that
degree, which Horner's scheme evaluates in a quarter of the operations.
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from diffjax.core.maths import harmonics
from diffjax.core.maths.descent import uphill_step
from diffjax.core.maths.numerics import AnyArray, materialise, matmul
from diffjax.core.maths.sphere import hemisphere, tangents
from diffjax.odf.polynomials import monomials, multiplicities, sh_to_tensor, tensor_powers
from diffjax.sims import draws
from diffjax.tracts.tracking.rule import (
    START,
    Probe,
    Rule,
    Values,
    Vectors,
    VoxelRows,
    along,
    sideways,
    unit,
)

_GOLDEN = (3 - 5**0.5) / 2
_START_AXES = 256


def polynomial_volume(sh: Float[np.ndarray, "x y z size"], affine: np.ndarray) -> VoxelRows:
    """Rows of polynomial coefficients, padded to whole vector registers."""
    size, degree = sh.shape[-1], harmonics.lmax_of(sh.shape[-1])
    matrix = sh_to_tensor(degree).T * multiplicities(degree)
    matrix = np.pad(matrix, ((0, 0), (0, -size % 8))).astype(sh.dtype)
    return VoxelRows.of((sh.reshape(-1, size) @ matrix).reshape(*sh.shape[:3], -1), affine)


def _amplitude(terms: Float[Array, "size lane"], degree: int, v: Any) -> Float[Array, "try lane"]:
    (x, y, z), place = v, {tuple(power): k for k, power in enumerate(tensor_powers(degree))}
    total: Any = 0
    for a in reversed(range(degree + 1)):
        inner: Any = 0
        for b in reversed(range(degree + 1 - a)):
            inner = inner * y + terms[place[a, b, degree - a - b]] * z ** (degree - a - b)
        total = total * x + inner
    return materialise(total)


def _draw(weights: Float[Array, "option lane"], chance: Values) -> tuple[Int[Array, " lane"], Any]:
    """An option in proportion to its weight, and whether any has one."""
    sums = [weights[0]]
    for weight in weights[1:]:
        sums.append(sums[-1] + weight)
    level = materialise(sums[-1]) * chance
    return materialise(
        jnp.int32(sum((part < level).astype(jnp.int32) for part in sums[:-1]))
    ), level > 0


def _row(table: Float[Array, "option lane"], which: Int[Array, " lane"]) -> Values:
    return jnp.take_along_axis(table, which[None], 0, mode="clip")[0]


class _OnFods(Rule):
    cutoff: AnyArray
    degree: int = eqx.field(static=True)

    def _any_lobe(self, terms: Array, key: draws.Key) -> tuple[Vectors, Values, Array]:
        """One of many even directions, by its amplitude where that reaches the cutoff."""
        axes = hemisphere(_START_AXES)
        table = (monomials(axes, self.degree) / multiplicities(self.degree)).astype(terms.dtype)
        amplitudes = matmul(table, terms[: table.shape[1]])
        weights = jnp.where(amplitudes >= self.cutoff, amplitudes, 0)
        side = math.isqrt(_START_AXES)  # a group, and then one of its members
        groups = weights.reshape(side, side, -1)
        group, ok = _draw(materialise(jnp.sum(groups, 1)), draws.uniform(key, START + 1))
        members = materialise(jnp.take_along_axis(groups, group[None, None], 0, mode="clip")[0])
        which = group * side + _draw(members, draws.uniform(key, START + 2))[0]
        axis = jnp.take(axes.T.astype(terms.dtype), which, 1, mode="clip")
        return along(axis, jnp.stack(draws.direction(key, START))), _row(amplitudes, which), ok


class NearestPeak(_OnFods):
    """Climbs from the heading to the interpolated FOD's peak by Newton's method on the sphere."""

    def start(self, points: Vectors, key: draws.Key) -> Probe:
        terms = self.volume.blend(points)
        axis, _, ok = self._any_lobe(terms, key)
        found = self._climb(terms, axis, 8)
        return found._replace(ok=found.ok & ok)

    def probe(self, points: Vectors, heading: Vectors, key: draws.Key, tick: Array) -> Probe:
        return self._climb(self.volume.blend(points), heading, 3)

    def _climb(self, terms: Array, heading: Vectors, steps: int) -> Probe:
        h, most = 0.2 / max(self.degree, 2), 1.6 / max(self.degree, 4)
        u, w = (
            h * np.array([[0, 1, -1, 0, 0, 1, -1], [0, 0, 0, 1, -1, 1, -1]], terms.dtype)[..., None]
        )
        shrink = (1 + u * u + w * w) ** -0.5

        def step(_: Any, state: tuple[Vectors, Values]) -> tuple[Vectors, Values]:
            v = state[0]
            p, q = materialise(tangents(v))
            around = materialise([(v[k] + u * p[k] + w * q[k]) * shrink for k in range(3)])
            f = _amplitude(terms, self.degree, around)
            gu, gw = (f[1] - f[2]) / 2, (f[3] - f[4]) / 2
            uu, ww = 2 * f[0] - f[1] - f[2], 2 * f[0] - f[3] - f[4]
            uw = (2 * f[0] - f[5] - f[6] - uu - ww) / 2
            du, dw, _ = uphill_step((gu, gw), (uu, ww, uw), most / h)
            return unit(v + h * (du * p + dw * q)), f[0] + (gu * du + gw * dw) / 2

        direction, value = lax.fori_loop(0, steps, step, (heading, jnp.zeros_like(heading[0])))
        return Probe(direction, value, value >= self.cutoff)


class Sampled(_OnFods):
    """Draws a direction within the turning limit, in proportion to the FOD above the cutoff.

    The draw is among `tries` directions on a spiral that covers the cone evenly, and is shifted and
    turned at random each time, so that every lane does the same work.

    Attributes:
        cone: One less the cosine of the turning limit.
    """

    cone: AnyArray
    tries: int = eqx.field(static=True)

    def start(self, points: Vectors, key: draws.Key) -> Probe:
        return Probe(*self._any_lobe(self.volume.blend(points), key))

    def probe(self, points: Vectors, heading: Vectors, key: draws.Key, tick: Array) -> Probe:
        terms, key = self.volume.blend(points), draws.substream(key, 1)
        shift, chance = materialise([draws.uniform(key, 3 * tick + k) for k in range(2)])
        p = sideways(heading, key, 3 * tick + 2)
        q = materialise(
            jnp.roll(heading, -1, 0) * jnp.roll(p, 1, 0)
            - jnp.roll(heading, 1, 0) * jnp.roll(p, -1, 0)
        )
        index = np.arange(self.tries, dtype=terms.dtype)[:, None]
        cos, sin = np.cos(2 * np.pi * _GOLDEN * index), np.sin(2 * np.pi * _GOLDEN * index)
        fall = (index + shift) * (self.cone / self.tries)
        radius = materialise(jnp.sqrt(fall * (2 - fall)))
        tries = materialise(
            [(1 - fall) * heading[k] + radius * (cos * p[k] + sin * q[k]) for k in range(3)]
        )
        amplitudes = _amplitude(terms, self.degree, tries)
        which, ok = _draw(jnp.where(amplitudes >= self.cutoff, amplitudes, 0), chance)
        direction = unit(jnp.stack([_row(part, which) for part in tries]))
        return Probe(direction, _row(amplitudes, which), ok)
