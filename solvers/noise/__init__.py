"""Finding the noise of a scan: its level in each voxel, and its distribution.

Start with survey.py. It takes residuals that no model's misfit inflates (residues.py), smooths
their variance into a map (smoothing.py) and checks its shape (diagnosis.py). sigma.py has the
estimators of a single level.
"""
