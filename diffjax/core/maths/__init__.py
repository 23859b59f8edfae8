"""Mathematics that knows nothing of scans or models, mostly safe under `jit`, `vmap` and `grad`.

Start with numerics.py, whose small operations every kernel uses, and tensor.py.
"""
