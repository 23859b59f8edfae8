import dataclasses
import json

import nibabel as nib
import numpy as np
import pytest
from studies import AFFINE, small_scan

import diffjax as dj

SIGMA = 10 + np.random.default_rng(0).random((12, 8, 4)).astype(np.float32)
SCAN = dataclasses.replace(small_scan(0), noise=dj.NoncentralChi(SIGMA, 2.5))


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return dj.io.save_scan("a.nii.gz", SCAN)


def test_the_record_comes_back_however_the_scan_is_opened(saved):
    assert [path.name for path in saved[3:]] == ["a_raw_sigma.nii.gz", "a_raw_noise.json"]
    fit = dj.fit(dj.models.Tensor(), "a.nii.gz", SCAN.acq, method="wls")
    for scan in (dj.load("a.nii.gz"), dj.load(nib.load("a.nii.gz")), fit.voxels.scan):
        assert scan.noise.coils == 2.5
        np.testing.assert_array_equal(scan.noise.sigma, SIGMA)
    double = dj.Scan(SCAN.data / np.float64(3), SCAN.acq, AFFINE, noise=dj.Gaussian(4))
    dj.io.save_scan("b.nii", double)
    assert repr(dj.load("b.nii").noise) == "Gaussian(4)"


@pytest.mark.parametrize(
    "spoil",
    [
        lambda _: dj.io.write_image("a.nii.gz", 2 * SCAN.data, AFFINE),
        lambda _: dj.io.write_image("a_raw_sigma.nii.gz", 2 * SIGMA, AFFINE),
        lambda saved: saved[3].unlink(),
        lambda saved: saved[4].write_text(saved[4].read_text()[:60]),
        lambda saved: saved[4].write_text(
            json.dumps({"format": "diffjax noise record", "format_version": 9})
        ),
    ],
    ids=["other values", "other sigma", "no sigma", "truncated", "newer"],
)
def test_a_stale_or_damaged_record_only_warns(saved, spoil):
    spoil(saved)
    with pytest.warns(dj.DiffjaxWarning, match="a_raw_noise.json records is not used"):
        assert dj.load("a.nii.gz").noise is None


@pytest.mark.filterwarnings("error")
def test_saving_without_noise_removes_our_record_and_no_one_elses(saved):
    dj.io.save_scan("a.nii.gz", small_scan(0), force=True)
    assert not saved[3].exists() and dj.load("a.nii.gz").noise is None
    saved[4].write_bytes(b'{"level": "\xe9lev\xe9"}')
    dj.io.save_scan("a.nii.gz", small_scan(0), force=True)
    assert saved[4].exists() and dj.load("a.nii.gz").noise is None


def test_joined_runs_share_a_record_only_if_each_has_one():
    mirror = np.array([[-1, 0, 0, 11], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    noise = dj.NoncentralChi(1.1 * SIGMA[::-1], 3.5)
    dj.io.save_scan("b.nii", dj.Scan(SCAN.data[::-1], SCAN.acq, AFFINE @ mirror, noise=noise))
    joined = dj.load(["a.nii.gz", "b.nii"]).noise
    assert joined.coils == 3
    np.testing.assert_allclose(joined.sigma, SIGMA * np.sqrt((1 + 1.1**2) / 2), rtol=1e-5)
    dj.io.save_scan("raw.nii", small_scan(1))
    with pytest.warns(dj.DiffjaxWarning, match="not denoised or corrected alike"):
        assert dj.load(["a.nii.gz", "raw.nii"]).noise is None
