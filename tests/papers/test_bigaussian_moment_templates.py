"""The biGaussian model recovered from moments and templates."""

import jax
import numpy as np
import pytest
from crossings import misses, pair_signal
from scipy.optimize import least_squares
from truth import ONE_SHELL, TWO_SHELLS, angle, crossing, dual_signal, magnitude, table, zeppelin

import diffjax as dj
from diffjax.core.directions import electrostatic
from diffjax.core.execution.lanes import across_lanes

THIRTY = table(6, (1000, electrostatic(30)))


def axes_of(maps):
    return np.stack([maps["v1"], maps["v2"]], axis=1)


@pytest.mark.parametrize("degrees", [30, 60, 85, 90])
@pytest.mark.parametrize("share", [0.5, 0.7])
def test_any_pose_is_recovered_symmetrical_tops_too(degrees, share):
    signals, axes = pair_signal(20, degrees, share=share)
    maps = dj.odf.bigaussian(1234 * signals, ONE_SHELL).maps
    assert misses(axes_of(maps), axes).max() < 2.5
    np.testing.assert_allclose(maps["f1"], share, atol=0.055)
    np.testing.assert_allclose(maps["angle"], degrees, atol=3.1)
    assert share == 0.5 or angle(maps["v1"], axes[:, 0]).max() < 2


@pytest.mark.parametrize("degrees", [20, 40, 60, 80])
def test_with_noise_it_is_as_good_as_iterating_from_the_truth(degrees):
    signals, axes = pair_signal(60, degrees, THIRTY)
    noisy = magnitude(signals, signals[:, 6:].mean() / 35)

    def misfit(x, y):
        v = x[1:].reshape(2, 3) / np.linalg.norm(x[1:].reshape(2, 3), axis=1, keepdims=True)
        return np.array([x[0], 1 - x[0]]) @ zeppelin(THIRTY, 1.7e-3, 3e-4, v) - y

    fits = [
        least_squares(misfit, np.r_[0.5, start.ravel()], args=(y,), method="lm").x[1:]
        for y, start in zip(noisy, axes)
    ]
    iterated = np.median(misses(np.reshape(fits, (-1, 2, 3)), axes))
    ours = np.median(misses(axes_of(dj.odf.bigaussian(noisy, THIRTY).maps), axes))
    assert ours < 1.3 * iterated + 0.5


def test_it_starts_the_dual_tensor_near_the_truth_on_two_shells():
    u, v = crossing(20, 70)
    model = dj.models.DualTensor(start="moments")
    starts = jax.jit(across_lanes(lambda signal: model.starts(signal, TWO_SHELLS, 2)))
    found = starts(dual_signal(TWO_SHELLS, u, v).T.astype(np.float32))
    axes = axes_of({name: np.asarray(found[name])[0].T for name in ("v1", "v2")})
    assert misses(axes, np.stack([u, v], axis=1)).max() < 10
    assert model.settings == {"constraints": 3, "start": "moments"}
