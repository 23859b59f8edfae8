"""Direction rules on a field of tensors."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffjax.core.execution import across_lanes
from diffjax.core.maths.numerics import AnyArray, dot, materialise
from diffjax.core.maths.tensor import COLUMNS, ROWS, eigh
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

# A point whose nearest voxel has a tensor gives that voxel at least an eighth of the weight.
_LEAST_WEIGHT = 0.12


def tensor_volume(
    values: Float[np.ndarray, "x y z 3"],
    vectors: Float[np.ndarray, "x y z 3 3"],
    affine: np.ndarray,
    logarithmic: bool,
) -> VoxelRows:
    """Rows of the six elements of D or log D, then 1 where there is a tensor, then padding."""
    present = values[..., 0] > 0
    values, vectors = 1e3 * values[present], vectors[present]
    # Noise leaves eigenvalues near or below 0, whose logarithms would outweigh all neighbours.
    values = np.log(np.maximum(values, 0.02 * values[:, :1])) if logarithmic else values.clip(0)
    rows = np.zeros((*present.shape, 8), values.dtype)
    rows[present, :6] = np.einsum("nek,nek,nk->ne", vectors[:, ROWS], vectors[:, COLUMNS], values)
    rows[present, 6] = 1
    return VoxelRows.of(rows, affine)


def _eigensystem(six: Float[Array, "6"]) -> tuple[Array, Array]:
    xx, yy, zz, xy, xz, yz = six
    return eigh(jnp.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]))


class Principal(Rule):
    """Follows the first eigenvector of the interpolated tensor while its FA reaches `cutoff`."""

    cutoff: AnyArray
    logarithmic: bool = eqx.field(static=True)

    def tensor(self, points: Vectors) -> tuple[Probe, Array, Float[Array, "3 3 lane"]]:
        """The probe with either end of the axis, the eigenvalues, and eigenvectors in columns."""
        rows = self.volume.blend(points)
        six = materialise(rows[:6] / jnp.maximum(rows[6], _LEAST_WEIGHT))
        values, vectors = across_lanes(_eigensystem)(six)
        a, b, c = values = materialise(jnp.exp(materialise(values)) if self.logarithmic else values)
        spread = (a - b) ** 2 + (b - c) ** 2 + (a - c) ** 2
        fa = materialise(jnp.sqrt(spread / (2 * dot(values, values) + 1e-30)))
        ok = (fa >= self.cutoff) & (rows[6] >= _LEAST_WEIGHT)
        return Probe(materialise(vectors[:, 0]), fa, ok), values, vectors

    def start(self, points: Vectors, key: draws.Key) -> Probe:
        found = self.tensor(points)[0]
        either = jnp.stack(draws.direction(key, START))
        return found._replace(direction=along(found.direction, either))

    def probe(self, points: Vectors, heading: Vectors, key: draws.Key, tick: Array) -> Probe:
        found = self.tensor(points)[0]
        return found._replace(direction=along(found.direction, heading))


class Deflection(Principal):
    """v_out ∝ f e₁ + (1 − f)((1 − g) v_in + g D v_in / |D v_in|).

    Lazar and others, "White matter tractography using diffusion tensor deflection" (2003). A round
    or flat tensor leaves a heading in its plane as it is.
    """

    f: AnyArray
    g: AnyArray

    def for_seeds(self) -> Rule:
        return Principal(self.volume, self.cutoff, self.logarithmic)

    def probe(self, points: Vectors, heading: Vectors, key: draws.Key, tick: Array) -> Probe:
        return self.deflect(points, heading)[0]

    def deflect(self, points: Vectors, heading: Vectors) -> tuple[Probe, Array]:
        """The probe, and the eigenvectors."""
        found, values, vectors = self.tensor(points)
        vectors = materialise(vectors)
        parts = materialise(values * dot(vectors, heading))
        deflected = unit(dot([vectors[:, k] for k in range(3)], parts))
        bent = (1 - self.g) * heading + self.g * deflected
        mixed = self.f * along(found.direction, heading) + (1 - self.f) * bent
        return found._replace(direction=unit(mixed)), vectors


class Searching(Deflection):
    """GTRACT's graph search: where the tensor is ambiguous, other ways are tried too.

    They are the second eigenvector and, if `cone` is above 0, a random vector within that cone
    about the line to `target`. Of the two eigenvectors, the better aligned continues the path and
    the other forks, which gives the same tree with fewer branches.

    Attributes:
        doubtful_fa, doubtful_cosine: A tensor is ambiguous if its FA, or the cosine of the turn to
            its first eigenvector, is below these.
        least_cosine: Of the turn into a branch.
        cone: One less the cosine of the cone's half angle.
    """

    doubtful_fa: AnyArray
    doubtful_cosine: AnyArray
    least_cosine: AnyArray
    target: Float[AnyArray, "3"]
    cone: AnyArray

    @property
    def forks(self) -> int:
        return 2

    def probe(self, points: Vectors, heading: Vectors, key: draws.Key, tick: Array) -> Probe:
        found, vectors = self.deflect(points, heading)
        first, second = found.direction, along(vectors[:, 1], heading)
        ambiguous = (found.value < self.doubtful_fa) | (dot(first, heading) < self.doubtful_cosine)
        swap = materialise(ambiguous & (dot(second, heading) > dot(first, heading)))
        aim = unit(self.target[:, None] - points)
        cosine = 1 - self.cone * draws.uniform(key, 2 * tick)
        aside = sideways(aim, key, 2 * tick + 1)
        wander = (cosine * aim + jnp.sqrt(1 - cosine**2) * aside) * (self.cone > 0)
        forks = tuple(
            jnp.where(ambiguous & (dot(fork, heading) >= self.least_cosine), fork, 0)
            for fork in materialise((jnp.where(swap, first, second), wander))
        )
        return found._replace(direction=jnp.where(swap, second, first), forks=forks)


class Guided(Deflection):
    """GTRACT's guided tracking: the guide's tangent replaces an eigenvector too far from it.

    Attributes:
        guide: The tangent at the guide's nearest point, or zeros where it is too far to count.
    """

    guide: VoxelRows
    least_cosine: AnyArray

    def for_seeds(self) -> Rule:
        return self

    def start(self, points: Vectors, key: draws.Key) -> Probe:
        found = super().start(points, key)
        return self._steer(found, points, found.direction)

    def probe(self, points: Vectors, heading: Vectors, key: draws.Key, tick: Array) -> Probe:
        return self._steer(self.deflect(points, heading)[0], points, heading)

    def _steer(self, found: Probe, points: Vectors, heading: Vectors) -> Probe:
        tangent = unit(self.guide.blend(points)[:3])
        strays = jnp.abs(dot(tangent, found.direction)) < self.least_cosine * dot(tangent, tangent)
        return found._replace(direction=along(jnp.where(strays, tangent, found.direction), heading))
