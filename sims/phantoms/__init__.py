"""Whole scans with a known truth.

Start with bundles.py. brain.py makes the demo's scan, and mixing.py crossings from a real one.
"""
