import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal as filters
from scipy import stats
from truth import ONE_SHELL, magnitude, poses, tensor_signal, tensors, zeppelin

import diffjax as dj
from diffjax.cli import main
from diffjax.models import Mixture, Tensor
from diffjax.models import compartments as c
from diffjax.solvers.sampling.chains import diagnose

ACQ = ONE_SHELL
NOISY = magnitude(tensor_signal(tensors([1.7e-3, 5e-4, 3e-4], 40), ACQ), 0.04)


@pytest.mark.slow
def test_simulation_based_calibration():
    """For truths drawn from the prior, their ranks among the draws must be uniform."""
    count, rng = 400, np.random.default_rng(1)
    model = Mixture(f_in=c.Stick("d"), f_ex=c.Zeppelin("d"), f_dot=c.Dot())
    shares, d, axis = (
        rng.dirichlet(np.ones(3), count),
        rng.uniform(0, 3.5e-3, count),
        poses(count)[:, 0],
    )
    s0, sigma = rng.normal(1, 0.1, count), rng.gamma(20, 0.005, count)
    rd = d * rng.random(count)
    parts = [zeppelin(ACQ, d[:, None], 0, axis), zeppelin(ACQ, d[:, None], rd[:, None], axis), 1]
    clean = s0[:, None] * sum(share[:, None] * part for share, part in zip(shares.T, parts))
    draws = dj.sample(
        model,
        magnitude(clean, sigma[:, None]),
        ACQ,
        noise=dj.Rician(0.1),
        priors={"s0": dj.Normal(1, 0.1), "sigma": dj.Gamma(20, 0.005)},
        sample_sigma=True,
        keep_draws=True,
    ).draws
    truths = {"f_in": shares[:, 0], "f_ex": shares[:, 1], "f_dot": shares[:, 2], "d": d, "rd": rd}
    pairs = {name: (draws[name], truth) for name, truth in (truths | {"s0": s0}).items()}
    pairs["sigma"] = draws["noise_sigma"], sigma
    pairs["axis"] = np.abs(draws["v1"][..., 2]), np.abs(axis[:, 2])
    for name, (drawn, truth) in pairs.items():
        ranks = (drawn < truth[:, None, None]).mean(axis=(1, 2))
        assert stats.kstest(ranks, "uniform").pvalue > 0.005, name


@pytest.fixture(scope="module")
def posterior():
    return dj.sample(Tensor(), NOISY, ACQ, noise=dj.Rician(0.04))


def test_a_well_determined_posterior_is_the_fit_with_its_error_bars(posterior):
    fit = dj.fit(Tensor(), NOISY, ACQ, noise=dj.Rician(0.04))
    assert not posterior.status.any()
    for name in ("fa", "md", "s0"):
        assert np.abs((posterior.maps[name] - fit.maps[name]) / fit.sd[name]).max() < 0.3
        low, _, high = posterior.quantiles[name].T
        assert np.mean((high - low) / fit.sd[name]) == pytest.approx(3.92, rel=0.03)
        assert posterior.ess[name].min() > 400
    np.testing.assert_allclose(posterior.sd["v1"], fit.sd["v1"], rtol=0.12)


def test_draws_follow_the_seed_and_the_voxel_and_compile_once(posterior, caplog):
    damaged, mask = NOISY.copy(), np.arange(40) % 3 > 0
    damaged[1] = 0
    with jax.log_compiles():
        part = dj.sample(Tensor(), damaged, ACQ, noise=dj.Rician(0.04), mask=mask)
        other = dj.sample(Tensor(), NOISY, ACQ, noise=dj.Rician(0.04), seed=1)
    assert "ompil" not in caplog.text
    assert part.status[1] == dj.Status.NO_SIGNAL
    assert np.isnan(part.sd["fa"][1])
    np.testing.assert_array_equal(part.maps["fa"][mask][1:], posterior.maps["fa"][mask][1:])
    assert (other.maps["fa"] != posterior.maps["fa"]).all()


def test_the_posterior_uses_the_map_of_sigma_and_leaves_out_a_lost_slice(tmp_path):
    grid = (10, 6, 3)
    sigma = np.broadcast_to(np.geomspace(0.02, 0.05, 10)[:, None, None], grid)
    clean = tensor_signal(tensors([1.7e-3, 5e-4, 3e-4], 180), ACQ).reshape(*grid, -1)
    clean[:, :, 1, 20:24] *= 0.3
    noisy = magnitude(clean, sigma[..., None])
    posterior = dj.sample(Tensor(), noisy, ACQ)
    assert posterior.sd["md"][-2:].mean() > 1.7 * posterior.sd["md"][:2].mean()
    low, high = posterior.interval("md")
    assert np.mean((low < 2.5e-3 / 3) & (high > 2.5e-3 / 3)) > 0.9
    assert posterior.outliers[:, :, 1, 20:24].all()
    assert "slice 1 of volume 20" in posterior.summary()
    assert posterior.maps["misfit"].mean() == pytest.approx(1, abs=0.05)

    posterior.save(tmp_path)
    saved = dj.load_fit(tmp_path)
    assert saved.record["priors"] is None
    assert len(saved.record["outliers"]["lost"]) == 4
    assert set(saved.maps) == set(posterior.maps)
    np.testing.assert_array_equal(saved.sigma_map, posterior.sigma_map)
    np.testing.assert_array_equal(saved.image("outliers"), posterior.outliers.sum(axis=-1))

    dragged = dj.sample(Tensor(), noisy, ACQ, outliers=False, mask=np.indices(grid)[2] == 1)
    assert "outliers" not in dragged.image_names()
    assert dragged.maps["md"][:, :, 1].mean() > 1.04 * posterior.maps["md"][:, :, 1].mean()


@pytest.fixture(scope="module")
def short():
    """Chains that are too short to mix, with no scalar parameter that would show it."""
    options = {"sampler": dj.Sampler(draws=16, thin=1, warmup=40), "keep_draws": True}
    options["priors"] = {"tensor": dj.Normal(0, 1)}
    noisy = magnitude(tensor_signal(tensors([1.7e-3, 3e-4, 3e-4], 40), ACQ), 0.2)
    noisy[0] = 0
    return dj.sample(Tensor().fix(s0=1), noisy, ACQ, noise=dj.Rician(0.2), **options)


def test_rhat_covers_tensors_and_axes(short):
    def worst_rhat(draws):
        halves = draws.reshape(39, 8, 8, -1).astype(float)
        within, between = halves.var(axis=2, ddof=1).mean(1), halves.mean(2).var(axis=1, ddof=1)
        return np.sqrt(7 / 8 + between / within).max(axis=-1)

    drawn = short.draws["tensor"][1:]
    v1 = np.linalg.eigh(drawn)[1][..., -1]
    for name, draws in {"tensor": drawn, "v1": v1[..., None] * v1[..., None, :]}.items():
        np.testing.assert_allclose(short.rhat[name][1:], worst_rhat(draws), rtol=1e-3)
    unmixed = np.max(list(short.rhat.values()), axis=0) > 1.1
    assert unmixed.sum() > 10
    np.testing.assert_array_equal(short.status == dj.Status.NOT_CONVERGED, unmixed)
    assert short.run.priors == {"tensor": "Normal(0, 1)"}


def test_intervals_come_from_the_quantiles_or_else_from_the_draws(posterior, short):
    np.testing.assert_array_equal(posterior.interval("fa"), posterior.quantiles["fa"].T[::2])
    md = np.trace(short.draws["tensor"], axis1=-2, axis2=-1) / 3
    for level in (0.95, 0.5):
        ends = np.quantile(md, [0.5 - level / 2, 0.5 + level / 2], axis=(1, 2))
        np.testing.assert_allclose(short.interval("md", level), ends, rtol=1e-4)
    for arguments, message in [
        (("fa", 0.9), r"quantiles=\(0.05, 0.95\)"),
        (("fa", 95), "between 0 and 1"),
        (("tensor",), "tensor has no interval"),
    ]:
        with pytest.raises(dj.InputError, match=message):
            posterior.interval(*arguments)


@pytest.mark.slow
def test_blackjax_takes_the_log_density_as_it_is(posterior):
    density = dj.log_density(Tensor(), NOISY[0], ACQ, dj.Rician(0.04))
    sampler = blackjax.hmc(density, 0.4, density.covariance, 4)

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, jnp.trace(density.params(state.position)["tensor"]) / 3

    keys = jax.random.split(jax.random.key(0), 1500)
    md = np.array(
        jax.jit(lambda: jax.lax.scan(step, sampler.init(density.position), keys)[1])(), float
    )
    assert md.mean() == pytest.approx(posterior.maps["md"][0], abs=0.15 * md.std())
    assert md.std() == pytest.approx(posterior.sd["md"][0], rel=0.1)


def test_diagnostics_on_chains_whose_answer_is_known():
    chains = filters.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 20_000)))
    rhat, ess = diagnose(jnp.asarray(chains))
    assert rhat < 1.005
    assert ess == pytest.approx(80_000 * 0.2 / 1.8, rel=0.1)
    assert diagnose(jnp.asarray(chains + 3 * np.eye(4)[:, :1]))[0] > 1.2


def test_the_command_writes_a_posterior_that_opens_again(tmp_path, monkeypatch, posterior):
    monkeypatch.chdir(tmp_path)
    dj.io.save_scan(dj.Scan(NOISY.reshape(2, 4, 5, -1), ACQ, np.eye(4)), "dwi.nii")
    assert (
        main(["fit", "tensor", "dwi.nii", "-o", "out", "--method", "mcmc", "--sigma", "0.04"]) == 0
    )
    saved = dj.load_fit("out")
    assert saved.record["sampling"]["chains"] == 4
    assert saved.image("fa_quantiles").shape == (2, 4, 5, 3)
    assert saved.image("fa_rhat").max() < 1.1
    assert "fa_rhat" not in saved.maps
    np.testing.assert_allclose(saved.sd["fa"].ravel(), posterior.sd["fa"], rtol=0.15)


def test_the_sampling_kernel_lowers_for_cuda_and_tpu():
    from diffjax.solvers.estimation.likelihood import Problem
    from diffjax.solvers.sampling.posterior import SamplingJob, sampling_kernel

    def kernel(y):
        whole = Problem(dj.models.Adc(), ACQ, dj.Rician(0.04), y)
        own, shared = eqx.partition(whole, whole.per_voxel())
        job = SamplingJob(shared, {}, 0, dj.Sampler(), True, (0.5,), (), False)
        return sampling_kernel(job, (own, {"s0": y[0], "adc": y[1] / 1e3}, jnp.arange(64)), 64)

    lowered = jax.export.export(jax.jit(kernel), platforms=["cuda", "tpu"])
    text = lowered(jax.ShapeDtypeStruct((len(ACQ), 64), np.float32)).mlir_module()
    assert "callback" not in text
    assert "f64" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"d": dj.Normal(0, 1)}}, "no parameter 'd'"),
        ({"priors": {"sigma": dj.Normal(0, 1)}}, "sigma is not sampled"),
        ({"priors": {"s0": 1}}, "must be a function"),
        ({"priors": "auto"}, "dict of log densities"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
    ],
)
def test_mistakes_name_their_cause(options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.sample(Tensor(), NOISY, ACQ, **options)
