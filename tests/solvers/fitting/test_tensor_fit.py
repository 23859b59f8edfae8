import logging

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from truth import ONE_SHELL, angle, magnitude, poses, rician_loss, tensor_signal, tensors, zeppelin

import diffjax as dj
from diffjax import Status

ACQ, MODEL = ONE_SHELL, dj.models.Tensor()
VALUES, MD = [1.7e-3, 3e-4, 3e-4], 2.3e-3 / 3
TRUTH = tensors(VALUES, 4000)
CLEAN = tensor_signal(TRUTH, ACQ)


@pytest.mark.parametrize("method", ["ml", "wls"])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e12])
def test_exact_signals_give_the_exact_tensor_at_any_intensity(method, scale):
    fit = dj.fit(MODEL, scale * CLEAN[:200], ACQ, method=method)
    np.testing.assert_allclose(fit.maps["tensor"], TRUTH[:200], atol=3e-8)
    np.testing.assert_allclose(fit.predict(), scale * CLEAN[:200], rtol=1e-4)
    assert not fit.status.any()
    assert 0 < fit.sigma < 1e-4 * scale


def test_rician_fit_removes_the_bias_of_the_linear_one_at_snr_5():
    noisy = magnitude(CLEAN, 0.2)
    ml, wls = (dj.fit(MODEL, noisy, ACQ, noise=dj.Rician(0.2), method=m) for m in ("ml", "wls"))
    assert abs(ml.maps["md"].mean() / MD - 1) < 0.025
    assert wls.maps["md"].mean() / MD - 1 < -0.04
    for fit in (ml, wls):
        assert 0 <= fit.maps["fa"].min() <= fit.maps["fa"].max() <= 1
        assert np.linalg.eigvalsh(fit.maps["tensor"]).min() > 0


def test_the_optimum_is_scipys_also_on_the_edge_of_the_positive_cone():
    noisy = magnitude(tensor_signal(tensors([1.7e-3, 2e-4, 5e-5], 30), ACQ), 0.125)
    fit = dj.fit(MODEL, noisy, ACQ, noise=dj.Rician(0.125))
    assert 5 < np.count_nonzero(fit.status == Status.AT_LIMIT) < 25

    def loss(p, y):
        root = p[1:].reshape(3, 3)
        tensor = 1e-3 * root @ root.T + 1e-6 * np.eye(3)
        return rician_loss(y, p[0] * tensor_signal(tensor, ACQ), 0.125)

    best = [minimize(loss, [1, *np.eye(3).ravel()], args=(y,)).fun for y in noisy]
    np.testing.assert_allclose(rician_loss(noisy, fit.predict(), 0.125), best, atol=5e-3)


def test_float64_is_used_when_jax_has_it_on():
    with jax.enable_x64(True):
        fit = dj.fit(MODEL, CLEAN[:20], ACQ, noise=dj.Rician(1e-7))
        np.testing.assert_allclose(fit.maps["md"], MD, rtol=1e-10)


def test_noncentral_chi_data_need_their_own_likelihood():
    noisy = magnitude(CLEAN, 0.08, coils=4)
    right = dj.fit(MODEL, noisy, ACQ, noise=dj.NoncentralChi(coils=4))
    wrong = dj.fit(MODEL, noisy, ACQ, noise=dj.Rician(0.08))
    assert right.sigma == pytest.approx(0.08, rel=0.02)
    assert abs(right.maps["md"].mean() / MD - 1) < 0.01
    assert wrong.maps["md"].mean() / MD - 1 < -0.08


def test_the_robust_loss_ignores_corrupt_volumes_and_costs_little_without_them():
    noisy = magnitude(CLEAN[:1000], 0.04)
    corrupt = noisy.copy()
    corrupt[:, [10, 30, 31]] *= 0.05
    corrupt[:, 50] += 1.5

    def error(data, robust):
        fit = dj.fit(MODEL, data, ACQ, noise=dj.Rician(0.04, robust=robust), outliers=False)
        return np.sqrt(np.mean((fit.maps["tensor"] - TRUTH[:1000]) ** 2))

    clean = error(noisy, False)
    assert error(corrupt, False) > 3 * clean
    assert error(corrupt, True) < 1.25 * clean
    assert error(noisy, True) < 1.06 * clean


@pytest.mark.parametrize("method", ["ml", "wls"])
def test_a_bad_voxel_is_flagged_and_touches_no_other(method, caplog):
    good = magnitude(CLEAN[:300], 0.05)
    bad = good.copy()
    bad[0, 20], bad[1, 3], bad[2], bad[3], bad[4], bad[5, 4:] = np.nan, np.inf, 0, 5, np.nan, np.nan
    with caplog.at_level(logging.WARNING, "diffjax"):
        before, after = (
            dj.fit(MODEL, y, ACQ, noise=dj.Rician(0.05), method=method) for y in (good, bad)
        )
    skipped, few = Status.SKIPPED_SAMPLES, Status.TOO_FEW_SAMPLES | Status.SKIPPED_SAMPLES
    assert list(after.status[:6]) == [skipped, skipped, Status.NO_SIGNAL, Status.CONSTANT, few, few]
    assert "1 not fitted: no sample above zero" in caplog.text
    np.testing.assert_allclose(after.maps["fa"][:2], before.maps["fa"][:2], atol=0.02)
    for name, values in after.maps.items():
        assert np.isnan(values[2:6]).all()
        np.testing.assert_array_equal(values[6:], before.maps[name][6:])


@pytest.mark.parametrize("method", ["ml", "wls"])
def test_magnitudes_below_zero_count_as_zero_and_are_reported(method):
    real = CLEAN[:300] + np.random.default_rng(0).normal(0, 0.1, (300, len(ACQ)))
    raw, clipped, dropped = (
        dj.fit(MODEL, y, ACQ, noise=dj.Rician(0.1), method=method)
        for y in (real, np.maximum(real, 0), np.where(real > 0, real, np.nan))
    )
    np.testing.assert_array_equal(raw.maps["tensor"], clipped.maps["tensor"])
    assert raw.maps["md"].mean() > dropped.maps["md"].mean()
    assert raw.run.notes == (f"{(real <= 0).sum()} samples at or below zero were counted as zero.",)


def test_gaussian_noise_uses_negative_samples_as_they_are():
    real = CLEAN + np.random.default_rng(0).normal(0, 0.15, CLEAN.shape)
    fit = dj.fit(MODEL, real, ACQ, noise=dj.Gaussian())
    assert abs(np.median(fit.maps["md"]) / MD - 1) < 0.01
    assert fit.sigma == pytest.approx(0.15, rel=0.02)
    expected = -((real - fit.predict()) ** 2).sum(1) / (2 * fit.sigma**2)
    expected -= len(ACQ) * np.log(2 * np.pi * fit.sigma**2) / 2
    np.testing.assert_allclose(fit.log_likelihood(), expected, atol=1e-3)


def test_maps_follow_the_inputs_grid_and_mask():
    signals = magnitude(CLEAN[:24], 0.05)
    flat = dj.fit(MODEL, signals, ACQ, noise=dj.Rician(0.05))
    mask = np.arange(24).reshape(2, 3, 4) % 5 > 0
    for order in "CF":
        image = np.asarray(signals.reshape(2, 3, 4, -1), order=order)
        v1 = dj.fit(MODEL, image, ACQ, noise=dj.Rician(0.05), mask=mask).maps["v1"]
        np.testing.assert_array_equal(v1, flat.maps["v1"].reshape(2, 3, 4, 3) * mask[..., None])
    single = dj.fit(MODEL, signals[7], ACQ, noise=dj.Rician(0.05))
    assert single.maps["fa"].shape == single.status.shape == ()
    assert single.maps["fa"] == flat.maps["fa"][7]


@pytest.mark.slow
def test_table_sigma_and_fixed_values_may_all_differ_by_voxel():
    turn, s0 = poses(600, 3).reshape(20, 30, 3, 3), np.linspace(1, 5, 600).reshape(20, 30)
    acq = dj.Acquisition(np.tile(ACQ.bvals, (20, 30, 1)), ACQ.bvecs @ turn.mT)
    noisy = magnitude(s0[..., None] * zeppelin(ACQ, 1.7e-3, 3e-4, np.eye(3)[0]), s0[..., None] / 50)
    fit = dj.fit(MODEL.fix(s0=s0), noisy, acq, noise=dj.Rician(s0 / 50))
    assert angle(fit.maps["v1"], turn[..., 0]).max() < 3
    np.testing.assert_allclose(fit.maps["s0"], s0, rtol=1e-6)
    assert np.std((fit.predict() - noisy) / s0[..., None]) == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": CLEAN[:, 1:]}, "69 measurements on their last axis, but the acquisition has 70"),
        ({"acq": None}, "needs an Acquisition"),
        ({"mask": np.ones(7)}, "the mask is 7 but the data's grid is 4000"),
        ({"mask": np.zeros(4000)}, "empty"),
        ({"noise": dj.Rician(np.ones(5))}, "sigma is on a grid of 5"),
        ({"noise": dj.Rician(np.arange(4000))}, "not finite in 1 voxels"),
        ({"method": "ols"}, "'ml' or 'wls'"),
        ({"model": dj.models.Tensor}, r"such as diffjax.models.Tensor\(\)"),
        ({"model": dj.models.BallSticks(), "method": "wls"}, "no linear fit"),
        ({"data": CLEAN[:, :9], "acq": ACQ[:9]}, "6 independent directions, but the table has 3"),
        ({"data": CLEAN[:, 6:], "acq": ACQ[6:]}, "cannot separate s0"),
        ({"data": CLEAN[:, :5], "acq": ACQ[:5]}, "7 free parameters, but there are only 5"),
    ],
)
def test_bad_input_names_the_cause(arguments, message):
    with pytest.raises(dj.InputError, match=message):
        dj.fit(**{"model": MODEL, "data": CLEAN, "acq": ACQ} | arguments)
