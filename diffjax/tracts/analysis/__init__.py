"""Shapes, bundles, profiles and networks of streamlines."""
