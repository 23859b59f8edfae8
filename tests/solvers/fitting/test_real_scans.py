import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from truth import angle

import diffjax as dj

MODEL = dj.models.Tensor()


@pytest.fixture(scope="module")
def brain(data):
    return dj.load(data / "brain-b1000/dwi.nii.gz", mask=data / "brain-b1000/mask.nii.gz")


@pytest.mark.parametrize("method", ["wls", "ml"])
def test_brain_agrees_with_mrtrix(data, brain, method):
    maps = dj.fit(MODEL, brain, method=method, outliers=False).maps  # as MRtrix keeps them
    fa, md, v1 = (
        nib.load(data / f"mrtrix-reference/brain-b1000/{name}.nii.gz").get_fdata()
        for name in ("fa", "md", "v1")
    )
    assert np.median(np.abs(maps["fa"] - fa)[brain.mask]) < 0.01
    assert np.median(np.abs(maps["md"] - md)[brain.mask]) < 1e-5
    assert np.median(angle(maps["v1"], v1)[fa > 0.4]) < 1


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 0, 2)])
@pytest.mark.parametrize("flips", [(1, 1, 1), (-1, 1, 1), (1, -1, -1)])
def test_storage_order_and_obliquity_change_no_world_direction(data, brain, tmp_path, order, flips):
    image = nib.load(data / "brain-b1000/dwi.nii.gz")
    orientation = np.column_stack([order, flips])
    moved = image.as_reoriented(orientation)
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xyz", [25, -15, 40], degrees=True).as_matrix()
    nib.save(nib.Nifti1Image(np.asarray(moved.dataobj), turn @ moved.affine), tmp_path / "a.nii")
    # The original is left-handed, so its table is along its voxel axes as it stands.
    bvec = np.empty((3, 33))
    bvec[list(order)] = np.loadtxt(data / "brain-b1000/dwi.bvec") * np.array(flips)[:, None]
    bvec[0] *= -np.sign(np.linalg.det(moved.affine))
    np.savetxt(tmp_path / "a.bvec", bvec)

    fit = dj.fit(
        MODEL, dj.load(tmp_path / "a.nii", bval=data / "brain-b1000/dwi.bval"), method="wls"
    )
    first = dj.fit(MODEL, brain, method="wls")
    v1, fa = (nib.apply_orientation(first.maps[name], orientation) for name in ("v1", "fa"))
    assert angle(fit.maps["v1"], v1 @ turn[:3, :3].T)[fa > 0.3].max() < 0.1
    assert fit.sigma == pytest.approx(first.sigma, rel=1e-4)


@pytest.mark.parametrize(
    "names",
    [
        ("toshiba-oblique/7006_DTI_ortho", "toshiba-oblique/6006_DTI_SAG_30d"),
        ("toshiba-oblique/7006_DTI_ortho", "toshiba-oblique/10006_DTI_ALL_20d"),
        ("siemens-sagittal/4_DWI_SagAPmosaic", "siemens-sagittal/5_DWI_SagHFmosaic"),
    ],
)
def test_two_series_of_one_head_agree_in_the_world(data, names):
    a, b = (dj.fit(MODEL, dj.load(data / f"{name}.nii.gz"), method="wls") for name in names)
    white = np.argwhere(ndimage.binary_erosion(a.mask, iterations=3) & (a.maps["fa"] > 0.45))
    there = nib.affines.apply_affine(np.linalg.solve(b.affine, a.affine), white)
    there = tuple(np.clip(np.round(there).astype(int), 0, np.array(b.mask.shape) - 1).T)
    both = b.maps["fa"][there] > 0.45
    assert both.sum() > 500
    assert np.median(angle(a.maps["v1"][tuple(white.T)], b.maps["v1"][there])[both]) < 10


@pytest.mark.parametrize(
    "name", ["toshiba-oblique/10006_DTI_ALL_20d", "siemens-sagittal/4_DWI_SagAPmosaic"]
)
def test_oblique_and_right_handed_tables_convert_as_in_mrtrix(data, mrtrix, tmp_path, name):
    stem = data / name
    table = ("-fslgrad", f"{stem}.bvec", f"{stem}.bval")
    mrtrix("mrinfo", f"{stem}.nii.gz", *table, "-export_grad_mrtrix", tmp_path / "grad.b")
    ours, theirs = dj.load(f"{stem}.nii.gz"), dj.load(f"{stem}.nii.gz", grad=tmp_path / "grad.b")
    np.testing.assert_allclose(ours.acq.bvecs, theirs.acq.bvecs, atol=1e-5)


@pytest.mark.slow
def test_dual_tensor_on_a_two_shell_brain(data):
    scan = dj.load(data / "mdt-multishell/b1k_b2k.nii.gz")
    fit, single = dj.fit(dj.models.DualTensor(), scan), dj.fit(MODEL, scan, method="wls").maps
    assert np.mean(fit.status[fit.mask] > dj.Status.AT_LIMIT) < 0.002
    coherent, fluid = single["fa"] > 0.6, single["md"] > 2e-3
    assert np.median(angle(fit.maps["v1"], single["v1"])[coherent]) < 6
    assert np.median(fit.maps["f_iso"][fluid]) > 0.7 > 0.3 > np.median(fit.maps["f_iso"][coherent])
    assert np.mean(fit.maps["n_fibres"][single["cp"] > 0.25] == 2) > 0.8


@pytest.mark.filterwarnings("ignore:the residuals are")
def test_tissue_that_shares_a_voxel_with_fluid_does_not_light_up_at_high_b(data, mrtrix, tmp_path):
    stem = data / "mdt-multishell/multishell_b6k_max"
    table = (f"{stem}.bvec", f"{stem}.bval")
    mrtrix("dwi2tensor", f"{stem}.nii.gz", tmp_path / "d.nii", "-fslgrad", *table)
    mrtrix("tensor2metric", tmp_path / "d.nii", "-fa", tmp_path / "fa.nii")
    scan = dj.load(f"{stem}.nii.gz", mask=f"{stem}_mask.nii.gz")
    dull = scan.mask & (dj.io.load_map(tmp_path / "fa.nii", scan) < 0.2)
    assert np.mean(dj.fit(MODEL, scan).maps["fa"][dull] > 0.4) < 0.01
