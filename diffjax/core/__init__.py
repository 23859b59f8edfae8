"""Acquisitions, noise, tensor and sphere maths, gradient-safe numerics and the block driver."""
