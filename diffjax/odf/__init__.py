"""Orientation functions and their peaks."""
