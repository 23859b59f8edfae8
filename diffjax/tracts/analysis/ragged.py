"""Kernels that walk along streamlines of unequal lengths, with one streamline in each lane.

Trip counts follow the longest streamline in a block, so one compiled kernel serves every file.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from diffjax.core.execution import local_devices, run_blocks
from diffjax.core.execution.driver import Kernel
from diffjax.core.maths.numerics import float_dtype, materialise, safe_divide
from diffjax.core.streamlines import Streamlines
from diffjax.tracts.analysis.sources import PIECE_POINTS

# Fewer lanes on the CPU would leave the loops' own overhead to dominate.
_LANES = {"cpu": 1040}
# Lanes whose samples fit the CPU's cache.
_TILE = 80


class ArcLengths(NamedTuple):
    """A block of streamlines, with the arc length in mm at each of their points."""

    flat: Float[Array, " coordinates"]
    start: Int[Array, " lane"]
    size: Int[Array, " lane"]
    arc: Float[Array, "most lane"]
    length: Float[Array, " lane"]
    longest_step: Float[Array, " lane"]

    @classmethod
    def of(cls, store_and_most: tuple[Array, int], block: tuple[Array, Array]) -> "ArcLengths":
        (flat, most), (start, size) = store_and_most, block
        zero = jnp.zeros(start.shape, flat.dtype)
        walk = cls(flat, start, size, jnp.zeros((most, *start.shape), flat.dtype), zero, zero)

        def advance(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            arc, length, longest, before = carry
            here = walk.point(j)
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
        return materialise(gather(self.flat, materialise(index)[None] + axis))

    def at(self, distance: Float[Array, "many lane"]) -> Float[Array, "3 many lane"]:
        """The points at these arc lengths, on the straight steps between the stored ones."""
        lanes = len(self.size)

        def arc(number: Array) -> Array:
            return gather(self.arc.ravel(), number * lanes + np.arange(lanes, dtype=np.int32))

        last = jnp.maximum(self.size - 2, 0)
        # Steps are usually nearly equal, which leaves the bisection only a point or two to search.
        rate = safe_divide(last + 1, self.length)
        number = np.arange(len(self.arc), dtype=np.int32)[:, None]
        stray = jnp.where(number < self.size, jnp.abs(self.arc * rate - number), 0).max(0) + 0.01
        first = jnp.clip(distance * rate - stray, 0, last).astype(jnp.int32)
        bits = 32 - lax.clz(jnp.minimum(2 * stray + 1, last).max().astype(jnp.int32))

        def halve(done: Array, low: Array) -> Array:
            trial = jnp.minimum(low + (1 << (bits - 1 - done)).astype(low.dtype), last)
            return jnp.where(arc(trial) <= distance, trial, low)

        low = lax.fori_loop(0, bits, halve, first)
        before = arc(low)
        share = materialise(jnp.clip(safe_divide(distance - before, arc(low + 1) - before), 0, 1))
        return materialise(self.point(low) * (1 - share) + self.point(low + 1) * share)

    def evenly(self, count: int) -> Float[Array, "many lane"]:
        """Equidistant arc lengths from end to end."""
        return self.length[None] * np.linspace(0, 1, count, dtype=self.length.dtype)[:, None]

    def in_tiles(self, function: Callable[["ArcLengths"], PyTree], count: Array) -> PyTree:
        """The function's results for the first `count` lanes, which a CPU takes a few at a time."""
        lanes = len(self.size)
        if lanes != _LANES["cpu"]:
            return function(self)

        @jax.jit  # traced once for both uses
        def tile(first: Array) -> PyTree:
            own = (lax.dynamic_slice_in_dim(a, first, _TILE, a.ndim - 1) for a in self[1:])
            return function(ArcLengths(self.flat, *materialise(list(own))))

        def add(number: Array, results: PyTree) -> PyTree:
            def put(whole: Array, part: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(whole, part, number * _TILE, whole.ndim - 1)

            return jax.tree.map(put, results, tile(number * _TILE))

        shapes = jax.eval_shape(tile, count)
        blank = jax.tree.map(lambda a: jnp.zeros((*a.shape[:-1], lanes), a.dtype), shapes)
        return lax.fori_loop(0, -(-count // _TILE), add, blank)


def gather(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def padded(values: np.ndarray, size: int) -> np.ndarray:
    """The values at the start of a flat array that is aligned, so the CPU takes no copy."""
    raw = np.empty(size + 64, float_dtype())
    flat = raw[-raw.ctypes.data % 64 // raw.itemsize :][:size]
    flat[: values.size].reshape(values.shape)[:] = values
    flat[values.size :][:3] = 0  # all that is read of the rest, by a last streamline with no points
    return flat


def run_ragged(
    kernel: Kernel, shared: PyTree, piece: Streamlines
) -> tuple[PyTree, Int[np.ndarray, " streamline"]]:
    """Run a kernel of ((the points, shared), block, count), which begins with `ArcLengths.of`.

    Returns:
        The results from the shortest streamline to the longest, and those streamlines' numbers.
    """
    counts = piece.counts.astype(np.int32)
    order = np.argsort(counts, kind="stable")
    capacity = max(PIECE_POINTS, 1 << (len(piece.points) - 1).bit_length())
    flat = padded(piece.points, 3 * capacity + 3)
    most = max(256, 4 ** -(-int(counts.max()).bit_length() // 2))  # few sizes, as each is compiled
    items = piece.offsets[order].astype(np.int32), counts[order]
    lanes = min(_LANES.get(local_devices()[0].platform, 2**14), max(2**24 // most, 1))
    return run_blocks(kernel, ((flat, most), shared), items, block_size=lanes), order


def resample_kernel(shared: Any, block: Any, count: Array) -> Float[Array, "3 many lane"]:
    walk = ArcLengths.of(shared[0], block)
    return walk.in_tiles(lambda some: some.at(some.evenly(shared[1])), count)
