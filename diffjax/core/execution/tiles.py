"""Loops that work through a block of items, one cache-sized tile at a time, on the device.

Items lie along the last axis of every array. Trip counts follow the number of items that need
work, so padding costs nothing and one compiled kernel serves every count.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from diffjax.core.execution.lanes import across_lanes
from diffjax.core.execution.programs import local_devices
from diffjax.core.maths.numerics import materialise


def tile_width(values_per_item: int) -> int:
    """How many items to work on at once, when each passes over arrays of this length.

    A CPU wants a few such arrays to fit its second-level cache. An accelerator wants enough work
    in each operation to hide its launch.
    """
    on_cpu = local_devices()[0].platform == "cpu"
    values, least, most = (2**14 + 2**12, 32, 256) if on_cpu else (2**22, 1024, 2**15)
    return min(max(1 << (values // values_per_item or 1).bit_length() - 1, least), most)


def _size(items: PyTree) -> int:
    return jax.tree.leaves(items)[0].shape[-1]


def _zeros(function: Callable[..., Any], arguments: Any, size: int) -> PyTree:
    shapes = jax.eval_shape(function, arguments)
    return jax.tree.map(lambda s: jnp.zeros((*s.shape[:-1], size), s.dtype), shapes)


def map_tiles(
    function: Callable[[Any], Any], items: PyTree, count: Int[Array, ""] | int, width: int
) -> PyTree:
    """Apply a function of one item to the first `count` items. Later results are unspecified."""
    size = _size(items)
    width = min(width, size)
    mapped = jax.jit(across_lanes(function))  # traced once for both uses below

    def tile(start: Any) -> PyTree:
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, width, a.ndim - 1), items)

    def body(index: Array, results: PyTree) -> PyTree:
        # Both slices clamp their start alike, so a last short tile overlaps the one before.
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(
                whole, part, index * width, whole.ndim - 1
            ),
            results,
            mapped(tile(index * width)),
        )

    return lax.fori_loop(0, -(-count // width), body, _zeros(mapped, tile(0), size))


def listed(wanted: Bool[Array, " item"]) -> tuple[Int[Array, " item"], Int[Array, ""]]:
    """The wanted items' indices, followed by indices beyond the end; and how many are wanted."""
    every = jnp.arange(len(wanted), dtype=jnp.int32)
    beyond, rank = every + len(wanted), materialise(jnp.cumsum(wanted, dtype=jnp.int32))
    places = jnp.where(wanted, rank - 1, beyond)
    return beyond.at[places].set(every, mode="drop", unique_indices=True), rank[-1]


def iterate_tiles(
    begin: Callable[[Any], Any],
    step: Callable[[Any, Any], tuple[Any, Any, Any]],
    items: PyTree,
    wanted: Bool[Array, " item"],
    width: int,
) -> PyTree:
    """Iterate each wanted item until it is done, and return its result (zeros for the others).

    A lane whose item finishes takes the next one at once, so the cost is the sum of the items'
    iterations rather than their number times the slowest.

    Args:
        begin: item -> state.
        step: (item, state) -> (state, result, done).
    """
    size = _size(items)
    width = min(width, size)
    queue = listed(wanted)[0]

    def take(array: Array, index: Array) -> Array:
        return array.at[..., index].get(mode="clip")

    def advance(item: Any, state: Any, fresh: Array) -> tuple[Any, Any, Any]:
        item = materialise(item)
        state = jax.tree.map(lambda a, b: jnp.where(fresh, a, b), begin(item), state)
        return materialise(step(item, state))

    def tile(index: Array) -> PyTree:
        return jax.tree.map(lambda a: take(a, index), items)

    mapped = jax.jit(across_lanes(advance))

    def body(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        index, fresh, taken, state, results = carry
        state, result, done = mapped(tile(index), state, fresh)
        results = jax.tree.map(
            lambda whole, part: whole.at[..., jnp.where(done, index, size)].set(part, mode="drop"),
            results,
            result,
        )
        place = taken + jnp.cumsum(done, dtype=index.dtype) - 1
        index = jnp.where(done, queue.at[place].get(mode="fill", fill_value=size), index)
        return index, done, place[-1] + 1, state, results

    index, fresh = queue[:width], jnp.ones(width, bool)
    state = _zeros(across_lanes(begin), tile(index), width)
    results = _zeros(lambda item: mapped(item, state, fresh)[1], tile(index), size)
    start = (index, fresh, jnp.asarray(width, index.dtype), state, results)
    return lax.while_loop(lambda carry: jnp.any(carry[0] < size), body, start)[-1]
