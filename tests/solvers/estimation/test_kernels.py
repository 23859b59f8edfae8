"""The kernels as pure functions: transformations, other platforms, compilation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import lower
from truth import ONE_SHELL, TWO_SHELLS, crossing, dual_signal, magnitude, tensor_signal, tensors

import diffjax as dj
from diffjax.models import NAMED, Chart, DualTensor, Tensor
from diffjax.solvers.estimation.kernels import FitPlan, linear_kernel
from diffjax.solvers.estimation.likelihood import Problem, expand

ACQ = ONE_SHELL
NOISY = magnitude(tensor_signal(tensors([1.7e-3, 5e-4, 3e-4], 300), ACQ), 0.05)


def test_both_ways_to_the_normal_equations_match_autodiff():
    v1, v2 = crossing(1, 60)
    y = magnitude(dual_signal(TWO_SHELLS, v1[0], v2[0]), 0.04)
    model = DualTensor(4)
    chart = Chart(model)

    @jax.jit
    def all_three():
        problem = Problem(model, TWO_SHELLS, dj.Rician(0.04), jnp.asarray(y))
        x, anchors = chart.encode(chart.draw(jnp.linspace(0.2, 0.7, len(chart))))

        def predict(x):
            return model.signal(chart.decode(x, anchors), TWO_SHELLS) / 0.04

        jacobian, weight = jax.jacrev(predict)(x), problem.terms(predict(x)).weight
        loss, slope = jax.value_and_grad(lambda x: problem.loss(chart.decode(x, anchors)))(x)
        found = [expand(problem, x, anchors, shared_table=flag)[:3] for flag in (True, False)]
        return found, (loss, -slope, jacobian.T * weight @ jacobian)

    found, expected = all_three()
    for way in found:
        for a, b in zip(way, expected):
            np.testing.assert_allclose(a, b, atol=1e-5 * np.abs(b).max())


@pytest.mark.slow
def test_a_fit_inside_jit_vmap_and_grad_has_the_derivative_of_the_optimum():
    model, tight = Tensor(), dj.Solver(tolerance=1e-12)

    def fa(y, sigma):
        params, _ = dj.fit_signals(model, y, ACQ, dj.Rician(sigma), solver=tight)
        return model.maps(params)["fa"]

    with jax.enable_x64(True):
        both = jax.jit(jax.vmap(jax.value_and_grad(fa, (0, 1)), (0, None)))
        y, nudge = NOISY[:4], 1e-4 * np.random.default_rng(0).normal(size=len(ACQ))
        value, (by_signal, by_sigma) = both(y, 0.05)
        difference = (both(y + nudge, 0.05)[0] - both(y - nudge, 0.05)[0]) / 2
        np.testing.assert_allclose(by_signal @ nudge, difference, rtol=2e-3)
        np.testing.assert_allclose(by_sigma, (both(y, 0.051)[0] - both(y, 0.049)[0]) / 0.002, 2e-3)
        assert np.isfinite(both(y * np.arange(4)[:, None], 0.05)[1][0][1:]).all()
    host = dj.fit(model, y, ACQ, noise=dj.Rician(0.05))
    np.testing.assert_allclose(host.maps["fa"], value, atol=2e-4)


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.slow
def test_every_models_kernels_lower_for_cuda_and_tpu_at_full_precision(name):
    model = NAMED[name]()
    acq = dj.Acquisition(TWO_SHELLS.bvals, TWO_SHELLS.bvecs, 10, 30, echo_time=80)

    def everything(y):
        params, status = dj.fit_signals(model, y, acq, dj.Rician(0.05))
        predicted = model(params, acq)
        return status, jax.vmap(model.maps)(params), dj.Rician(0.05).log_likelihood(y, predicted)

    lower(everything, jax.ShapeDtypeStruct((2048, len(acq)), np.float32))


@pytest.mark.parametrize("noise", [dj.Gaussian(1, robust=True), dj.NoncentralChi(1, 4)], ids=repr)
def test_the_linear_kernel_and_the_other_noise_models_lower(noise):
    def everything(y):
        whole = Problem(Tensor(), ACQ, noise, noise.sample(0, y))
        own, shared = eqx.partition(whole, whole.per_voxel())
        return linear_kernel((shared, FitPlan(dj.Solver(), True, 1024)), own, 2000)

    lower(everything, jax.ShapeDtypeStruct((len(ACQ), 2048), np.float32))


def test_new_data_of_the_same_kind_compile_nothing(caplog):
    def job(signals, acq, noise, **options):
        fit = dj.fit(Tensor(), signals, acq, noise=noise, **options)
        return dict(fit.maps), fit.predict()

    job(NOISY, ACQ, dj.Rician(0.05))
    other = dj.Acquisition(1.1 * ACQ.bvals, ACQ.bvecs[:, ::-1])
    with jax.log_compiles():
        job(NOISY[:7], other, dj.Rician(0.07))
        job(np.tile(NOISY, (70, 1, 1)), ACQ, dj.Rician(), mask=np.arange(21000).reshape(70, -1) % 9)
        job((1000 * NOISY).astype(np.int16), ACQ, dj.Rician("residuals"))
    assert "ompil" not in caplog.text


def test_a_models_function_is_traced_for_the_first_fit_only():
    calls = []

    class Ball(dj.Model):
        parameters = (dj.Amplitude(), dj.Scalar("d", 0, 3e-3))

        def signal(self, p, acq):
            calls.append(None)
            return p["s0"] * jnp.exp(-acq.bvals * p["d"])

    dj.fit(Ball(), NOISY, ACQ)
    first = len(calls)
    dj.fit(Ball(), 2 * np.tile(NOISY, (100, 1)), ACQ, noise=dj.Rician(0.1))
    assert len(calls) == first > 0


def test_block_size_changes_no_result():
    usual, small = (dj.fit(Tensor(), NOISY, ACQ, block_size=size) for size in (None, 256))
    np.testing.assert_array_equal(usual.maps["tensor"], small.maps["tensor"])
