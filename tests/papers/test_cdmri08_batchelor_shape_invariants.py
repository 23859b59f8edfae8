"""Batchelor and Alexander (2008), "The influence of microscopic shape invariants in diffusion MRI
and on time correlations"."""

import numpy as np
import pytest

import diffjax as dj
from diffjax import sims

D = 1e-3  # 1 µm²/ms, so that with a radius of 1 µm the time is Dt/R²
DISC = sims.Disc(1)
PORES = {
    "interval": (sims.Interval(3), [3**2 / 12]),
    "rectangle": (sims.Rectangle(1, 3), [1 / 12, 3**2 / 12]),
    "disc": (DISC, [1 / 4] * 2),
    "sphere": (sims.Ball(2, cutoff=18), [4 / 5] * 3),
}


def x(points):
    return points[:, 0]


def test_the_spectra_are_those_of_reflecting_walls():
    assert np.sqrt(DISC.eigenvalues[:6]) == pytest.approx(
        [0, 1.84118, 1.84118, 3.05424, 3.05424, 3.83171], abs=1e-5
    )
    assert 2 * np.sqrt(PORES["sphere"][0].eigenvalues[[1, 3, 4, 9]]) == pytest.approx(
        [2.08158, 2.08158, 3.34209, 4.49341], abs=1e-5
    )
    assert PORES["rectangle"][0].eigenvalues[:5] / np.pi**2 == pytest.approx(
        [0, 1 / 9, 4 / 9, 1, 1]
    )
    assert DISC.eigenvalues[400] == pytest.approx(4 * np.pi * 400 / np.pi, rel=0.07)  # Weyl's law


@pytest.mark.parametrize("name", PORES)
def test_modes_are_orthonormal_and_correlations_start_from_the_pores_moments(name):
    pore, variances = PORES[name]
    gram = pore.matrix(lambda points: 1)
    assert np.abs(gram - np.eye(len(gram))).max() < 1e-8
    assert pore.autocorrelation(0, D) == pytest.approx(np.diag(variances), abs=2e-4)
    assert pore.centroids[:, 0] == pytest.approx(pore.coefficients(x), abs=1e-9)
    assert pore.correlation([x, x], [0.3, 0.5], D) == pytest.approx(
        pore.autocorrelation(0.2, D)[0, 0]
    )


@pytest.mark.parametrize("name", PORES)
def test_the_propagator_goes_from_a_gaussian_to_uniform(name):
    pore = PORES[name][0]
    start, end, time = (
        np.zeros(pore.dims),
        np.full(pore.dims, 0.06),
        0.2 if pore.dims == 3 else 0.012,
    )
    free = np.exp(-(end @ end) / (4 * time)) / (4 * np.pi * time) ** (pore.dims / 2)
    assert pore.propagator(start, end, time, D) == pytest.approx(free, rel=1e-3)
    assert pore.propagator(start, end, 100, D) == pytest.approx(1 / pore.volume)
    assert pore.propagator(start, end + 5, 1, D) == 0


def test_the_papers_disc_drifts_to_its_centre_and_forgets_its_start():
    means = DISC.mean_position([5 / 6, 0], [0.1, 0.5], D)
    assert means == pytest.approx(np.array([[0.57903, 0], [0.14853, 0]]), abs=1e-5)
    assert DISC.correlation([x], [0.1], D, start=[5 / 6, 0]) == pytest.approx(0.57903, abs=1e-5)
    assert DISC.autocorrelation(0.1, D)[0, 0] == pytest.approx(0.17603, abs=1e-5)
    # Mitra's short-time law, with a surface-to-volume ratio of 2.
    short = DISC.apparent_diffusivity(0.003, D)[0, 0]
    assert short == pytest.approx(D * (1 - 4 * 0.003**0.5 / (3 * np.pi**0.5)), rel=0.005)


def test_a_walk_has_the_predicted_means_and_correlations():
    acq = dj.Acquisition([0.1], [[1, 0, 0]], 0.25, 0.25)
    sim = dj.simulate(
        sims.Cylinder(1), acq, diffusivity=D, walkers=8000, steps=100, trajectories=True
    )
    paths = sim.trajectories[:, [0, 20, 50], :2].astype(float)
    a, b, c = paths[..., 0].T
    three = DISC.correlation([x, lambda p: x(p) ** 2, x], [0, 0.1, 0.25], D)
    drift = paths[:, 1] - sims.Disc(1, cutoff=15).mean_position(paths[:, 0], 0.1, D)
    for samples, expected in (
        (a * b, 0.17603),
        (a * b**2 * c, three),
        ((drift * paths[:, 0]).sum(axis=1), 0),
    ):
        assert samples.mean() == pytest.approx(expected, abs=3 * samples.std() / 8000**0.5)
