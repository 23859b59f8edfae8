"""Sakaie, "Accelerated persistent angular structure" (2008)."""

import numpy as np
import pytest
from crossings import correlation, counts, misses
from scipy.optimize import least_squares
from truth import ONE_SHELL, magnitude, zeppelin

import diffjax as dj
from diffjax.core.maths.sphere import hemisphere
from diffjax.odf.series import projection


def in_plane(*degrees):
    turn = np.radians(degrees)
    return np.stack([np.sin(turn), 0 * turn, np.cos(turn)], axis=1)


def signal(degrees):
    return zeppelin(ONE_SHELL, 1.4e-3, 3.5e-4, in_plane(0, degrees)).mean(axis=0)


def test_sixty_degrees_is_pushed_outward_and_thirty_is_unresolved():
    odf = dj.odf.pas(np.stack([signal(d) for d in (30, 60, 90)]), ONE_SHELL)
    peaks = odf.with_peaks(threshold=0.3).peaks
    assert counts(peaks).tolist() == [1, 2, 2]
    assert misses(peaks[0], in_plane(15)) < 0.5
    zeniths = np.sort(np.degrees(np.arctan(peaks[1, :2, 0] / peaks[1, :2, 2])))
    assert -5 < zeniths[0] < -2 and 62 < zeniths[1] < 65
    assert misses(peaks[2], in_plane(0, 90)).max() < 0.5


def test_table_2_at_snr_20():
    peaks = dj.odf.pas(magnitude(np.tile(signal(60), (600, 1)), 0.05), ONE_SHELL).peaks
    axes = peaks[peaks.any(axis=-1)]
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    first, second = (axes @ in_plane(0, 60).T).T
    mean = (axes * np.sign(second)[:, None])[np.abs(second) > np.abs(first)].mean(axis=0)
    assert np.degrees(np.arctan2(mean[0], mean[2])) == pytest.approx(67.2, abs=1.5)
    assert 0.1 < 1 - np.linalg.norm(mean) < 0.22


def test_the_fixed_quadrature_agrees_with_a_finer_one():
    noisy = magnitude(np.tile(signal(60), (20, 1)), 0.05)
    coarse, fine = (dj.odf.pas(noisy, ONE_SHELL, points=n).sh for n in (1082, 4322))
    assert correlation(coarse, fine).mean() > 0.99


def test_levenberg_marquardt_on_the_multipliers_finds_the_same_fibres():
    axes = hemisphere(541)
    cosines = np.cos(1.4 * axes @ ONE_SHELL.bvecs[5:].T)

    def mass(multipliers):
        return np.exp(cosines @ multipliers) / len(axes)

    found = least_squares(
        lambda m: mass(m) @ cosines - signal(60)[5:],
        np.zeros(65),
        lambda m: cosines.T * mass(m) @ cosines,
        max_nfev=60,
    )
    theirs = dj.odf.find_peaks(projection(axes, 12) @ mass(found.x))[:2]
    assert misses(dj.odf.pas(signal(60), ONE_SHELL).peaks, theirs).max() < 2
