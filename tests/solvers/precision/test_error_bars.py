import dataclasses
import json

import jax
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
    tensor_signal,
    tensors,
)

import diffjax as dj
from diffjax.solvers.precision import error_bars
from diffjax.solvers.results.names import sd_names

TENSOR, VALUES = dj.models.Tensor(), [1.7e-3, 5e-4, 3e-4]
TRUTH = {"fa": fa_of(*VALUES), "md": np.mean(VALUES)}
CLEAN = 300 * tensor_signal(tensors(VALUES, 8000), ONE_SHELL)
NOISY = magnitude(CLEAN, 15)


class Ball(dj.Model):
    parameters = (dj.Amplitude(), dj.Scalar("d", 0, 3e-3))

    def signal(self, p, acq):
        return p["s0"] * jnp.exp(-acq.bvals * p["d"])


def assert_covers(fit, truth=TRUTH):
    for name, value in truth.items():
        assert 0.93 < np.mean(np.abs(fit.maps[name] - value) < 1.96 * fit.sd[name]) < 0.97, name


@pytest.mark.parametrize(
    ("sigma", "method"), [(15, "ml"), (None, "ml"), ("residuals", "ml"), (None, "wls")]
)
def test_intervals_cover_the_truth_at_snr_20(sigma, method):
    fit = dj.fit(TENSOR, NOISY, ONE_SHELL, noise=dj.Rician(sigma), method=method)
    assert_covers(fit)
    errors = angle(fit.maps["v1"], poses(8000)[..., 0])
    assert np.sqrt(np.mean((errors / fit.sd["v1"]) ** 2)) == pytest.approx(1, abs=0.03)
    assert not fit.boundary.any()


def test_the_linear_fit_gets_its_own_errors_in_the_noise_floor():
    noisy = magnitude(np.tile(tensor_signal(3e-3 * np.eye(3), ONE_SHELL), (4000, 1)), 0.05)
    fit = dj.fit(TENSOR, noisy, ONE_SHELL, noise=dj.Rician(0.05), method="wls")
    # The likelihood's own information would give 1.5.
    assert np.median(fit.sd["md"]) / fit.maps["md"].std() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_outliers_and_missing_samples_widen_the_errors_of_a_robust_fit():
    noise, damaged = dj.Rician(15, robust=True), NOISY.copy()
    clean = dj.fit(TENSOR, NOISY, ONE_SHELL, noise=noise)
    plain = dj.fit(TENSOR, NOISY, ONE_SHELL, noise=dj.Rician(15))
    assert_covers(clean)
    assert np.mean(clean.sd["md"] / plain.sd["md"]) == pytest.approx(0.95**-0.5, abs=0.015)
    damaged[:, :2], damaged[:, 2], damaged[:, 10::2] = np.nan, 3000, np.nan
    fit = dj.fit(TENSOR, damaged, ONE_SHELL, noise=noise)
    assert np.median(fit.sd["md"]) / fit.maps["md"].std() == pytest.approx(1, abs=0.06)
    assert np.median(fit.sd["md"] / clean.sd["md"]) > 1.3


def test_errors_are_nan_only_without_an_estimate_and_infinite_without_information():
    signals = NOISY[:8].copy()
    signals[0], signals[1], signals[2, 11:], signals[3, 40:] = 0, np.nan, np.nan, np.nan
    signals[4, 6:] = 400
    fit = dj.fit(TENSOR, signals, ONE_SHELL, noise=dj.Rician(15), mask=np.arange(8) < 7)
    for name, sd in fit.sd.items():
        np.testing.assert_array_equal(np.isnan(sd), fit.status >= 8, name)
        assert sd[7] == 0
    assert np.isinf(fit.sd["fa"][2])
    assert fit.sd["v1"][2] == 90
    assert fit.sd["s0"][2] == pytest.approx(15 / 6**0.5, rel=0.01)
    assert fit.boundary[4] == 1
    assert fit.sd["fa"][4] > 0.1

    tissues = {name: np.resize(v[[3, 5]], (100, *v.shape[1:])) for name, v in fit.params.items()}
    repeats = np.resize(np.isfinite(signals[[3, 5]]), (100, 70))
    bound = dj.crlb(TENSOR, tissues, ONE_SHELL, noise=dj.Rician(15), repeats=repeats)
    for name, sd in fit.sd.items():
        np.testing.assert_allclose(sd[[3, 5]], bound.sd[name][:2], rtol=5e-3, err_msg=name)


def test_an_absent_fibre_has_no_error_and_costs_the_other_nothing():
    v1, v2 = crossing(1500, 72)
    one = dual_signal(TWO_SHELLS, v1, v2, f1=0.85)
    water = np.tile(np.exp(-3e-3 * TWO_SHELLS.bvals), (1500, 1))
    noisy = magnitude(np.stack([dual_signal(TWO_SHELLS, v1, v2), one, water]), 1 / 25)
    fit = dj.fit(dj.models.DualTensor(), noisy, TWO_SHELLS, noise=dj.Rician(1 / 25))
    assert set(fit.sd) == set(fit.maps) - {"n_fibres", "misfit"}
    assert all(np.isfinite(sd).all() for sd in fit.sd.values())
    assert not fit.sd["d_iso"].any()
    count = fit.maps["n_fibres"]
    np.testing.assert_array_equal(fit.boundary >= 2, count < 2)
    for name in ("fa2", "f2", "rd2", "v2"):
        np.testing.assert_array_equal(fit.sd[name] > 0, count == 2)
    assert not fit.sd["f_iso"][count == 0].any()
    for row, names in enumerate((["ad", "f_iso"], ["ad", "fa1", "f_iso"], ["s0"])):
        for name in names:
            values, sd = (maps[name][row, count[row] == 2 - row] for maps in (fit.maps, fit.sd))
            assert np.median(sd) / values.std() == pytest.approx(1, abs=0.08), (row, name)


def test_a_fraction_of_zero_is_on_the_boundary_with_a_good_status():
    noisy = magnitude(dual_signal(TWO_SHELLS, *crossing(300, 72), f_iso=0), 1 / 25)
    fit = dj.fit(dj.models.DualTensor(), noisy, TWO_SHELLS, noise=dj.Rician(1 / 25))
    dry = fit.maps["f_iso"] == 0
    assert 0.3 < dry.mean() < 0.7
    np.testing.assert_array_equal(fit.boundary == 1, dry)
    assert not fit.status.any()
    assert fit.sd["f_iso"][dry].min() > 0.01


def test_maps_of_sigma_of_a_fixed_value_and_of_directions_are_each_voxels_own():
    class AlongX(Ball):
        def signal(self, p, acq):
            return p["s0"] * jnp.exp(-acq.bvals * p["d"] * acq.bvecs[:, 0] ** 2)

    s0, sigma = np.random.default_rng(0).uniform([50, 1], [200, 4], (500, 2)).T
    acq = dj.Acquisition(ONE_SHELL.bvals[:20], ONE_SHELL.bvecs[:20] @ poses(500))
    b = acq.bvals * acq.bvecs[..., 0] ** 2
    signals = s0[:, None] * np.exp(-1e-3 * b)
    fit = dj.fit(AlongX().fix(s0=s0), signals, acq, noise=dj.Gaussian(sigma))
    exact = sigma / np.linalg.norm(b * signals, axis=1)
    np.testing.assert_allclose(fit.sd["d"], exact, rtol=1e-3)
    assert not fit.sd["s0"].any()


@pytest.mark.slow
def test_a_voxelwise_sigma_counts_as_unknown():
    acq = dj.Acquisition(np.repeat([0, 1000], 150), np.tile([1, 0, 0], (300, 1)))
    noisy = magnitude(np.tile(np.exp(-1.4e-3 * acq.bvals), (4000, 1)), 0.1, coils=4)
    fit = dj.fit(Ball(), noisy, acq, noise=dj.NoncentralChi("voxelwise", 4))
    assert_covers(fit, {"d": 1.4e-3, "s0": 1})


def test_a_regularised_fit_withholds_its_errors_and_says_why(tmp_path):
    fit = dj.fit(TENSOR, NOISY[:8], ONE_SHELL, noise=dj.Rician(15))
    fit = dataclasses.replace(fit, run=fit.run._replace(regularization={"weight": 1}))
    with pytest.raises(dj.InputError, match="no error bars: regularisation"):
        fit.sd["fa"]
    with pytest.raises(dj.InputError, match="cannot write fa_sd"):
        fit.save(tmp_path, ["fa", "fa_sd"])
    assert "no error bars" in fit.summary()
    assert not any("_sd" in path.name for path in fit.save(tmp_path))
    record = json.loads((tmp_path / "fit.json").read_text(encoding="utf-8"))
    assert record["error_bars"]["withheld"] == fit.sd_withheld


def test_errors_are_lazy_and_another_scan_compiles_nothing(caplog, monkeypatch):
    assert dj.fit(TENSOR, NOISY, ONE_SHELL, noise=dj.Rician(15)).sd["fa"].all()
    runs, run_blocks = [], error_bars.run_blocks
    monkeypatch.setattr(error_bars, "run_blocks", lambda *a: runs.append(a) or run_blocks(*a))
    with jax.log_compiles():
        fit = dj.fit(TENSOR, 2 * NOISY[:77], ONE_SHELL, noise=dj.Rician(30))
        assert "fa" in fit.sd
        assert not runs
        assert fit.sd["fa"].all()
        assert fit.sd["md"].all()
    assert len(runs) == 1
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_kernel_lowers_for_accelerators(platform):
    fit = dj.fit(TENSOR, NOISY[:8], ONE_SHELL, noise=dj.Rician(15))
    shared, own = fit.voxels.split(fit.model, fit.noise)
    own = jax.tree.map(lambda rows: rows.read(), own)
    items = error_bars._Voxel(own, fit.estimate.params, fit.estimate.fibres, fit.estimate.status)
    recipe = error_bars.Recipe(tuple(sd_names(TENSOR)), "ml", True, True)
    kernel = jax.jit(lambda block: error_bars._fast_kernel((shared, recipe, 8), block, 8))
    block = jax.tree.map(lambda a: jnp.moveaxis(jnp.asarray(a), 0, -1), items)
    assert "custom_call" not in jax.export.export(kernel, platforms=[platform])(block).mlir_module()
