"""A fit once it is made.

Start with result.py. saving.py describes its folder, and loading.py opens one again.
"""
