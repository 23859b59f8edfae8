import numpy as np
import pytest
from tract_phantoms import AFFINE, GRID, arch, cigars, reverse_some, world

import diffjax as dj
from diffjax.core.maths.sphere import hemisphere

LESION = 30 * np.array([-np.cos(0.2 * np.pi), 0, np.sin(0.2 * np.pi)])  # a fifth along; z = 17.6


def cohort(profile):
    rng, found = np.random.default_rng(0), []
    for k in range(24):
        fa = rng.normal(0.6, 0.03, GRID) - 0.2 * (k < 12) * (
            np.linalg.norm(world() - LESION, axis=-1) < 4
        )
        found.append(profile(reverse_some(arch(20, k), k), (fa, AFFINE)))
    return dj.tracts.compare_profiles(found[:12], found[12:], test="mann-whitney", alpha=0.01)


def test_a_lesion_shows_at_its_arc_length():
    found = cohort(dj.tracts.profile)
    assert found.position[(found.means[0] - found.means[1]).argmin()] == pytest.approx(
        0.2, abs=0.02
    )
    assert found.significant[np.abs(found.position - 0.2) < 0.03].all()
    assert not found.significant[np.abs(found.position - 0.2) > 0.07].any()
    assert (found.statistic[found.significant] < 0).all()


def test_a_lesion_shows_at_its_level():
    found = cohort(dj.tracts.level_profile)
    assert found.position[found.significant].tolist() == [16, 20]


def test_levels_average_voxels_and_a_short_tract_borrows_the_cohorts_mask():
    x, _, z = np.moveaxis(world(), -1, 0)
    # However many streamlines share a voxel, it counts once.
    tract = [[[1, 1, 2.5], [1, 1, 9.5]]] * 9 + [[[5, 1, 2.5], [5, 1, 9.5]]]
    mask = (x == 11) & (np.abs(z) < 10)
    found = dj.tracts.level_profile(tract, (x + 100 * z, AFFINE), mask=mask)
    assert found.position.tolist() == [-8, -4, 0, 4, 8]
    np.testing.assert_allclose(found.mean, [-789, -389, 11, 403, 803])
    assert found.count.tolist() == [80, 80, 80, 4, 4]
    other = dj.tracts.level_profile(tract, (x + 100 * z + 2, AFFINE))
    np.testing.assert_allclose(
        dj.tracts.mean_profile([found, other]).mean, [-789, -389, 11, 404, 804]
    )


def test_seven_pairs_cannot_reach_one_percent():
    before = np.random.default_rng(0).random((7, 3))
    with pytest.warns(dj.DiffjaxWarning, match="below 0.0156"):
        found = dj.tracts.compare_profiles(before, 3 * before, test="wilcoxon", alpha=0.01)
    np.testing.assert_allclose(found.p, 2 / 2**7)


def test_damage_raises_fa_where_the_tract_crosses_another():
    g, z = np.r_[np.zeros((1, 3)), hemisphere(60)], world()[20:21, 20:21, :, 2:]
    acq, maps = dj.Acquisition(1000.0 * g.any(1), g), np.zeros((2, *GRID))

    def signal(axis, rd):
        return np.exp(-1000 * np.sum(g @ cigars(np.array(axis), rd=rd) * g, axis=1))

    share = np.where(np.abs(z) < 10, 0.35, 1)
    signals = [
        share * signal([0, 0, 1], rd) + (1 - share) * signal([1, 0, 0], 4e-4) for rd in (4e-4, 7e-4)
    ]
    maps[:] = dj.fit(
        dj.models.Tensor(), np.array(signals), acq, noise=dj.Gaussian(0.01), method="wls"
    ).maps["fa"]
    healthy, damaged = (
        dj.tracts.level_profile([[1, 1, -21], [1, 1, 1]], (fa, AFFINE)).mean for fa in maps
    )
    np.testing.assert_allclose([healthy[0], damaged[0]], [0.686, 0.445], atol=1e-3)
    assert damaged[-1] - healthy[-1] == pytest.approx(0.010, abs=0.005)
