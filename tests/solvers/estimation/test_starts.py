"""Reaching the real optimum: more starts, and the user's own."""

import jax.numpy as jnp
import numpy as np
import pytest
from truth import ONE_SHELL, magnitude, rician_loss

import diffjax as dj
from diffjax.core.maths.sphere import hemisphere

NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)
NODES, WEIGHTS = (NODES + 1) / 2, WEIGHTS / 2


def exchange(xp, acq, tex, di, de, f):
    """Sticks that exchange water with a ball, averaged over directions."""
    time, b = (acq.big_delta - acq.small_delta / 3)[:, None], acq.bvals[:, None]
    out, back = (1 - f) * time / tex, f * time / tex
    stick, ball = b * di * NODES**2, b * de
    root = xp.sqrt((stick + out - ball - back) ** 2 + 4 * out * back)
    slow = (stick + out + ball + back - root) / 2
    share = (slow + root - f * stick - (1 - f) * ball) / root
    return (share * xp.exp(-slow) + (1 - share) * xp.exp(-slow - root)) @ WEIGHTS


class Exchange(dj.Model):
    parameters = (
        dj.Amplitude("s0"),
        dj.Scalar("tex", 1, 150),
        dj.Scalar("di", 1e-3, 3.5e-3),
        dj.Scalar("de", 1e-4, "di"),
        dj.Scalar("f", 0.1, 0.9),
    )

    def signal(self, p, acq):
        return p["s0"] * exchange(jnp, acq, p["tex"], p["di"], p["de"], p["f"])


@pytest.mark.slow
def test_a_users_model_is_hardly_ever_less_likely_than_the_truth():
    bvals = np.tile(np.repeat([0.0, 1000, 2500, 4000, 6000], 4), 4)
    acq = dj.Acquisition(bvals, hemisphere(80), 8, np.repeat([15, 25, 35, 50.0], 20))
    low, high = [3, 1.7e-3, 5e-4, 0.15], [100, 3.4e-3, 1.5e-3, 0.8]
    clean = exchange(
        np, acq, *np.random.default_rng(0).uniform(low, high, (2000, 1, 1, 4)).T.swapaxes(1, 3)
    )
    noisy = magnitude(clean, 1 / 150)
    fit = dj.fit(Exchange(), noisy, acq)
    gap = rician_loss(noisy, fit.predict(), 1 / 150) - rician_loss(noisy, clean, 1 / 150)
    assert np.mean(gap > 0.5) < 0.002


class Ripple(dj.Model):
    """It has an optimum near every whole k, and its own start lies in the wrong one."""

    parameters = (dj.Amplitude("s0"), dj.Scalar("k", 0, 10))

    def signal(self, p, acq):
        return p["s0"] * (2 + jnp.cos(p["k"] * np.linspace(0, 7, len(acq))))

    def starts(self, signal, acq, fibres):
        return {"s0": jnp.ones(1), "k": jnp.ones(1)}


K = np.linspace(5, 9, 20)
RIPPLES = magnitude(2 + np.cos(K[:, None] * np.linspace(0, 7, len(ONE_SHELL))), 0.05)


def ripple(**options):
    return dj.fit(Ripple(), RIPPLES, ONE_SHELL, noise=dj.Rician(0.05), **options)


def test_more_starts_or_a_given_one_find_what_the_models_own_start_misses():
    with pytest.warns(dj.DiffjaxWarning, match="does not describe"):
        assert np.abs(ripple().maps["k"] - K).min() > 1
    many = ripple(solver=dj.Solver(starts=4))
    for fit in (many, ripple(start={"k": K + 0.1}), ripple(start=many)):
        np.testing.assert_allclose(fit.maps["k"], K, atol=0.01)


@pytest.mark.parametrize(
    ("start", "message"),
    [({"d": 1}, "no parameter 'd'"), ({"k": np.ones(3)}, "grid of 3"), (3, "must be a fit")],
)
def test_mistakes_name_their_cause(start, message):
    with pytest.raises(dj.InputError, match=message):
        ripple(start=start)
