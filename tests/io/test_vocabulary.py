"""Writers take the path first, and an image may be given in any form."""

import sys
import warnings

import nibabel as nib
import numpy as np
import pytest
from truth import ONE_SHELL

import diffjax as dj
from diffjax.io import tck
from diffjax.io.meshes import read_mesh
from diffjax.io.text import read_numbers, read_text

AFFINE = np.diag([-2.0, 2, 3, 1])
SCAN = dj.Scan(np.random.default_rng(0).random((3, 4, 5, 70), np.float32), ONE_SHELL, AFFINE)


@pytest.mark.parametrize(
    ("save", "names", "thing"),
    [(dj.io.save_scan, ("path", "scan"), SCAN), (dj.io.save_table, ("prefix", "acq"), ONE_SHELL)],
)
def test_a_writer_takes_its_two_arguments_in_either_order(tmp_path, save, names, thing):
    path, (where, what) = tmp_path / "a.nii", names
    expected = {file: file.read_bytes() for file in save(path, thing)}
    for files in (
        save(thing, path, force=True),
        save(thing, **{where: path}, force=True),
        save(path, **{what: thing}, force=True),
        save(**{where: path, what: thing}, force=True),
    ):
        assert {file: file.read_bytes() for file in files} == expected


def test_an_image_is_a_file_a_nibabel_image_or_a_pair(tmp_path):
    volume = SCAN.data[..., 0]
    turned = volume[::-1], AFFINE @ [[-1, 0, 0, 2], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    for image in (dj.io.save_image(tmp_path / "a.nii", *turned), nib.Nifti1Image(*turned), turned):
        np.testing.assert_array_equal(dj.io.load_map(image, SCAN), volume)
        scan = dj.load((SCAN.data, AFFINE), grad=ONE_SHELL, mask=image)
        np.testing.assert_array_equal(scan.data, SCAN.data)
        dj.io.save_streamlines(
            tmp_path / "a.trk", dj.Streamlines.of([np.eye(3)]), image, force=True
        )
        assert dj.io.load_streamlines(tmp_path / "a.trk").reference.grid == (3, 4, 5)
    with pytest.raises(dj.InputError, match="--force"):
        dj.io.save_image(tmp_path / "a.nii", *turned)
    with pytest.raises(dj.InputError, match="array, 4x4 affine"):
        dj.io.load_image(volume)


def test_a_guessed_code_page_is_named_unless_only_numbers_are_read(tmp_path):
    (tmp_path / "a.txt").write_bytes("1 2\n# Иванов\n".encode("cp1251"))
    with pytest.warns(dj.DiffjaxWarning, match="Windows-1252.*'Èâàíîâ' on line 2.*as UTF-8"):
        read_text(tmp_path / "a.txt")
    with warnings.catch_warnings(action="error"):
        assert read_numbers(tmp_path / "a.txt").tolist() == [[1, 2]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_mesh_keeps_its_signs_in_any_encoding(tmp_path, encoding):
    text = "# é\nv\u00a0\u22121,0 0 0\nv 0 1 0\nv 0 0 1\nf 1 2 3\n"
    (tmp_path / "a.obj").write_text(text, encoding=encoding)
    np.testing.assert_array_equal(read_mesh(tmp_path / "a.obj")[0], np.diag([-1, 1, 1]))


def test_streamlines_longer_than_the_readers_buffer_are_whole(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    tracts = dj.Streamlines.of(rng.random((n, 3)) for n in (3, 7, 100, 1, 8, 16, 2))
    dj.io.save_streamlines(tmp_path / "a.tck", streamlines=tracts)
    monkeypatch.setattr(tck, "_ROWS", 8)
    found = dj.io.load_streamlines(tmp_path / "a.tck")
    np.testing.assert_equal((found.points, found.offsets), (tracts.points, tracts.offsets))


def test_a_missing_extra_gives_the_command_that_installs_it(tmp_path, monkeypatch):
    (tmp_path / "a.nrrd").write_text("NRRD0005\n")
    (tmp_path / "a.obj").write_text("v 0 0 0\n")
    for module, package, call in (
        ("nrrd", "pynrrd", lambda: dj.load(tmp_path / "a.nrrd")),
        ("trimesh", "trimesh", lambda: read_mesh(tmp_path / "a.obj")),
        ("dipy.core.gradients", "dipy", lambda: dj.io.to_dipy(ONE_SHELL, None)),
    ):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(dj.InputError, match=f"pip install .*({package}|diffjax)"):
            call()
