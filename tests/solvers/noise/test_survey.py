"""What a default fit finds out about the noise, and about its own misfit."""

import numpy as np
import pytest
from scipy import ndimage
from truth import ONE_SHELL, TWO_SHELLS, magnitude, poses, zeppelin

import diffjax as dj
from diffjax.models import Tensor

pytestmark = pytest.mark.filterwarnings("error::diffjax.DiffjaxWarning")

GRID, MD = (16, 16, 8), 2.3e-3 / 3
ACQ = dj.Acquisition(2 * ONE_SHELL.bvals, ONE_SHELL.bvecs)
AXES = poses(np.prod(GRID))[:, 0].reshape(*GRID, 3)
CLEAN = zeppelin(ACQ, 1.7e-3, 3e-4, AXES)


def test_even_noise_gets_one_sigma_and_no_remark():
    fit = dj.fit(Tensor(), magnitude(CLEAN, 0.05), ACQ)
    assert fit.noise.name == "rician"
    assert np.ptp(fit.sigma_map) == 0
    assert fit.sigma == pytest.approx(0.05, rel=0.02)
    assert fit.maps["misfit"].mean() == pytest.approx(1, abs=0.03)
    assert not fit.run.notes


def test_noise_that_varies_gets_a_map(tmp_path):
    x, y, _ = np.indices(GRID)
    sigma = 0.03 * (1 + 1.5 * np.exp(-((x - 7.5) ** 2 + (y - 7.5) ** 2) / 40))
    fit = dj.fit(Tensor(), magnitude(CLEAN, sigma[..., None]), ACQ)
    assert np.quantile(np.abs(fit.sigma_map / sigma - 1), 0.95) < 0.08
    assert np.ndim(fit.sigma) == 0
    for part in (sigma > np.quantile(sigma, 0.8), sigma < np.quantile(sigma, 0.2)):
        z = ((fit.maps["md"] - MD) / fit.sd["md"])[part]
        assert abs(z.mean()) < 0.25
        assert z.std() == pytest.approx(1, abs=0.1)
    fit.save(tmp_path)
    np.testing.assert_allclose(dj.load_fit(tmp_path).sigma_map, fit.sigma_map, rtol=1e-6)


def test_four_coils_are_found_unless_the_user_says_otherwise():
    noisy = magnitude(CLEAN, 0.03, coils=4)
    fit = dj.fit(Tensor(), noisy, ACQ)
    assert fit.noise.channels / 2 == pytest.approx(4, abs=0.5)
    assert fit.sigma == pytest.approx(0.03, rel=0.04)
    assert fit.maps["md"].mean() == pytest.approx(MD, rel=0.015)
    assert "--coils" in fit.run.notes[0]
    with pytest.warns(dj.DiffjaxWarning, match="coils.*fitted as rician"):
        assert dj.fit(Tensor(), noisy, ACQ, noise=dj.Rician()).noise.name == "rician"


def test_real_valued_data_are_fitted_as_gaussian():
    noisy = CLEAN + np.random.default_rng(0).normal(0, 0.05, CLEAN.shape)
    fit = dj.fit(Tensor(), noisy, ACQ)
    assert fit.noise.name == "gaussian"
    assert fit.sigma == pytest.approx(0.05, rel=0.02)
    assert fit.maps["md"].mean() == pytest.approx(MD, rel=0.01)
    assert "real-valued" in fit.run.notes[0]
    with pytest.warns(dj.DiffjaxWarning, match="real-valued.*--noise gaussian"):
        dj.fit(Tensor(), noisy, ACQ, noise=dj.Rician(0.05))


def interpolated(data):
    return ndimage.shift(data, (0.4, 0.3, 0.5, 0), order=1, mode="mirror")


def denoised(data):
    """Each block of 4x4x4 voxels keeps its few leading principal components, at four offsets."""
    total = np.zeros_like(data)
    for offset in range(4):
        moved = np.roll(data, offset, (0, 1, 2))
        for corner in np.ndindex(*np.array(GRID) // 4):
            block = moved[tuple(slice(4 * c, 4 * c + 4) for c in corner)]
            u, s, v = np.linalg.svd(block.reshape(64, -1), full_matrices=False)
            block[:] = (u[:, :3] * s[:3] @ v[:3]).reshape(block.shape)
        total += np.roll(moved, -offset, (0, 1, 2))
    return total / 4


@pytest.mark.parametrize("process", [interpolated, denoised])
def test_processed_data_give_a_warning_with_the_remedy(process):
    turn = np.indices(GRID)[0] / 10
    axes = np.stack([np.cos(turn), np.sin(turn), 0 * turn], axis=-1)
    noisy = magnitude(zeppelin(ONE_SHELL, 1.7e-3, 3e-4, axes), 0.04)
    with pytest.warns(dj.DiffjaxWarning, match="interpolated or denoised.*--sigma"):
        dj.fit(Tensor(), process(noisy), ONE_SHELL)


def test_a_wrong_model_shows_as_misfit_and_not_as_noise():
    pools = zeppelin(TWO_SHELLS, 2e-3, 1e-3, AXES) + zeppelin(TWO_SHELLS, 1.5e-3, 0, AXES)
    noisy = magnitude(pools / 2, 0.015)
    with pytest.warns(dj.DiffjaxWarning, match="tensor does not describe this scan"):
        fit = dj.fit(Tensor(), noisy, TWO_SHELLS)
    assert fit.sigma == pytest.approx(0.015, rel=0.05)
    residuals = noisy - np.hypot(fit.predict(), 0.015)
    expected = np.sqrt(np.sum(residuals**2, axis=-1) / (len(TWO_SHELLS) - 7)) / 0.015
    assert np.median(fit.maps["misfit"] / expected) == pytest.approx(1, abs=0.06)
    assert fit.outliers.mean() < 0.005


def test_a_table_in_the_wrong_units_puts_most_voxels_on_a_limit():
    noisy = magnitude(zeppelin(ONE_SHELL, 1.7e-3, 3e-4, AXES), 0.05)
    wrong = dj.Acquisition(ONE_SHELL.bvals / 10, ONE_SHELL.bvecs)
    with pytest.warns(dj.DiffjaxWarning) as caught:
        dj.fit(Tensor(), noisy, wrong)
    assert "rest on the limit" in str(caught[-1].message)
    assert "units" in str(caught[-1].message)
