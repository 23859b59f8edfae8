"""ODF measures and twin models. Reorientation is tested with the rest of `align`."""

import numpy as np
import pytest
from groups import at_most_nominal, nominal, twin_values
from scipy import optimize, stats

import diffjax as dj
from diffjax.core.maths import harmonics, sphere

AXES = sphere.hemisphere(2000)


def lobe(axis, power=4):
    """The order-4 series of a function of unit mass."""
    sh = np.linalg.lstsq(harmonics.basis(AXES, 4), (AXES @ axis) ** power + 0.1)[0]
    return sh / (sh[0] * np.sqrt(4 * np.pi))


def masses(sh):
    heights = np.maximum(sh @ harmonics.basis(AXES, 4).T, 0)
    return heights / heights.sum(-1, keepdims=True)


def test_the_karcher_mean_of_two_is_the_slerp_of_their_roots():
    pair = np.random.default_rng(0).dirichlet(np.full(30, 0.2), 2)
    angle = np.arccos(np.sqrt(pair[0]) @ np.sqrt(pair[1]))
    slerp = np.sin(np.array([0.7, 0.3]) * angle) @ np.sqrt(pair) / np.sin(angle)
    np.testing.assert_allclose(dj.stats.karcher_mean(pair, np.array([7, 3])), slerp**2, atol=1e-6)


def test_the_karcher_mean_of_many_has_no_gradient():
    rng = np.random.default_rng(1)
    many, weights = rng.dirichlet(np.full(30, 0.05), 8), rng.dirichlet(np.ones(8))
    mean = np.sqrt(np.asarray(dj.stats.karcher_mean(many, weights), float))
    angles = np.arccos(np.sqrt(many) @ mean)
    logs = (np.sqrt(many) - np.cos(angles)[:, None] * mean) * (angles / np.sin(angles))[:, None]
    assert np.abs(weights @ logs).max() < 1e-5


def test_interpolation_and_the_group_mean_are_karcher_means():
    ends = np.array([lobe([1, 0, 0]), lobe([0, 0.6, 0.8])])
    points = [[0, 0, 0], [0.25, 0, 0], [0.5, 0, 0], [3, 0, 0]]
    found = dj.stats.interpolate_odfs(ends.reshape(2, 1, 1, 15), points)
    mean = np.asarray(dj.stats.karcher_mean(masses(ends), np.array([3, 1])))
    expected = [ends[0], mean @ harmonics.basis(AXES, 4), np.zeros(15)]
    np.testing.assert_allclose(found[[0, 1, 3]], expected, atol=5e-4)
    assert np.abs(found[2] - ends.mean(0)).max() > 0.01  # not the linear mean
    group = dj.stats.mean_odf({"subject": ["a", "b"]}, maps=ends.reshape(2, 1, 1, 1, 15))
    np.testing.assert_allclose(group.maps["odf"][0, 0, 0], found[2], atol=1e-5)


def test_divergence_runs_from_0_to_log_n():
    assert dj.stats.jensen_shannon(np.ones((5, 5))) == pytest.approx(0, abs=1e-6)
    assert dj.stats.jensen_shannon(np.eye(5)) == pytest.approx(np.log(5))


def test_the_divergence_map_takes_27_voxels_and_cuts_negative_lobes(monkeypatch):
    monkeypatch.setattr(dj.stats.odfs, "_SLAB", 18)  # three slabs
    sh = np.zeros((6, 3, 3, 15))
    sh[:3], sh[3:5] = lobe([1, 0, 0]), 7 * lobe([0, 0.6, 0.8], 12) - np.eye(15)[0]
    assert dj.odf.amplitudes(sh[3, 0, 0], AXES).min() < -0.1
    found = dj.stats.jensen_shannon_map(dj.odf.Odf(sh))
    near = masses(sh[1:4].reshape(27, 15))
    expected = stats.entropy(near.mean(0)) - stats.entropy(near, axis=1).mean()
    np.testing.assert_allclose(found[2], expected, rtol=0.01)
    assert found[[0, 1, 4, 5]].max() < 1e-6  # an empty neighbour is no contrast


def test_gfa_runs_from_uniform_to_a_spike():
    assert dj.odf.gfa(np.eye(15)[0]) == 0
    assert dj.odf.gfa(harmonics.basis(AXES[0], 16)) == pytest.approx(np.sqrt(1 - 1 / 153))


def test_bollen_stine_gives_the_models_covariance_exactly():
    y, sigma = np.random.default_rng(2).normal(3, [1, 4], (22, 2)), [[2, 1.5], [1.5, 2]]
    z = dj.stats.bollen_stine(y, sigma)
    np.testing.assert_allclose(np.cov(z.T), sigma)
    lower = np.linalg.cholesky
    np.testing.assert_allclose(
        z, (y - y.mean(0)) @ np.linalg.inv(lower(np.cov(y.T))).T @ lower(sigma).T
    )


@pytest.mark.slow
def test_tests_of_fit_and_of_inheritance_on_known_models():
    a2, c2 = np.repeat([[0, 0, 0.9], [0, 0.7, 0]], 340, axis=1)
    table, values = twin_values(np.random.default_rng(3), a2, c2, places=1020)
    maps = dj.stats.twin_model(table, maps=values, permutations=200).maps
    e, ce, ae = (slice(k, k + 340) for k in (0, 340, 680))
    for name, true in (("e", e), ("ce", ce), ("ae", ae), ("ace", slice(None))):
        assert at_most_nominal(maps[f"p_fit_{name}"][true])
    assert np.mean(maps["p_fit_e"][ce] <= 0.05) > 0.9
    assert [np.bincount(maps["model"][true]).argmax() for true in (e, ce, ae)] == [1, 2, 3]
    assert nominal(maps["p_a_perm"][ce]) and at_most_nominal(maps["p_a"][ce])
    assert np.mean(maps["p_a_perm"][ae] <= 0.05) > 0.85 and maps["p_a_fwe"][:680].min() > 0.05

    drawn = dj.stats.twin_model(table, maps=values, goodness="bootstrap", permutations=200).maps
    assert nominal(drawn["p_fit_e"][e]) and np.mean(drawn["p_fit_e"][ce] <= 0.05) > 0.9
    with pytest.warns(dj.DiffjaxWarning, match="too often"):
        printed = dj.stats.twin_model(table, maps=values, goodness="permutation", permutations=200)
    assert not at_most_nominal(printed.maps["p_fit_e"][e])
    assert np.bincount(printed.maps["model"][ae]).argmax() == 3


@pytest.fixture(scope="module")
def intelligence():
    rng = np.random.default_rng(4)
    table, values = twin_values(rng, 0, 0.7, places=4000)
    table["iq"] = 100 + 15 * twin_values(rng, 0, 0.8)[1][:, 0]
    return table, values


@pytest.mark.parametrize("reml", [True, False])
def test_the_random_intercept_fit_equals_a_direct_one(intelligence, reml):
    table, values = intelligence
    x, y = np.column_stack([np.ones(90), table["iq"]]), values[:, 0] + 0.03 * table["iq"]

    def solve(logs):
        inverse = np.kron(np.eye(45), np.linalg.inv(np.exp(logs[0]) + np.exp(logs[1]) * np.eye(2)))
        information = x.T @ inverse @ x
        beta = np.linalg.solve(information, x.T @ inverse @ y)
        deviance = (y - x @ beta) @ inverse @ (y - x @ beta) - np.linalg.slogdet(inverse)[1]
        t = beta[1] / np.sqrt(np.linalg.inv(information)[1, 1])
        return deviance + reml * np.linalg.slogdet(information)[1], beta[1], t

    logs = optimize.minimize(lambda logs: solve(logs)[0], [0, 0]).x
    maps = dj.stats.pair_regression(table, "iq", maps=y, reml=reml).maps
    found = [maps[name][0] for name in ("effect", "t", "pair_variance", "residual_variance")]
    np.testing.assert_allclose(found, [*solve(logs)[1:], *np.exp(logs)], rtol=1e-4)
    assert maps["p"][0] < 0.05


def test_the_random_intercept_holds_the_level_where_ordinary_regression_does_not(intelligence):
    table, values = intelligence
    assert nominal(dj.stats.pair_regression(table, "iq", maps=values).maps["p"])
    assert at_most_nominal(dj.stats.pair_regression(table, "iq", maps=values, reml=False).maps["p"])
    assert not at_most_nominal(
        dj.stats.linear_model(table, "iq", maps=values, permutations=0).maps["p"]
    )


def test_pfdr_scales_by_the_share_of_true_nulls():
    p = np.concatenate([np.full(600, 1e-4), (np.arange(400) + 0.5) / 400])
    np.testing.assert_allclose(dj.stats.positive_fdr(p), 0.4 * dj.stats.fdr(p), rtol=0.01)
