import json
import re
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from truth import ONE_SHELL, magnitude, tensor_signal, tensors

import diffjax as dj
from diffjax.cli import main
from diffjax.cli.options import ModelOptions
from diffjax.cli.options.estimation import split_start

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


def fitted(options, image="dwi.nii.gz"):
    assert run(f"fit tensor {image} -o out --force --no-report {options}") == 0
    return dj.load_fit("out")


def test_a_lost_slice_is_named_and_the_flags_choose_the_estimator(capsys):
    scan = dj.load("dwi.nii.gz")
    scan.data[:, :, 3, 20] *= 0.3
    dj.io.save_scan("dwi.nii.gz", scan, force=True)
    for options, priors, rejects in (
        ("", "auto", True),
        ("--no-outliers", "auto", False),
        ("--priors none", None, False),
        ("--priors none --outliers", None, True),
    ):
        made = fitted(f"--maps md {options}").run
        assert (made.priors, made.outliers is not None) == (priors, rejects)
        assert ("slice 3 of volume 20" in capsys.readouterr().out) == rejects
    assert fitted("--maps md,outliers --no-outliers").record["maps"] == ["md"]
    assert "the fit has no outliers" in capsys.readouterr().err


def test_intervals_are_written_and_a_saved_fit_is_a_start(folder, monkeypatch):
    first = fitted("--maps s0,tensor,md --interval 0.8")
    low, high = nib.load("out/md_interval.nii.gz").get_fdata().T
    assert np.mean((low < 2.5e-3 / 3) & (high > 2.5e-3 / 3)) == pytest.approx(0.8, abs=0.08)
    assert first.record["interval_level"] == 0.8
    (folder / "out").rename("first")
    starts, real = [], dj.fit
    monkeypatch.setattr(dj, "fit", lambda *a, **k: starts.append(k["start"]) or real(*a, **k))
    second = fitted("--maps md --start first --starts 2")
    assert (starts[0].folder.name, second.run.solver.starts) == ("first", 2)
    np.testing.assert_allclose(second.maps["md"], dj.load_fit("first").maps["md"], rtol=2e-3)


def test_the_dual_tensors_own_starts_are_not_taken_for_folders(folder):
    for name in ("moments", "tensor", "first"):
        (folder / name).mkdir()
        options, saved = split_start("dual-tensor", ModelOptions(start=name))
        expected = (None, Path(name)) if name == "first" else (name, None)
        assert (options.start, saved) == expected


def test_the_noise_is_detected_unless_it_is_named(capsys):
    real = 500 * tensor_signal(2 * TRUTH, ONE_SHELL)
    real += np.random.default_rng(0).normal(0, 40, real.shape)
    dj.io.save_scan("real.nii", dj.Scan(real, ONE_SHELL, AFFINE))
    options = "--method wls --maps md --mask mask.nii"
    assert fitted(options, "real.nii").noise.name == "gaussian"
    assert fitted(f"{options} --noise rician", "real.nii").noise.name == "rician"
    assert "try --noise gaussian" in capsys.readouterr().err


def test_the_record_passes_from_denoise_through_convert_to_fit():
    assert run("denoise dwi.nii.gz -o clean.nii --method lmmse --sigma 5") == 0
    assert run("convert scan clean.nii -o copy.nii.gz") == 0
    for options, expected in (
        ("", ("gaussian", 5, "recorded")),
        ("--sigma 6", ("gaussian", 6, "given")),
        ("--noise rician", ("rician", 5, "recorded")),
    ):
        fit = fitted(f"--method wls --maps md {options}", "copy.nii.gz")
        assert (fit.noise.name, fit.sigma, fit.sigma_source) == expected
    assert run("denoise dwi.nii.gz -o pca.nii --noise-map pca_raw_sigma.nii.gz") == 2
    assert run("denoise dwi.nii.gz -o pca.nii --noise-map pca_sigma.nii.gz") == 0
    assert np.median(dj.load("pca.nii").noise.sigma) == pytest.approx(5, rel=0.1)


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
        ("fit tensor dwi.nii.gz -o out --start lost", "lost is not a saved fit"),
        ("fit tensor dwi.nii.gz -o out --start moments", "--start does not apply"),
        ("fit tensor dwi.nii.gz -o out --starts 0", "from 1 to 256"),
        ("fit tensor dwi.nii.gz -o out --interval 95", "between 0 and 1"),
        ("fit tensor dwi.nii.gz -o out --interval 0.9 --maps v1", "needs a scalar map"),
        ("fit tensor dwi.nii.gz -o out --method wls --priors auto", "--priors does not apply"),
        ("fit tensor dwi.nii.gz -o out --method mcmc --starts 3", "--starts does not apply"),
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
