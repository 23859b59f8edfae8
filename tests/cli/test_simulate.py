import json

import numpy as np
import pytest
import trimesh

import diffjax as dj
from diffjax.cli import main

PULSES = "--b 0,1000,3000 --small-delta 2 --big-delta 6"
ACQ = dj.Acquisition([0, 1000, 3000], [[1, 0, 0]] * 3, 2, 6)


def run(words):
    return main(["simulate", *words.split()])


def test_a_walk_writes_what_the_library_gives_and_never_replaces_it(tmp_path, capsys):
    words = f"cylinder --radius 5 --axis -1,0,1 {PULSES} --walkers 2e3 --seed 4 -o {tmp_path}"
    assert run(words + " --diffusivity inside=1e-3,outside=2e-3 --t2 50 --trajectories 3") == 0
    pore = dj.sims.Cylinder(5, [-1, 0, 1])
    sim = dj.simulate(pore, ACQ, diffusivity=1e-3, t2=50, walkers=2000, seed=4)
    table = np.genfromtxt(tmp_path / "signal.tsv", names=True)
    assert table["signal"] == pytest.approx(sim.signal, rel=1e-6)
    assert table["signal"][0] == pytest.approx(np.exp(-8 / 50))
    record = json.loads((tmp_path / "simulation.json").read_text())
    assert (record["steps"], record["leaked"], record["substrate"]["radius"]) == (sim.steps, 0, 5)
    assert np.load(tmp_path / "trajectories.npy").shape == (3, sim.steps + 1, 3)
    assert run(words) == 2
    assert "--force" in capsys.readouterr().err


def test_a_camino_scheme_and_a_waveform_file_are_printed(data, tmp_path, capsys):
    def printed():
        return np.loadtxt(capsys.readouterr().out.splitlines()[3:], ndmin=2).T

    scheme = data / "camino-cylinders" / "schemefile_hcp_wu_minn.scheme1"
    assert run(f"free --grad {scheme} --diffusivity 1e-3 --walkers 20000") == 0
    b, signal, *_ = printed()
    assert (len(b), round(b.max(), -2)) == (288, 3000)
    assert signal == pytest.approx(np.exp(-b * 1e-3), abs=0.02)

    np.savetxt(tmp_path / "g.txt", np.outer([40, 0, 0, -40], [1, 0, 0, 0, 0, 2]))
    assert run(f"free --waveform {tmp_path / 'g.txt'} --raster 10 --walkers 100") == 0
    b = (2.6751525e8 * 0.04 * 0.01) ** 2 * (0.03 - 0.01 / 3) / 1e6
    assert printed()[0] == pytest.approx([b, 4 * b])


@pytest.mark.slow
def test_phantoms_are_written_as_scans(data, tmp_path):
    (tmp_path / "line.txt").write_text("0 0 0\n10 0 5\n20 0 0\n")
    assert run(f"bundles --curve {tmp_path / 'line.txt'} --b 0,1000 -o {tmp_path / 'a'}") == 0
    assert dj.load(tmp_path / "a" / "dwi.nii.gz").acq.bvals.tolist() == [0, 1000]
    scan = data / "mdt-multishell" / "b1k_b2k"
    words = f"mixed --dwi {scan}.nii.gz --mask {scan}_mask.nii.gz --count 12 -o {tmp_path / 'b'}"
    assert run(words) == 0
    angles = dj.io.read_image(tmp_path / "b" / "truth_angle.nii.gz").data
    assert angles.ravel() == pytest.approx(np.arange(3.75, 90, 7.5), abs=1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"cube {PULSES}", "no substrate 'cube'"),
        (f"cylinder {PULSES}", "needs --radius"),
        (f"sphere --radius 5 --fraction 0.5 {PULSES}", "--fraction does not apply"),
        ("sphere --radius 5 --b 1000", "--small-delta"),
        ("sphere --radius 5", "--grad"),
        (f"sphere --radius 5e-6 {PULSES}", "µm"),
        (f"hexagonal --radius 1 --fraction 0.95 {PULSES}", "0.9069"),
        (f"free {PULSES} --diffusivity 2,1", "one number"),
        (f"holed.stl {PULSES}", "holed.stl has holes"),
        (f"metres.obj {PULSES}", "--unit"),
        (f"metres.obj --unit inch {PULSES}", "nm, um"),
        ("crossing --b 0,1000", "-o"),
    ],
)
def test_mistakes_give_one_line_and_status_2(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ball = trimesh.creation.icosphere(1, 5)
    trimesh.Trimesh(ball.vertices, ball.faces[2:]).export("holed.stl")
    ball.apply_scale(1e-6).export("metres.obj")
    assert run(words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
