"""Signals and scores that the tests of orientation functions share."""

import nibabel as nib
import numpy as np
from truth import ONE_SHELL, angle, crossing, zeppelin


def pair_signal(count, degrees, acq=ONE_SHELL, ad=1.7e-3, rd=3e-4, share=0.5, seed=0):
    """Signals of two fibres in random poses, and their axes (count, 2, 3)."""
    u, v = crossing(count, degrees, seed)
    signal = share * zeppelin(acq, ad, rd, u) + (1 - share) * zeppelin(acq, ad, rd, v)
    return signal, np.stack([u, v], axis=1)


def misses(peaks, axes):
    """From each true axis to the nearest peak, in degrees."""
    angles = angle(peaks[..., None, :, :], axes[..., None, :])
    return np.where(peaks.any(axis=-1)[..., None, :], angles, 90).min(axis=-1)


def counts(peaks):
    return peaks.any(axis=-1).sum(axis=-1)


def correlation(a, b):
    return (a * b).sum(axis=-1) / np.linalg.norm(a, axis=-1) / np.linalg.norm(b, axis=-1)


def sphere_rule(rings=40):
    """Gauss-Legendre points and weights over the whole sphere."""
    z, weights = np.polynomial.legendre.leggauss(rings)
    azimuth, radius = np.arange(2 * rings) * np.pi / rings, np.sqrt(1 - z**2)[:, None]
    parts = np.broadcast_arrays(radius * np.cos(azimuth), radius * np.sin(azimuth), z[:, None])
    return np.stack(parts, axis=-1).reshape(-1, 3), np.repeat(weights, 2 * rings) * np.pi / rings


def read(path):
    return nib.load(path).get_fdata()
