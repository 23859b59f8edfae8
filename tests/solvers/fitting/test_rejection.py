"""Outliers lose their influence, and are counted and named."""

import numpy as np
import pytest
from truth import ONE_SHELL, fa_of, magnitude, poses, table, zeppelin

import diffjax as dj
from diffjax.core.maths.sphere import hemisphere
from diffjax.models import Tensor

ACQ, GRID = ONE_SHELL, (16, 16, 8)
CLEAN = zeppelin(ACQ, 1.7e-3, 3e-4, poses(np.prod(GRID))[:, 0].reshape(*GRID, 3))
NOISY = magnitude(CLEAN, 0.04)
TRUTH = {"fa": fa_of(1.7e-3, 3e-4, 3e-4), "md": 2.3e-3 / 3}


def errors(fit, where=...):
    return np.array([np.sqrt(np.mean((fit.maps[n] - v)[where] ** 2)) for n, v in TRUTH.items()])


def oracle(wrong):
    """The fit that is told which samples are wrong."""
    return dj.fit(Tensor(), np.where(wrong, np.nan, NOISY), ACQ, outliers=False)


def test_clean_data_pay_little():
    fit = dj.fit(Tensor(), NOISY, ACQ)
    assert fit.outliers.mean() < 0.001
    assert not fit.run.outliers.lost
    assert (errors(fit) < 1.03 * errors(oracle(False))).all()


@pytest.mark.parametrize(("share", "gain", "offset"), [(0.02, 1, 0.8), (0.05, 0.2, 0)])
def test_spikes_and_dropouts_lose_their_influence(share, gain, offset):
    wrong = (np.random.default_rng(1).random(CLEAN.shape) < share) & ~ACQ.is_b0
    spoilt = magnitude(np.where(wrong, gain * CLEAN + offset, CLEAN), 0.04)
    fit, best = dj.fit(Tensor(), spoilt, ACQ), errors(oracle(wrong))
    assert fit.outliers[wrong & (np.abs(spoilt - CLEAN) > 0.2)].mean() > 0.98
    assert fit.outliers[~wrong].mean() < 0.01
    assert fit.sigma == pytest.approx(0.04, rel=0.04)
    assert not fit.status.any()
    assert (errors(fit) < 1.15 * best).all()
    assert (errors(dj.fit(Tensor(), spoilt, ACQ, outliers=False)) > 1.5 * best).all()


def test_many_dropouts_in_one_voxel_do_not_hide_each_other():
    wrong = (np.random.default_rng(2).random(CLEAN.shape) < 0.04) & ~ACQ.is_b0
    wrong[0, :, :, 6::5] = True
    grey = np.broadcast_to(np.exp(-8e-4 * ACQ.bvals), CLEAN.shape)
    fit = dj.fit(Tensor(), magnitude(np.where(wrong, 0, grey), 0.03), ACQ)
    assert fit.outliers[0][wrong[0]].mean() > 0.9

    # With 30 directions, four of them already pass for a poor model.
    acq = table(3, (1000, hemisphere(30)))
    wrong = (np.random.default_rng(2).random((2000, 33)) < 0.05) & ~acq.is_b0
    fit = dj.fit(Tensor(), magnitude(np.where(wrong, 0, np.exp(-8e-4 * acq.bvals)), 0.03), acq)
    assert fit.outliers[wrong & (wrong.sum(axis=1, keepdims=True) >= 4)].mean() > 0.9


@pytest.mark.filterwarnings("ignore:the residuals are")
def test_a_shell_that_the_model_does_not_describe_is_not_left_out():
    acq = dj.Acquisition(np.r_[ACQ.bvals[:-6], [6000] * 6], ACQ.bvecs)
    two_pools = 0.7 * np.exp(-1.2e-3 * acq.bvals) + 0.3 * np.exp(-5e-5 * acq.bvals)
    fit = dj.fit(Tensor(), magnitude(np.broadcast_to(two_pools, CLEAN.shape), 0.04), acq)
    assert not fit.run.outliers.lost
    assert fit.outliers[..., -6:].mean() < 0.01


def test_lost_slices_are_left_out_whole_and_named(tmp_path, caplog):
    wrong = np.zeros(CLEAN.shape, bool)
    wrong[:, :, 3, 20] = wrong[:, :, 5, 41] = True
    fit = dj.fit(Tensor(), magnitude(np.where(wrong, 0.6 * CLEAN, CLEAN), 0.04), ACQ)
    assert fit.outliers[wrong].all()
    assert "slice 3 of volume 20" in caplog.text
    assert "slice 5 of volume 41" in fit.summary()
    fit.save(tmp_path)
    saved = dj.load_fit(tmp_path)
    record = saved.record["outliers"]
    assert [(part["volume"], part["slice"]) for part in record["lost"]] == [(20, 3), (41, 5)]
    assert record["lost"][0]["change"] == pytest.approx(-0.4, abs=0.04)
    assert record["samples"] == fit.outliers.sum()
    assert record["by_volume"] == fit.outliers.sum(axis=(0, 1, 2)).tolist()
    assert saved.run.outliers == fit.run.outliers
    np.testing.assert_array_equal(saved.image("outliers"), fit.outliers.sum(axis=-1))


def test_voxels_that_left_the_field_of_view_keep_their_other_samples():
    wrong = np.zeros(CLEAN.shape, bool)
    wrong[:5, :, -1, 45:] = True
    edge = wrong.any(axis=-1)
    fit = dj.fit(Tensor(), np.where(wrong, 0, NOISY), ACQ)
    assert fit.outliers[wrong].mean() > 0.98
    assert (errors(fit, edge) < 1.1 * errors(oracle(wrong), edge)).all()
