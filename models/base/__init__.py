"""What models are made with.

Start with model.py, the interface. parameters.py has the kinds of parameter, and chart.py turns a
model's free parameters into the one vector that solvers move.
"""
