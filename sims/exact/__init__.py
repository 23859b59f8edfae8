"""Signals of simple pores without a walk.

Start with signals.py, which propagates the modes of eigenmodes.py through a waveform.
"""

from diffjax.sims.exact.signals import exact_signal as exact_signal
from diffjax.sims.exact.signals import hall_signal as hall_signal
