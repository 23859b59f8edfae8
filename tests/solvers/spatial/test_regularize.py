"""Regularised fits: the minimum that they find, what it must not depend on, and any model."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import lower
from phantoms import CLINICAL as ACQ
from phantoms import log_error, logm, ring, two_regions
from scipy.linalg import expm
from truth import TWO_SHELLS, angle, dual_signal, fa_of, magnitude, rician_loss, tensor_signal

import diffjax as dj
from diffjax.cli import main
from diffjax.solvers.spatial import energy, graph
from diffjax.solvers.spatial import fit as regularized
from diffjax.solvers.spatial.embedding import Embedding
from diffjax.solvers.spatial.penalty import potential

SIGMA, TRUTH = 0.08, ring()[2:14, 4:16, :5]
NOISY = magnitude(tensor_signal(TRUTH, ACQ), SIGMA)
PHI = {
    "fillard": lambda s, k: k**2 * (np.sqrt(1 + s**2 / k**2) - 1),
    "huber": lambda s, k: np.where(s < k, s**2 / 2, k * (s - k / 2)),
    "tv": lambda s, k: np.where(s < k / 20, 10 * s**2, k * (s - k / 40)),
    "quadratic": lambda s, k: s**2 / 2,
}


def fit(signals=NOISY, regularize=300, sigma=SIGMA, **options):
    noise = dj.Rician(sigma)
    return dj.fit(dj.models.Tensor(), signals, ACQ, noise=noise, regularize=regularize, **options)


@pytest.mark.parametrize("penalty", PHI)
def test_each_penalty_and_its_slope_follow_their_formula(penalty):
    s = np.array([0.003, 0.05, 0.3, 2])
    value, slope = potential(penalty, 0.1, jnp.asarray(s**2))
    np.testing.assert_allclose(value, PHI[penalty](s, 0.1), 1e-5)
    rise = (PHI[penalty](s + 1e-6, 0.1) - PHI[penalty](s - 1e-6, 0.1)) / 2e-6
    np.testing.assert_allclose(slope * s, rise, 1e-4)


@pytest.mark.parametrize("penalty", PHI)
def test_the_result_minimises_the_stated_energy_in_a_mask_with_unequal_sides(penalty):
    sides, weight, edge = np.array([2.0, 3, 5]), 40, 0.1
    mask = np.random.default_rng(0).random(TRUTH.shape[:3]) < 0.85
    options = dj.Regularizer(weight, penalty, edge, sides, tolerance=1e-7, rounds=200)
    maps = fit(regularize=options, mask=mask).maps

    def energy(logs, log_s0):
        signal = np.exp(log_s0)[..., None] * tensor_signal(expm(logs), ACQ)
        total = rician_loss(NOISY, signal, SIGMA)[mask].sum()
        field = np.concatenate([logs.reshape(*mask.shape, 9), log_s0[..., None]], axis=-1)
        field[~mask] = np.nan
        for axis, side in enumerate(sides / 2):
            s = np.linalg.norm(np.diff(field, axis=axis), axis=-1) / side
            total += weight * np.nansum(PHI[penalty](s, edge))
        return total

    logs = logm(np.where(mask[..., None, None], maps["tensor"], 1e-3 * np.eye(3)))
    log_s0, rng = np.log(np.where(mask, maps["s0"], 1).astype(float)), np.random.default_rng(1)
    least = energy(logs, log_s0)
    for grid in (mask.shape, (1, 1, 1), (12, 1, 1)):  # rough and smooth changes alike
        a, b = 2e-3 * rng.normal(size=(*grid, 3, 3)), 2e-3 * rng.normal(size=grid)
        a = (a + np.swapaxes(a, -1, -2)) / 2
        up, down = (energy(logs + k * a, log_s0 + k * b) - least for k in (1, -1))
        assert abs(up - down) < 0.5 * (up + down)
    assert not maps["fa"][~mask].any()


def test_storage_order_flips_and_the_images_scale_change_nothing():
    options = dj.Regularizer(voxel_size=(1, 1, 2))
    usual = fit(regularize=options)
    turned = np.asfortranarray(NOISY[::-1].transpose(2, 0, 1, 3))
    other = fit(turned, dj.Regularizer(voxel_size=(2, 1, 1)))
    weight = usual.run.regularization["weight"]
    assert other.run.regularization["weight"] == pytest.approx(weight, 0.02)
    back = other.maps["tensor"].transpose(1, 2, 0, 3, 4)[::-1]
    assert log_error(back, usual.maps["tensor"]).max() < 0.01
    # The reported weight also gives the same fit again.
    scaled = fit(1e4 * NOISY, dj.Regularizer(weight, voxel_size=(1, 1, 2)), 1e4 * SIGMA)
    assert log_error(scaled.maps["tensor"], usual.maps["tensor"]).max() < 0.01


def test_nothing_leaks_in_from_outside_the_mask_or_from_voxels_without_an_estimate():
    mask = np.ones(TRUTH.shape[:3], bool)
    mask[5], mask[2, 3, 1] = False, False
    spoilt = NOISY.copy()
    spoilt[5], spoilt[2, 3, 1] = 50 * NOISY[5, ..., ::-1], np.nan
    expected = fit(mask=mask)
    mask[2, 3, 1] = True
    found = fit(spoilt, mask=mask)
    assert found.status[2, 3, 1] & dj.Status.TOO_FEW_SAMPLES
    assert np.isnan(found.maps["fa"]).sum() == 1
    np.testing.assert_allclose(np.nan_to_num(found.maps["fa"]), expected.maps["fa"], atol=1e-4)


def test_noise_free_data_missing_samples_and_bare_background_are_all_fitted():
    clean = dj.fit(dj.models.Tensor(), tensor_signal(TRUTH, ACQ), ACQ, regularize="auto")
    assert log_error(clean.maps["tensor"], TRUTH).max() < 2e-3
    rough = NOISY.copy()
    rough[np.random.default_rng(0).random(rough.shape) < 0.05] = np.nan
    rough[:3] = magnitude(np.zeros(rough[:3].shape), SIGMA)
    found = fit(rough, "auto")
    assert np.isfinite(found.maps["tensor"]).all()
    assert log_error(found.maps["tensor"][4:], TRUTH[4:]).mean() < 0.22


@pytest.mark.parametrize("index", [np.s_[:, :, 0], np.s_[:, 0, 0]], ids=["plane", "line"])
def test_a_grid_may_have_fewer_axes(index):
    noisy = magnitude(tensor_signal(two_regions(), ACQ), SIGMA)[index]
    plain, smooth = (fit(noisy, choice).maps["tensor"] for choice in (None, "auto"))
    truth = two_regions()[index]
    assert log_error(smooth, truth).mean() < 0.6 * log_error(plain, truth).mean()


def test_no_weight_and_no_neighbours_give_the_plain_fit():
    plain, apart = fit(regularize=None), np.indices(TRUTH.shape[:3]).sum(axis=0) % 2
    assert fit(regularize=0).run.regularization is None
    alone = fit(mask=apart)
    assert alone.run.regularization is None
    assert "No two fitted voxels touch" in alone.run.notes[-1]
    np.testing.assert_allclose(alone.maps["fa"], apart * plain.maps["fa"], atol=1e-5)


def test_a_large_volume_gets_much_the_same_weight_from_cubes_of_it(monkeypatch):
    noisy = magnitude(tensor_signal(ring(), ACQ), SIGMA)
    whole = fit(noisy, "auto").run.regularization["weight"]
    monkeypatch.setattr(regularized, "_CUBE", 8)
    monkeypatch.setattr(regularized, "_ENOUGH", 2000)
    part = fit(noisy, "auto").run.regularization["weight"]
    assert part != whole
    assert 1 / 1.5 < part / whole < 1.5


def test_running_out_of_rounds_is_reported():
    short = fit(regularize=dj.Regularizer(300, rounds=1))
    assert not short.run.regularization["converged"]
    assert (short.status & dj.Status.NOT_CONVERGED).any()
    assert "still falling" in short.run.notes[-1]


@pytest.mark.parametrize("degrees", [90, 45, 35])
@pytest.mark.slow
def test_the_dual_tensors_fa_error_in_a_crossing_is_halved_at_snr_15(degrees):
    x, y, _ = np.indices((12, 14, 4))
    v1, v2 = (
        np.stack([np.cos(turn), np.sin(turn), 0 * turn], axis=-1)
        for turn in (0.03 * x, 0.03 * x + np.radians(degrees))
    )
    f1 = np.where(y < 3, 0.85, np.where(y > 10, 0, 0.42))[..., None]  # so their order is at chance
    noisy, both = magnitude(dual_signal(TWO_SHELLS, v1, v2, f1=f1), 1 / 15), (y >= 3) & (y <= 10)

    def run(choice):
        noise = dj.Rician(1 / 15)
        maps = dj.fit(
            dj.models.DualTensor(), noisy, TWO_SHELLS, noise=noise, regularize=choice
        ).maps
        swapped = angle(maps["v1"], v1) > angle(maps["v1"], v2)
        fa = np.where(swapped, [maps["fa2"], maps["fa1"]], [maps["fa1"], maps["fa2"]])
        error = np.abs(fa.T - [fa_of(1.4, 0.4, 0.4), fa_of(1.4, 0.3, 0.3)]).T.mean(axis=0)
        return maps, error[both & (maps["n_fibres"] == 2)].mean()

    (_, plain), (maps, smooth) = run(None), run("auto")
    assert smooth < 0.5 * plain
    assert np.mean(maps["n_fibres"] == 1 + both) > 0.98
    assert (maps["f1"] >= maps["f2"]).all()
    assert not maps["v2"][maps["n_fibres"] == 1].any()


class TwoSticks(dj.Model):
    """It does not declare that its fibres can be exchanged."""

    parameters = (dj.Amplitude(), *map(dj.Fraction, ("f_a", "f_b")), *map(dj.Axis, ("v_a", "v_b")))

    def signal(self, p, acq):
        a, b = (jnp.exp(-acq.bvals * 2e-3 * (acq.bvecs @ p[v]) ** 2) for v in ("v_a", "v_b"))
        return p["s0"] * (p["f_a"] * a + p["f_b"] * b)


@pytest.mark.slow
def test_a_users_model_is_smoothed_whatever_the_sign_and_order_of_its_axes():
    axes = np.array([[0.6, 0.8, 0], [0, 0.6, -0.8]])
    clean = TwoSticks()({"s0": 1, "f_a": 0.6, "v_a": axes[0], "v_b": axes[1]}, ACQ)
    noisy = magnitude(np.tile(clean, (8, 8, 4, 1)), SIGMA)

    def error(choice):
        maps = dj.fit(TwoSticks(), noisy, ACQ, noise=dj.Rician(SIGMA), regularize=choice).maps
        first = (maps["f_a"] > maps["f_b"])[..., None]
        assert 0.1 < first.mean() < 0.9
        return angle(np.where(first, maps["v_a"], maps["v_b"]), axes[0]).mean()

    assert error("auto") < 0.15 * error(None)


def test_fibres_that_differ_are_not_taken_for_exchangeable():
    class Unlike(TwoSticks):
        def signal(self, p, acq):
            return super().signal(p | {"v_b": 0.5 * p["v_b"]}, acq)

    assert len(Embedding.of(TwoSticks(), ACQ).orders) == 2
    assert len(Embedding.of(Unlike(), ACQ).orders) == 1
    assert len(Embedding.of(dj.models.BallSticks(3), ACQ).orders) == 6


def test_the_graph_solves_a_plain_smoothing_problem_without_any_model():
    noisy, weight = np.random.default_rng(0).normal(size=(30, 2)), 5
    links, options = graph.Graph(np.arange(30)[:, None]), dj.Regularizer(penalty="quadratic")
    field, response = noisy, None
    for _ in range(8):
        springs = links.springs(options, weight, field)
        stiffness, target = links.read(springs.stiffness), links.targets(springs, response)
        field = (noisy + stiffness * target) / (1 + stiffness)
        response = graph.VoxelResponse(
            stiffness, target, np.eye(2) / (1 + stiffness[:, None]), 0 * field
        )
    steps = np.diff(np.eye(30), axis=0)
    exact = np.linalg.solve(np.eye(30) + weight * steps.T @ steps, noisy)
    np.testing.assert_allclose(field, exact, atol=1e-4)


def test_another_weight_mask_or_grid_compiles_nothing(caplog):
    fit(regularize="auto")
    with jax.log_compiles():
        fit(NOISY[:9, :, 0], dj.Regularizer(77, edge=0.3, voxel_size=(1, 3)), 0.1)
        fit(2 * NOISY, "auto", 0.16, mask=np.indices(TRUTH.shape[:3])[0] > 2)
    assert "ompil" not in caplog.text


def test_the_kernels_lower_for_cuda_and_tpu_at_full_precision(monkeypatch):
    calls = {}

    def spy(module, name):
        def record(*arguments, original=getattr(module, name), **options):  # noqa: B008
            calls[name] = original, arguments
            return original(*arguments, **options)

        monkeypatch.setattr(module, name, record)

    for module, name in ((energy, "run_blocks"), (graph, "_springs"), (graph, "_coupled_targets")):
        spy(module, name)
    fit()
    for name, static in (("_springs", 2), ("_coupled_targets", 1)):
        function, given = calls[name]
        lower(lambda *rest, f=function, first=given[:static]: f(*first, *rest), *given[static:])
    kernel, setting, task = calls["run_blocks"][1]
    block = jax.tree.map(lambda a: np.moveaxis(a.read() if hasattr(a, "read") else a, 0, -1), task)
    setting = jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, setting)
    lower(lambda block: kernel(setting, block, 700), jax.tree.map(jnp.asarray, block))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit(regularize=-1), "from 0 up"),
        (lambda: fit(regularize=np.nan), "from 0 up"),
        (lambda: fit(regularize="strong"), "'auto' or a number"),
        (lambda: fit(method="wls"), "use the method 'ml'"),
        (lambda: fit(NOISY[0, 0, 0]), "on a grid"),
        (lambda: fit(regularize=dj.Regularizer(voxel_size=(1, 2))), "2 lengths"),
        (lambda: dj.Regularizer(penalty="cubic"), "fillard, huber"),
        (lambda: dj.Regularizer(edge=0), "edge must be"),
        (lambda: dj.Regularizer(voxel_size=(1, 0, 1)), "positive lengths"),
    ],
)
def test_bad_choices_are_named(call, words):
    with pytest.raises(dj.InputError, match=words):
        call()


def test_the_command_reports_the_weight_and_uses_the_scans_voxels(tmp_path, capsys):
    dwi, out = tmp_path / "dwi.nii.gz", tmp_path / "out"
    dj.io.save_scan(dj.Scan(NOISY.astype(np.float32), ACQ, np.diag([-2.0, 2, 6, 1])), dwi)
    command = ["fit", "tensor", str(dwi), "-o", str(out), "--sigma", str(SIGMA)]
    assert main([*command, "--regularize", "much"]) == main([*command, "--edge", "1"]) == 2
    assert main([*command, "--regularize", "auto"]) == 0
    record = json.loads((out / "fit.json").read_text())["regularization"]
    assert (record["chosen"], record["voxel_size"]) == ("cross-validation", [2, 2, 6])
    assert f"at weight {record['weight']:g}" in capsys.readouterr().out
    assert not list(out.glob("*_sd.nii.gz"))
    same = fit(regularize=dj.Regularizer(record["weight"], voxel_size=(1, 1, 3)))
    np.testing.assert_allclose(dj.io.read_image(out / "fa.nii.gz").data, same.maps["fa"], atol=2e-3)
