"""A fit once it is made: its maps, its residuals and its folder. Start with result.py."""
