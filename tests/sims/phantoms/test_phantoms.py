import json

import numpy as np
import pytest

import diffjax as dj
from diffjax import sims
from diffjax.core.maths.sphere import axis_angle, hemisphere

ACQ = dj.Acquisition(np.repeat([0, 1000], [2, 30]), np.r_[np.zeros((2, 3)), hemisphere(30)])


def test_a_saved_curved_bundle_is_an_ordinary_scan_whose_tensors_follow_the_curve(tmp_path):
    angle = np.linspace(0, np.pi, 12)
    arc = 20 * np.column_stack([np.cos(angle), 0.6 * np.sin(angle), 0.8 * np.sin(angle)])
    sims.bundle_phantom(arc, ACQ, radius=5, snr=None).save(tmp_path)
    scan = dj.load(tmp_path / "dwi.nii.gz", mask=tmp_path / "mask.nii.gz")
    share, axes = (dj.io.read_image(tmp_path / f"truth_{n}.nii.gz").data for n in ("f1", "v1"))
    assert share.sum() * 8 == pytest.approx(np.pi * 25 * 20 * np.pi, rel=0.02)

    full = share > 0.999
    position = np.argwhere(full) @ scan.affine[:3, :3].T + scan.affine[:3, 3]
    tangent = np.cross(position, [0, -0.8, 0.6])
    maps = dj.fit(dj.models.Tensor(), scan.data[full], scan.acq, noise=dj.Gaussian(1)).maps
    assert np.asarray(axis_angle(axes[full], tangent)).max() < 1
    assert np.asarray(axis_angle(maps["v1"], tangent)).max() < 1
    assert maps["fa"] == pytest.approx(0.799, abs=0.005)
    assert json.loads((tmp_path / "phantom.json").read_text())["format_version"] == 1


def test_a_crossing_is_the_mean_of_its_two_tensors_with_rician_noise():
    clean, noisy = (sims.crossing_phantom(ACQ, 60, snr=snr) for snr in (None, 50))
    centre = tuple(size // 2 for size in clean.scan.grid)
    axes = np.array([[1, 0, 0], [0.5, 0.75**0.5, 0]])
    expected = 1000 * np.exp(-ACQ.bvals * (3e-4 + 1.4e-3 * (axes @ ACQ.bvecs.T) ** 2)).mean(axis=0)
    assert clean.scan.data[centre] == pytest.approx(expected, rel=1e-5)
    assert (clean.truth["n_fibres"][centre], clean.truth["n_fibres"][0, 0, 0]) == (2, 0)
    assert clean.truth["f1"] + clean.truth["f2"] + clean.truth["f_iso"] == pytest.approx(1)
    assert (noisy.scan.data - clean.scan.data).std() == pytest.approx(20, rel=0.02)
