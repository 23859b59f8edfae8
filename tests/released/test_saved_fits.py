"""Fits that released versions saved, in format version 1, open whole.

The first release saved `dual-tensor` and `tensor`, of one 2 x 3 x 1 scan at SNR 500: three
crossings, then two single fibres along x and a voxel outside the mask. Version 0.3.0 saved the
others, which their tests describe, but for `recorded`, which is from 0.4.0. The files must never be
written again.
"""

from pathlib import Path

import numpy as np
import pytest
from truth import angle, dual_signal

import diffjax as dj
from diffjax.cli import main

FOLDER = Path(__file__).with_name("fit-1")
AFFINE = [[0, -2, 0, 5], [2, 0, 0, -3], [0, 0, 3, 1], [0, 0, 0, 1]]
# The fibre with the smaller fraction, and that with the larger.
MINOR = np.array([[1, 0, 0], [0, 0.6, 0.8], [0, 0, 1]])
MAJOR = np.array([[0, 1, 0], [1, 0, 0], [0.6, 0.8, 0]])
ADC = 1e-4 * np.array([[6, 8, 10], [12, 14, 16]])[..., None]


def test_a_dual_tensor_fit_gives_back_the_tissue_that_was_scanned():
    fit = dj.load_fit(FOLDER / "dual-tensor")
    assert fit.record["format_version"] == 1
    assert repr(fit.model) == repr(dj.models.DualTensor())
    assert (fit.noise.name, fit.sigma, fit.sigma_source) == ("rician", 2, "given")
    np.testing.assert_array_equal(fit.affine, AFFINE)
    np.testing.assert_array_equal(fit.acq.bvals, np.repeat([0, 1000, 3000], [3, 18, 24]))
    np.testing.assert_array_equal(fit.mask[..., 0], [[1, 1, 1], [1, 1, 0]])
    np.testing.assert_array_equal(fit.maps["n_fibres"][..., 0], [[2, 2, 2], [1, 1, 0]])
    assert not fit.status.any()
    assert fit.boundary[1, 0, 0] & 2
    assert angle(fit.maps["v1"][0, :, 0], MAJOR).max() < 1
    assert angle(fit.maps["v2"][0, :, 0], MINOR).max() < 1
    for name, value in {"s0": 1000, "ad": 1.4e-3, "f1": 0.45, "f_iso": 0.15}.items():
        assert (np.abs(fit.maps[name][0] - value) < 4 * fit.sd[name][0]).all()
        assert (fit.sd[name][0] < 0.05 * value).all()
    expected = 1000 * dual_signal(fit.acq, MINOR, MAJOR)
    np.testing.assert_allclose(fit.predict()[0, :, 0], expected, atol=5)
    for name in fit.record["maps"]:
        assert fit.image(name).shape[:3] == (2, 3, 1)


def test_a_tensor_fit_saved_in_part_opens_and_serves_other_commands(tmp_path):
    fit = dj.load_fit(FOLDER / "tensor")
    assert (list(fit.maps), list(fit.sd)) == (["s0", "tensor", "fa", "v1"], ["fa"])
    np.testing.assert_allclose(fit.maps["tensor"][1, 0, 0], np.diag([17e-4, 4e-4, 4e-4]), atol=2e-5)
    assert fit.mask.sum() == 5
    source, target = FOLDER / "tensor" / "tensor.nii.gz", tmp_path / "fsl.nii.gz"
    assert (
        main(
            ["convert", "tensor", str(source), "-o", str(target), "--from", "mrtrix", "--to", "fsl"]
        )
        == 0
    )
    np.testing.assert_allclose(dj.io.load_tensors(target, "fsl")[0], fit.maps["tensor"], atol=1e-9)


def test_a_posterior_with_sampled_sigma():
    """The scan has 30 volumes, an S0 of 1000 and a sigma of 10."""
    fit = dj.load_fit(FOLDER / "posterior")
    assert (fit.record["method"], fit.sigma_source) == ("mcmc", "residuals")
    sampling = fit.record["sampling"]
    assert sampling["sample_sigma"] and sampling["priors"] == {"adc": "Gamma(2, 0.001)"}
    assert (sampling["chains"], sampling["draws"]) == (4, 250)
    assert sampling["quantiles"] == [0.025, 0.5, 0.975]
    assert (list(fit.maps), list(fit.sd)) == (["s0", "adc", "noise_sigma"], ["adc", "noise_sigma"])
    inside = fit.mask
    np.testing.assert_array_equal(inside[..., 0], [[1, 1, 1], [1, 1, 0]])
    assert not fit.status.any()
    for name, value in {"adc": ADC[inside], "noise_sigma": 10}.items():
        mean, sd = fit.maps[name][inside], fit.sd[name][inside]
        assert (np.abs(mean - value) < 4 * sd).all() and (sd < 0.2 * value).all()
    # At this SNR the posterior is nearly Gaussian.
    scores = (fit.image("adc_quantiles")[inside].T - fit.maps["adc"][inside]) / fit.sd["adc"][
        inside
    ]
    np.testing.assert_allclose(scores.T, [[-1.96, 0, 1.96]] * 5, atol=0.3)
    np.testing.assert_allclose(fit.image("adc_rhat")[inside], 1, atol=0.05)
    assert fit.image("adc_ess")[inside].min() > 200
    expected = 1000 * np.exp(-fit.acq.bvals * ADC[inside][:, None])
    np.testing.assert_allclose(fit.predict()[inside], expected, atol=15)


def test_a_robust_fit_of_two_echo_times_with_a_sigma_map_and_a_fixed_map():
    """Four coils at SNR 500, where the later echo has 0.7 of the signal."""
    fit = dj.load_fit(FOLDER / "echoes")
    s0 = np.arange(900, 1500, 100).reshape(2, 3, 1)
    np.testing.assert_array_equal(fit.acq.echo_time, np.repeat([60, 90], 7))
    np.testing.assert_array_equal([fit.acq.small_delta, fit.acq.big_delta], [[10] * 14, [30] * 14])
    assert (fit.noise.name, fit.noise.channels, fit.noise.robust) == ("ncchi", 8, True)
    np.testing.assert_allclose(fit.sigma, s0 / 500, rtol=1e-6)
    np.testing.assert_allclose(fit.model.fixed["s0"], s0, rtol=1e-6)
    assert not fit.sd["s0"].any()
    for name, value in {"adc": ADC, "gain2": 0.7}.items():
        assert (np.abs(fit.params[name] - value) < 4 * fit.sd[name]).all()
        assert (fit.sd[name] < 0.01 * value).all()
    expected = s0[..., None] * np.repeat([1, 0.7], 7) * np.exp(-fit.acq.bvals * ADC[..., None])
    np.testing.assert_allclose(fit.predict(), expected, atol=10)


def test_a_regularised_fit_with_tied_parameters():
    """Every voxel has one crossing, whose fibres share a radial diffusivity."""
    fit = dj.load_fit(FOLDER / "regularized")
    assert repr(fit.model) == repr(dj.models.DualTensor().tie(rd2="rd1"))
    penalty = fit.record["regularization"]
    assert (penalty["penalty"], penalty["weight"]) == ("huber", 50)
    assert penalty["voxel_size"] == [2, 2, 3]
    for name, value in {"rd1": 4e-4, "rd2": 4e-4, "f_iso": 0.15}.items():
        np.testing.assert_allclose(fit.maps[name], np.full((2, 3, 1), value), rtol=0.1)
    with pytest.raises(dj.InputError, match="regularis"):
        fit.sd["rd1"]


def test_a_fit_of_a_bare_array_with_a_table_for_each_voxel_and_a_function_as_a_tie():
    """Two voxels without noise. The record holds neither their tables nor the function."""
    model = dj.models.Ivim().tie(d_star=lambda p: 20 * p["d"])
    fit = dj.load_fit(FOLDER / "own-tables", model=model)
    assert (fit.affine, fit.mask.shape, fit.noise.name) == (None, (2,), "gaussian")
    for name, value in {"s0": 1000, "f_perfusion": 0.1, "d": 1e-3, "d_star": 2e-2}.items():
        np.testing.assert_allclose(fit.params[name], [value] * 2, rtol=1e-3)
    b = np.array([0, 50, 800])
    expected = 100 * np.exp(-2e-2 * b) + 900 * np.exp(-1e-3 * b)
    signals = fit.predict(dj.Acquisition(b, [[1, 0, 0]] * 3))
    np.testing.assert_allclose(signals, [expected] * 2, rtol=1e-3)


def test_a_scans_recorded_noise_and_its_fits_intervals_and_outliers_open():
    """Six voxels of one tensor with an FA of 0.73, each with its own sigma, and one spike."""
    sigma = np.reshape([10, 12, 14, 16, 18, 20], (2, 3, 1))
    np.testing.assert_array_equal(dj.load(FOLDER / "recorded/dwi.nii.gz").noise.sigma, sigma)
    fit = dj.load_fit(FOLDER / "recorded/fit")
    np.testing.assert_array_equal(fit.sigma_map, sigma)
    assert (fit.sigma_source, fit.run.priors) == ("recorded", "auto")
    assert fit.image("outliers")[0, 1, 0] == fit.run.outliers.by_volume[30] == 1
    np.testing.assert_allclose(fit.interval("fa", 0.9), 0.726, atol=0.03)
    np.testing.assert_allclose(fit.maps["misfit"], 1, atol=0.25)
