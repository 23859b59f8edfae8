import numpy as np
import pytest
from groups import at_most_nominal, labels, smooth_noise
from scipy import stats
from tract_phantoms import arch

import diffjax as dj

GRID, AFFINE = (
    (40, 10, 24),
    np.array([[2, 0, 0, -39], [0, 2, 0, -9], [0, 0, 2, -6], [0, 0, 0, 1.0]]),
)
LEFT = (2 * np.arange(40) - 39 < -15)[:, None, None]
TABLE = {"group": labels(8, 8), "pair": [*range(8)] * 2}


@pytest.fixture(scope="module")
def matching():
    tracts = [arch(30, seed) for seed in range(16)]
    return dj.tracts.match_tracts(tracts, oriented=False, cluster_size=50, width=(10, 3.16))


def study(matching, seed, drop=0.0, rows=slice(None), **options):
    fa = 0.5 + 0.03 * smooth_noise(np.random.default_rng(seed), (16, *GRID), 1.5)
    fa[8:] -= drop * LEFT
    table = {name: np.array(column)[rows] for name, column in TABLE.items()}
    maps = [(image, AFFINE) for image in fa[rows]]
    return dj.stats.tract_clusters(table, "group", maps=maps, matchings=matching, **options)


def test_weights_that_count_give_scipys_statistic():
    rng = np.random.default_rng(0)
    a, b = rng.normal(0.3, 1, 150).round(1), rng.normal(0, 1, 120).round(1)
    for counts in (np.ones(150, int), rng.integers(0, 4, 150)):
        distance, p = dj.stats.weighted_ks(a, b, counts, np.ones(120))
        expected = stats.ks_2samp(np.repeat(a, counts), b)
        assert distance == pytest.approx(expected.statistic)  # positive: a is higher
        assert p == pytest.approx(expected.pvalue, rel=0.25)


def test_a_drop_in_one_stretch_is_found_there_with_its_sign(matching):
    maps = study(matching, 0, 0.08, pairs="pair").maps
    there, far = maps["x"] < -20, maps["x"] > 5
    assert there.sum() >= 2 and (maps["vote"][there] == -1).all()
    assert (maps["effect"][there] < -0.05).all() and (maps["ks"][there] < -0.5).all()
    for name in ("p_fwe", "p_ks_fwe"):
        assert (maps[name][there] <= 0.05).all() and (maps[name][far] > 0.05).all()
    assert (study(matching, 0, 0.08).maps["p_fwe"][there] <= 0.05).all()  # unpaired


def test_smooth_null_cohorts_hold_the_level_although_they_vote(matching):
    runs = [study(matching, seed, pairs="pair") for seed in range(40)]
    assert np.mean([np.mean(run.maps["vote"] != 0) for run in runs]) > 0.2
    assert at_most_nominal([run.record["p_consistency"] for run in runs])
    for name in ("p_fwe", "p_ks_fwe"):
        assert at_most_nominal([run.maps[name].min() for run in runs])


def test_five_pairs_cannot_reach_the_published_level():
    tracts, rows = [arch(30, seed) for seed in range(10)], [*range(5), *range(8, 13)]
    with pytest.warns(dj.DiffjaxWarning, match="least possible is 0.0625"):
        found = study(2, 0, 0.2, rows, pairs="pair", tracts=tracts, cluster_size=50)
    assert found.maps["p_ks_fwe"].min() == 1 / 16 <= found.record["p_consistency"]
    assert {name.split(".")[0] for name in found.names} == {"cluster-1", "cluster-2"}
