import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, ive
from truth import magnitude

import diffjax as dj
from diffjax.core.maths import bessel


@pytest.mark.parametrize("order", [0, 0.5, 3, 31, 63])
@pytest.mark.parametrize(("x64", "tolerance"), [(False, 2e-5), (True, 1e-10)])
def test_bessel_terms_match_scipy(order, x64, tolerance):
    z = np.logspace(-2, 3.5, 300)
    log = gammaln(order + 1) + order * np.log(2 / z) + np.log(ive(order, z))
    shortfall = 1 - ive(order + 1, z) / ive(order, z)
    with jax.enable_x64(x64):
        z = jnp.asarray(z)
        np.testing.assert_allclose(bessel.log_scaled(order, z), log, rtol=tolerance, atol=tolerance)
        np.testing.assert_allclose(bessel.ratio_shortfall(order, z), shortfall, rtol=tolerance)


@pytest.mark.parametrize(
    ("noise", "density"),
    [
        (dj.Gaussian(2.0), lambda y, s: stats.norm.logpdf(y, s, 2)),
        (dj.Rician(2.0), lambda y, s: stats.rice.logpdf(y, s / 2, scale=2)),
        (
            dj.NoncentralChi(2.0, coils=4),
            lambda y, s: stats.ncx2.logpdf(y**2 / 4, 8, s**2 / 4) + np.log(y / 2),
        ),
    ],
)
def test_likelihood_and_score_match_scipy(noise, density):
    y, s = np.meshgrid(np.linspace(0.2, 20, 12), np.linspace(0.1, 18, 9))
    np.testing.assert_allclose(noise.log_likelihood(y, s), density(y, s), atol=5e-5, rtol=1e-5)
    slope = (density(y, s + 1e-5) - density(y, s - 1e-5)) / 2e-5
    terms = noise.terms(jnp.asarray(y / 2), jnp.asarray(s / 2))
    np.testing.assert_allclose(terms.score / 2, slope, atol=1e-4)
    automatic = jax.grad(lambda s: noise.log_likelihood(y, s).sum())(jnp.asarray(s))
    np.testing.assert_allclose(automatic, slope, atol=1e-4)


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("snr", [0, 1, 10])
def test_samples_and_scatter_have_the_right_distribution(coils, snr):
    noise = dj.NoncentralChi(1.0, coils) if coils > 1 else dj.Rician(1.0)
    true = np.full(40_000, float(snr))
    independent = magnitude(true, 1, coils=coils)
    assert stats.ks_2samp(noise.sample(0, true), independent).pvalue > 0.001
    assert noise.terms(independent, true).scatter.mean() == pytest.approx(1, abs=0.06)


def test_robust_score_is_the_slope_of_its_loss():
    noise, s = dj.Rician(1.0, robust=True), jnp.linspace(0.1, 30, 50)
    slope = jax.grad(lambda s: noise.terms(jnp.full(50, 8.0), s).loss.sum())(s)
    np.testing.assert_allclose(noise.terms(jnp.full(50, 8.0), s).score, -slope, atol=1e-5)


@pytest.mark.parametrize("sigma", [0, -1, np.nan, "guess"])
def test_bad_sigma_is_refused(sigma):
    with pytest.raises(dj.InputError, match="sigma"):
        dj.Rician(sigma)
