"""Running a function of one voxel, walker or streamline over millions of them.

Start with driver.py, which sends blocks to the devices. On a device tiles.py loops over a block,
and lanes.py vectorises each tile. programs.py compiles a kernel, and kernel_cache.py keeps it.
"""
