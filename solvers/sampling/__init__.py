"""Posteriors by Markov chain Monte Carlo.

Start with posterior.py. density.py defines what is sampled, and chains.py runs the chains.
"""
