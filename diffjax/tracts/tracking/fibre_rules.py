"""Direction rules on a few fibres in each voxel: a multi-fibre fit, or the peaks of an ODF."""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffjax.core.maths.numerics import AnyArray, dot, materialise
from diffjax.sims import draws
from diffjax.tracts.tracking.rule import (
    START,
    Probe,
    Rule,
    Vectors,
    VoxelRows,
    along,
    sideways,
    unit,
)

# Fibres closer than this are taken as one, and no branch starts (Caan, 2010).
_BRANCH_COSINE = math.cos(math.radians(12.5))


class BestAligned(Rule):
    """Takes, in each voxel, the fibre whose vector has the largest product with the heading.

    With unit vectors that is the best-aligned fibre. With vectors of length f^(1/γ) it is the one
    with the largest f |cos|^γ, as in INFACT. When interpolating, the 8 neighbours' choices are
    averaged, and those within the turning limit must hold half the weight.

    Attributes:
        volume: For each fibre its vector and the value to carry, or four zeros.
        shares: Each fibre's weight. A seed takes one at random by weight, or else the `strongest`.
        spread: Each fibre's root mean square angular error in radians. If given, each seed sees its
            own random version of the field, so the scatter does not depend on the step's length.
    """

    shares: VoxelRows
    spread: VoxelRows | None
    least_cosine: AnyArray
    interpolate: bool = eqx.field(static=True)
    strongest: bool = eqx.field(static=True)
    branching: bool = eqx.field(static=True)

    @property
    def forks(self) -> int:
        return int(self.branching)

    def for_seeds(self) -> Rule:
        return dataclasses.replace(self, branching=False)

    def start(self, points: Vectors, key: draws.Key) -> Probe:
        voxel = self.volume.nearest(points)
        shares = self.shares.read(voxel)
        if self.strongest:
            which = jnp.argmax(shares, 0)
        else:
            sums = jnp.cumsum(shares, 0)
            which = jnp.sum(sums < sums[-1] * draws.uniform(key, START + 1), 0)
        fibre = sum(jnp.where(which == k, row, 0) for k, row in enumerate(self._fibres(voxel)))
        heading = along(unit(jnp.asarray(fibre)[:3]), jnp.stack(draws.direction(key, START)))
        found = self.probe(points, heading, key, key[0])
        return found._replace(ok=found.ok & (jnp.max(shares, 0) > 0), forks=())

    def probe(self, points: Vectors, heading: Vectors, key: draws.Key, tick: Array) -> Probe:
        if self.interpolate:
            voxels, weights = self.volume.stencil(points)
        else:
            voxels, weights = self.volume.nearest(points)[None], jnp.ones_like(points[:1])
        fibres = self._fibres(voxels)
        which, product = jnp.zeros_like(voxels), dot(fibres[0], heading)
        for k, fibre in enumerate(fibres[1:], 1):
            better = jnp.abs(new := dot(fibre, heading)) > jnp.abs(product)
            which, product = jnp.where(better, k, which), jnp.where(better, new, product)
        which = materialise(which)
        chosen = materialise(_pick(fibres, which))
        axis = chosen[:3] if self.interpolate else unit(chosen[:3])
        if self.spread is not None:
            error = _pick(list(self.spread.read(voxels)), which)
            axis = _scatter(axis, error, draws.substream(key, which), voxels)
        cosine = dot(axis, heading)
        signed = materialise(
            jnp.where(jnp.abs(cosine) >= self.least_cosine, jnp.sign(cosine), 0) * weights
        )
        total = materialise(_total(jnp.abs(signed)))
        direction = unit(_total(signed * axis))
        value = _total(jnp.abs(signed) * chosen[3]) / jnp.maximum(total, 1e-6)
        forks = (self._fork(points, heading),) if self.branching else ()
        return Probe(direction, value, total >= 0.5, forks)

    def _fibres(self, voxels: Int[Array, "*lanes"]) -> list[Float[Array, "4 *lanes"]]:
        rows = self.volume.read(voxels)
        return [rows[k : k + 4] for k in range(0, len(rows), 4)]

    def _fork(self, points: Vectors, heading: Vectors) -> Vectors:
        """The nearest voxel's second-best fibre, if it is distinct and within the turning limit."""
        best = second = jnp.zeros_like(heading)
        for fibre in self._fibres(self.volume.nearest(points)):
            axis = along(unit(fibre[:3]), heading)
            wins = dot(axis, heading) > dot(best, heading)
            loser, best = jnp.where(wins, best, axis), jnp.where(wins, axis, best)
            second = jnp.where(dot(loser, heading) > dot(second, heading), loser, second)
            best, second = materialise((best, second))
        distinct = dot(second, best) < _BRANCH_COSINE
        return jnp.where(distinct & (dot(second, heading) >= self.least_cosine), second, 0)


def _pick(options: list[Array], which: Array) -> Array:
    chosen = options[0]
    for k, option in enumerate(options[1:], 1):
        chosen = jnp.where(which == k, option, chosen)
    return chosen


def _total(terms: Float[Array, "*batch corner lane"]) -> Float[Array, "*batch lane"]:
    """A sum written out, which fuses with its terms where a reduction would not."""
    return jnp.asarray(sum(terms[..., k, :] for k in range(terms.shape[-2])))


def _scatter(axis: Vectors, error: Array, key: draws.Key, voxels: Array) -> Vectors:
    """The axis turned by a round Gaussian of this root mean square angle. Zero stays zero."""
    key = materialise(key)
    angle = error * jnp.sqrt(-jnp.log(materialise(draws.uniform(key, 2 * voxels))))
    fall = materialise(draws.versine(materialise(angle / (2 * math.pi))))
    sine = materialise(jnp.sqrt(jnp.maximum(fall * (2 - fall), 0)) * dot(axis, axis))
    return materialise((1 - fall) * axis + sine * sideways(axis, key, 2 * voxels + 1))
