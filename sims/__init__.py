"""Signals with a known truth."""

from diffjax.sims.brain import BrainPhantom, brain_phantom

__all__ = ["BrainPhantom", "brain_phantom"]
