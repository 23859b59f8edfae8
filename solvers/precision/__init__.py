"""How well data determine a tissue, from the Fisher information.

Start with crlb.py, the bound for a known tissue; error_bars.py does the same at a fit's estimate.
Both rest on information.py.
"""
