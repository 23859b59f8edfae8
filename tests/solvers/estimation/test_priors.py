"""The default priors, and a user's own, on signals made in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from truth import ONE_SHELL, TWO_SHELLS, fa_of, magnitude, poses, rician_loss, zeppelin

import diffjax as dj
from diffjax.core.maths.sphere import hemisphere
from diffjax.models import Kurtosis, Tensor

ACQ, COUNT = ONE_SHELL, 400
AXES = poses(COUNT)[:, 0]


def scaled(acq, factor):
    return dj.Acquisition(acq.bvals * factor, acq.bvecs)


def fitted(ad, rd, sigma, acq=ACQ, model=None, **options):
    noisy = magnitude(zeppelin(acq, ad, rd, AXES), sigma)
    return dj.fit(model or Tensor(), noisy, acq, noise=dj.Rician(sigma), **options)


@pytest.mark.parametrize(("b", "snr"), [(1000, 10), (1000, 20), (2000, 40), (3000, 20)])
def test_fluid_is_round_and_finite_though_its_signal_is_lost_in_the_noise(b, snr):
    fit = fitted(3e-3, 3e-3, 1 / snr, scaled(ACQ, b / 1000))
    assert np.median(fit.maps["fa"]) < 0.25
    assert fit.maps["md"].max() < 4e-3
    # Where nothing is left of the signal, the data say only that it fell into the noise.
    assert np.median(fit.maps["md"]) > 0.95 * min(3e-3, np.log(snr) / b)
    assert not fit.status.any()
    assert fit.run.priors == "auto"


def test_plain_maximum_likelihood_has_no_such_estimate():
    fit = fitted(3e-3, 3e-3, 1 / 40, scaled(ACQ, 2), priors=None)
    assert np.median(fit.maps["fa"]) > 0.6
    assert fit.run.priors is None
    assert fit.run.outliers is None


@pytest.mark.parametrize(
    ("ad", "rd"),
    [(1.7e-3, 3e-4), (7e-4, 2e-4), (2e-3, 1.3e-3), (4e-4, 1e-4)],
    ids=["white matter", "stroke", "oedema", "fixed tissue"],
)
def test_tissue_keeps_its_values_whatever_they_are(ad, rd):
    maps = fitted(ad, rd, 1 / 20).maps
    assert maps["md"].mean() == pytest.approx((ad + 2 * rd) / 3, rel=0.015)
    assert maps["fa"].mean() == pytest.approx(fa_of(ad, rd, rd), abs=0.02)


@pytest.mark.parametrize(("ad", "rd"), [(3e-3, 3e-3), (1e-3, 8e-4), (1.7e-3, 3e-4)])
def test_the_priors_follow_the_scale_of_the_scan(ad, rd):
    living, fixed = (fitted(ad / k, rd / k, 1 / 12, scaled(ACQ, k)).maps for k in (1, 4))
    np.testing.assert_allclose(fixed["fa"], living["fa"], atol=0.01)
    np.testing.assert_allclose(4 * fixed["md"], living["md"], rtol=0.01)


def test_kurtosis_stays_physical_at_snr_10():
    acq = dj.Acquisition(np.minimum(TWO_SHELLS.bvals, 2000), TWO_SHELLS.bvecs)
    along = (AXES @ acq.bvecs.T) ** 2
    # The first two cumulants of equal parts of a stick and a zeppelin.
    inside, outside = 1.8e-3 * along, 8e-4 + 1.2e-3 * along
    mean, variance = (inside + outside) / 2, (inside - outside) ** 2 / 4
    noisy = magnitude(np.exp(-acq.bvals * mean + acq.bvals**2 * variance / 2), 0.1)
    fit = dj.fit(Kurtosis(), noisy, acq, noise=dj.Rician(0.1))
    along = np.linspace(0, 1, 1001) ** 2
    mk = np.mean(3 * (8e-4 - 6e-4 * along) ** 2 / (8e-4 + 3e-3 * along) ** 2)
    assert fit.maps["mk"].min() > 0
    assert np.median(fit.maps["mk"]) == pytest.approx(mk, abs=0.15)
    # A decay that is convex in b has a positive kurtosis, along axes that were not constrained too.
    axes = hemisphere(200)
    one, two = (np.log(fit.predict(dj.Acquisition(np.full(200, b), axes))) for b in (1000, 2000))
    bend = two - 2 * one + np.log(fit.maps["s0"])[:, None]
    assert np.quantile(bend, 0.01) > -0.05


class Ball(dj.Model):
    parameters = (dj.Amplitude("s0"), dj.Scalar("d", 0, 2e-2))

    def signal(self, p, acq):
        return p["s0"] * jnp.exp(-acq.bvals * p["d"])


def test_a_users_own_model_gets_the_penalty():
    acq = scaled(ACQ, 2)
    default, plain = (fitted(3e-3, 3e-3, 1 / 40, acq, Ball(), priors=p) for p in ("auto", None))
    assert np.mean(plain.maps["d"] > 4e-3) > 0.2
    assert default.maps["d"].max() < 4e-3
    assert not default.status.any()


def test_radial_kurtosis_stays_in_range_where_noise_flattens_the_tensor():
    pools = zeppelin(TWO_SHELLS, 3.3e-4, 5e-6, AXES) + zeppelin(TWO_SHELLS, 5e-4, 1.6e-4, AXES)
    weak = scaled(TWO_SHELLS, 0.5)
    noisy = magnitude(np.sqrt(pools / 2), 1 / 6)
    fit = dj.fit(Kurtosis(), noisy, weak, noise=dj.Rician(1 / 6))
    assert np.abs(fit.maps["rk"]).max() < 12


def test_given_priors_give_the_mode_of_the_posterior(tmp_path):
    fit = fitted(1e-3, 1e-3, 0.2, model=Ball(), priors={"d": dj.Normal(7e-4, 1e-4)}, outliers=False)

    def cost(x, y):
        signal = x[0] * np.exp(-ACQ.bvals * x[1] * 1e-3)
        return rician_loss(y, signal, 0.2) + ((x[1] - 0.7) / 0.1) ** 2 / 2

    modes = [minimize(cost, [1, 1], (y,)).x[1] * 1e-3 for y in fit.voxels.data[:10]]
    np.testing.assert_allclose(fit.maps["d"][:10], modes, rtol=2e-3)
    fit.save(tmp_path, ["d"])
    assert dj.load_fit(tmp_path).record["priors"] == {"d": "Normal(0.0007, 0.0001)"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": "weak"}, "'auto', None or a dict"),
        ({"priors": {"d": dj.Normal(0, 1)}}, "no parameter 'd'"),
        ({"priors": {"s0": 1}}, "must be a function"),
        ({"priors": {"s0": dj.Normal(1, 1)}, "method": "wls"}, "linear fit"),
        ({"outliers": "yes"}, "True, False or None"),
    ],
)
def test_mistakes_name_their_cause(options, message):
    with pytest.raises(dj.InputError, match=message):
        fitted(1e-3, 1e-3, 0.05, **options)
