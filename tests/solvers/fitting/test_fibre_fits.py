import jax.numpy as jnp
import numpy as np
import pytest
from truth import (
    ONE_SHELL,
    TWO_SHELLS,
    angle,
    crossing,
    dual_signal,
    fa_of,
    magnitude,
    poses,
    rician_loss,
    tensor_signal,
    tensors,
    zeppelin,
)

import diffjax as dj
from diffjax.models import BallSticks, DualTensor, FreeWater
from diffjax.solvers.fitting.identify import doubts_about

ACQ = TWO_SHELLS
WATER = np.exp(-3e-3 * ACQ.bvals)
V1, V2 = crossing(500, 70)


def test_no_fibre_is_made_up():
    one = dual_signal(ACQ, V1, V2, f1=0.85)
    signals = np.stack([np.tile(WATER, (500, 1)), one, dual_signal(ACQ, V1, V2)])
    fit = dj.fit(DualTensor(), magnitude(signals, 0.04), ACQ)
    maps = fit.maps
    assert ((maps["n_fibres"] == np.arange(3)[:, None]).mean(axis=1) >= 0.99).all()
    for name in ("f2", "fa2", "rd2", "v2"):
        assert not maps[name][maps["n_fibres"] < 2].any()
    assert (maps["f1"] >= maps["f2"]).all()
    np.testing.assert_allclose(maps["f1"] + maps["f2"] + maps["f_iso"], 1, atol=1e-6)
    assert np.median(angle(maps["v1"][1], V1)) < 1.5
    assert maps["fa1"][1].mean() == pytest.approx(fa_of(1.4, 0.4, 0.4), abs=0.005)
    assert np.abs(fit.predict() - signals).mean() < 0.01


def test_free_water_is_separated_from_tissue():
    truth, water = tensors([1.6e-3, 5e-4, 3e-4], 1200), np.repeat([0, 0.3, 0.7, 1], 300)
    signal = (1 - water[:, None]) * tensor_signal(truth, ACQ) + water[:, None] * WATER
    maps = dj.fit(FreeWater(), magnitude(signal, 0.02), ACQ).maps
    np.testing.assert_allclose(maps["f_iso"].reshape(4, -1).mean(1), [0, 0.3, 0.7, 1], atol=0.01)
    fa = fa_of(1.6, 0.5, 0.3)
    np.testing.assert_allclose(maps["fa"].reshape(4, -1).mean(1), [fa, fa, fa, 0], atol=0.01)


@pytest.mark.slow
def test_up_to_three_sticks_are_counted_and_found_on_one_shell():
    pose = poses(300)
    tilted = (pose[:, 1] + 0.3 * pose[:, 0]) / np.hypot(1, 0.3)
    axes = [pose[:, 0], tilted, pose[:, 2]]
    shares = np.array([[0, 0, 0], [0.6, 0, 0], [0.45, 0.3, 0], [0.35, 0.25, 0.18]])
    sticks = np.array([zeppelin(ONE_SHELL, 1.7e-3, 0, v) for v in axes])
    ball = (1 - shares.sum(axis=1))[:, None, None] * np.exp(-1.7e-3 * ONE_SHELL.bvals)
    signal = np.einsum("ks,svn->kvn", shares, sticks) + ball
    maps = dj.fit(BallSticks(3), magnitude(signal, 0.01), ONE_SHELL).maps
    assert ((maps["n_fibres"] == np.arange(4)[:, None]).mean(axis=1) > 0.97).all()
    for k, axis in enumerate(axes):
        np.testing.assert_allclose(np.median(maps[f"f{k + 1}"], axis=1), shares[:, k], atol=0.01)
        assert np.median(angle(maps[f"v{k + 1}"][3], axis)) < 4


@pytest.mark.slow
def test_fixed_and_tied_parameters_hold_and_keep_their_fibres_label():
    v1, v2 = np.eye(3)[[0, 1]]
    noisy = magnitude(np.tile(dual_signal(ACQ, v1, v2, rd2=4e-4, f1=0.3), (300, 1)), 0.04)
    model = DualTensor().fix(v1=v1, ad=1.4e-3).tie(rd2="rd1")
    maps = dj.fit(model, noisy, ACQ, noise=dj.Rician(0.04), select=False).maps
    assert (maps["v1"] == v1).all()
    assert (maps["ad"] == np.float32(1.4e-3)).all()
    np.testing.assert_array_equal(maps["rd1"], maps["rd2"])
    assert maps["f1"].mean() == pytest.approx(0.3, abs=0.005)


class TwoSticksAndADot(dj.Model):
    parameters = (
        dj.Amplitude("s0"),
        dj.Scalar("d", 1e-4, 3e-3, unit="mm²/s"),
        *(dj.Fraction(name) for name in ("f_dot", "fa", "fb")),
        dj.Axis("a"),
        dj.Axis("b"),
    )

    def signal(self, p, acq):
        a, b = (jnp.exp(-acq.bvals * p["d"] * (acq.bvecs @ p[v]) ** 2) for v in "ab")
        return p["s0"] * (p["f_dot"] + p["fa"] * a + p["fb"] * b)


def test_a_users_model_fits_with_no_initialiser():
    signal = 0.2 + 0.5 * zeppelin(ACQ, 1.8e-3, 0, V1) + 0.3 * zeppelin(ACQ, 1.8e-3, 0, V2)
    noisy = magnitude(300 * signal, 10)
    fit = dj.fit(TwoSticksAndADot(), noisy, ACQ)
    assert (
        np.mean(rician_loss(noisy, fit.predict(), 10) < rician_loss(noisy, 300 * signal, 10)) > 0.99
    )
    assert np.median(fit.maps["d"]) == pytest.approx(1.8e-3, rel=0.01)


@pytest.mark.parametrize("model", [DualTensor(), DualTensor(2), FreeWater()], ids=repr)
def test_one_shell_is_said_not_to_identify_the_model(model):
    jittered = dj.Acquisition(ONE_SHELL.bvals * np.linspace(0.99, 1.01, 70), ONE_SHELL.bvecs)
    assert "cannot identify" in doubts_about(model, jittered)[0]
    assert not doubts_about(model, ACQ)


def test_the_warning_reaches_the_caller_and_names_a_users_confounded_parameters():
    class Redundant(dj.Model):
        parameters = (dj.Amplitude(), dj.Scalar("d", 0, 3e-3), dj.Scalar("gain", 0.5, 2))

        def signal(self, p, acq):
            return p["s0"] * p["gain"] * jnp.exp(-acq.bvals * p["d"])

    with pytest.warns(dj.DiffjaxWarning, match="does not determine s0, gain"):
        fit = dj.fit(Redundant(), magnitude(WATER, 0.001), ACQ, noise=dj.Rician(0.001))
    assert fit.maps["d"] == pytest.approx(3e-3, rel=0.01)
    assert not doubts_about(Redundant().fix(gain=1), ACQ)
