"""Denoisers and corrections record the raw noise, and a fit uses it."""

import dataclasses

import numpy as np
import pytest
from scipy import ndimage, stats
from truth import ONE_SHELL, magnitude, tensor_signal

import diffjax as dj
from diffjax.imaging.raw_noise import raw_noise

GRID, AFFINE = (20, 16, 12), np.diag([2.0, 2, 2, 1])
# The noise rises 2.5-fold along x, and the fibres turn along y.
SIGMA = np.broadcast_to(np.geomspace(12, 30, GRID[0])[:, None, None], GRID)
_TURN = np.linspace(0, np.pi, GRID[1])
_AXES = np.column_stack([np.cos(_TURN), np.sin(_TURN), 0 * _TURN])
TENSORS = 4e-4 * np.eye(3) + 1.2e-3 * _AXES[:, :, None] * _AXES[:, None]


def noisy(acq=ONE_SHELL, sigma=SIGMA, coils=1, faster=1):
    clean = 500 * tensor_signal(faster * TENSORS, acq)[:, None] * np.ones((*GRID, 1))
    data = magnitude(clean, np.asarray(sigma)[..., None], coils=coils)
    return dj.Scan(data.astype(np.float32), acq, AFFINE, np.ones(GRID, bool))


def assert_near(found, truth):
    low, middle, high = np.percentile(found / truth, [5, 50, 95])
    assert middle == pytest.approx(1, abs=0.04) and low > 0.88 and high < 1.12


@pytest.mark.parametrize(
    ("method", "options", "name"),
    [
        ("mppca", {}, "rician"),
        ("median", {}, "rician"),
        ("nlm", {"form": "plain", "radius": 1}, "rician"),
        ("nlm", {"radius": 1}, "gaussian"),
        ("lmmse", {}, "gaussian"),
    ],
)
def test_each_denoiser_records_the_raw_sigma_and_the_floor_that_is_left(method, options, name):
    noise = dj.imaging.denoise(noisy(), method, **options)[0].noise
    assert noise.name == name
    assert_near(noise.sigma, SIGMA)


def test_a_short_scan_shows_its_sigma_in_a_tensors_residuals():
    assert_near(raw_noise(noisy(ONE_SHELL[np.r_[0, 6:70:5]])).sigma, SIGMA)


def test_several_coils_are_recorded_and_lose_the_floor_of_one():
    scan = noisy(sigma=12, coils=4, faster=2.5)
    noise = raw_noise(scan)
    assert noise.channels / 2 == pytest.approx(4, abs=1)
    assert np.median(noise.sigma) == pytest.approx(12, rel=0.06)
    known = dataclasses.replace(scan, noise=dj.NoncentralChi(12, 4))
    assert repr(dj.imaging.lmmse(known, 12).noise) == "NoncentralChi(12, coils=3)"


def test_a_given_sigma_is_recorded_and_the_first_record_lasts():
    first = dj.imaging.lmmse(noisy(), 17)
    assert repr(first.noise) == repr(dj.imaging.median(first).noise) == "Gaussian(17)"
    # A filter that is told a tenth of the sigma takes off almost none of the floor.
    raw = dataclasses.replace(noisy(), noise=dj.Rician(20))
    assert repr(dj.imaging.lmmse(raw, 2).noise) == "Rician(20)"


def test_a_scan_without_noise_records_none():
    assert dj.imaging.median(noisy(sigma=0)).noise is None


def test_intervals_hold_after_denoising_because_of_the_record():
    clean = dj.imaging.mppca(noisy()).denoised

    def cover(scan):
        fit = dj.fit(dj.models.Tensor(), scan)
        low, high = fit.interval("md")
        return fit.sigma_source, np.mean((low < 8e-4) & (high > 8e-4))

    source, share = cover(clean)
    assert source == "recorded" and share > 0.9
    with pytest.warns(dj.DiffjaxWarning, match="interpolated or denoised"):
        assert cover(dataclasses.replace(clean, noise=None))[1] < 0.7


def test_an_odf_by_likelihood_uses_the_record():
    scan = dataclasses.replace(noisy(sigma=20), noise=dj.Rician(21))
    record = dj.odf.spf(scan, noise=dj.Rician(), mask=np.indices(GRID)[0] == 0).record
    assert "{'value': 21.0, 'source': 'recorded'}" in str(record)


def test_unwarping_moves_the_map_and_scales_it_with_the_signal():
    """A shift of 0.2 x reads the image at 1.2 x, and makes it 1.2 times as bright."""
    scan = dataclasses.replace(noisy(), noise=dj.Rician(SIGMA))
    hertz = 0.2 * np.indices(GRID)[0] / 0.05 + 1e-3
    options = {"motion": False, "phase_encode": "i", "readout_time": 50}
    expected = 1.2 * 12 * 2.5 ** (1.2 * np.arange(15) / 19)
    for source, tolerance in ((scan, 0.002), (noisy(), 0.1)):
        sigma = dj.align.correct(source, fieldmap=(hertz, AFFINE), **options).scan.noise.sigma
        np.testing.assert_allclose(sigma[:15, 8, 6], expected, rtol=tolerance)


def test_the_record_follows_data_that_are_scaled_and_does_not_outlive_its_grid():
    scan = dataclasses.replace(noisy(), noise=dj.Rician(SIGMA))
    reference = scan.data[..., :1]
    for data, sigma in (
        (scan.data / 1000, SIGMA / 1000),
        (scan.data / reference, SIGMA / reference[..., 0]),
        (ndimage.uniform_filter1d(scan.data, 3, 0), SIGMA),
    ):
        np.testing.assert_allclose(dataclasses.replace(scan, data=data).noise.sigma, sigma, 1e-5)
    assert dataclasses.replace(scan, data=2 * scan.data, noise=dj.Rician(3)).noise.sigma == 3
    with pytest.warns(dj.DiffjaxWarning, match="recorded noise is dropped"):
        assert dataclasses.replace(scan, data=scan.data[:5], mask=None).noise is None
    for noise, words in (
        (dj.Rician(), "needs a value"),
        (dj.Rician(SIGMA[:5]), "5x16x12"),
        (5, "Noise"),
    ):
        with pytest.raises(dj.InputError, match=words):
            dataclasses.replace(scan, noise=noise)


def test_a_real_scans_sigma_is_that_of_dwidenoise_but_for_the_floor(data, mrtrix, tmp_path):
    """At this SNR of 2 a magnitude scatters less than sigma, and dwidenoise reports the scatter."""
    scan = dj.load(data / "spinal-cord/dmri.nii.gz")
    # The scanner interpolated, so only every other voxel has noise of its own.
    dj.io.save_image(tmp_path / "a.nii", scan.data[::2, ::2], np.eye(4))
    mrtrix("dwidenoise", tmp_path / "a.nii", tmp_path / "b.nii", "-noise", tmp_path / "s.nii")
    means, theirs = (dj.io.load_image(tmp_path / name).data for name in ("b.nii", "s.nii"))
    ours = np.broadcast_to(raw_noise(scan).sigma, scan.grid)[::2, ::2]
    rice = stats.rice(np.linspace(0, 20, 81))
    shares = np.interp(means / ours[..., None], rice.mean(), rice.var()).mean(axis=-1)
    bright = means.mean(axis=-1) > np.percentile(means.mean(axis=-1), 80)
    scatter = ours * np.sqrt(ndimage.uniform_filter(shares, 5))
    assert np.median(scatter[bright] / theirs[bright]) == pytest.approx(1, abs=0.1)
