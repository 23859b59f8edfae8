"""Intervals against a closed form, and how often they hold the truth."""

import numpy as np
import pytest
from truth import (
    ONE_SHELL,
    TWO_SHELLS,
    crossing,
    dual_signal,
    fa_of,
    magnitude,
    tensor_signal,
    tensors,
)

import diffjax as dj
from diffjax.models import DualTensor, Tensor

WHITE, GREY = np.array([1.7e-3, 3e-4, 3e-4]), np.array([8.9e-4, 7.5e-4, 7.5e-4])


def covered(fit, name, truth, level=0.95):
    low, high = fit.interval(name, level)
    assert ((low <= fit.maps[name]) & (fit.maps[name] <= high)).all()
    return np.mean((low <= truth) & (truth <= high))


def noisy_tensors(values, count, sigma):
    return magnitude(tensor_signal(tensors(values, count), ONE_SHELL), sigma)


def test_the_interval_of_a_logarithm_is_the_logarithm_of_the_means_interval():
    # With S0 known, the mean of the 64 weighted samples is sufficient, and is Gaussian.
    clean = np.exp(-ONE_SHELL.bvals * 2e-3)
    signals = clean + 0.3 * np.random.default_rng(0).normal(size=(200, len(clean)))
    options = {"noise": dj.Gaussian(0.3), "priors": None}
    fit = dj.fit(dj.models.Adc().fix(s0=1), signals, ONE_SHELL, **options)
    mean = signals[:, 6:].mean(axis=1)
    usual = (mean > 0.12) & (fit.maps["misfit"] < 1.1)
    exact = -np.log(mean[usual] + np.c_[[1, -1]] * 1.96 * 0.3 / 8) / 1000
    found = np.array(fit.interval("adc"))[:, usual]
    assert (
        np.median((exact[1] - fit.maps["adc"][usual]) / (fit.maps["adc"][usual] - exact[0])) > 1.5
    )
    np.testing.assert_array_less(np.abs(found - exact), [0.03 * (exact[1] - exact[0])] * 2)


@pytest.mark.parametrize("values", [WHITE, GREY])
def test_a_tensors_intervals_hold_their_level_also_at_an_fa_of_a_tenth(values):
    fit = dj.fit(Tensor(), noisy_tensors(values, 2000, 1 / 15), ONE_SHELL)
    for name, truth in (("fa", fa_of(*values)), ("md", values.mean()), ("ad", values[0])):
        assert 0.92 < covered(fit, name, truth) < 0.98
    assert covered(fit, "md", values.mean(), 0.5) == pytest.approx(0.5, abs=0.04)
    low, high = fit.interval("fa")
    assert low.min() >= 0
    assert high.max() <= 1


def test_they_hold_in_the_noisiest_part_of_an_uneven_image():
    sigma = np.linspace(1, 2.5, 20)[:, None, None, None] / 40
    clean = tensor_signal(tensors(WHITE, 4500), ONE_SHELL).reshape(20, 15, 15, -1)
    low, high = dj.fit(Tensor(), magnitude(clean, sigma), ONE_SHELL).interval("md")
    inside = (low <= WHITE.mean()) & (WHITE.mean() <= high)
    assert 0.92 < inside[:5].mean() < 0.98
    assert 0.92 < inside[-5:].mean() < 0.98


@pytest.mark.slow
def test_a_dropped_fibre_may_still_be_there():
    clean = dual_signal(TWO_SHELLS, *crossing(500, 40), rd1=3.5e-4, rd2=3.5e-4, f1=0.5)
    fit = dj.fit(DualTensor(), magnitude(clean, 1 / 20), TWO_SHELLS)
    dropped = fit.maps["n_fibres"] == 1
    assert dropped.mean() > 0.2
    assert (fit.p_fibres[dropped, 2] > 0.05).all()
    assert np.median(fit.interval("f2")[1][dropped]) > 0.35
    assert covered(fit, "ad", 1.4e-3) > 0.92


def test_a_regularised_fits_intervals_are_narrower_and_hold_in_smooth_tissue():
    clean = np.tile(tensor_signal(np.diag(WHITE), ONE_SHELL), (10, 10, 10, 1))
    plain, smooth = (
        dj.fit(Tensor(), magnitude(clean, 1 / 15), ONE_SHELL, regularize=weight)
        for weight in (None, 100)
    )
    widths = [np.median(np.diff(fit.interval("fa"), axis=0)) for fit in (plain, smooth)]
    assert widths[1] < 0.7 * widths[0]
    assert covered(smooth, "fa", fa_of(*WHITE)) > 0.92


def test_saved_intervals_reopen_and_others_come_from_the_error_bars(tmp_path):
    signals = noisy_tensors(WHITE, 60, 1 / 30).reshape(5, 4, 3, -1)
    signals[0, 0, 0] = 0
    fit = dj.fit(Tensor(), signals, ONE_SHELL)
    fit.save(tmp_path, ["fa", "fa_sd", "mask"], intervals=0.9)
    saved = dj.load_fit(tmp_path, Tensor())
    np.testing.assert_array_equal(saved.interval("fa", 0.9), fit.interval("fa", 0.9))
    np.testing.assert_allclose(saved.interval("fa"), fit.interval("fa"), atol=0.004)
    assert np.isnan(fit.interval("fa")[0][0, 0, 0])


@pytest.mark.parametrize(
    ("name", "level", "message"), [("v1", 0.95, "the maps that do"), ("fa", 95, "between 0 and 1")]
)
def test_mistakes_name_their_cause(name, level, message):
    fit = dj.fit(Tensor(), noisy_tensors(WHITE, 20, 0.05), ONE_SHELL)
    with pytest.raises(dj.InputError, match=message):
        fit.interval(name, level)
