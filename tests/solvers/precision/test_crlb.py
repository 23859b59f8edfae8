import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import ONE_SHELL, fa_of, poses, tensor_signal, tensors

import diffjax as dj

TENSOR = dj.models.Tensor()
PAIR = dj.Acquisition([0, 1000], [[0, 0, 0], [1, 0, 0]])


class Ball(dj.Model):
    parameters = (dj.Amplitude(), dj.Scalar("d", 0, 3e-3))

    def signal(self, p, acq):
        return p["s0"] * jnp.exp(-acq.bvals * p["d"])


class Product(dj.Model):
    """Only a·b and s0 have an effect."""

    parameters = (dj.Amplitude(), *(dj.Scalar(name, 0, 3) for name in "abc"))

    def signal(self, p, acq):
        return p["s0"] * jnp.exp(-acq.bvals * 1e-3 * p["a"] * p["b"])


class Stick(dj.Model):
    parameters = (dj.Amplitude(), dj.Axis("v"))

    def signal(self, p, acq):
        return p["s0"] * jnp.exp(-acq.bvals * 2e-3 * (acq.bvecs @ p["v"]) ** 2)


def two_point_sd(d, sigma, references=1, weighted=1, b=1000):
    return sigma / b * np.sqrt(1 / references + np.exp(2 * b * d) / weighted)


def test_the_tensors_covariance_and_maps_match_numpy_in_any_units():
    truth = tensors([1.7e-3, 5e-4, 3e-4], 100)
    s0 = np.geomspace(1e-6, 1e9, 100)
    noise = dj.Rician(s0 / 20)
    bound = dj.crlb(TENSOR, {"s0": s0, "tensor": truth}, ONE_SHELL, noise=noise)
    snr = 20 * tensor_signal(truth, ONE_SHELL)
    design = np.column_stack([np.ones(70), -np.asarray(ONE_SHELL.b_matrix, float)])
    weight = np.asarray(noise.information(snr).signal) * snr**2
    exact = np.linalg.inv(np.einsum("tn,ni,nj->tij", weight, design, design))
    sd = np.sqrt(np.einsum("tii->ti", exact))
    assert bound.names[:8] == ("s0", *(f"tensor_{e}" for e in "xx yy zz xy xz yz".split()), "fa")  # noqa: SIM905
    np.testing.assert_allclose(bound.relative["s0"], sd[:, 0], rtol=1e-4)
    np.testing.assert_allclose(bound.covariance[:, 1:7, 1:7], exact[:, 1:, 1:], 1e-3, 1e-14)
    correlation = exact / sd[:, None] / sd[..., None]
    np.testing.assert_allclose(bound.correlation[:, :7, :7], correlation, atol=1e-4)

    def measures(tensor):
        values, vectors = np.linalg.eigh(tensor)
        first = vectors[..., 2] * np.sign((vectors[..., 2] * poses(100)[..., 0]).sum(-1))[:, None]
        return np.column_stack([fa_of(*values.T), first])

    steps = 1e-9 * np.eye(6)[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
    slopes = np.array([measures(truth + e) - measures(truth - e) for e in steps]) / 2e-9
    variance = np.einsum("itq,tij,jtq->tq", slopes, exact[:, 1:, 1:], slopes)
    np.testing.assert_allclose(bound.sd["fa"], np.sqrt(variance[:, 0]), rtol=2e-4)
    np.testing.assert_allclose(bound.sd["v1"], np.degrees(variance[:, 1:].sum(1) ** 0.5), rtol=2e-4)


def test_degenerate_tissues_get_no_false_precision():
    shapes = [[1e-3, 1e-3, 1e-3], [1e-3, 1e-3, 3e-4], [1.7e-3, 0, 0], [1e-3, 9e-4, 9e-4]]
    truth = np.concatenate([tensors(values, 25) for values in shapes])
    truth[0], truth[-1] = 1e-3 * np.eye(3), np.nan
    s0 = np.where(np.arange(100) == 98, 0, 1)
    bound = dj.crlb(TENSOR, {"s0": s0, "tensor": truth}, ONE_SHELL, noise=dj.Rician(0.05))
    assert np.isinf(bound.sd["v1"][:50]).all()
    assert np.isfinite(bound.sd["v1"][50:98]).all()
    assert 0.01 < bound.sd["fa"][:98].min() < bound.sd["fa"][:98].max() < 0.04
    assert np.flatnonzero(bound.singular).tolist() == [98]
    assert np.isinf(bound.sd["md"][98])
    assert np.isnan(bound.sd["md"][99])
    assert "Singular in 1 of 100" in str(bound)


def test_five_directions_leave_the_tensor_unknown_but_not_s0():
    tissues, repeats = dj.solvers.draw_tissues(TENSOR), np.arange(70) < 11
    bound = dj.crlb(TENSOR, tissues, ONE_SHELL, noise=dj.Rician(0.01), repeats=repeats)
    assert bound.confounded == ("tensor",)
    assert np.isinf(bound.sd["fa"]).all()
    np.testing.assert_allclose(bound.sd["s0"], 0.01 / 6**0.5, rtol=1e-3)


def test_what_a_singular_problem_does_determine_keeps_its_exact_bound():
    tissue = {"a": np.linspace(0.3, 2, 9), "b": 0.7, "c": 1}
    derived = {"ab": lambda p: 1e-3 * p["a"] * p["b"], "sum": lambda p: p["a"] + p["b"]}
    bound = dj.crlb(Product(), tissue, PAIR, noise=dj.Gaussian(0.02), derived=derived)
    assert bound.confounded == ("a", "b", "c")
    assert "cannot tell apart a, b, c" in str(bound)
    assert np.isinf(bound.sd["sum"]).all()
    np.testing.assert_allclose(bound.sd["ab"], two_point_sd(7e-4 * tissue["a"], 0.02), rtol=1e-4)
    a = bound.names.index("a")
    assert np.isinf(bound.covariance[:, a, a]).all()
    assert np.isnan(bound.correlation[:, a, 0]).all()


def test_arrays_broadcast_and_many_tissues_go_through_the_driver():
    d, sigma = np.linspace(2e-4, 2e-3, 1500)[:, None], np.array([0.01, 0.03])
    b = np.array([500.0, 2000])
    acq = dj.Acquisition(b[:, None] * [0, 1], PAIR.bvecs)
    bound = dj.crlb(Ball(), {"d": d}, acq, noise=dj.Gaussian(sigma), repeats=[2, 7])
    np.testing.assert_allclose(bound.sd["d"], two_point_sd(d, sigma, 2, 7, b), rtol=1e-4)
    assert bound.covariance.shape == (1500, 2, 2, 2)


@pytest.mark.slow
def test_an_unknown_sigma_costs_precision_near_the_noise_floor_as_fits_confirm():
    acq = dj.Acquisition(np.repeat([0, 1000], 150), np.tile([1, 0, 0], (300, 1)))
    options = {"noise": dj.NoncentralChi(0.1, 4), "sigma_known": False}
    study = dj.study(Ball(), {"d": 1.4e-3}, acq, draws=4000, **options)
    for name in ("d", "s0", "sigma"):
        assert study.sd[name] == pytest.approx(study.bound.sd[name], rel=0.05)
    known = dj.crlb(Ball(), {"d": 1.4e-3}, acq, noise=options["noise"])
    assert study.bound.sd["d"] > 1.4 * known.sd["d"]


def test_a_study_shows_the_bias_of_the_wrong_likelihood():
    acq = dj.Acquisition(np.repeat([0, 1000], 150), np.tile([1, 0, 0], (300, 1)))
    options = {"noise": dj.Rician(0.1), "fixed": ["s0"], "fit_noise": dj.Gaussian()}
    study = dj.study(Ball(), {"d": 2e-3, "s0": 1}, acq, **options)
    magnitudes = np.abs(
        np.exp(-2) + 0.1 * np.random.default_rng(0).normal(size=(10**6, 2)) @ [1, 1j]
    )
    assert study.bias["d"] == pytest.approx(-np.log(magnitudes.mean()) / 1000 - 2e-3, rel=0.03)
    assert study.rmse["d"] == pytest.approx(np.hypot(study.bias["d"], study.sd["d"]), rel=1e-3)
    assert study.sd["s0"] == 0


def test_derivatives_in_the_table_the_tissue_and_sigma_match_differences():
    @jax.jit
    def angle(bvals, bvecs, v, sigma):
        acq = dj.Acquisition(bvals, bvecs)
        return dj.crlb(Stick(), {"v": v}, acq, noise=dj.Rician(sigma)).sd["v"]

    rng = np.random.default_rng(0)
    point = (ONE_SHELL.bvals[:20], ONE_SHELL.bvecs[:20], np.array([0.6, 0, 0.8]), np.array(0.1))
    gradients = jax.jit(jax.grad(angle, range(4)))(*point)
    for k, (gradient, size) in enumerate(zip(gradients, (5, 3e-3, 3e-3, 1e-3))):
        step = size * rng.standard_normal(point[k].shape)
        up, down = (angle(*point[:k], point[k] + s, *point[k + 1 :]) for s in (step, -step))
        assert np.sum(gradient * step) == pytest.approx(float(up - down) / 2, rel=0.01)


def test_float64_resolves_what_float32_cannot():
    close = dj.Acquisition([1000, 1000.001], PAIR.bvecs[[1, 1]])
    assert dj.crlb(Ball(), {"d": 1e-3}, close, noise=dj.Gaussian(0.02)).confounded == ("s0", "d")
    with jax.enable_x64(True):
        sd = float(dj.crlb(Ball(), {"d": 1e-3}, close, noise=dj.Gaussian(0.02)).sd["d"])
    assert sd == pytest.approx(0.02 * np.e * 2**0.5 / 0.001, rel=1e-5)


def test_new_values_compile_nothing(caplog):
    dj.crlb(Ball(), {"d": 1e-3}, PAIR, noise=dj.Gaussian(0.02))
    other = dj.Acquisition([5, 2000], PAIR.bvecs)
    with jax.log_compiles():
        dj.crlb(Ball(), {"d": 2e-3, "s0": 7}, other, noise=dj.Gaussian(0.5))
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_bound_lowers_for_accelerators(platform):
    def fa_sd(tensor):
        return dj.crlb(TENSOR, {"tensor": tensor}, ONE_SHELL, noise=dj.Rician(0.05)).sd["fa"]

    shape = jax.ShapeDtypeStruct((8, 3, 3), np.float32)
    text = jax.export.export(jax.jit(fa_sd), platforms=[platform])(shape).mlir_module()
    assert "callback" not in text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise": dj.Rician()}, "needs a value for sigma"),
        ({"noise": 0.05}, "expected a Noise"),
        ({"fixed": ["D"]}, "no parameter 'D'"),
        ({"fixed": ["d", "s0"]}, "nothing is unknown"),
        ({"fixed": {"s0": 2}}, "takes names"),
        ({"tissue": {}}, "needs a value for d"),
        ({"tissue": {"d": 1.0}}, "far outside its range"),
        ({"tissue": {"d": [1e-3] * 3}, "noise": dj.Rician([1, 2])}, "do not broadcast"),
        ({"derived": {"d": abs}}, "name of its own"),
        ({"repeats": [1, -1]}, "not negative"),
        ({"acq": [0, 1000]}, "must be an Acquisition"),
    ],
)
def test_mistakes(changes, message):
    arguments = {"tissue": {"d": 1e-3}, "acq": PAIR, "noise": dj.Gaussian(0.02)}
    with pytest.raises(dj.InputError, match=message):
        dj.crlb(Ball(), **arguments | changes)
