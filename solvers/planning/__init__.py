"""Choosing what to measure: b-values, counts, directions and pulse timings.

Start with design.py. search.py holds its kernels, and protocol.py what it returns.
"""

from diffjax.solvers.planning.design import design as design
