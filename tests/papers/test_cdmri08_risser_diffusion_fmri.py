import numpy as np
import pytest
from groups import at_most_nominal, nominal
from scipy import linalg, stats

import diffjax as dj

LAGS, VOLUMES, ONSETS = 16, 140, np.arange(10, 130, 30)
TRUE = stats.gamma.pdf(np.arange(LAGS + 1), 6) * np.linspace(1, 0, LAGS + 1) ** 0.1
SECOND = np.diff(np.eye(LAGS + 1), 2, axis=0)[:, 1:-1]
DRIFT = np.vander(np.linspace(-1, 1, VOLUMES), 4)


def matrix(onsets):
    on = np.zeros(VOLUMES)
    on[(onsets[:, None] + np.arange(10)).ravel()] = 1
    return linalg.toeplitz(on, np.zeros(LAGS + 1))[:, 1:-1]


def simulate(seed, sds, voxels, gain=1.0, events=(ONSETS, ONSETS)):
    rng = np.random.default_rng(seed)
    return [
        gain * matrix(onsets) @ TRUE[1:-1]
        + DRIFT @ [*rng.normal(size=3), 100]
        + sd * rng.normal(size=(voxels, VOLUMES))
        for sd, onsets in zip(sds, events)
    ]


def fit(runs, events=ONSETS, **options):
    return dj.stats.response_function(runs, events, tr=1, duration=10, length=LAGS, **options).maps


@pytest.mark.parametrize("events", [[ONSETS, ONSETS], [ONSETS, np.array([3, 29, 70, 92])]])
def test_the_fit_is_the_ridge_solution_and_a_fixed_point_of_the_papers_steps(events):
    runs = simulate(0, (0.1, 0.3), 1, events=events)
    maps = {name: value[0] for name, value in fit(runs, events, tolerance=1e-4).items()}
    h, noise, prior = maps["response"][1:-1], maps["noise_variance"], maps["prior_variance"]
    x = np.hstack([np.vstack([matrix(own) for own in events]), linalg.block_diag(DRIFT, DRIFT)])
    y, weights = np.concatenate(runs, axis=1)[0], np.repeat(1 / noise, VOLUMES)
    v = np.linalg.inv(
        x.T * weights @ x + linalg.block_diag(SECOND.T @ SECOND / prior, np.zeros((8, 8)))
    )
    whole, own = v @ (x.T * weights @ y), v[:15, :15]
    np.testing.assert_allclose(h, whole[:15], atol=2e-5)
    np.testing.assert_allclose(maps["response_sd"][1:-1], np.sqrt(np.diag(own)), rtol=1e-3)
    assert maps["chi2"] == pytest.approx(h @ np.linalg.solve(own, h), rel=1e-3)
    assert maps["response"][0] == maps["response"][-1] == 0
    assert prior == pytest.approx(
        np.trace((np.outer(h, h) + own) @ SECOND.T @ SECOND) / 15, rel=2e-3
    )
    expected = ((y - x @ whole) ** 2 + np.diag(x @ v @ x.T)).reshape(2, -1).mean(1)
    np.testing.assert_allclose(noise, expected, rtol=2e-3)


def test_the_marginal_likelihood_never_falls():
    runs, free = simulate(1, (0.1, 1), 1), linalg.null_space(DRIFT.T)
    x = np.vstack([free.T @ matrix(ONSETS)] * 2) @ np.linalg.inv(SECOND)
    y, evidence = np.concatenate([run[0] @ free for run in runs]), []
    for steps in (1, 2, 3, 4, 6, 9):
        maps = fit(runs, steps=steps)
        spread = maps["prior_variance"][0] * x @ x.T + np.diag(
            np.repeat(maps["noise_variance"], 136)
        )
        evidence.append(-np.linalg.slogdet(spread)[1] - y @ np.linalg.solve(spread, y))
    assert (np.diff(evidence) > 0).all()


def test_variances_of_1_to_100_are_recovered_and_beat_pooling():
    runs = simulate(2, (0.1, 1), 200)
    maps = fit(runs)
    np.testing.assert_allclose(maps["noise_variance"].mean(0), [0.01, 1], rtol=0.03)
    pooled = fit([(runs[0] + runs[1]) / 2] * 2)
    ours, theirs = (np.sqrt(np.mean((m["response"] - TRUE) ** 2)) for m in (maps, pooled))
    assert ours < theirs / 2 and maps["p_fdr"].max() < 0.05


def test_the_peak_and_half_peak_are_timed_with_either_sign():
    fine = np.arange(0, 16, 1e-3)
    curve = stats.gamma.pdf(fine, 6) * (1 - fine / 16) ** 0.1
    maps = fit(simulate(3, (0.01, 0.01), 20, -1), percent=True)
    assert maps["time_to_peak"].mean() == pytest.approx(fine[curve.argmax()], abs=0.1)
    half = fine[np.argmax(curve > curve.max() / 2)]
    assert maps["time_to_half_peak"].mean() == pytest.approx(half, abs=0.1)
    assert maps["peak"].mean() == pytest.approx(-curve.max(), rel=0.03)


def test_null_voxels_hold_the_level_and_the_printed_test_is_far_below_it():
    maps = fit(simulate(4, (0.1, 1), 6000, 0))
    assert nominal(maps["p"]) and nominal(maps["p"], 0.005)
    assert at_most_nominal(maps["p_chi2"], 0.05) and np.mean(maps["p_chi2"] <= 0.05) < 0.005
