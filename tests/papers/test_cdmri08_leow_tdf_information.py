"""Leow and others, "A study of information gain in high angular resolution diffusion imaging
(HARDI)" (2008)."""

import numpy as np
import pytest
from crossings import counts, misses, pair_signal, sphere_rule
from truth import ONE_SHELL, magnitude, table, zeppelin

import diffjax as dj
from diffjax.core.maths.sphere import hemisphere
from diffjax.odf.tdf import EIGENVALUES

AXES = dj.odf.dictionary_axes(200)


def tdf(signals, acq=ONE_SHELL):
    return dj.odf.tdf(signals, acq, keep_distribution=True)


def test_exponential_isotropy_counts_equal_atoms():
    p = np.array([[1, 0, 0, 0], [0.5, 0, 0.5, 0], [1, 1, 1, 1]])
    np.testing.assert_allclose(dj.odf.exponential_isotropy(p), [1, 2, 4])


def test_a_crossing_is_fitted_by_a_probability_that_peaks_on_both_fibres():
    signals, axes = pair_signal(6, 60)
    odf = tdf(signals)
    p = odf.maps["distribution"].reshape(6, -1)
    atoms = np.concatenate([zeppelin(ONE_SHELL, *pair, AXES) for pair in EIGENVALUES])
    assert np.sqrt(np.mean((p @ atoms - signals) ** 2)) < 0.004
    assert np.abs(p @ atoms - signals).max() < 0.007
    assert (counts(odf.peaks) == 2).all() and misses(odf.peaks, axes).max() < 1.5
    np.testing.assert_allclose(odf.maps["ei"], dj.odf.exponential_isotropy(p), rtol=1e-3)
    np.testing.assert_allclose(odf.maps["entropy"], np.log(odf.maps["ei"]), rtol=1e-4)


def test_every_sample_is_fitted_once_the_axes_are_close_enough():
    signals, axes = pair_signal(6, 60)[0], dj.odf.dictionary_axes(600)
    odf = dj.odf.tdf(signals, ONE_SHELL, axes=600, steps=300, keep_distribution=True)
    atoms = np.concatenate([zeppelin(ONE_SHELL, *pair, axes) for pair in EIGENVALUES])
    assert np.abs(odf.maps["distribution"].reshape(6, -1) @ atoms - signals).max() < 0.004


def test_each_fibre_gets_its_own_eigenvalues():
    u, v = np.eye(3)[:2]
    signal = 0.5 * zeppelin(ONE_SHELL, 1.7e-3, 3e-4, u) + 0.5 * zeppelin(ONE_SHELL, 1e-3, 2e-4, v)
    odf = tdf(np.stack([signal, zeppelin(ONE_SHELL, 1.154e-3, 2.55e-4, u)]))
    along_u = np.argmax(np.abs(odf.peaks[0, :2, 0]))
    assert odf.maps["ad"][0, along_u] > odf.maps["ad"][0, 1 - along_u] + 1e-4
    assert odf.maps["ad"][1, 0] == pytest.approx(1.154e-3, rel=0.1)
    assert odf.maps["rd"][1, 0] == pytest.approx(2.55e-4, rel=0.1)


def test_equation_7_is_the_radial_integral_of_the_propagator():
    maps = tdf(pair_signal(1, 80)[0][0]).maps
    points, weights = sphere_rule(12)
    r, along = np.linspace(0, 0.4, 81)[:, None, None], (points @ AXES.T) ** 2
    integral = 0
    for p, (ad, rd) in zip(maps["distribution"], EIGENVALUES):
        density = np.exp(-(r**2) * (along / ad + (1 - along) / rd) / 4) / np.sqrt(ad * rd**2)
        integral += np.trapezoid(density, axis=0) @ p
    expected = integral / (integral @ weights)
    np.testing.assert_allclose(dj.odf.amplitudes(maps["odf"], points), expected, rtol=0.01)


def test_entropy_falls_with_directions_ever_more_slowly_and_is_high_in_grey_matter():
    entropy = []
    for acq in (table(6, (1000, hemisphere(20))), ONE_SHELL, table(6, (1000, hemisphere(94)))):
        entropy.append(
            tdf(magnitude(pair_signal(40, 70, acq)[0], 0.04), acq).maps["entropy"].mean()
        )
    assert entropy[0] - entropy[1] > 2 * (entropy[1] - entropy[2]) > 0
    grey = magnitude(np.exp(-8e-4 * np.tile(ONE_SHELL.bvals, (10, 1))), 0.04)
    assert tdf(grey).maps["entropy"].min() > entropy[1]
