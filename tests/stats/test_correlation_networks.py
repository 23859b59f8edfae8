import numpy as np
import pytest
from groups import at_most_nominal, labels, nominal
from scipy import stats

import diffjax as dj

RNG = np.random.default_rng(0)
CHAIN = np.cumsum(RNG.normal(size=(200, 5)), axis=1)
AGE = RNG.normal(size=200)


def network(values, table=None, **options):
    table = table or {"subject": range(len(values))}
    return dj.stats.correlation_network(table, maps=values, **options)


def test_correlations_equal_scipys():
    maps = network(CHAIN[:20]).maps
    np.testing.assert_allclose(maps["r"], np.corrcoef(CHAIN[:20].T))
    assert maps["p"][4, 1] == pytest.approx(stats.pearsonr(CHAIN[:20, 1], CHAIN[:20, 4]).pvalue)


def test_partial_correlation_is_a_regression_on_all_else_and_keeps_the_direct_links():
    values = CHAIN + 3 * AGE[:, None]
    found = network(values, {"age": AGE}, covariates="age", partial=True, alpha=0.01)
    table = {"age": AGE} | {f"n{k}": column for k, column in enumerate(values.T)}
    given = ["age", "n1", "n3", "n4"]
    one = dj.stats.linear_model(table, "n0", maps="n2", covariates=given, permutations=0).maps
    assert [found.maps[n][0, 2] for n in "rp"] == pytest.approx([one["r"][0], one["p"][0]])
    assert np.array_equal(found.maps["p_fdr"] <= 0.01, np.eye(5, k=1) + np.eye(5, k=-1))
    assert found.tables["nodes"]["degree"].tolist() == [1, 2, 2, 2, 1]
    with pytest.raises(dj.InputError, match="needs 6 subjects, not 5"):
        network(CHAIN[:5], partial=True)


@pytest.mark.parametrize("partial", [False, True])
def test_null_edges_hold_the_level(partial):
    rng, table, runs = np.random.default_rng(1), {"group": labels(14, 18)}, []
    for _ in range(100):
        values = rng.normal(size=(32, 6)) * np.repeat([1, 3], [14, 18])[:, None]
        values[14:] += 2
        runs.append(network(values, table, partial=partial, test="group", permutations=100))
    assert at_most_nominal([run.tables["edges"]["p_difference_fwe"].min() for run in runs])
    assert nominal([run.tables["edges"]["p"] for run in runs])


def test_a_link_that_patients_lose_is_found():
    values = np.random.default_rng(2).normal(size=(80, 4))
    values[:40, 1] += 2 * values[:40, 0]
    edges = network(values, {"group": labels(40, 40)}, test="group").tables["edges"]
    assert (edges["p_difference_fwe"] <= 0.05).tolist() == [True] + [False] * 5
    assert edges["z_difference"][0] < 0
    assert edges["r_control"][0] == pytest.approx(np.corrcoef(values[:40].T)[0, 1])
