"""Fits that the first release saved, in format version 1, open whole.

Both are of one 2 x 3 x 1 scan at SNR 500: three crossings, then two single fibres along x and a
voxel outside the mask. The files must never be written again.
"""

from pathlib import Path

import numpy as np
from truth import angle, dual_signal

import diffjax as dj
from diffjax.cli import main

FOLDER = Path(__file__).with_name("fit-1")
AFFINE = [[0, -2, 0, 5], [2, 0, 0, -3], [0, 0, 3, 1], [0, 0, 0, 1]]
# The fibre with the smaller fraction, and that with the larger.
MINOR = np.array([[1, 0, 0], [0, 0.6, 0.8], [0, 0, 1]])
MAJOR = np.array([[0, 1, 0], [1, 0, 0], [0.6, 0.8, 0]])


def test_a_dual_tensor_fit_gives_back_the_tissue_that_was_scanned():
    fit = dj.load_fit(FOLDER / "dual-tensor")
    assert fit.record["format_version"] == 1
    assert repr(fit.model) == repr(dj.models.DualTensor())
    assert (fit.noise.name, fit.sigma, fit.sigma_source) == ("rician", 2, "given")
    np.testing.assert_array_equal(fit.affine, AFFINE)
    np.testing.assert_array_equal(fit.acq.bvals, np.repeat([0, 1000, 3000], [3, 18, 24]))
    np.testing.assert_array_equal(fit.mask[..., 0], [[1, 1, 1], [1, 1, 0]])
    np.testing.assert_array_equal(fit.maps["n_fibres"][..., 0], [[2, 2, 2], [1, 1, 0]])
    assert not fit.status.any()
    assert fit.boundary[1, 0, 0] & 2
    assert angle(fit.maps["v1"][0, :, 0], MAJOR).max() < 1
    assert angle(fit.maps["v2"][0, :, 0], MINOR).max() < 1
    for name, value in {"s0": 1000, "ad": 1.4e-3, "f1": 0.45, "f_iso": 0.15}.items():
        assert (np.abs(fit.maps[name][0] - value) < 4 * fit.sd[name][0]).all()
        assert (fit.sd[name][0] < 0.05 * value).all()
    expected = 1000 * dual_signal(fit.acq, MINOR, MAJOR)
    np.testing.assert_allclose(fit.predict()[0, :, 0], expected, atol=5)
    for name in fit.record["maps"]:
        assert fit.image(name).shape[:3] == (2, 3, 1)


def test_a_tensor_fit_saved_in_part_opens_and_serves_other_commands(tmp_path):
    fit = dj.load_fit(FOLDER / "tensor")
    assert (list(fit.maps), list(fit.sd)) == (["s0", "tensor", "fa", "v1"], ["fa"])
    np.testing.assert_allclose(fit.maps["tensor"][1, 0, 0], np.diag([17e-4, 4e-4, 4e-4]), atol=2e-5)
    assert fit.mask.sum() == 5
    source, target = FOLDER / "tensor" / "tensor.nii.gz", tmp_path / "fsl.nii.gz"
    assert (
        main(
            ["convert", "tensor", str(source), "-o", str(target), "--from", "mrtrix", "--to", "fsl"]
        )
        == 0
    )
    np.testing.assert_allclose(dj.io.load_tensors(target, "fsl")[0], fit.maps["tensor"], atol=1e-9)
