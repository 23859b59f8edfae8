"""Tractography (`tracking`), and the analysis of streamlines (`analysis`).

Start with tracking/tracker.py, which makes streamlines, or analysis/profiles.py, which reads a map
along them.
"""

from diffjax.tracts import analysis, tracking
from diffjax.tracts.analysis import *  # noqa: F403
from diffjax.tracts.tracking import *  # noqa: F403

__all__ = []
__all__ += analysis.__all__
__all__ += tracking.__all__
