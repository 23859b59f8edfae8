"""Streamlines from fits and orientation functions."""
