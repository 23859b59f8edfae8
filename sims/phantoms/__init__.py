"""Whole scans with a known truth. Start with bundles.py; brain.py makes the demo's scan."""
