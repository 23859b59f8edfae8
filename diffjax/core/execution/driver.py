"""The block driver: runs a kernel over any number of items, on every local device.

Items (voxels, walkers, streamlines) are cut into blocks of one padded size, so a kernel compiles
once whatever their number. Only a block per worker is ever on a device; results gather on the host.
"""

import functools
import logging
import os
import re
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from diffjax.core.aliases import also_called
from diffjax.core.execution.programs import local_devices as local_devices
from diffjax.core.execution.programs import program
from diffjax.core.execution.progress import progress_bar
from diffjax.core.execution.tiles import map_tiles, tile_width
from diffjax.core.grid import Rows
from diffjax.core.maths.numerics import float_dtype

Kernel = Callable[[Any, Any, Int[Array, ""]], Any]
"""(shared, block, count) -> results. The first `count` items on each array's last axis are real."""

# Bytes of input in a block. A kernel's own arrays are a small multiple of this.
_CPU_BUDGET, _ACCELERATOR_BUDGET = 2**22 + 2**20, 2**28
_CPU_MOST, _ACCELERATOR_MOST = 2**14, 2**18


def cpu_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def describe_devices() -> str:
    """The hardware in use, for people."""
    devices = local_devices()
    if devices[0].platform == "cpu":
        count = f"{len(devices)} devices, " if len(devices) > 1 else ""
        return f"cpu ({count}{cpu_count()} core{'s' * (cpu_count() > 1)})"
    return f"{len(devices)} x {devices[0].device_kind}"


@also_called(hasty="fast_compile")
def run_blocks(
    kernel: Kernel,
    shared: PyTree,
    items: PyTree,
    *,
    block_size: int | None = None,
    label: str | None = None,
    devices: Sequence[Any] | None = None,
    fast_compile: bool = False,
) -> PyTree:
    """Run a kernel over all items, and return its results with the items on the first axis.

    Args:
        kernel: A module-level function, so that its compiled form is found again.
        shared: What all items have in common. Arrays are traced; all else must be hashable.
        items: A tree of arrays or `Rows`, with the items on the first axis. A kernel that needs
            random numbers takes the items' indices here and folds them into its key.
        block_size: Items in a block; by default what fits the device's memory budget. It is
            halved whenever a device runs out of memory.
        label: The text of a progress bar, or None for no bar.
        fast_compile: Compile quickly rather than well, for a job too small to repay it.
    """
    devices = list(devices or local_devices())
    on_cpu = devices[0].platform == "cpu"
    sources, tree = jax.tree.flatten(items)
    sources = [s if isinstance(s, Rows) else Rows(np.asarray(s)) for s in sources]
    total = len(sources[0])
    size = block_size or _block_size(sum(s.values for s in sources), on_cpu)
    # Two workers for an accelerator: one prepares a block while the other's runs.
    workers = max(cpu_count(), len(devices)) if on_cpu else 2 * len(devices)
    spans = _spans(total, size, workers if on_cpu else len(devices))

    arrays, static = eqx.partition(shared, eqx.is_array)
    placed = [jax.device_put(arrays, device) for device in devices]
    compiled = program(kernel, static, fast_compile)
    x64, dtype = float_dtype() == np.float64, float_dtype()
    results: list[np.ndarray] = []
    lock = threading.Lock()

    def attempt(device: int, start: int, stop: int, size: int) -> Any:
        block = jax.tree.unflatten(
            tree, [source.block(start, stop, size, dtype) for source in sources]
        )
        # JAX's settings belong to a thread, so the caller's precision has to be carried over.
        with jax.enable_x64(x64):
            found = compiled(devices[device], placed[device], block, np.int32(stop - start))
        parts, structure = jax.tree.flatten(jax.device_get(found))
        with lock:
            if not results:
                results.extend(np.empty((*p.shape[:-1], total), p.dtype) for p in parts)
        for whole, part in zip(results, parts):
            whole[..., start:stop] = part[..., : stop - start]
        return structure

    def work(number: int) -> tuple[Any, int]:
        nonlocal size
        start, stop = spans[number]
        while True:
            tried = size
            try:
                structure = attempt(number % len(devices), start, min(start + tried, stop), tried)
            except jax.errors.JaxRuntimeError as error:
                size = min(size, halved(tried, error))
            else:
                if (start := start + tried) >= stop:
                    return structure, stop - spans[number][0]

    pool = ThreadPoolExecutor(workers)
    try:
        with progress_bar(label, total) as advance:
            for future in as_completed([pool.submit(work, n) for n in range(len(spans))]):
                structure, count = future.result()
                advance(count)
    finally:
        pool.shutdown(cancel_futures=True)
    return structure.unflatten(np.moveaxis(whole, -1, 0) for whole in results)


def halved(size: int, error: Exception) -> int:
    """The block to try after one of this size ran out of memory. Any other error is raised."""
    if not re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.I):
        raise error
    if size == 1:
        raise MemoryError("even one item at a time does not fit the device") from error
    logging.getLogger("diffjax").info(f"Out of memory with {size} items at a time; trying half")
    return size // 2


def map_items(
    function: Callable[[Any, Any], Any], shared: PyTree, items: PyTree, **options: Any
) -> PyTree:
    """`run_blocks` for a module-level function (shared, one item) -> result."""
    values = sum(int(np.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(items))
    width = tile_width(values)
    return run_blocks(_map_kernel, (function, width, shared), items, **options)


def _map_kernel(arguments: Any, block: PyTree, count: Array) -> PyTree:
    function, width, shared = arguments
    return map_tiles(functools.partial(function, shared), block, count, width)


def block_for(on_cpu: int) -> int:
    """Items at a time: what suits a CPU's cache, or enough to keep an accelerator busy."""
    return on_cpu if local_devices()[0].platform == "cpu" else 16 * on_cpu


def _block_size(values_per_item: int, on_cpu: bool) -> int:
    budget, most = (_CPU_BUDGET, _CPU_MOST) if on_cpu else (_ACCELERATOR_BUDGET, _ACCELERATOR_MOST)
    items = max(budget // (values_per_item * float_dtype().itemsize), 256)
    # Rows of a power-of-two length would all fall on the same few cache lines.
    return min(1 << items.bit_length() - 1, most) + (16 if on_cpu else 0)


def _spans(total: int, size: int, workers: int) -> list[tuple[int, int]]:
    """Nearly equal spans of at most `size` items, as many for each worker."""
    count = workers * -(-total // (size * workers))
    count = max(min(count, total // 64), -(-total // size), 1)
    edges = [total * k // count for k in range(count + 1)]
    return list(zip(edges[:-1], edges[1:]))  # noqa: RUF007
