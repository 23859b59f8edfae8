import errno
import gzip
import tracemalloc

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
    with pytest.raises(dj.InputError, match="dwi.nii.gz is truncated"):
        dj.load(dwi)


def test_a_failure_while_writing_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), dj.io.Output(tmp_path / "out", ["a.nii", "b"]) as output:
        output.image("a.nii", DATA, AFFINE)
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image, nib.Nifti1Pair])
@pytest.mark.parametrize("endian", "<>")
@pytest.mark.parametrize("shape", [(4, 5, 6, 4), (4, 5, 6, 1, 4), (4, 5, 6, 4, 1), (4, 30, 1, 4)])
def test_kinds_of_nifti(dwi, kind, endian, shape):
    header = kind.header_class(endianness=endian)
    path = dwi.with_name("dwi.hdr" if kind is nib.Nifti1Pair else "DWI.NII")
    nib.save(kind(DATA.reshape(shape), AFFINE, header, dtype=np.uint16), path)
    np.testing.assert_allclose(dj.load(path).data, DATA.reshape(*shape[:3], 4), atol=0.02)


def test_nibabel_images_go_in_and_out(dwi):
    image = nib.load(dwi)
    scan = dj.load(image, mask=nib.Nifti1Image(MASK.astype(np.uint8), AFFINE))
    np.testing.assert_array_equal(scan.mask, MASK)
    again = dj.load(dj.io.to_nibabel(scan.data, scan.affine), grad=scan.acq)
    np.testing.assert_allclose(again.data, image.get_fdata(), rtol=1e-6)
    np.testing.assert_allclose(again.acq.bvecs, dj.load(dwi).acq.bvecs)


@pytest.mark.parametrize(
    "names", [("bvals", "bvecs"), ("DWI.BVAL", "DWI.BVEC"), ("bvals.txt", "bvecs.txt")]
)
def test_the_table_is_found_under_its_usual_names(dwi, names):
    for ending, name in zip(("bval", "bvec"), names):
        dwi.with_name(f"dwi.{ending}").rename(dwi.with_name(name))
    assert dj.load(dwi).files["bvec"].endswith(names[1])


def test_a_trace_volume_stops_with_its_intensity_until_it_is_dropped_or_called_a_b0(dwi):
    dwi.with_name("dwi.bvec").write_text("0 0 0 0.6\n0 0 1 0\n0 0 0 0.8\n")
    means = [f"{DATA[..., i].mean():.4g}" for i in (1, 0, 2)]
    with pytest.raises(dj.InputError, match=f"volume 1 .*{'.*'.join(means)}.*--zero-vectors"):
        dj.load(dwi)
    dropped = dj.load(dwi, zero_vectors="drop")
    np.testing.assert_allclose(dropped.data, DATA[..., [0, 2, 3]], atol=0.02)
    assert list(dropped.acq.bvals) == [0, 1000, 2000]
    assert list(dj.load(dwi, zero_vectors="b0").acq.bvals) == [0, 0, 1000, 2000]


def test_sform_and_qform(dwi):
    def save(sform, qform):
        image = nib.Nifti1Image(DATA, None)
        image.set_qform(qform, 0 if qform is None else 1)
        image.set_sform(sform, 0 if sform is None else 1)
        nib.save(image, dwi)

    mirrored, shifted = AFFINE * [-1, 1, 1, 1], AFFINE + np.eye(4, k=3)
    save(None, mirrored)
    np.testing.assert_allclose(dj.load(dwi).affine, mirrored, atol=1e-6)
    save(shifted, AFFINE)
    np.testing.assert_allclose(dj.load(dwi).affine, shifted)
    assert "differ" in dj.load(dwi).notes[0]
    save(AFFINE, mirrored)
    with pytest.raises(dj.InputError, match="opposite handedness.*--orientation"):
        dj.load(dwi)
    np.testing.assert_allclose(dj.load(dwi, orientation="qform").affine, mirrored, atol=1e-6)
    save(None, None)
    with pytest.raises(dj.InputError, match="neither.*--orientation voxel"):
        dj.load(dwi)
    assert nib.aff2axcodes(dj.load(dwi, orientation="voxel").affine) == tuple("LAS")


def test_runs_are_joined_on_one_grid_and_a_change_of_scale_is_pointed_out(dwi):
    first = dj.load(dwi)
    turned = dj.io.to_nibabel(2 * first.data, AFFINE).as_reoriented([[1, -1], [0, 1], [2, 1]])
    second = dwi.with_name("second.nii")
    dj.io.save_scan(dj.Scan(turned.get_fdata(), first.acq, turned.affine), second)
    with pytest.warns(dj.DiffjaxWarning, match="differ in intensity"):
        both = dj.load([dwi, second])
    np.testing.assert_array_equal(both.data, np.concatenate([first.data, 2 * first.data], axis=3))
    np.testing.assert_allclose(both.acq.bvecs, np.tile(first.acq.bvecs, (2, 1)), atol=1e-8)


@pytest.mark.parametrize(
    ("shape", "message"),
    [((30000, 30000, 30000, 4), "the limit is"), ((500, 500, 500, 4), "truncated.*500x500x500")],
)
def test_a_declared_size_is_refused_before_anything_is_allocated(dwi, shape, message):
    header = nib.load(dwi).header
    header.set_data_shape(shape)
    dwi.write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    tracemalloc.start()
    with pytest.raises(dj.InputError, match=message):
        dj.load(dwi)
    assert tracemalloc.get_traced_memory()[1] < 2**23
    tracemalloc.stop()


def test_a_full_disk_leaves_the_old_result_and_no_part_of_the_new(dwi, tmp_path, monkeypatch):
    def full(path, *arguments):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    scan = dj.load(dwi)
    monkeypatch.setattr("diffjax.io.output.write_image", full)
    with pytest.raises(OSError, match="No space"):
        dj.io.save_scan(scan, dwi, force=True)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_an_unwritable_folder_is_found_beforehand(tmp_path, monkeypatch):
    def denied(**arguments):  # permissions do not bind the superuser, who may be running this
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr("tempfile.TemporaryFile", denied)
    with pytest.raises(dj.InputError, match="cannot write to .*out: Permission denied"):
        dj.io.Output(tmp_path / "out", ["fa.nii"])
