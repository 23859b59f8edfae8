import numpy as np
import pytest

import diffjax as dj


def with_moments(*groups):
    """Values that have exactly these (count, mean, sd)."""
    ramps = [np.linspace(-1, 1, count) for count, _, _ in groups]
    values = [mean + sd * ramp / ramp.std(ddof=1) for ramp, (_, mean, sd) in zip(ramps, groups)]
    return {
        "group": np.repeat(list("abc")[: len(groups)], list(map(len, ramps))),
        "value": np.concatenate(values),
    }


@pytest.mark.parametrize(
    ("groups", "f"),
    [
        ([(6, 73.7, 11.6), (5, 92.8, 12.7), (6, 106.5, 7.3)], 14.37),
        ([(6, 82.8, 14.8), (5, 97.4, 12.4), (6, 102.2, 13.7)], 3.21),
        ([(6, -1.79, 1.43), (5, -1.07, 0.95), (6, -1.10, 0.53)], 0.88),
    ],
)
def test_the_analyses_of_variance_of_table_2(groups, f):
    found = dj.stats.linear_model(with_moments(*groups), "group", maps="value", permutations=0)
    assert found.maps["f"][0] == pytest.approx(f, abs=0.005) and found.record["dof"] == (2, 14)


def test_the_right_ifo_of_table_3():
    table = with_moments((17, 0.243, 0.038), (17, 0.217, 0.026))
    maps = dj.stats.linear_model(table, "group", maps="value", permutations=0).maps
    assert maps["p"][0] == pytest.approx(0.026, abs=5e-4) and maps["t"][0] < 0


@pytest.mark.parametrize(("r", "p"), [(0.53, 0.029), (0.49, 0.046), (0.46, 0.063)])
def test_the_correlations_of_table_4(r, p):
    turn = 2 * np.pi * np.arange(17) / 17
    table = {"speed": np.cos(turn), "fa": np.cos(turn - np.arccos(r))}
    maps = dj.stats.linear_model(table, "speed", maps="fa", permutations=0).maps
    assert (maps["r"][0], maps["p"][0]) == pytest.approx((r, p), abs=5e-4)


def test_six_mm_is_a_sigma_of_2_548_along_every_axis():
    image, sizes = np.zeros((61, 31, 21)), np.array([1, 2, 3.0])
    image[30, 15, 10] = 1
    blurred = dj.stats.smooth((image, np.diag([*sizes, 1])), 6, mask=np.ones(image.shape))
    offsets = (np.moveaxis(np.indices(image.shape), 0, -1) - [30, 15, 10]) * sizes
    np.testing.assert_allclose(np.sqrt(np.tensordot(blurred, offsets**2, 3)), 2.548, atol=0.003)


def test_constant_fa_stays_constant_at_the_edge_of_the_mask():
    mask = np.random.default_rng(0).random((9, 9, 1)) < 0.5
    fa = np.where(mask, 0.45, 0.1)
    fa[tuple(np.argwhere(mask)[3])] = np.nan
    np.testing.assert_allclose(dj.stats.smooth(fa, 6, mask=mask), fa * mask)


def test_each_tissue_and_the_background_can_win():
    grey, white, csf = np.transpose(
        [[0.2, 0.6, 0.1], [0.5, 0.4, 0.1], [0.1, 0.4, 0.5], [0.1, 0.3, 0.1]]
    )
    assert dj.stats.white_matter_mask(grey, white, csf).tolist() == [True, False, False, False]
    with pytest.raises(dj.InputError, match="scale probabilities"):
        dj.stats.white_matter_mask(255 * grey, 255 * white, 255 * csf)


def test_a_pair_is_averaged_over_the_voxels_that_both_masks_hold(tmp_path):
    ramp, table = (
        np.arange(1.0, 9).reshape(8, 1, 1),
        {"subject": list("abcd"), "pair": [1, 1, 2, 2]},
    )
    for name, (low, high) in zip("abcd", [(1, 6), (3, 8), (1, 8), (1, 2)]):
        dj.io.write_image(tmp_path / f"{name}.nii", (ramp >= low) & (ramp <= high), np.eye(4))
    options = {"maps": np.array([ramp] * 4), "mask": tmp_path / "{subject}.nii"}
    for pairs, means in ((None, [3.5, 5.5, 4.5, 1.5]), ("pair", [4.5, 4.5, 1.5, 1.5])):
        found = dj.stats.region_means(table, np.ones((8, 1, 1)), pairs=pairs, **options)
        assert found.tables["means"]["mean"].tolist() == means
