"""Quadratic penalties that draw functions of a voxel's parameters towards targets.

The regulariser draws a voxel towards its neighbours with them, and an interval's search draws one
map away from its estimate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffjax.core.maths.numerics import materialise, matmul
from diffjax.solvers.estimation.likelihood import Expansion
from diffjax.solvers.estimation.starts import Point


class Neighbours(NamedTuple):
    """Where a regularised fit left each voxel that has an estimate, and the springs on it there."""

    embed: Any
    """Parameters -> the field on which the springs act."""
    point: Point
    stiffness: Float[np.ndarray, "voxel channel"]
    target: Float[np.ndarray, "voxel channel"]


class Stretched(NamedTuple):
    """Σ stiffness (field − target)² / 2, with its score and its Gauss-Newton information."""

    loss: Float[Array, ""]
    score: Float[Array, " free"]
    information: Float[Array, "free free"]

    def added_to(self, data: Expansion) -> Expansion:
        loss, score, information = (a + b for a, b in zip(data[:3], self))
        return materialise(data._replace(loss=loss, score=score, information=information))


def with_slopes(
    function: Callable[[Array], Array], x: Float[Array, " free"]
) -> tuple[Float[Array, " channel"], Float[Array, "free channel"]]:
    """A function's value, and its derivative along each coordinate."""

    def along(direction: Array) -> Any:
        return jax.jvp(function, (x,), (direction,))

    return materialise(jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(x), dtype=x.dtype)))


def stretch(
    field: Float[Array, " channel"],
    slopes: Float[Array, "free channel"],
    stiffness: Float[Array, " channel"],
    target: Float[Array, " channel"],
) -> Stretched:
    force = materialise(stiffness * (target - field))
    curvature = matmul(slopes * stiffness[None], slopes.T)
    return Stretched(jnp.sum(force * (target - field)) / 2, matmul(slopes, force), curvature)
