"""Caan (2010), "Estimation of diffusion properties in crossing fiber bundles"."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import i0e, i1e
from truth import TWO_SHELLS, angle, crossing, dual_signal, fa_of, magnitude, rician_loss

import diffjax as dj

ACQ, SIGMA = TWO_SHELLS, 1 / 25
TABLE_7_1 = {"ad": 1.4e-3, "rd1": 4e-4, "rd2": 3e-4, "f1": 0.4, "f_iso": 0.15}
TISSUES = [
    (72, TABLE_7_1),
    (50, TABLE_7_1),
    (90, TABLE_7_1),
    (60, {"ad": 1.8e-3, "rd1": 2e-4, "rd2": 4.5e-4, "f1": 0.35, "f_iso": 0.05}),
    (85, {"ad": 1.6e-3, "rd1": 3e-4, "rd2": 3e-4, "f1": 0.25, "f_iso": 0.25}),
]


def best_from_truth(y, v1, v2, tissue):
    """The loss at which SciPy stops in float64, in coordinates of its own."""

    def signal(p):
        ad, rd1, rd2 = p[1:4] * 1e-3
        a, b = (v / np.linalg.norm(v) for v in (p[6:9], p[9:12]))
        return p[0] * dual_signal(ACQ, a, b, ad, rd1, rd2, p[4], p[5])

    def loss(p):
        s = signal(p)
        z = y * s / SIGMA**2
        jacobian = (np.array([signal(q) for q in p + 1e-7 * np.eye(12)]) - s) / 1e-7
        return rician_loss(y, s, SIGMA), jacobian @ (s - y * i1e(z) / i0e(z)) / SIGMA**2

    start = [1, *(1e3 * tissue[n] for n in ("ad", "rd1", "rd2")), tissue["f1"], tissue["f_iso"]]
    bounds = [(0, 3)] * 4 + [(0, 1)] * 2 + [(None, None)] * 6
    return minimize(loss, [*start, *v1, *v2], jac=True, method="L-BFGS-B", bounds=bounds).fun


@pytest.mark.parametrize(("degrees", "tissue"), TISSUES)
def test_default_fit_finds_both_fibres_without_bias(degrees, tissue):
    v1, v2 = crossing(2000, degrees)
    noisy = magnitude(dual_signal(ACQ, v1, v2, **tissue), SIGMA)
    fit = dj.fit(dj.models.DualTensor(), noisy, ACQ)
    maps = fit.maps
    straight = np.maximum(angle(maps["v1"], v1), angle(maps["v2"], v2))
    crossed = np.maximum(angle(maps["v1"], v2), angle(maps["v2"], v1))
    assert np.mean((np.minimum(straight, crossed) < 15) & (maps["n_fibres"] == 2)) >= 0.99

    fa = np.where(straight < crossed, [maps["fa1"], maps["fa2"]], [maps["fa2"], maps["fa1"]])
    truth = [fa_of(tissue["ad"], tissue[rd], tissue[rd]) for rd in ("rd1", "rd2")]
    np.testing.assert_allclose(fa.mean(axis=1), truth, atol=0.01)

    best = [best_from_truth(*voxel, tissue) for voxel in zip(noisy[:25], v1, v2)]
    assert (rician_loss(noisy, fit.predict(), SIGMA)[:25] < np.array(best) + 0.01).all()


def test_least_squares_is_biased_where_the_rician_likelihood_is_not():
    noisy = magnitude(dual_signal(ACQ, *crossing(2000, 72)), SIGMA)
    rician, gaussian = (
        dj.fit(dj.models.DualTensor(), noisy, ACQ, noise=noise(SIGMA)).maps["ad"]
        for noise in (dj.Rician, dj.Gaussian)
    )
    assert abs(np.median(rician) / 1.4e-3 - 1) < 0.01
    assert np.median(gaussian) / 1.4e-3 - 1 < -0.03


def test_model_1_gives_each_fibre_its_own_axial_diffusivity():
    v1, v2 = crossing(50, 72)
    tissue = {"s0": 1, "ad1": 1.8e-3, "ad2": 1.2e-3, "rd1": 4e-4, "rd2": 3e-4, "f1": 0.6}
    model = dj.models.DualTensor(1)
    maps = dj.fit(model, np.asarray(model(tissue | {"v1": v1, "v2": v2}, ACQ)), ACQ).maps
    for name, value in tissue.items():
        np.testing.assert_allclose(maps[name], value, rtol=2e-3)
    assert not maps["f_iso"].any()
