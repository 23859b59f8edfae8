"""Fillard and others (2006), "Clinical DT-MRI estimation, smoothing and fiber tracking"."""

import numpy as np
from truth import magnitude, table, tensor_signal

import diffjax as dj
from diffjax.core.sphere import hemisphere

ACQ, SIGMA = table(1, (1000, hemisphere(25))), 1.5**0.5


def phantom():
    """Section 3.1: two regions in 16³ voxels, with S0 = 10."""
    field = np.empty((16, 16, 16, 3, 3))
    field[:8] = np.diag([0.970, 1.751, 0.842])
    field[8:] = [[1.556, 0.338, 0], [0.338, 1.165, 0], [0, 0, 0.842]]
    return 1e-3 * field, magnitude(10 * tensor_signal(1e-3 * field, ACQ), SIGMA)


def test_least_squares_shrinks_the_tensors_and_the_rician_likelihood_does_not():
    truth, noisy = phantom()
    model = dj.models.Tensor().fix(s0=10)
    rician, squares = (
        dj.fit(model, noisy, ACQ, noise=noise(SIGMA)).maps["tensor"]
        for noise in (dj.Rician, dj.Gaussian)
    )
    volume = np.linalg.det(truth).mean()
    assert np.linalg.det(squares).mean() / volume < 0.85
    assert 0.95 < np.linalg.det(rician).mean() / volume < 1.05
    assert np.linalg.eigvalsh(rician).min() > 0
