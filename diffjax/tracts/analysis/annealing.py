"""The loop of groupwise matching, on the device: cluster, average and warp, as it cools."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffjax.core.maths.numerics import AnyArray, float_dtype
from diffjax.tracts.analysis.point_sets import Clusters, cluster_sums, clusters_of
from diffjax.tracts.analysis.splines import solve_splines

UNIT = 100.0
"""The paper's weights are for lengths in units of 100 mm."""
_UPDATES = 5
_MOST_ORPHANS = 0.05


class Schedule(NamedTuple):
    """What holds at each temperature."""

    width: Float[AnyArray, " step"]
    rho: Float[AnyArray, " step"]
    gamma: Float[AnyArray, " step"]
    jitter: Float[AnyArray, "step cluster 3"]
    """Moves the atlas first. Centres that have merged when hot could otherwise never part."""


class Annealed(NamedTuple):
    """Each subject's clusters, and the splines that take the atlas to them."""

    clusters: Clusters
    atlas: Float[AnyArray, "cluster 3"]
    weights: Float[AnyArray, "subject cluster 3"]
    linear: Float[AnyArray, "subject 3 3"]
    offsets: Float[AnyArray, "subject 3"]
    steps: Int[AnyArray, ""]
    frozen: Bool[AnyArray, ""]
    """Whether too many points lie beyond every cluster's reach."""

    @classmethod
    def at(cls, atlas: Float[np.ndarray, "cluster 3"], subjects: int) -> "Annealed":
        """Round clusters at the same places in every subject."""
        centres = np.array([atlas] * subjects, float_dtype())
        shapes = np.tile(np.eye(3, dtype=centres.dtype), (*centres.shape[:2], 1, 1))
        none = np.zeros_like(centres)
        splines = (none, 0 * shapes[:, 0], none[:, 0])
        return cls(Clusters(centres, shapes, none), centres[0], *splines, np.int32(0), np.False_)


def _kernel(points: Array, knots: Array) -> Array:
    return -jnp.sqrt(sum((points[:, k, None] - knots[:, k]) ** 2 for k in range(3)))


@functools.partial(jax.jit, static_argnames="oriented")
@jax.default_matmul_precision("highest")
def anneal(
    tables: Float[Array, "subject chunk point 19"],
    chunks: Int[Array, " subject"],
    schedule: Schedule,
    state: Annealed,
    until: Any,
    oriented: bool,
) -> Annealed:
    """Go on to the temperature before number `until`, or until frozen."""

    def update(number: Array, state: Annealed) -> Annealed:
        width, rho, gamma, jitter = (values[state.steps] for values in schedule)
        points = state.atlas + jnp.where(number == 0, jitter, 0)
        starts = points + _kernel(points, state.atlas) @ state.weights
        starts += (points - state.atlas.mean(0)) @ state.linear + state.offsets[:, None]

        def cluster(subject: tuple[Array, Array, Clusters]) -> tuple[Clusters, Array]:
            sums, orphans = cluster_sums(*subject, width, rho, oriented)
            return clusters_of(sums, subject[2].centres), orphans

        subjects = (tables, chunks, state.clusters._replace(centres=starts))
        clusters, orphans = jax.lax.map(cluster, subjects)
        atlas = clusters.centres.mean(0)
        kernel, centred = _kernel(atlas, atlas), atlas - atlas.mean(0)
        shifts = clusters.centres - atlas
        splines = solve_splines(jnp, centred, kernel, shifts, gamma * UNIT, gamma * UNIT**2)
        return Annealed(clusters, atlas, *splines, state.steps, orphans.sum() > most)

    def cool(state: Annealed) -> Annealed:
        return jax.lax.fori_loop(0, _UPDATES, update, state)._replace(steps=state.steps + 1)

    most = _MOST_ORPHANS * tables[..., 0].sum()
    return jax.lax.while_loop(lambda state: (state.steps < until) & ~state.frozen, cool, state)
