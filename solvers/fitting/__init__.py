"""Whole fits, on the host: from a scan to a `Fit`, and the jobs that are made of fits.

Start with fit.py. study.py fits noisy copies of a known tissue, and quality.py checks a scan.
"""

from diffjax.solvers.fitting.fit import fit as fit
