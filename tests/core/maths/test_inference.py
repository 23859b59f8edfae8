import numpy as np
import pytest
from scipy import stats

import diffjax as dj
from diffjax.core.maths import inference

PEERS = {
    "t": stats.ttest_ind,
    "welch": lambda a, b: stats.ttest_ind(a, b, equal_var=False),
    "paired-t": stats.ttest_rel,
    "mann-whitney": lambda a, b: stats.mannwhitneyu(
        a, b, method="exact" if len({*a, *b}) == len(a) + len(b) else "asymptotic"
    ),
    "wilcoxon": stats.wilcoxon,
}


@pytest.mark.parametrize("method", PEERS)
def test_each_place_equals_scipy_on_the_subjects_that_it_has(method):
    a, b = np.random.default_rng(0).normal([[[1]], [[0]]], [[[1]], [[2]]], (2, 9, 5))
    a[:2, 1], b[5, 2], a[:, 4] = np.nan, np.inf, np.nan
    a[:, 3], b[:, 3] = a[:, 3].round(), b[:, 3].round()
    found = inference.two_groups(a, b, method)
    for place in range(4):
        x, y = a[:, place], b[:, place]
        kept = np.isfinite(x), np.isfinite(y)
        kept = (kept[0] & kept[1],) * 2 if method in ("paired-t", "wilcoxon") else kept
        assert found.p[place] == pytest.approx(PEERS[method](x[kept[0]], y[kept[1]]).pvalue)
    assert np.isnan(found.p[4])
    np.testing.assert_allclose(inference.two_groups(b, a, method).statistic, -found.statistic)
    assert inference.two_groups(a + 9, b, method).statistic[0] > 0


def test_what_does_not_vary_has_no_t():
    assert np.isnan(inference.t_test(np.full(7, 0.1), np.full(3, 0.1)).p)


def test_hotelling_is_t_squared_in_one_dimension_and_uniform_under_the_null():
    rng = np.random.default_rng(0)
    mix = np.array([[1, 0.9, 0], [0, 0.1, 0], [1e-6, 0, 1e-6]]).T
    a, b = rng.normal(size=(5, 3000, 3)) @ mix, rng.normal(size=(8, 3000, 3)) @ mix
    assert stats.kstest(inference.hotelling(a, b).p, "uniform").pvalue > 0.01
    t = stats.ttest_ind(a[..., 0], b[..., 0])
    # A constant and a repeated component add nothing.
    padded = [np.stack([g[..., 0], 0 * g[..., 0] + 4, 2 * g[..., 0]], -1) for g in (a, b)]
    np.testing.assert_allclose(inference.hotelling(*padded), [t.statistic**2, t.pvalue], 1e-6)
    assert np.isnan(inference.hotelling(a[:2], b[:2]).p).all()


def test_corrections_count_only_the_places_that_were_tested():
    p = [0.01, np.nan, 0.04, 0.03, 0.5]
    np.testing.assert_allclose(inference.fdr(p), [0.04, np.nan, 0.16 / 3, 0.16 / 3, 0.5])
    np.testing.assert_allclose(inference.bonferroni(p), [0.04, np.nan, 0.16, 0.12, 1])


def test_groups_that_do_not_fit_are_refused():
    with pytest.raises(dj.InputError, match="one size, not 3 and 4"):
        inference.wilcoxon(np.ones(3), np.ones(4))
    with pytest.raises(dj.InputError, match="3x2 and 3x5"):
        inference.t_test(np.ones((3, 2)), np.ones((3, 5)))
