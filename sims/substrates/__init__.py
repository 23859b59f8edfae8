"""The geometries in which water diffuses.

Start with substrate.py, the interface, and shapes.py. A substrate is built on the host, and gives
the kernel its walls (walls.py, disc_walls.py, mesh_walls.py).
"""
