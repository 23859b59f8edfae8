"""Kernels that walk along streamlines of unequal lengths, with one streamline in each lane.

Trip counts follow the longest streamline in a block, so one compiled kernel serves every file.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from diffjax.core.driver import Kernel, local_devices, run_blocks
from diffjax.core.numerics import float_dtype, safe_divide, store
from diffjax.core.streamlines import Streamlines
from diffjax.core.tiles import tile_width
from diffjax.tracts.analysis.sources import PIECE_POINTS


class Walk(NamedTuple):
    """A block of streamlines, with the arc length in mm at each of their points."""

    flat: Float[Array, " coordinates"]
    start: Int[Array, " lane"]
    size: Int[Array, " lane"]
    arc: Float[Array, "most lane"]
    length: Float[Array, " lane"]
    longest_step: Float[Array, " lane"]

    @classmethod
    def of(cls, store_and_most: tuple[Array, int], block: tuple[Array, Array]) -> "Walk":
        (flat, most), (start, size) = store_and_most, block
        zero = jnp.zeros(start.shape, flat.dtype)
        walk = cls(flat, start, size, jnp.zeros((most, *start.shape), flat.dtype), zero, zero)

        def advance(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            arc, length, longest, before = carry
            here = store(walk.point(j))
            x, y, z = here - before
            step = jnp.sqrt(x * x + y * y + z * z)
            length = length + step
            arc = lax.dynamic_update_index_in_dim(arc, length, j, 0)
            return arc, length, jnp.maximum(longest, step), here

        first = (walk.arc, zero, zero, walk.point(0))
        arc, length, longest, _ = lax.fori_loop(1, size.max(), advance, first)
        return cls(flat, start, size, arc, length, longest)

    def point(self, number: Any) -> Float[Array, "3 *many lane"]:
        """Points by their number. Past its end a streamline stays at its last point."""
        index = 3 * (self.start + jnp.minimum(number, jnp.maximum(self.size - 1, 0)))
        axis = np.arange(3, dtype=np.int32).reshape(3, *(1,) * index.ndim)
        return _gather(self.flat, index[None] + axis)

    def at(self, distance: Float[Array, "many lane"]) -> Float[Array, "3 many lane"]:
        """The points at these arc lengths, on the straight steps between the stored ones."""
        lanes = len(self.size)

        def arc(number: Array) -> Array:
            return _gather(self.arc.ravel(), number * lanes + np.arange(lanes, dtype=np.int32))

        last = jnp.maximum(self.size - 2, 0)
        bits = 32 - lax.clz(last.max())

        def halve(done: Array, low: Array) -> Array:
            trial = jnp.minimum(low + (1 << (bits - 1 - done)).astype(low.dtype), last)
            return jnp.where(arc(trial) <= distance, trial, low)

        low = lax.fori_loop(0, bits, halve, jnp.zeros(distance.shape, jnp.int32))
        before = arc(low)
        share = store(jnp.clip(safe_divide(distance - before, arc(low + 1) - before), 0, 1))
        return store(self.point(low) * (1 - share) + self.point(low + 1) * share)

    def evenly(self, count: int) -> Float[Array, "many lane"]:
        """Equidistant arc lengths from end to end."""
        return np.linspace(0, 1, count, dtype=self.length.dtype)[:, None] * self.length


def _gather(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def run_ragged(
    kernel: Kernel, shared: PyTree, piece: Streamlines
) -> tuple[PyTree, Int[np.ndarray, " streamline"]]:
    """Run a kernel of ((the points, shared), block, count), which begins with `Walk.of`.

    Returns:
        The results from the shortest streamline to the longest, and those streamlines' numbers.
    """
    counts = piece.counts.astype(np.int32)
    order = np.argsort(counts, kind="stable")
    capacity = max(PIECE_POINTS, 1 << (len(piece.points) - 1).bit_length())
    flat = np.zeros(3 * capacity + 3, float_dtype())
    flat[: piece.points.size] = piece.points.ravel()
    most = max(1024, 1 << int(counts.max()).bit_length())
    items = piece.offsets[order].astype(np.int32), counts[order]
    lanes = min(tile_width(64, local_devices()[0].platform) + 16, max(2**26 // most, 1))
    return run_blocks(kernel, ((flat, most), shared), items, block_size=lanes), order


def resample_kernel(shared: Any, block: Any, count: Array) -> Float[Array, "3 many lane"]:
    walk = Walk.of(shared[0], block)
    return walk.at(walk.evenly(shared[1]))
