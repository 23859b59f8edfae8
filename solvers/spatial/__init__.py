"""Fits in which a penalty ties each voxel to its neighbours.

Start with penalty.py for the energy, then fit.py. energy.py alternates between the voxels' own
problems (kernels.py) and the coupled one (graph.py).
"""
