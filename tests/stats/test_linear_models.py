import json

import nibabel as nib
import numpy as np
import pytest
from groups import AFFINE, labels, nominal, smooth_noise, write_cohort
from scipy import ndimage, stats

import diffjax as dj
from diffjax.stats.clusters import Neighbours

RNG = np.random.default_rng(0)
GROUP = labels(11, 13)
PATIENT = GROUP == "patient"
AGE, Y = RNG.normal(40, 9, 24) + 8 * PATIENT, RNG.normal(size=(24, 30))
SITE = np.tile([1, 2, 3], 8)
TABLE = {"group": GROUP, "age": AGE, "site": SITE, "visit": ["pre", "post"] * 12}
TABLE |= {"pair": np.repeat(np.arange(12), 2), "triple": np.repeat(np.arange(8), 3)}


def fitted(test, values=Y, table=TABLE, permutations=0, **options):
    return dj.stats.linear_model(table, test, maps=values, permutations=permutations, **options)


def by_site(values):
    return [values[site == SITE] for site in (1, 2, 3)]


def each(function, values):
    found = [function(column) for column in values.T]
    return [f.statistic for f in found], [f.pvalue for f in found]


TIED = Y.round(1)
SIMPLE = {
    "t": ("group", {}, "t", Y, stats.ttest_ind(Y[PATIENT], Y[~PATIENT])),
    "paired": ("visit", {"pairs": "pair"}, "t", Y, stats.ttest_rel(Y[1::2], Y[::2])),
    "one sample": (None, {}, "t", Y, stats.ttest_1samp(Y, 0)),
    "anova": ("site", {"categorical": "site"}, "f", Y, stats.f_oneway(*by_site(Y))),
    "pearson": ("age", {}, "r", Y, each(lambda y: stats.pearsonr(AGE, y), Y)),
    "spearman": ("age", {"rank": True}, "r", TIED, each(lambda y: stats.spearmanr(AGE, y), TIED)),
    "kruskal": (
        "site",
        {"categorical": "site", "rank": True},
        "h",
        TIED,
        stats.kruskal(*by_site(TIED)),
    ),
    "friedman": (
        "site",
        {"categorical": "site", "rank": True, "pairs": "triple"},
        "h",
        TIED,
        each(lambda y: stats.friedmanchisquare(*by_site(y)), TIED),
    ),
}


@pytest.mark.parametrize("case", SIMPLE)
def test_simple_tests_equal_scipys(case):
    test, options, name, values, expected = SIMPLE[case]
    maps = fitted(test, values, **options).maps
    np.testing.assert_allclose(maps[name], expected[0], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(maps["p"], expected[1], rtol=1e-8)
    np.testing.assert_allclose(maps["p_fdr"], stats.false_discovery_control(expected[1]), rtol=1e-8)


def test_rank_tests_of_two_groups_equal_scipys():
    maps = fitted("group", rank=True).maps
    exact = stats.mannwhitneyu(Y[PATIENT], Y[~PATIENT], method="exact")
    np.testing.assert_allclose(maps["p"], exact.pvalue)
    np.testing.assert_allclose(maps["z"], stats.ranksums(Y[PATIENT], Y[~PATIENT])[0], atol=1e-12)
    maps = fitted("visit", pairs="pair", rank=True, permutations=5000).maps
    np.testing.assert_allclose(maps["p"], stats.wilcoxon(Y[1::2], Y[::2]).pvalue)
    np.testing.assert_allclose(maps["p_perm"], maps["p"])  # all 4,096 swaps


def test_covariates_give_the_textbook_t():
    x = np.column_stack([PATIENT, np.ones(24), AGE, SITE == 2, SITE == 3])
    beta, rss = np.linalg.lstsq(x, Y)[:2]
    maps = fitted("group", covariates=["AGE", "site"], categorical="site").maps
    np.testing.assert_allclose(maps["effect"], beta[0])
    np.testing.assert_allclose(
        maps["t"], beta[0] / np.sqrt(rss / 19 * np.linalg.inv(x.T @ x)[0, 0])
    )
    turned = fitted("group", covariates=["age", "site"], categorical="site", reference="Patient")
    np.testing.assert_allclose(turned.maps["t"], -maps["t"])


def test_several_volumes_give_hotellings_test_and_pillais():
    values = RNG.normal(size=(24, 10, 10, 10, 3)) * [1, 1e-3, 50]
    found = fitted("group", values, permutations=400)
    expected = dj.stats.hotelling(values[PATIENT], values[~PATIENT])
    np.testing.assert_allclose(found.maps["t2"], expected.statistic)
    np.testing.assert_allclose(found.maps["p"], expected.p)
    assert np.abs(found.maps["p_perm"] - expected.p).mean() < 0.025
    assert nominal(fitted("site", values, categorical="site").maps["p"])


def test_a_small_sample_is_enumerated_and_equals_scipys_exact_test():
    values, table = Y[:9], {"group": labels(4, 5)}
    found = fitted("group", values, table, 5000)
    assert found.record["exhaustive"] and found.record["permutations"] == 126

    def size(a, b, axis):
        return np.abs(stats.ttest_ind(a, b, axis=axis).statistic)

    exact = stats.permutation_test((values[:4], values[4:]), size, alternative="greater")
    np.testing.assert_allclose(found.maps["p_perm"], exact.pvalue)
    most = exact.null_distribution.max(1)[:, None]
    np.testing.assert_allclose(found.maps["p_fwe"], np.mean(most >= exact.statistic - 1e-9, 0))


@pytest.mark.parametrize(
    ("table", "options", "least"),
    [
        ({"group": labels(3, 3)}, {}, "0.1"),
        ({"group": labels(3, 3), "age": AGE[:6]}, {"covariates": "age"}, "0.1"),
        ({"group": labels(3, 4)}, {"rank": True, "permutations": 0}, "0.0571"),
        ({"group": labels(5, 5), "pair": [*range(5)] * 2}, {"pairs": "pair"}, "0.0625"),
        ({"group": labels()}, {"permutations": 10}, "0.1"),
    ],
)
def test_a_level_out_of_reach_is_warned_of(table, options, least):
    with pytest.warns(dj.DiffjaxWarning, match=f"ever to reach p ≤ 0.05.* {least}\\.$"):
        fitted("group", Y[: len(table["group"])], table, **{"permutations": 1000} | options)


@pytest.mark.parametrize("options", [{}, {"rank": True}])
def test_null_cohorts_hold_the_level_despite_a_confound_and_skew(options):
    rng, least = np.random.default_rng(1), []
    for seed in range(100):
        noise = np.exp(0.5 * smooth_noise(rng, (24, 10, 10, 10)))
        maps = fitted(
            "group",
            noise + 0.02 * AGE[:, None, None, None],
            covariates="age",
            permutations=100,
            cluster_p=0.02,
            seed=seed,
            **options,
        ).maps
        least.append([maps["p_fwe"].min(), maps["p_cluster"].min(), maps["p_perm"][0, 0, 0]])
    assert all(nominal(p, level) for p in np.transpose(least) for level in (0.05, 0.2))


@pytest.mark.parametrize(("connectivity", "reach"), [(6, 1), (18, 2), (26, 3)])
def test_cluster_sizes_equal_scipys(connectivity, reach):
    rng = np.random.default_rng(2)
    mask = rng.random((7, 8, 9)) < 0.8
    images = (rng.random((32, 7, 8, 9)) < np.linspace(0, 0.3, 32)[:, None, None, None]) & mask
    touch = ndimage.generate_binary_structure(3, reach)
    sizes = [np.bincount(ndimage.label(i, touch)[0].ravel())[1:].max(initial=0) for i in images]
    words = (images[:, mask].T @ 2 ** np.arange(32)).astype(np.uint32)
    assert Neighbours(mask, connectivity).largest(words).tolist() == sizes


def test_planted_effects_are_found_saved_and_repeatable(tmp_path):
    maps = 0.5 + 0.03 * smooth_noise(np.random.default_rng(3), (24, 14, 14, 10))
    maps[PATIENT, 2:6, 2:6, 2:6] -= 0.1
    maps[PATIENT, 6:10, 2:6, 2:6] += 0.1  # touching, but of the other sign
    maps[:, 13] = 0
    table = write_cohort(tmp_path, maps, group=GROUP, age=AGE)
    for name in "ab":
        found = dj.stats.linear_model(table, "group", covariates=["age"], permutations=1100)
        paths = found.save(tmp_path / name)
    assert all(p.read_bytes() == (tmp_path / "a" / p.name).read_bytes() for p in paths)
    assert "patient (13) − control (11)" in found.summary()
    clusters = found.tables["clusters"]
    assert sorted(np.sign(clusters["peak"][clusters["p_cluster"] <= 0.05])) == [-1, 1]
    image = nib.load(tmp_path / "a" / "p_fwe.nii.gz")
    hit = image.get_fdata() <= 0.05
    assert hit[2:10, 2:6, 2:6].mean() > 0.9 and hit.sum() == hit[2:10, 2:6, 2:6].sum()
    assert found.maps["effect"][2:6, 2:6, 2:6].mean() == pytest.approx(-0.1, abs=0.02)
    np.testing.assert_allclose(image.affine, AFFINE, atol=1e-5)
    peak = np.linalg.solve(AFFINE, [*(clusters[axis][0] for axis in "xyz"), 1])[:3]
    assert found.maps["t"][tuple(np.rint(peak).astype(int))] == clusters["peak"][0]
    assert json.loads((tmp_path / "a" / "stats.json").read_text())["format_version"] == 1
    with pytest.raises(dj.InputError, match="--force"):
        found.save(tmp_path / "a")


@pytest.mark.parametrize(
    ("test", "options", "message"),
    [
        ("group", {"covariates": "group"}, "cannot be tested: it follows from group"),
        ("grp", {}, "no columns called 'grp'"),
        ("group", {"reference": "x"}, "no level 'x'"),
        ("group", {"alpha": 5}, "alpha must lie"),
        ("group", {"values": Y[:5]}, "24 subjects, the maps 5x30"),
        ("group", {"values": np.ones((24, 3))}, "do not vary"),
    ],
)
def test_mistakes_are_named(test, options, message):
    with pytest.raises(dj.InputError, match=message):
        fitted(test, **options)
