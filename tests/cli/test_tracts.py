import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from tract_phantoms import AFFINE, GRID, arch, brain, cigars, dice, joined, reverse_some, world

import diffjax as dj
from diffjax.cli import main
from diffjax.core.streamlines import Reference
from diffjax.io.csv import read_csv


def run(line, status=0):
    assert main(["tracts", *shlex.split(line)]) == status


def save(name, curves):
    dj.io.save_streamlines(name, dj.Streamlines.of(curves), Reference(AFFINE, GRID))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("arch.tck", reverse_some(arch()))
    dj.io.write_image(Path("x.nii"), world()[..., 0], AFFINE)
    dj.io.write_image(Path("labels.nii"), 1.0 + (world()[..., 0] > 0), AFFINE)


@pytest.mark.parametrize("kind", ["tck", "trk", "trx"])
def test_empty_files_and_short_streamlines_are_counted(kind, capsys):
    for name, curves in (("none", []), ("short", [[[1, 2, 3]], [[-9, 0, 0], [9, 0, 0]]])):
        save(file := f"{name}.{kind}", curves)
        for line in ("cosine {} --choose-degree", "network {}", "connectome {} labels.nii"):
            run(f"{line.format(file)} -o {name}")
            counts = json.loads(Path(name, line.split()[0] + ".json").read_text())["streamlines"]
            assert list(counts.values()) == ([2, 0, 1, 1] if curves else [0] * 4)
            Path(name, "edges.csv").unlink(missing_ok=True)
        run(f"profile {file} x.nii -o {name}.csv")
        run(f"profile {file} x.nii --levels x -o {name}_levels.csv")
        run(f"select {file} arch.tck -o {name}_kept.{kind}")
        assert dj.tracts.load_profiles(f"{name}.csv")["x"].count.max() == len(curves) // 2
    assert "2 streamlines (1 with one point, 1 with two points)" in capsys.readouterr().out


def test_shapes(capsys):
    save("all.trx", joined(brain()))
    save("one.tck", brain()["stem"][:1])
    run("select all.trx one.tck -o kept.trx")
    assert len(dj.io.load_streamlines("kept.trx")) == 40
    run("select all.trx one.tck -o kept.trx", 2)
    assert "--force" in capsys.readouterr().err
    run("cosine arch.tck -o out")
    np.testing.assert_allclose(
        np.linalg.norm(dj.io.load_streamlines("out/mean.tck")[0], axis=1), 30, atol=0.5
    )
    run("register kept.trx arch.tck -o moved.tck")
    run("distance moved.tck out/mean.tck -o d.csv")
    assert np.loadtxt("d.csv").max() < 0.5
    run("compare-shapes --first arch.tck --second kept.trx -o test.csv")
    assert read_csv("test.csv").numbers("p")[0] < 1e-9


def test_profiles_and_their_comparison(capsys):
    rng = np.random.default_rng(0)
    for k in range(8):
        image = rng.normal(0, 0.1, GRID) + (k < 4) * (world()[..., 0] > 20)
        dj.io.write_image(Path("fa.nii"), image, AFFINE)
        run(f"profile arch.tck fa.nii x.nii -o {k}.csv --subject '=1+{k}'")
    assert Path("0.csv").read_text().splitlines()[1].startswith("'=1+0,arch,fa,arc,0.0,")
    line = (
        "compare-profiles --first 0.csv 1.csv 2.csv 3.csv --second 4.csv 5.csv 6.csv 7.csv -o t.csv"
    )
    run(line, 2)
    assert "holds fa, x: choose one of these with --map" in capsys.readouterr().err
    run(line + " --map fa --alpha 0.001")
    found = read_csv("t.csv").numbers("significant")
    assert found[76:].all()
    assert not found[:70].any()


def test_training_labelling_and_alignment():
    for name, curves in brain().items():
        save(f"subject/{name.replace('up', '=up')}.tck", curves)
    save("new.trk", [curve * 1.05 + 20 for curve in joined(brain(1))])
    run("train subject subject -o tree.npz --validate")
    run("label new.trk tree.npz -o out")
    assert read_csv("out/labels.csv").text("bundle")[::40] == ["=up", "down", "arch", "stem"]
    assert len(dj.io.load_streamlines("out/stem.trk")) == 40
    save("turned.tck", [curve * [1.1, 1, 1] + 9 for curve in dj.io.load_streamlines("new.trk")])
    run("align turned.tck new.trk -o back.tck")
    np.testing.assert_allclose(
        *(dj.io.load_streamlines(f).points for f in ("back.tck", "new.trk")), atol=0.1
    )


def test_matching():
    save("other/arch.tck", [curve * 1.1 + 5 for curve in arch()])
    run("match arch.tck other/arch.tck -o out --voxel 2")
    for name in ("arch_atlas", "arch_2_atlas"):
        points = dj.io.load_streamlines(f"out/{name}.tck").points
        assert np.linalg.norm(points - 2.5, axis=1).mean() == pytest.approx(31.5, abs=0.4)
    opened = dj.tracts.Matching.load("out/matching.npz")
    np.testing.assert_allclose(opened.to_atlas(1, "other/arch.tck").points, points, atol=1e-4)
    np.testing.assert_allclose(
        opened.coherence(1), read_csv("out/clusters.csv").numbers("coherence")[len(opened.atlas) :]
    )


def test_segmentation_asks_for_the_dialect(capsys):
    x, y, z = np.moveaxis(world(), -1, 0)
    truth = np.hypot(y - x / 2, z) < 6
    tensors = cigars(np.where(truth[..., None], [2.0, 1, 0], [0, 0, 1]))
    tensors[np.abs(x) > 30], tensors[0, 0, 0] = 0, np.nan
    dj.io.save_tensors("dti.nii", tensors, AFFINE, "fsl")
    dj.io.write_image(Path("seeds.nii"), 1.0 * (truth & (np.abs(x) < 4)), AFFINE)
    save("line.tck", [[[-28, -14, 0], [28, 14, 0]]])
    run("tube dti.nii line.tck -o tube.nii", 2)
    assert "dialect" in capsys.readouterr().err
    for line in ("tube dti.nii line.tck", "grow dti.nii seeds.nii"):
        run(f"{line} -o found.nii --dialect fsl --force")
        assert dice(dj.io.read_image("found.nii").data > 0, truth & (np.abs(x) <= 30)) > 0.97
    run("profile line.tck --tensors dti.nii --dialect fsl -o p.csv")
    np.testing.assert_allclose(dj.tracts.load_profiles("p.csv")["nfdd"].mean, 0.6, 1e-4)
