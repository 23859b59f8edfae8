"""Running a function of one voxel, walker or streamline over millions of them.

Start with driver.py, which sends blocks to the devices. On a device tiles.py loops over a block,
and lanes.py vectorises each tile. programs.py compiles a kernel, and kernel_cache.py keeps it.
"""

from diffjax.core.execution.driver import (
    block_for,
    cpu_count,
    describe_devices,
    local_devices,
    map_items,
    run_blocks,
)
from diffjax.core.execution.lanes import across_lanes
from diffjax.core.execution.programs import compiled
from diffjax.core.execution.progress import progress_bar
from diffjax.core.execution.threads import meanwhile, one_blas_thread
from diffjax.core.execution.tiles import iterate_tiles, map_tiles, tile_width
