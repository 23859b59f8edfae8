import numpy as np
import pytest
from truth import ONE_SHELL, magnitude, tensor_signal, tensors

import diffjax as dj
from diffjax.core.masking import brain_mask


def mask_of(scan):
    return brain_mask(scan.data, scan.acq, scan.voxel_size)


@pytest.mark.parametrize("snr", [8, 30])
def test_the_phantoms_brain_is_found(snr):
    phantom = dj.sims.brain_phantom(snr=snr)
    mask = mask_of(phantom.scan)
    assert mask[phantom.brain].mean() > 0.99
    assert mask.sum() < 1.08 * phantom.brain.sum()


def test_an_image_that_is_all_tissue_is_kept_whole():
    signal = tensor_signal(tensors([1.7e-3, 3e-4, 3e-4], 512), ONE_SHELL)
    signal = magnitude(signal * np.linspace(200, 1000, 512)[:, None], 20).reshape(8, 8, 8, -1)
    assert brain_mask(signal, ONE_SHELL, np.full(3, 2.0)).all()


def test_a_stripped_scan_keeps_its_own_mask(data):
    scan = dj.load(data / "brain-b1000/dwi.nii.gz", mask=data / "brain-b1000/mask.nii.gz")
    np.testing.assert_array_equal(mask_of(scan), scan.mask)


@pytest.mark.parametrize("name", ["toshiba-oblique/7006_DTI_ortho", "philips-b2000/WIP_dti_ax_601"])
def test_real_masks_agree_with_mrtrix(data, mrtrix, tmp_path, name):
    stem = data / name
    table = ("-fslgrad", f"{stem}.bvec", f"{stem}.bval")
    mrtrix("dwi2mask", f"{stem}.nii.gz", tmp_path / "mask.nii", *table)
    scan = dj.load(f"{stem}.nii.gz", mask=tmp_path / "mask.nii")
    ours = mask_of(scan)
    assert 2 * (ours & scan.mask).sum() / (ours.sum() + scan.mask.sum()) > 0.93
