"""What a direction rule is, and the parts that rules are made of.

Every array has the lanes, one for each growing streamline, on its last axis.
"""

import abc
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from diffjax.core.maths import interpolation
from diffjax.core.maths.numerics import AnyArray, dot, float_dtype, materialise
from diffjax.sims.draws import Key, direction

Vectors = Float[Array, "3 *lanes"]
Values = Float[Array, "*lanes"]

START = np.uint32(2**32 - 4096)
"""The first counter of the random numbers that are drawn at a seed."""


def unit(v: Vectors) -> Vectors:
    """v / |v|; a zero vector stays zero."""
    v = materialise(v)
    return materialise(v * materialise(lax.rsqrt(jnp.maximum(dot(v, v), 1e-30))))


def along(axis: Vectors, heading: Vectors) -> Vectors:
    """The end of the axis that goes on in the heading's way."""
    return jnp.where(dot(axis, heading) < 0, -axis, axis)


def sideways(axis: Vectors, key: Key, counter: Any) -> Vectors:
    """A random unit vector at right angles to a unit axis."""
    any_way = jnp.stack(materialise(direction(key, counter)))
    return unit(any_way - materialise(dot(any_way, axis)) * axis)


class VoxelRows(eqx.Module):
    """An image as one row for each voxel, so that a voxel's values are read together."""

    rows: Float[AnyArray, "voxel column"]
    to_voxels: Float[AnyArray, "4 4"]
    grid: Any

    @classmethod
    def of(cls, image: np.ndarray, affine: np.ndarray) -> Self:
        dtype = np.uint8 if image.dtype == bool else float_dtype()
        grid, voxels = np.array(image.shape[:3], np.int32), math.prod(image.shape[:3])
        # The grid is an array and the rows are padded, so that a kernel serves scans of like size.
        unit = max(2**17, 1 << max(voxels.bit_length() - 3, 0))
        rows = np.zeros((-(-voxels // unit) * unit, math.prod(image.shape[3:])), dtype)
        rows[:voxels].reshape(image.shape)[...] = image
        return cls(rows, np.linalg.inv(affine).astype(float_dtype()), grid)

    def place(self, points: Vectors) -> Float[Array, "lane 3"]:
        """World points in voxel indices."""
        m = self.to_voxels
        return materialise(dot([m[:3, k, None] for k in range(3)], points) + m[:3, 3, None]).T

    def covers(self, points: Vectors) -> Bool[Array, " lane"]:
        return interpolation.inside(self.grid, self.place(points))

    def nearest(self, points: Vectors) -> Int[Array, " lane"]:
        return materialise(interpolation.voxel_number(self.grid, self.place(points)))

    def stencil(self, points: Vectors) -> tuple[Int[Array, "8 lane"], Float[Array, "8 lane"]]:
        return materialise(interpolation.stencil(self.grid, self.place(points)))

    def read(self, voxels: Int[Array, "*lanes"]) -> Float[Array, "column *lanes"]:
        return materialise(
            jnp.moveaxis(materialise(jnp.take(self.rows, voxels, 0, mode="clip")), -1, 0)
        )

    def holds(self, points: Vectors) -> Bool[Array, " lane"]:
        """For a mask, whether each point is in it."""
        return self.covers(points) & (self.read(self.nearest(points))[0] > 0)

    def blend(self, points: Vectors) -> Float[Array, "column lane"]:
        """The trilinear interpolant, summed along whole rows, which vectorises best."""
        voxels, weights = self.stencil(points)
        rows: Any
        if self.rows.shape[1] <= 8:
            rows = materialise(jnp.take(self.rows, voxels, 0, mode="clip"))
        else:
            rows = [jnp.take(self.rows, corner, 0, mode="clip") for corner in voxels]
        total: Any = sum(weights[k][:, None] * rows[k] for k in range(8))
        return materialise(materialise(total).T)


class Probe(NamedTuple):
    """What a rule finds at a point.

    Attributes:
        direction: The unit vector to go on in.
        value: What the streamline carries, such as its fibre's FA.
        ok: Whether there is a fibre to follow.
        forks: Other unit vectors in which a branch may start, or zeros.
    """

    direction: Vectors
    value: Values
    ok: Bool[Array, " lane"]
    forks: tuple[Vectors, ...] = ()


class Rule(eqx.Module):
    """Chooses a direction at a point, given the heading with which a streamline arrives."""

    volume: VoxelRows

    @abc.abstractmethod
    def start(self, points: Vectors, key: Key) -> Probe:
        """At a seed, which has no heading. The streamline grows both ways from it."""

    @abc.abstractmethod
    def probe(
        self, points: Vectors, heading: Vectors, key: Key, tick: UInt32[Array, " lane"]
    ) -> Probe:
        """`key` belongs to the seed, and `tick` differs at every step of its streamlines."""

    def for_seeds(self) -> "Rule":
        """The simplest rule that starts as this one does."""
        return self

    @property
    def forks(self) -> int:
        """The number of forks in each probe."""
        return 0
