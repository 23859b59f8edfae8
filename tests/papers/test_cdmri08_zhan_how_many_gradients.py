"""Zhan and others (2008), "How many gradients are sufficient in HARDI?"."""

import itertools

import numpy as np
import pytest
from truth import ONE_SHELL, poses

import diffjax as dj
from diffjax.solvers import best_subset, icosahedral, spacing

MODEL = dj.models.Tensor()


def test_equation_2_finds_the_icosahedral_axes_among_clustered_decoys():
    rng = np.random.default_rng(0)
    axes = icosahedral(6) @ poses(1)[0]
    decoys = np.repeat(axes[:3], 20, axis=0) + 0.15 * rng.standard_normal((60, 3))
    hidden = np.concatenate([axes, decoys]) * rng.choice([-1, 1], (66, 1))
    order = rng.permutation(66)
    chosen = best_subset(hidden[order], 6)
    assert sorted(order[chosen]) == list(range(6))
    np.testing.assert_allclose(spacing(hidden[order][chosen]), 63.435, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_subset_is_as_good_as_trying_them_all(seed):
    u = np.random.default_rng(seed).standard_normal((14, 3))
    best = max(spacing(u[list(s)]).sum() for s in itertools.combinations(range(14), 6))
    assert spacing(u[best_subset(u, 6)]).sum() == pytest.approx(best)


def test_section_3_fa_has_a_higher_snr_than_ra_by_the_stated_factor():
    values = np.column_stack([np.linspace(0.9e-3, 2e-3, 100), np.full((100, 2), [5e-4, 3e-4])])
    tissues = dj.solvers.draw_tissues(MODEL, {"tensor": values})
    study = dj.study(MODEL, tissues, ONE_SHELL, noise=dj.Rician(1 / 200), draws=200)
    truth = study.bound.values
    ra = truth["ra"] / 2**0.5  # theirs runs from 0 to 1
    np.testing.assert_allclose(truth["fa"] ** 2, 3 * ra**2 / (1 + 2 * ra**2), rtol=1e-5)
    for sd, tolerance in ((study.bound.sd, 1e-4), (study.sd, 5e-3)):
        ratio = (truth["fa"] / sd["fa"]) / (truth["ra"] / sd["ra"])
        np.testing.assert_allclose(ratio, 3 / (3 - 2 * truth["fa"] ** 2), rtol=tolerance)


@pytest.mark.slow
def test_precision_grows_with_the_directions_as_fits_of_the_subsets_confirm():
    tissues, noise = dj.solvers.draw_tissues(MODEL), dj.Rician(1 / 30)
    curve = dj.solvers.precision_curve(MODEL, tissues, ONE_SHELL, noise=noise, counts=[8, 16, 64])
    assert [ONE_SHELL.is_b0[kept].sum() for kept in curve.volumes] == [6, 6, 6]
    assert curve.sd["v1"][1] / curve.sd["v1"][2] == pytest.approx(2, rel=0.05)
    # The references' share of the error does not fall.
    assert 1.3 < curve.sd["md"][1] / curve.sd["md"][2] < 1.7

    signals = np.tile(MODEL(tissues, ONE_SHELL), (50, 1))
    for kept, expected in zip(curve.volumes, curve.map_snr("fa")):
        noisy = np.where(np.isin(range(70), kept), noise.sample(1, signals), np.nan)
        fa = dj.fit(MODEL, noisy, ONE_SHELL, noise=noise).maps["fa"]
        assert fa.mean() / fa.std() == pytest.approx(expected, rel=0.06)


@pytest.mark.slow
def test_a_brains_map_snr_levels_off_long_before_the_bound_does(data):
    scan = dj.load(data / "brain-b1000/dwi.nii.gz", mask=data / "brain-b1000/mask.nii.gz")
    fit = dj.fit(MODEL, scan)
    curve = dj.solvers.precision_curve(MODEL, fit, ONE_SHELL, counts=[8, 16, 64])
    assert curve.enough("md") <= 16
    assert curve.map_snr("fa")[2] / curve.map_snr("fa")[1] < 1.25
    assert curve.sd["fa"][1] / curve.sd["fa"][2] > 1.8
