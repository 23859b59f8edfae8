import json

import nibabel as nib
import numpy as np
import pytest
from groups import AFFINE, smooth_noise, twin_values, write_cohort
from tract_phantoms import arch

import diffjax as dj
from diffjax.cli import main
from diffjax.io.csv import read_csv, write_csv

GROUP = ["control", "patient"] * 45
PATIENT = np.array(GROUP) == "patient"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("cohort"), np.random.default_rng(0)
    table, values = twin_values(rng, 0.8, 0, places=72)
    maps = 0.5 + 0.02 * values.reshape(90, 6, 4, 3)
    maps[PATIENT, :2] -= 0.05
    write_cohort(folder, maps, group=GROUP, age=rng.uniform(20, 30, 90), **table)
    dj.io.write_image(folder / "labels.nii", 1 + np.indices((6, 4, 3))[0] // 2, AFFINE)
    return folder


@pytest.fixture
def run(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)

    def run(words, output="out"):
        assert main(["stats", *words.split(), "-o", str(tmp_path / output)]) == 0
        return tmp_path / output

    return run


def image(path):
    return nib.load(path).get_fdata()


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("linear subjects.csv --test group --covariates age,zygosity --permutations 200", "p_fwe"),
        ("linear subjects.csv --test group --pairs pair --rank --regions labels.nii", "p_fwe"),
        ("pair-regression subjects.csv --test group --covariates age", "p"),
    ],
)
def test_models_find_the_drop(run, words, name, capsys):
    found = image(run(words) / f"{name}.nii.gz") < 0.01
    assert found[:2].all() and found[2:].mean() < 0.05
    assert "patient (45) − control (45)" in capsys.readouterr().out


def test_twins_network_means_and_mask(run):
    out = run("twins subjects.csv --covariates group --permutations 0", "twins")
    assert image(out / "a2.nii.gz").mean() > 0.6
    out = run("network subjects.csv --regions labels.nii --partial --test group", "network")
    assert read_csv(out / "edges.csv").text("second") == ["2", "3", "3"]
    means = read_csv(run("means subjects.csv --regions labels.nii", "means") / "means.csv")
    assert means.numbers("mean")[3] == pytest.approx(image("s01.nii.gz")[:2].mean())
    kept = image(run("mask subjects.csv --above 0.487", "mask") / "mask.nii.gz")
    assert kept[2:].all() and not kept[:2].any()


def test_images(run, tmp_path):
    assert image(run("smooth s00.nii.gz --fwhm 6", "a.nii")).std() < image("s00.nii.gz").std() / 2
    dj.io.write_image(tmp_path / "low.nii", np.full((6, 4, 3), 0.2), AFFINE)
    assert image(
        run(f"white-matter {tmp_path}/low.nii s00.nii.gz {tmp_path}/low.nii", "b.nii")
    ).all()
    sh = np.eye(15)[0] + 0.1 * np.random.default_rng(1).normal(size=(2, 6, 3, 3, 15))
    out = run(f"mean-odf {write_cohort(tmp_path, sh)}")
    assert np.abs(image(out / "odf.nii.gz")[..., 0] - (4 * np.pi) ** -0.5).max() < 1e-5
    divergence = image(run(f"jensen-shannon {out}/odf.nii.gz", "c.nii"))
    assert 0.01 < divergence.min() < divergence.max() < 0.1


def test_histograms_feed_a_classifier(run, tmp_path):
    rng, columns = np.random.default_rng(2), {"subject": np.arange(16), "dose": ["-1,5"] * 16}
    columns["response"] = ["no", "yes"] * 8
    for visit, shape in (("before", (6, 6, 6)), ("after", (7, 7, 5))):
        columns[visit] = [f"{visit}{k}.nii" for k in range(16)]
        columns[f"{visit}_mask"] = [f"{visit}.nii"] * 16
        dj.io.write_image(tmp_path / f"{visit}.nii", np.ones(shape), AFFINE)
        for k, name in enumerate(columns[visit]):
            mean = 1e-3 + 2e-4 * (k % 2) * (visit == "after")
            dj.io.write_image(tmp_path / name, rng.normal(mean, 2e-4, shape), AFFINE)
    features = run(f"histograms {write_csv(tmp_path / 'lesions.csv', columns)}") / "features.csv"
    assert read_csv(features).numbers("dose")[0] == -1.5
    out = run(f"classify {features} --test response --maps change_* --method fisher-pair", "c")
    assert json.loads((out / "stats.json").read_text())["error"] < 0.1
    assert len(read_csv(out / "results.csv")) == 17


def test_tracts(run, tmp_path):
    affine = np.array([[2, 0, 0, -39], [0, 2, 0, -9], [0, 0, 2, -6], [0, 0, 0, 1.0]])
    maps = 0.5 + 0.02 * smooth_noise(np.random.default_rng(3), (12, 40, 10, 24))
    maps[1::2] -= 0.1
    names = [f"{k}.tck" for k in range(12)]
    for k, name in enumerate(names):
        dj.io.save_streamlines(tmp_path / name, dj.Streamlines.of(arch(30, k)))
    table = write_cohort(
        tmp_path, maps, affine, group=GROUP[:12], pair=np.arange(12) // 2, tracts=names
    )
    found = read_csv(run(f"tracts {table} --test group --pairs pair --matchings 1") / "results.csv")
    assert set(found.numbers("vote")) == {-1} and found.numbers("p_fwe").min() == 1 / 32


def test_response(run, tmp_path):
    rng, on = np.random.default_rng(4), (np.arange(140) - 14) % 30 < 10
    on[:14] = on[130:] = False
    for k in range(2):
        data = 100 + rng.normal(0, 0.3, (6, 4, 3, 140))
        data[:2] += on
        dj.io.write_image(tmp_path / f"run{k}.nii", data, AFFINE)
    (tmp_path / "events.tsv").write_text("onset\tduration\n10\t10\n40\t10\n70\t10\n100\t10\n")
    words = f"response {tmp_path}/run0.nii {tmp_path}/run1.nii --events {tmp_path}/events.tsv"
    words += " --tr 1 --length 16"
    out = run(words)
    assert np.abs(image(out / "time_to_peak.nii.gz")[:2] - 4).max() < 0.5
    assert image(out / "response.nii.gz").shape == (6, 4, 3, 17)
    found = read_csv(run(f"{words} --regions labels.nii", "regions") / "results.csv")
    means = [image(tmp_path / f"run{k}.nii").reshape(3, -1, 140).mean(1) for k in range(2)]
    direct = dj.stats.response_function(means, [10, 40, 70, 100], tr=1, duration=10, length=16)
    np.testing.assert_allclose(found.numbers("p"), direct.maps["p"], rtol=1e-6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("linear subjects.csv", "--test COLUMN or --one-sample"),
        ("linear subjects.csv --test group --maps md", "no columns called 'md'"),
        ("linear subjects.csv --test zygosity --pairs pair", "it follows from pair"),
        ("twins subjects.csv --zygosity group", "group of s00 is 'control'; write MZ or DZ"),
        ("twins subjects.csv --pairs group", "each group needs two subjects"),
        ("network subjects.csv", "give regions"),
        ("classify subjects.csv --test group --width 2", "width does not apply to pca-lda"),
        ("classify subjects.csv --test pair", "must have two levels"),
    ],
)
def test_a_mistake_is_one_line(run, tmp_path, capsys, words, message):
    assert main(["stats", *words.split(), "-o", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
