import dataclasses
import io
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from IPython.lib.pretty import pretty
from pictures import blank, lobe, pixels
from PIL import Image
from truth import ONE_SHELL, magnitude, tensor_signal

import diffjax as dj
from diffjax import plot
from diffjax.cli import main
from diffjax.plot.residuals import residual_chart
from diffjax.solvers.results.residuals import Residuals

NAME = "a<img src=x onerror=document.title=1>&amp;'\".nii"


@pytest.fixture(scope="module")
def scan():
    """LAS storage, with a fibre along x in the subject's left of the top slice alone."""
    tensors = np.tile(8e-4 * np.eye(3), (12, 10, 5, 1, 1))
    tensors[8:, :, 4] = np.diag([1.7e-3, 3e-4, 3e-4])
    clean = 500 * tensor_signal(tensors.reshape(-1, 3, 3), ONE_SHELL).reshape(12, 10, 5, -1)
    clean[..., 20] *= 0.8
    clean[:, :, 2, 41] *= 0.85
    data = magnitude(clean, 10).astype(np.float32)
    data[0, 0, 0] = np.nan
    return dj.Scan(data, ONE_SHELL, np.diag([-2.0, 2, 2, 1]), np.ones((12, 10, 5), bool))


@pytest.fixture(scope="module")
def fit(scan):
    return dj.fit(dj.models.Tensor(), scan, noise=dj.Rician(10))


def opened(browser, path):
    """The page's text, once it is known to be whole and to have loaded nothing."""
    browser.get(path.as_uri())
    assert browser.get_log("browser") == []
    sources = browser.execute_script(
        "return [...document.images].map(i => [i.src, i.naturalWidth])"
    )
    assert sources and all(source.startswith("data:") and width for source, width in sources)
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    return browser.find_element("tag name", "body").text


def test_the_command_writes_a_report_whose_slider_works(scan, tmp_path, browser):
    dj.io.save_scan(scan, tmp_path / NAME)
    dj.io.write_image(tmp_path / "mask.nii", scan.mask, scan.affine)
    command = ["fit", "tensor", tmp_path / NAME, "--sigma", 10, "--mask", tmp_path / "mask.nii"]
    assert main([*map(str, command), "-o", str(tmp_path / "out")]) == 0
    text = opened(browser, tmp_path / "out/report.html")
    assert NAME in text and browser.title == "diffjax fit: tensor"
    for words in (
        "worse than the rest: 20.",
        "worse than the rest: slice 2 of volume 41.",
        "fa_sd",
        "mm²/s",
        "not fitted",
        "maximum likelihood under Rician noise",
    ):
        assert words in text

    def fa():
        element = browser.find_element("css selector", ".map:has(img[alt=fa])")
        picture = np.asarray(Image.open(io.BytesIO(element.screenshot_as_png)).convert("L"))
        assert [b.text for b in element.find_elements("tag name", "b")] == ["L", "R"]
        return [np.median(part) / 255 for part in np.array_split(picture, 3, axis=1)]

    assert max(fa()) < 0.2
    browser.find_element("id", "slice").send_keys("\ue010")  # the End key
    assert browser.find_element("id", "index").text == "4"
    assert fa()[0] > 0.7 > 0.2 > fa()[2]

    assert main([*map(str, command), "-o", str(tmp_path / "bare"), "--no-report"]) == 0
    assert not (tmp_path / "bare/report.html").exists()


def test_the_report_says_what_the_fit_did(scan, tmp_path):
    def text(result):
        return plot.report(result, tmp_path, force=True).read_text(encoding="utf-8")

    sigma = np.broadcast_to(np.linspace(9, 11, 5), scan.grid)
    default = text(dj.fit(dj.models.Tensor(), dataclasses.replace(scan, noise=dj.Rician(sigma))))
    plain = text(dj.fit(dj.models.Tensor(), scan, noise=dj.Rician(10), priors=None))
    for words in (
        'alt="sigma"',
        'alt="outliers"',
        "<td>20</td><td>all</td>",
        "weak priors",
        "left out as outliers",
        "(median 10) was that of the scan before it was denoised",
    ):
        assert words in default and words not in plain
    assert 'alt="misfit"' in plain and "by maximum likelihood" in plain


@pytest.mark.parametrize("fluid", [0.1, 0.6])
def test_the_errors_of_fluid_do_not_black_out_those_of_tissue(fluid):
    errors = np.where(np.linspace(0, 1, 400) < fluid, 10, 0.03).reshape(20, 20, 1)
    assert 0.03 < plot.slice(errors, "ndi_sd", ax=blank()).images[0].get_clim()[1] < 0.5


def test_the_chart_of_residuals_lifts_the_bad_volume(fit):
    svg = ElementTree.fromstring(residual_chart(Residuals.of(fit, 2)))
    heights = [-float(dot.get("cy")) for dot in svg.iterfind("{*}circle")]
    assert len(heights) == 70 and np.argmax(heights) == 20


def test_a_fits_report_does_not_wait_for_matplotlib():
    code = "import sys, diffjax; diffjax.plot.report; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_walk_has_a_report_but_spares_one_that_is_there(tmp_path, browser, capsys):
    dj.io.save_table(ONE_SHELL, tmp_path / "a", "mrtrix")
    command = f"simulate cylinder --radius 5 --grad {tmp_path}/a.b --small-delta 10 --big-delta 20"
    command += f" --walkers 1000 -o {tmp_path}"
    (tmp_path / "report.html").write_text("mine")
    assert main(command.split()) == 0 and "no report was written" in capsys.readouterr().err
    assert (tmp_path / "report.html").read_text() == "mine"
    assert main([*command.split(), "--force"]) == 0
    assert "(Cylinder) by a random walk of 1,000 walkers" in opened(
        browser, tmp_path / "report.html"
    )


def test_the_other_results_have_reports(fit, tmp_path, browser):
    noise = dj.Rician(0.05)
    design = dj.design(dj.models.Tensor(), noise=noise, measurements=70, targets="md", shells=1)
    sh = np.broadcast_to(lobe([1, 0, 0]), (4, 4, 4, 45))
    listed = dj.fit(dj.models.Tensor(), fit.voxels.data[3, 3], ONE_SHELL, noise=dj.Rician(10))
    for name, result, words in (
        ("design", design, "bounds on md"),
        ("odf", dj.odf.Odf(sh, np.eye(4)), "100% with 1"),
        ("list", listed, "Residuals"),
    ):
        assert words in opened(browser, plot.report(result, tmp_path / name))
    with pytest.raises(dj.InputError, match="--force"):
        plot.report(design, tmp_path / "design")

    for result in (fit.voxels.scan, fit.model, fit.noise, fit, design.bound, design):
        # A notebook shows what IPython makes of it.
        assert pretty(result) == repr(result)
        assert len(repr(result).splitlines()) < 25 and "f32[" not in repr(result)
    assert repr(fit.noise) == "Rician(10)"
    assert repr(dj.models.Noddi()) == "Noddi().fix(d=0.0017, d_iso=0.003)"


def test_a_fits_maps_carry_their_units_fresh_or_saved(fit, tmp_path):
    fit.save(tmp_path)
    for source in (fit, tmp_path):
        for name, label in (("md", "md (mm²/s)"), ("v1_sd", "v1_sd (degrees)")):
            assert plot.slice(source, name, ax=blank()).child_axes[0].get_ylabel() == label
        picture = pixels(plot.colour_fa(source, index=4, ax=blank()))
        np.testing.assert_allclose(picture[:, :40].mean(axis=(0, 1)), [0.8, 0, 0], atol=0.04)
    with pytest.raises(dj.InputError, match="no map 'FA'; there are s0"):
        plot.slice(fit, "FA")


def test_a_voxel_is_drawn_against_its_fit(fit):
    measured, fitted = plot.voxel(fit, (10, 3, 4), ax=blank()).lines
    np.testing.assert_allclose(measured.get_ydata(), fit.voxels.data[10, 3, 4, 6:])
    true = 500 * np.exp(-0.3 - 1.4 * np.cos(np.radians(fitted.get_xdata())) ** 2)
    np.testing.assert_allclose(fitted.get_ydata(), true, rtol=0.06)
