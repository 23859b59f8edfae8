import nibabel as nib
import numpy as np
import pytest

import diffjax as dj

AFFINE = np.array([[2, 0, 0, -5], [0, 2, 0, 3], [0, 0, 3, 1], [0, 0, 0, 1.0]])
DATA = np.random.default_rng(0).uniform(1, 1000, (4, 5, 6, 4))
MASK = DATA[..., 0] > 400


@pytest.fixture
def dwi(tmp_path):
    nib.save(nib.Nifti1Image(DATA, AFFINE, dtype=np.int16), tmp_path / "dwi.nii.gz")
    (tmp_path / "dwi.bval").write_text("0 1000 1000 2000\n")
    (tmp_path / "dwi.bvec").write_text("0 1 0 0.6\n0 0 1 0\n0 0 0 0.8\n")
    return tmp_path / "dwi.nii.gz"


def test_scaling_is_applied_and_a_right_handed_image_flips_x(dwi):
    scan = dj.load(dwi)
    np.testing.assert_allclose(scan.data, DATA, atol=0.02)
    np.testing.assert_allclose(scan.acq.bvecs, [[0, 0, 0], [-1, 0, 0], [0, 1, 0], [-0.6, 0, 0.8]])


def test_a_saved_scan_loads_again(dwi, tmp_path):
    scan = dj.load(dwi)
    dj.io.save_scan(scan, tmp_path / "new/copy.nii")
    again = dj.load(tmp_path / "new/copy.nii")
    np.testing.assert_array_equal(again.data, scan.data)
    np.testing.assert_allclose(again.acq.bvecs, scan.acq.bvecs, atol=1e-7)


def test_counts_that_disagree_name_every_file_and_number(dwi):
    dwi.with_name("dwi.bval").write_text("0 1000 1000")
    pattern = r"dwi.nii.gz has 4 volumes, .*dwi.bval has 3 b-values, .*dwi.bvec has 4 vectors"
    with pytest.raises(dj.InputError, match=pattern):
        dj.load(dwi)


def test_a_mask_in_another_axis_order_is_reordered(dwi):
    mask = nib.Nifti1Image(MASK.astype(np.uint8), AFFINE).as_reoriented([[2, -1], [0, 1], [1, -1]])
    nib.save(mask, dwi.with_name("mask.nii"))
    np.testing.assert_array_equal(dj.load(dwi, mask=dwi.with_name("mask.nii")).mask, MASK)


@pytest.mark.parametrize(
    ("mask", "shift", "message"),
    [
        (MASK[1:], 0, r"mask.nii is on another grid: it is 3x5x6 and .*dwi.nii.gz is 4x5x6"),
        (MASK, 1.5, r"mask.nii is on another grid.*dwi.nii.gz.* 1.5 mm away"),
        (0 * MASK, 0, "mask.nii is empty"),
        (DATA, 0, "must be one volume"),
    ],
)
def test_a_mask_that_does_not_fit_is_refused(dwi, mask, shift, message):
    affine = AFFINE.copy()
    affine[0, 3] += shift
    nib.save(nib.Nifti1Image(mask.astype(np.uint8), affine), dwi.with_name("mask.nii"))
    with pytest.raises(dj.InputError, match=message):
        dj.load(dwi, mask=dwi.with_name("mask.nii"))


def test_a_truncated_image_is_named_as_such(dwi):
    dwi.write_bytes(dwi.read_bytes()[:-100])
    with pytest.raises(dj.InputError, match="damaged"):
        dj.load(dwi)


def test_a_failure_while_writing_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), dj.io.Output(tmp_path / "out", ["a.nii", "b"]) as output:
        output.image("a.nii", DATA, AFFINE)
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())
