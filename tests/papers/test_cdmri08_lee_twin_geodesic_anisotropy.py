"""The twin statistics. Reorientation is tested with the rest of `align`."""

import numpy as np
import pytest
from groups import ace_by_scipy, at_most_nominal, nominal, twin_values

import diffjax as dj


def covariance(r, variance=1.0):
    return variance * np.array([[1, r], [r, 1]])


def test_the_three_anisotropies():
    values = np.array([1.7, 0.3, 0.3])
    ga = dj.measures.geodesic_anisotropy(values)
    found = dj.measures.fractional_anisotropy(values), ga, np.tanh(ga)
    assert found == pytest.approx((0.79902, 1.41630, 0.88882), abs=1e-5)


@pytest.mark.parametrize(("chi2", "p"), [(6.20, 0.10), (3.00, 0.39), (2.22, 0.53), (3.27, 0.35)])
def test_the_arithmetic_of_table_1(chi2, p):
    fit = dj.stats.fit_ace(covariance(0.8), covariance(0.5), (23, 23))["ace"]._replace(chi2=chi2)
    assert (fit.dof, round(fit.p, 2), fit.aic) == (3, p, chi2 - 6)


@pytest.mark.parametrize(
    ("a2", "c2"), [(0.4625, 0.3454), (0.721, 0), (0, 0.5), (0, 0), (0.9, 0.099)]
)
def test_exact_covariances_give_back_their_parts(a2, c2):
    groups = covariance(a2 + c2, 3e-9), covariance(a2 / 2 + c2, 3e-9)
    fit = dj.stats.fit_ace(*groups, (23, 23))["ace"]
    assert (fit.a2, fit.c2, fit.e2, fit.chi2) == pytest.approx((a2, c2, 1 - a2 - c2, 0), abs=1e-4)
    assert fit.variance == pytest.approx(3e-9, rel=1e-4)


def test_every_model_reaches_scipys_best_even_where_it_fits_badly():
    rng = np.random.default_rng(0)
    mix = np.eye(2) + 0.6 * rng.normal(size=(2, 12, 2, 2))
    mz, dz = mix @ mix.mT + 0.02 * np.eye(2)
    fits = dj.stats.fit_ace(mz, dz, (15, 30))
    for name, fit in fits.items():
        best = [ace_by_scipy(a, b, (15, 30), name, starts=3) for a, b in zip(mz, dz)]
        np.testing.assert_allclose(fit.chi2, best, rtol=1e-4, atol=1e-3)


def test_correlations_and_heritability_are_recovered():
    table, values = twin_values(np.random.default_rng(1), 0.5, 0.2, (1000, 1000), 40)
    maps = dj.stats.twin_model(table, maps=values, permutations=0).maps
    expected = {"icc_mz": 0.7, "icc_dz": 0.45, "h2": 0.5, "a2": 0.5, "c2": 0.2, "e2": 0.3}
    assert {name: maps[name].mean() for name in expected} == pytest.approx(expected, abs=0.025)
    squashed = dj.stats.twin_model(table, maps=np.arctanh(values / 9), tanh=True, permutations=0)
    np.testing.assert_allclose(squashed.maps["h2"], maps["h2"])


def test_pairing_anew_finds_resemblance_and_holds_its_level():
    share = np.where(np.arange(1000) < 100, 0.85, 0)
    table, values = twin_values(np.random.default_rng(2), share, 0, places=1000)
    found = dj.stats.twin_model(table, maps=values, permutations=200)
    maps = found.maps
    assert all(nominal(maps[f"p_icc_{name}"][100:]) for name in ("mz", "dz", "mz_perm", "dz_perm"))
    assert np.abs(maps["p_icc_mz_perm"] - maps["p_icc_mz"]).mean() < 0.03
    assert np.mean(maps["p_icc_mz_fwe"][:100] <= 0.05) > 0.8
    assert maps["p_icc_mz_fwe"][100:].min() > 0.05 and found.record["p_icc_mz_count"] == 1 / 200
    assert at_most_nominal(maps["p_a"][100:]) and at_most_nominal(maps["p_c"])
    assert maps["h2"].min() < 0 <= maps["a2"].min()
