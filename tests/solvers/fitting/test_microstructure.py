import re

import equinox as eqx
import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst import dki
from scipy.special import erf
from truth import (
    TWO_SHELLS,
    angle,
    crossing,
    magnitude,
    poses,
    rician_loss,
    table,
    tensor_signal,
    tensors,
    zeppelin,
)

import diffjax as dj
from diffjax import models
from diffjax.core.maths.sphere import hemisphere
from diffjax.models import compartments as c
from diffjax.models.echoes import PerEchoTime
from diffjax.solvers.fitting.identify import doubts_about

RNG = np.random.default_rng(0)


def synthesise(model, tissue, acq):
    return np.asarray(eqx.filter_jit(lambda: model({"s0": 1} | tissue, acq))())


def test_noddi_is_unbiased_at_snr_25():
    cases = {
        "ndi": [0.3, 0.55, 0.75, 0.5],
        "odi": [0.5, 0.2, 0.05, 0.3],
        "f_iso": [0.1, 0, 0.15, 0.3],
    }
    tissue = {name: np.array(v)[:, None] for name, v in cases.items()} | {"v1": poses(400)[:, 0]}
    clean = synthesise(models.Noddi(), tissue, TWO_SHELLS)
    noisy = magnitude(clean, 0.04)
    fit = dj.fit(models.Noddi(), noisy, TWO_SHELLS)
    for name in ("ndi", "odi"):
        np.testing.assert_allclose(fit.maps[name].mean(axis=1), cases[name], atol=0.02)
    assert np.mean(rician_loss(noisy, fit.predict(), 0.04) < rician_loss(noisy, clean, 0.04)) > 0.99


@pytest.fixture(scope="module")
def brain(data):
    folder = data / "mdt-multishell"
    return dj.load(folder / "b1k_b2k.nii.gz", mask=folder / "b1k_b2k_mask.nii.gz")


def test_kurtosis_matches_mrtrix_and_dipy(data, brain):
    maps = dj.fit(models.Kurtosis(), brain, method="wls").maps
    white = (maps["fa"] > 0.3) & (maps["eigenvalues"][..., 2] > 1e-4) & (brain.data.min(axis=3) > 0)
    white &= maps["md"] < 1.5e-3
    folder = data / "mrtrix-reference/mdt-b1k_b2k"
    tensor = dj.io.load_tensors(folder / "dt.nii.gz", "mrtrix")[0]
    np.testing.assert_allclose(maps["tensor"][white], tensor[white], atol=2e-6)
    theirs = nib.load(folder / "dkt.nii.gz").get_fdata()[white]
    np.testing.assert_allclose(maps["kurtosis"][white], theirs, atol=5e-3)

    peer = dki.DiffusionKurtosisModel(gradient_table(brain.acq.bvals, bvecs=brain.acq.bvecs))
    fit = peer.fit(brain.data[white][::10])
    for name in ("mk", "ak", "rk"):
        assert np.median(np.abs(maps[name][white][::10] - getattr(fit, name)())) < 0.03

    # Given the same tensors, the measures must be the same.
    values, vectors = np.linalg.eigh(maps["tensor"][white][::10])
    packed = np.hstack(
        [values[:, ::-1], vectors[..., ::-1].reshape(-1, 9), maps["kurtosis"][white][::10]]
    )
    packed[:, [18, 19]] = packed[:, [19, 18]]  # DIPY has yyyz before xzzz
    functions = {"mk": dki.mean_kurtosis, "ak": dki.axial_kurtosis, "rk": dki.radial_kurtosis}
    for name, function in (functions | {"mkt": dki.mean_kurtosis_tensor}).items():
        clipped = np.clip(maps[name][white][::10], -3 / 7, 10)  # as DIPY does
        np.testing.assert_allclose(clipped, function(packed), atol=0.02)
    positive = maps["mkt"][white][::10] > 0  # DIPY gives 0 elsewhere
    theirs = dki.kurtosis_fractional_anisotropy(packed[positive])
    np.testing.assert_allclose(maps["kfa"][white][::10][positive], theirs, rtol=1e-3)


@pytest.mark.slow
def test_rician_kurtosis_is_more_likely_than_the_truth_and_than_the_linear_fit(brain):
    acq = brain.acq
    clean = tensor_signal(tensors([1.3e-3, 9e-4, 8e-4], 500), acq) * np.exp(acq.bvals**2 * 1e-7)
    noisy = magnitude(clean, 0.025)
    ml, wls = (
        dj.fit(models.Kurtosis(), noisy, acq, noise=dj.Rician(0.025), method=method, priors=None)
        for method in ("ml", "wls")
    )
    assert ml.maps["mkt"].mean() == pytest.approx(0.6, abs=0.02)
    for rival in (clean, wls.predict()):
        assert (rician_loss(noisy, ml.predict(), 0.025) < rician_loss(noisy, rival, 0.025)).all()


@pytest.mark.slow
def test_adc_and_ivim():
    b = np.repeat([0, 10, 20, 40, 80, 150, 300, 500, 800], 3)
    acq = dj.Acquisition(b, np.tile(np.eye(3), (9, 1)))
    plain = magnitude(np.tile(np.exp(-1.1e-3 * b), (500, 1)), 0.01)
    for method in ("ml", "wls"):
        adc = dj.fit(models.Adc(), plain, acq, method=method).maps["adc"]
        assert adc.mean() == pytest.approx(1.1e-3, rel=0.005)
    perfused = np.tile(0.85 * np.exp(-1.1e-3 * b) + 0.15 * np.exp(-0.03 * b), (500, 1))
    maps = dj.fit(models.Ivim(), magnitude(perfused, 0.01), acq).maps
    for name, value in {"f_perfusion": 0.15, "d": 1.1e-3, "d_star": 0.03}.items():
        assert np.median(maps[name]) == pytest.approx(value, rel=0.03)
    assert "cannot identify" in models.Ivim().check(TWO_SHELLS)[0]


def test_the_spherical_mean_does_not_depend_on_how_fibres_cross():
    def fibre(v):
        return 0.6 * zeppelin(TWO_SHELLS, 2e-3, 0, v) + 0.4 * zeppelin(TWO_SHELLS, 2e-3, 8e-4, v)

    v1, v2 = crossing(400, 70)
    noisy = magnitude(np.stack([fibre(v1), (fibre(v1) + fibre(v2)) / 2]), 0.04)
    fit = dj.fit(models.SphericalMean(), noisy, TWO_SHELLS, noise=dj.Rician("residuals"))
    assert fit.sigma == pytest.approx(0.04, rel=0.03)
    np.testing.assert_allclose(fit.maps["f_intra"].mean(axis=1), 0.6, atol=0.015)
    np.testing.assert_allclose(np.median(fit.maps["d"], axis=1), 2e-3, rtol=0.03)
    np.testing.assert_allclose(
        np.median(fit.sd["f_intra"], 1), fit.maps["f_intra"].std(1), rtol=0.25
    )


@pytest.mark.slow
def test_sandi_recovers_somas_from_shell_means():
    shells = [(b, hemisphere(30)) for b in (500, 1000, 2000, 3000, 5000, 8000, 12_000)]
    plain = table(10, *shells)
    acq = dj.Acquisition(plain.bvals, plain.bvecs, 4, 12)
    tissue = {"f_soma": 0.35, "f_neurite": 0.4, "radius": 6, "d_neurite": 2e-3, "d_extra": 1.2e-3}
    isotropic = synthesise(models.Sandi(), tissue, acq)
    root = np.sqrt(2e-3 * acq.bvals + 1e-12)
    # One bundle in place of the powder of sticks.
    bundle = zeppelin(acq, 2e-3, 0, poses(100)[:, 0]) - np.sqrt(np.pi) / 2 * erf(root) / root
    fit = dj.fit(
        models.Sandi(), magnitude(isotropic + 0.4 * bundle, 0.002), acq, noise=dj.Rician(0.002)
    )
    assert np.median(fit.maps["f_neurite"]) == pytest.approx(0.4, abs=0.04)
    assert np.median(fit.maps["radius"]) == pytest.approx(6, rel=0.2)
    assert np.abs(fit.predict() - isotropic).mean() < 2e-3


@pytest.mark.slow
def test_charmed_finds_a_crossing():
    acq = dj.Acquisition(
        TWO_SHELLS.bvals * np.where(TWO_SHELLS.bvals > 2000, 2, 1), TWO_SHELLS.bvecs, 20, 35
    )
    v1, v2 = crossing(100, 70)
    tissue = {"tensor": 8e-4 * np.eye(3), "d": 1.5e-3, "f1": 0.3, "f2": 0.2, "v1": v1, "v2": v2}
    model = models.Charmed(2)
    maps = dj.fit(model, magnitude(synthesise(model, tissue, acq), 0.02), acq).maps
    assert np.mean((angle(maps["v1"], v1) < 5) & (angle(maps["v2"], v2) < 5)) > 0.97
    assert np.median(maps["f_restricted"]) == pytest.approx(0.5, abs=0.015)


@pytest.mark.slow
def test_caminos_intra_axonal_fraction_is_recovered(data):
    folder = data / "camino-cylinders"
    acq = dj.io.load_table(folder / "schemefile_hcp_wu_minn.scheme1")
    signals, truth = (
        np.concatenate(
            [np.loadtxt(folder / f"{kind}_camino_D{d}.txt") for d in ("1_7", "2_0", "2_3")]
        )
        for kind in ("data", "fractions")
    )
    model = models.Mixture(f_in=c.Cylinder("d"), f_ex=c.Zeppelin("d", lambda p: p["d"] * p["f_ex"]))
    fit = dj.fit(model, signals, acq, noise=dj.Gaussian("residuals"))
    assert np.corrcoef(fit.maps["f_in"], truth)[0, 1] > 0.95


@pytest.mark.slow
def test_axcaliber_with_each_echo_time_normalised():
    big = np.repeat([12, 20, 40, 70], 20)
    b = (
        (dj.core.acquisition.GAMMA * np.tile(np.linspace(0, 0.8, 20), 4) * 3e-3) ** 2
        * (big - 1)
        / 1e9
    )
    acq = dj.Acquisition(b, np.tile([1, 0, 0], (80, 1)), 3, big, echo_time=big + 25)
    model = models.AxCaliber().fix(v1=[0, 0, 1], d=1.5e-3)
    tissue = {"f_restricted": 0.6, "radius": np.repeat([1, 2.5], 40), "shape": 5, "rd": 5e-4}
    decay = np.exp(-acq.echo_time / 50)
    fit = dj.fit(model, magnitude(synthesise(model, tissue, acq) * decay, 0.001), acq)
    assert fit.maps["gain4"].mean() == pytest.approx(decay[-1] / decay[0], rel=0.005)
    by_area = np.median(fit.maps["diameter_by_area"].reshape(2, -1), axis=1)
    np.testing.assert_allclose(by_area, [2.8, 7], rtol=0.05)
    assert np.median(fit.maps["f_restricted"]) == pytest.approx(0.6, abs=0.01)
    with pytest.raises(dj.InputError, match="no reference volume at TE = 95"):
        dj.fit(model, np.ones(70), acq[np.r_[:60, 70:80]])


def test_a_table_in_one_plane_is_doubted_whatever_its_echo_times():
    b = np.tile(np.arange(10) * 1000, 4)
    directions, big = np.repeat(np.eye(3)[[0, 1, 0, 1]], 10, axis=0), np.repeat([20, 40], 20)
    acq = dj.Acquisition(b, directions, 5, big, echo_time=big + 20)
    for model, words in (
        (models.Charmed(), "determine.* tensor"),
        (models.Sandi(), "only 2 indep"),
    ):
        assert re.search(words, doubts_about(PerEchoTime(model, (40, 60)), acq)[0])
    assert not doubts_about(models.Sandi(), acq[:10])  # as if averaged already
