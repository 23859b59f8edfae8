"""Assemlal, Tschumperlé and Brun, "Robust variational estimation of PDF functions from diffusion
MR signal" (2008)."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from truth import TWO_SHELLS, magnitude, rician_loss, table, tensor_signal, tensors, zeppelin

import diffjax as dj
from diffjax.core.maths.sphere import hemisphere

U = hemisphere(30)
FIVE_SHELLS = table(1, *((b, hemisphere(42)) for b in (500, 1000, 1700, 2400, 3000)))


def basis_of(odf):
    return dj.odf.PolarFourier(**odf.record["settings"]["basis"])


def predicted(odf):
    design = basis_of(odf).design(TWO_SHELLS.bvals, TWO_SHELLS.bvecs)
    return np.einsum("...rs,nrs->...n", odf.maps["coefficients"], design)


def test_the_radial_functions_are_orthonormal():
    x = np.linspace(0, 12, 4001)
    radial = dj.odf.PolarFourier(4, 4).radial(x)
    np.testing.assert_allclose(radial.T * x**2 @ radial * x[1], np.eye(5), atol=1e-8)


def test_free_diffusion_is_the_first_term_with_its_known_return_to_origin():
    acq = dj.Acquisition(TWO_SHELLS.bvals, TWO_SHELLS.bvecs, small_delta=15, big_delta=45)
    odf = dj.odf.spf(np.exp(-7e-4 * acq.bvals), acq)
    assert np.abs(odf.maps["coefficients"].ravel()[1:]).max() < 1e-5
    assert odf.maps["rtop"] == pytest.approx((4 * np.pi * 0.04 * 7e-4) ** -1.5, rel=1e-4)
    np.testing.assert_allclose(dj.odf.amplitudes(odf.sh, U), 1 / (4 * np.pi), rtol=1e-4)


def test_the_features_of_a_tensor_have_their_closed_forms():
    from scipy.special import gammainc

    tensor = tensors([1e-3, 7e-4, 6e-4], 1)[0]
    odf = dj.odf.spf(tensor_signal(tensor, FIVE_SHELLS), FIVE_SHELLS, smoothness=1e-8)
    basis, a = basis_of(odf), odf.maps["coefficients"]
    spread = 2e-3 * basis.diffusion_time * tensor
    form = np.einsum("ni,ij,nj->n", U, np.linalg.inv(spread), U)
    origin, r = ((2 * np.pi) ** 3 * np.linalg.det(spread)) ** -0.5, 0.01
    solid = origin * np.sqrt(np.pi / 2) * form**-1.5
    within = gammainc(1.5, r * r * form / 2)
    turns = np.arange(90) * np.pi / 45
    planes = np.linalg.svd(U[:, None])[2][:, 1:]
    circles = np.c_[np.cos(turns), np.sin(turns)] @ planes
    on_circles = np.exp(-2000 * np.einsum("nti,ij,ntj->nt", circles, tensor, circles))
    for name, options, exact in (
        ("odf", {}, solid),
        ("tuch", {}, origin * np.sqrt(np.pi / 2 / form)),
        ("iso-probability", {"radius": 10}, origin * np.exp(-r * r * form / 2)),
        ("slow", {"radius": 10}, solid * within),
        ("fast", {"radius": 10}, solid * (1 - within)),
        ("funk-radon", {"b": 2000}, 2 * np.pi * on_circles.mean(axis=1)),
    ):
        ours = dj.odf.amplitudes(basis.feature(a, name, **options), U)
        np.testing.assert_allclose(ours, exact, rtol=0.02, err_msg=name)
    assert odf.maps["rtop"] == pytest.approx(origin, rel=0.01)


def test_figure_1_the_rician_optimum_lies_below_the_sample():
    best = minimize_scalar(lambda e: rician_loss(np.ones(1), e, 0.5), bounds=(0.1, 2)).x
    assert best == pytest.approx(0.83146, abs=1e-4)
    signal = np.where(TWO_SHELLS.is_b0, 2.0, 1.0)
    odf = dj.odf.spf(signal, TWO_SHELLS, noise=dj.Rician(0.5), smoothness=0)
    np.testing.assert_allclose(2 * predicted(odf)[6:], best, atol=0.003)


def test_the_rician_fit_beats_least_squares_and_the_penalty_adds_to_it():
    across, down = (zeppelin(TWO_SHELLS, 1.7e-3, 3e-4, axis) for axis in np.eye(3)[:2])
    truth = np.tile(np.exp(-2e-3 * TWO_SHELLS.bvals), (12, 12, 1))
    truth[6:], truth[:, 6:], truth[6:, 6:] = across, down, (across + down) / 2
    sigma = 10 ** (-18.5 / 20)
    noisy = np.where(TWO_SHELLS.is_b0, 1, magnitude(truth, sigma))

    def error(**options):
        odf = dj.odf.spf(noisy, TWO_SHELLS, **options)
        return np.sqrt(np.mean((predicted(odf) - truth) ** 2))

    linear, rician = error(), error(noise=dj.Rician(sigma))
    assert rician < 0.8 * linear
    assert error(noise=dj.Rician(sigma), regularize="auto") < 0.6 * rician
    found = dj.odf.spf(magnitude(truth, 0.05), TWO_SHELLS, noise=dj.Rician())
    assert found.record["settings"]["sigma"]["value"] == pytest.approx(0.05, rel=0.1)
