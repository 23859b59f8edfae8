"""The data types that every layer shares, on top of `maths` and beside `execution`.

Start with acquisition.py (what was measured), scan.py and noise.py (how a sample scatters).
"""
