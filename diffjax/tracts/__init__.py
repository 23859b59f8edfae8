"""Tractography, and the analysis of streamlines."""

from diffjax.tracts.analysis import *  # noqa: F403
from diffjax.tracts.tracking import *  # noqa: F403
