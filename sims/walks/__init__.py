"""Monte-Carlo random walks.

Start with simulation.py; setup.py chooses the time step and walker.py is the kernel. recorded.py
and tabulated.py make a walk differentiable.
"""
