"""Landman, Bazin and Prince, "Compressed sensing of multiple intra-voxel orientations with
traditional DTI" (2008)."""

import numpy as np
import pytest
from scipy.optimize import nnls
from truth import angle, magnitude, table, zeppelin

import diffjax as dj
from diffjax.core.directions import electrostatic

ACQ = table(5, (700, np.tile(electrostatic(30), (2, 1))))
AXES = dj.odf.dictionary_axes(241)


def trials(count, snr):
    """Two tensors along any axes, in equal parts."""
    truth = np.random.default_rng(0).normal(size=(count, 2, 3))
    truth /= np.linalg.norm(truth, axis=-1, keepdims=True)
    return magnitude(zeppelin(ACQ, 2e-3, 5e-4, truth).mean(axis=1), 1 / snr), truth


@pytest.mark.parametrize(("snr", "published"), [(15, 11.7), (25, 8)])
def test_dictionary_fibres_have_the_error_even_if_it_is_divided_by_the_total(snr, published):
    truth = AXES[np.random.default_rng(0).random((800, 241)).argsort(axis=1)[:, :2]]
    signals = magnitude(zeppelin(ACQ, 2e-3, 5e-4, truth).mean(axis=1), 1 / snr)
    maps = dj.odf.cfari(signals, ACQ, keep_fractions=True).maps
    nearest = angle(AXES[None, :, None], truth[:, None]).min(axis=2)
    error = (maps["fractions"] * nearest).sum(axis=1) / maps["total"]
    assert error.mean() == pytest.approx(published, rel=0.1)


@pytest.mark.parametrize(("snr", "published"), [(15, 11.7), (25, 8)])
def test_the_published_angular_error(snr, published):
    signals, truth = trials(800, snr)
    maps = dj.odf.cfari(signals, ACQ, keep_fractions=True).maps
    shares = np.linalg.norm(maps["fibres"], axis=-1)
    nearest = angle(maps["fibres"][:, :, None], truth[:, None]).min(axis=2)
    # The paper's E = Σ f · angle. What stayed on the dictionary's axes counts at its own angle.
    staying = maps["fractions"] * ((-maps["fractions"]).argsort(1).argsort(1) >= 8)
    on_grid = angle(AXES[None, :, None], truth[:, None]).min(axis=2)
    error = np.sum(shares * nearest, 1, where=shares > 0) + np.sum(staying * on_grid, 1)
    np.testing.assert_allclose(shares.sum(1) + staying.sum(1), maps["total"], rtol=1e-4)
    assert error.mean() < published
    assert error.mean() < np.sum(maps["fractions"] * on_grid, 1).mean()
    assert maps["total"].mean() == pytest.approx(0.86, abs=0.03)
    assert np.median(np.count_nonzero(maps["fractions"], axis=1)) < 12


def test_the_fractions_minimise_equation_3_with_its_square():
    signals = trials(10, 15)[0]
    odf = dj.odf.cfari(signals, ACQ, keep_fractions=True)
    beta, atoms = odf.record["settings"]["sparsity"], zeppelin(ACQ, 2e-3, 5e-4, AXES).T[5:]
    assert beta == pytest.approx(5, rel=0.01)
    for signal, ours in zip(signals, odf.maps["fractions"]):
        y = signal[5:] / signal[:5].mean()
        # A row of small equal weights with a far target adds β Σf to the squared misfit.
        exact = nnls(np.r_[atoms, np.full((1, 241), 1e-3)], np.r_[y, -beta / 2e-3], maxiter=9999)[0]
        costs = [np.sum((atoms @ f - y) ** 2) + beta * f.sum() for f in (ours, exact)]
        assert costs[0] == pytest.approx(costs[1], rel=1e-3)
