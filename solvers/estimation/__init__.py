"""One voxel's estimate: its likelihood, the solver, and the kernels that run them over a block.

Start with kernels.py. It takes its points from starts.py, evaluates likelihood.py there, and steps
with scoring.py. voxels.py lays a scan out for it.
"""
