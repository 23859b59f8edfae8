"""Damaged files either load or raise `InputError`; nothing else."""

import gzip

import nibabel as nib
import numpy as np
import pytest

import diffjax as dj

ACQ = dj.Acquisition([0, 1000, 2000, 1000], [[0, 0, 0], [1, 0, 0], [0, 0.6, 0.8], [0, 0, 1]], 9, 30)
VALUES = np.arange(32, dtype="<i2").tobytes()
MIF = b"""mrtrix image
dim: 2,2,2,4
vox: 2,2,2,1
layout: -1,+2,+3,+0
datatype: Int16LE
transform: 1,0,0,0
transform: 0,1,0,0
transform: 0,0,1,0
scaling: 0,2
dw_scheme: 0,0,0,0
dw_scheme: 1,0,0,1000
dw_scheme: 0,1,0,1000
dw_scheme: 0,0,1,1000
file: . 288
END
"""
NRRD = b"""NRRD0005
type: short
dimension: 4
space: left-posterior-superior
sizes: 2 2 2 4
space directions: (2,0,0) (0,2,0) (0,0,2) none
kinds: space space space list
endian: little
encoding: raw
space origin: (0,0,0)
measurement frame: (1,0,0) (0,1,0) (0,0,1)
DWMRI_b-value:=1000
DWMRI_gradient_0000:=0 0 0
DWMRI_NEX_0000:=2
DWMRI_gradient_0002:=1 0 0
DWMRI_B-matrix_0003:=0 0 0 1 0 0

"""
TOKENS = [
    b"nan",
    b"inf",
    b"-",
    b"1e999",
    b"1e200",
    b"99999999999999999999",
    b",",
    b";",
    b'"',
    b"\n",
    b"0",
    b"",
]


def mutations(original, count):
    rng = np.random.default_rng(len(original))
    for _ in range(count):
        data = bytearray(original)
        for _ in range(rng.integers(1, 4)):
            at, way = rng.integers(len(data) or 1), rng.integers(8)
            if way < 3:
                data[at : at + 1] = rng.bytes(1)
            elif way < 7:
                data[at : at + rng.integers(4)] = TOKENS[rng.integers(len(TOKENS))]
            else:
                del data[at:]
        yield bytes(data)


@pytest.fixture
def samples(tmp_path):
    dj.io.save_table(ACQ, tmp_path / "a", ("fsl", "mrtrix", "camino", "dvs"))
    (tmp_path / "a.csv").write_text("x,y,z,G,delta,Delta\n0,0,0,0,.01,.03\n1,0,0,.06,.01,.03\n")
    (tmp_path / "a.mif").write_bytes(MIF.ljust(288) + VALUES)
    (tmp_path / "a.nrrd").write_bytes(NRRD + VALUES)
    for kind, name in ((nib.Nifti1Image, "a.nii"), (nib.Nifti2Image, "two.nii")):
        image = kind(np.ones((2, 2, 2, 4), np.int16), np.eye(4))
        image.set_qform(np.eye(4), 1)
        nib.save(image, tmp_path / name)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress((tmp_path / "a.nii").read_bytes(), mtime=0))
    for ending in ("trx", "tck", "trk"):
        tracks = dj.Streamlines.of([np.eye(3), np.ones((2, 3))])
        dj.io.save_streamlines(tmp_path / f"a.{ending}", tracks, tmp_path / "a.nii")
    return tmp_path


READERS = {
    **dict.fromkeys(("a.bval", "a.bvec", "a.b", "a.scheme", "a.dvs", "a.csv"), dj.io.load_table),
    **dict.fromkeys(("a.mif", "a.nrrd", "a.nii", "a.nii.gz"), dj.load),
    "two.nii": dj.io.read_image,
    **dict.fromkeys(("a.trx", "a.tck", "a.trk"), dj.io.load_streamlines),
}


@pytest.mark.filterwarnings("ignore::diffjax.DiffjaxWarning")
@pytest.mark.parametrize("name", READERS)
def test_only_our_own_error_is_raised(samples, name):
    path, refused = samples / name, 0
    READERS[name](path)
    for data in mutations(path.read_bytes(), 400):
        path.write_bytes(data)
        try:
            READERS[name](path)
        except dj.InputError as error:
            assert str(samples) in str(error)
            refused += 1
    assert refused > 40
