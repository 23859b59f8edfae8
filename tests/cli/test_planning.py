import json

import numpy as np
import pytest
from truth import ONE_SHELL, magnitude, tensor_signal, tensors

import diffjax as dj
from diffjax.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dj.io.save_table(ONE_SHELL, "old")
    return tmp_path


def run(command, capsys):
    assert main(command.split()) == 0
    text = capsys.readouterr().out
    return json.loads(text, parse_constant=pytest.fail) if "--json" in command else text


def test_crlb_prints_the_bound_of_a_file_or_of_a_described_table(capsys):
    tissue = "--tissue tensor=1e-3,1e-3,1e-3 --snr 200"
    exact = np.sqrt(1 / 6 + np.e**2 / 64) / 200 / 1000
    for source in ("old.bval", "--grad old.b", "--shell 0:6 --shell 1000:64"):
        bounds = run(f"crlb tensor {source} {tissue} --json", capsys)["bounds"]
        assert bounds["md"]["sd"] == pytest.approx(exact, rel=2e-3)
        assert (bounds["md"]["unit"], bounds["v1"]["sd"]) == ("mm²/s", "inf")
    rows = [line.split() for line in run(f"crlb tensor old.bval {tissue}", capsys).splitlines()]
    assert ["md", "0.001", f"{exact:.3g}", "0.3%", "mm²/s"] in rows


def test_crlb_with_draws_sets_fits_beside_the_bound(capsys):
    tissue = "--tissue tensor=1.7e-3+-1e-4,3e-4..5e-4,3e-4 --tissue s0=500 --sigma 10"
    fa = run(f"crlb tensor old.bval {tissue} --draws 100 --json", capsys)["bounds"]["fa"]
    assert fa["value"] == pytest.approx(0.76, abs=0.02)
    assert fa["fitted_sd"] == pytest.approx(fa["sd"], rel=0.05)


@pytest.mark.slow
def test_design_from_a_fit_writes_tables_that_keep_its_promise(folder, capsys):
    signal = magnitude(500 * tensor_signal(tensors([1.7e-3, 4e-4, 3e-4], 210), ONE_SHELL), 10)
    scan = dj.Scan(signal.reshape(5, 6, 7, 70), ONE_SHELL, np.eye(4))
    dj.fit(dj.models.Tensor(), scan, noise=dj.Rician(10)).save("fit")
    dj.io.write_image("mask.nii", np.indices((5, 6, 7))[0] > 0, np.eye(4))
    setting = "--fit fit --mask mask.nii --json"
    record = run(f"design tensor {setting} --target md --shells 1 -o plans/new", capsys)
    assert record["gain"] > 1.1
    assert 1200 < record["shells"][0]["b"] < 1600
    endings = {p.name.removeprefix("new.") for p in (folder / "plans").iterdir()}
    assert endings == {"bval", "bvec", "b", "dvs", "report.html"}
    for source, claim in (
        ("plans/new.bval", record),
        ("plans/new.b", record),
        ("", record["current"]),
    ):
        sd = run(f"crlb tensor {source} {setting}", capsys)["bounds"]["md"]["sd"]
        assert sd == pytest.approx(claim["bounds"]["md"]["sd"], rel=0.01)

    command = "design tensor old.bval --snr 50 --target md --shells 1 -o plans/new"
    assert main(command.split()) == 2
    assert "--force" in capsys.readouterr().err
    assert "a gain of 1." in run(command + " --force", capsys)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("crlb tensor --snr 20", "give a gradient table"),
        ("crlb tensor old.bval", "--snr or --sigma"),
        ("crlb tensor old.bval --snr 20 --sigma 1", "--snr or --sigma"),
        ("crlb tensor old.bval --snr 0", "positive"),
        ("crlb tensor old.bval --sigma -1", "positive"),
        ("crlb tensor lost.bval --snr 20", "lost.bval does not exist"),
        ("crlb tensor old.bval --shell 1000:30 --snr 20", "give one table"),
        ("crlb tensor --shell 1000 --snr 20", "B:COUNT"),
        ("crlb tensor old.bval --snr 20 --tissue fa=0.7", "no parameter 'fa'"),
        ("crlb tensor old.bval --snr 20 --tissue tensor=1.7,0.3,0.3", "far above"),
        ("crlb tensor old.bval --snr 20 --tissue tensor=high", "MEAN+-SD"),
        ("crlb tensor old.bval --snr 20 --known fa", "no parameter 'fa'"),
        ("crlb tensor old.bval --snr 20 --count 0", "above 0"),
        ("crlb tensor old.bval --snr 20 --noise ncchi", "--coils"),
        ("crlb free-water old.bval --snr 20 --tissue d_iso=2e-3", "--fix"),
        ("crlb dual-tensor old.bval --snr 20 --tissue f1=0.95", "sum to 1"),
        ("crlb tensor --fit .", "not a saved fit"),
        ("design tensor --snr 20 -o new", "number of measurements"),
        ("design tensor old.bval --snr 20 -o .", "takes a prefix"),
        ("design tensor old.bval --snr 20 --target mk -o new", "mk cannot be a target"),
        ("design tensor old.bval --snr 20 --t2 60 -o new", "--gradient"),
        ("design tensor old.bval --snr 20 --gradient 0.08 -o new", "mT/m"),
    ],
)
def test_a_mistake_gives_one_line_and_status_2(folder, capsys, command, message):
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(folder.glob("new*"))
