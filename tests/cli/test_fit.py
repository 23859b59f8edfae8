import json
import re
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from truth import ONE_SHELL, magnitude, tensor_signal, tensors

import diffjax as dj
from diffjax.cli import main

AFFINE = np.array([[0, 0, 2.5, 4], [-2, 0, 0, 9], [0, 2, 0, -7], [0, 0, 0, 1]])
TRUTH = tensors([1.7e-3, 5e-4, 3e-4], 210).reshape(5, 6, 7, 3, 3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    signal = magnitude(500 * tensor_signal(TRUTH, ONE_SHELL), 5)
    dj.io.save_scan(dj.Scan(signal, ONE_SHELL, AFFINE), "dwi.nii.gz")
    dj.io.write_image("mask.nii", np.indices((5, 6, 7))[0] > 0, AFFINE)
    return tmp_path


def run(command):
    return main(command.split())


def test_fit_writes_maps_that_mrtrix_reads_and_a_record(folder, capsys, mrtrix):
    assert run("fit tensor dwi.nii.gz --mask mask.nii -o out") == 0
    assert "168 voxels: 168 good" in capsys.readouterr().out
    image = nib.load("out/tensor.nii.gz")
    assert image.get_data_dtype() == np.float32
    np.testing.assert_allclose(image.affine, AFFINE)
    six = TRUTH[..., [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    np.testing.assert_allclose(image.get_fdata()[1:], six[1:], atol=5e-5)
    assert not image.get_fdata()[0].any()
    mrtrix("tensor2metric", "out/tensor.nii.gz", "-fa", "fa.nii", "-mask", "mask.nii")
    theirs = dj.io.load_map("fa.nii", dj.load("dwi.nii.gz"))
    np.testing.assert_allclose(nib.load("out/fa.nii.gz").get_fdata(), theirs, atol=1e-5)

    record = json.loads((folder / "out/fit.json").read_text(encoding="utf-8"))
    assert record["format_version"] == 1
    assert record["command"] == "diffjax fit tensor dwi.nii.gz --mask mask.nii -o out"
    assert (record["sigma"]["source"], record["sigma"]["value"]) == ("b0", pytest.approx(5, 0.05))
    assert (record["units"]["md"], record["status"]["good"]["voxels"]) == ("mm²/s", 168)
    assert (record["units"]["md_sd"], record["units"]["v1_sd"]) == ("mm²/s", "degrees")
    np.testing.assert_allclose(record["acquisition"]["bvecs"], ONE_SHELL.bvecs, atol=1e-6)

    md, sd = (nib.load(f"out/{name}.nii.gz").get_fdata() for name in ("md", "md_sd"))
    assert np.median(sd[1:]) == pytest.approx(md[1:].std(), rel=0.15)
    assert not sd[0].any()
    assert not nib.load("out/boundary.nii.gz").get_fdata().any()


def test_only_the_named_maps_are_written_and_none_is_replaced_without_force(folder, capsys):
    command = "fit tensor dwi.nii.gz -o out --method wls --maps fa,v1 --no-report --sigma 5"
    assert run(command) == 0
    assert {p.name for p in (folder / "out").iterdir()} == {"fa.nii.gz", "v1.nii.gz", "fit.json"}
    (folder / "out/fa.nii.gz").write_text("mine")
    assert run(command) == 2
    assert "--force" in capsys.readouterr().err
    assert (folder / "out/fa.nii.gz").read_text() == "mine"
    assert run(command + " --force") == 0
    assert nib.load("out/fa.nii.gz").shape == (5, 6, 7)
    assert run("fit tensor dwi.nii.gz -o errors --method wls --maps fa_sd --sigma 5") == 0
    assert {p.name for p in (folder / "errors").iterdir()} == {
        "fa_sd.nii.gz",
        "fit.json",
        "report.html",
    }


def test_a_users_model_runs_with_a_sigma_map_and_a_fixed_value(folder):
    (folder / "mine.py").write_text(
        "import jax.numpy as jnp, diffjax as dj\n"
        "class Ball(dj.Model):\n"
        "    parameters = (dj.Amplitude(), dj.Scalar('d', 0, 3e-3))\n"
        "    def signal(self, p, acq):\n"
        "        return p['s0'] * jnp.exp(-acq.bvals * p['d'])\n"
    )
    dj.io.write_image("sigma.nii", np.full((5, 6, 7), 5), AFFINE)
    assert run("fit mine.py:Ball dwi.nii.gz -o out --sigma sigma.nii --fix s0=500") == 0
    expected = -np.log(tensor_signal(TRUTH, ONE_SHELL)[..., 6:].mean(axis=-1)) / 1000
    np.testing.assert_allclose(nib.load("out/d.nii.gz").get_fdata(), expected, rtol=0.02)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit tensr dwi.nii.gz -o out", "no model 'tensr'; choose tensor"),
        ("fit tensor lost.nii -o out", "lost.nii does not exist"),
        ("fit tensor dwi.bval -o out", "dwi.bval is not a"),
        ("fit tensor mask.nii -o out", "single volume"),
        ("fit tensor dwi.nii.gz", "--output"),
        ("fit tensor dwi.nii.gz -o dwi.bval/out", "dwi.bval is not a folder"),
        ("fit tensor dwi.nii.gz -o out --maps fa,nope", "no map nope"),
        ("fit tensor dwi.nii.gz -o out --sigma -1", "positive"),
        ("fit tensor dwi.nii.gz -o out --sigma lost.nii", "neither a number nor a file"),
        ("fit tensor dwi.nii.gz -o out --noise ncchi", "--coils"),
        ("fit tensor dwi.nii.gz -o out --noise pink", "rician"),
        ("fit tensor dwi.nii.gz -o out --sticks 2", "does not apply"),
        ("fit tensor dwi.nii.gz -o out --fix s0", "NAME=VALUE"),
        ("fit dual-tensor dwi.nii.gz -o out --method wls", "no linear fit"),
        ("fitt", "fitt"),
    ],
)
def test_a_mistake_gives_one_line_and_status_2(folder, capsys, command, message):
    assert run(command) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (folder / "out").exists()


def test_info_describes_the_scan(capsys):
    assert run("info dwi.nii.gz") == 0
    text = capsys.readouterr().out
    assert "5x6x7 voxels of 2 x 2 x 2.5 mm, PSR" in text
    assert "6 at b=0, 64 at b=1000" in text


@pytest.mark.slow
def test_demo_recovers_its_phantom(capsys):
    assert run("demo -o demo") == 0
    row = re.search(r"crossings +[\d,]+ +([\d.]+)% +([\d.]+)° +(\S+) ±", capsys.readouterr().out)
    right, degrees, bias = map(float, row.groups())
    assert right > 98
    assert degrees < 4
    assert abs(bias) < 0.01


def test_help_does_not_import_jax_and_importing_changes_no_setting():
    script = """
import sys
from diffjax.cli import app, main
for words in [[], *([name] for name in app if not name.startswith("-"))]:
    assert main([*words, "--help"]) == 0
assert "jax" not in sys.modules
import jax, diffjax
before = dict(jax.config.values)
for name in diffjax.__all__:
    getattr(diffjax, name)
assert all(jax.config.values[name] == value for name, value in before.items())
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
