"""Caan (2010), chapter 5: "Generating fiber crossing phantoms out of experimental DWIs"."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import diffjax as dj
from diffjax import sims
from diffjax.core.maths.sphere import axis_angle, hemisphere

ACQ = dj.Acquisition(np.repeat([0, 3000], [2, 92]), np.r_[np.zeros((2, 3)), hemisphere(92)])
MODEL = sims.PlanarTensors(pull=0.2)


def crossings(angles, f):
    poses = Rotation.random(len(angles), np.random.default_rng(0)).as_matrix()
    turn = np.radians(angles)[:, None]
    axes = poses[:, 0], np.cos(turn) * poses[:, 0] + np.sin(turn) * poses[:, 1]
    one, other = (
        np.exp(-ACQ.bvals * (3e-4 + (ad - 3e-4) * (v @ ACQ.bvecs.T) ** 2))
        for v, ad in zip(axes, (1.7e-3, 1.4e-3))
    )
    return 700 * (f * one + (1 - f) * other), poses[:, 2]


def fit(signals):
    return dj.fit(MODEL, *MODEL.prepare(signals, ACQ), noise=dj.Gaussian(1e-3))


def test_an_equal_mix_is_recovered_exactly_in_any_pose():
    angles = np.linspace(25, 90, 60)
    signals, normals = crossings(angles, 0.5)
    maps = fit(signals).maps
    assert maps["angle"] == pytest.approx(angles, abs=0.2)
    assert np.asarray(axis_angle(maps["normal"], normals)).max() < 0.2
    assert np.maximum(maps["ad1"], maps["ad2"]) == pytest.approx(1.7e-3, rel=0.01)
    assert maps["dz"] == pytest.approx(3e-4, rel=0.01)


def test_the_fit_minimises_the_papers_penalised_sum_of_squares():
    signals, _ = crossings(np.array([70.0]), 0.75)
    maps = {name: np.asarray(fit(signals).maps[name][0], float) for name in ("f", "normal", "v1")}
    frame = np.array([maps["v1"], np.cross(maps["normal"], maps["v1"]), maps["normal"]])
    gx, gy, gz = frame @ ACQ.bvecs.T

    def residuals(p):
        one, other = (
            np.exp(-ACQ.bvals / 1e3 * (xx * gx**2 + 2 * xy * gx * gy + yy * gy**2 + p[6] * gz**2))
            for xx, xy, yy in (p[:3], p[3:6])
        )
        return np.r_[p[7] * one + (1 - p[7]) * other - signals[0] / 700, 0.2**0.5 * (p[7] - 0.5)]

    best = least_squares(residuals, [1.5, 0, 0.3, 0.3, 0, 1.5, 0.3, 0.5], xtol=1e-12).x[7]
    assert maps["f"] == pytest.approx(best, abs=0.003)
    assert 0.01 < abs(best - 0.5) < 0.2
    with pytest.raises(dj.InputError, match="prepare"):
        dj.fit(MODEL, signals, ACQ)


@pytest.fixture(scope="module")
def real(data):
    folder = data / "mdt-multishell"
    scan = dj.load(folder / "b1k_b2k.nii.gz", mask=folder / "b1k_b2k_mask.nii.gz")
    # One shell, as in the paper: over several, two tensors go to explain a non-Gaussian decay.
    keep = scan.acq.is_b0 | (scan.acq.bvals > 1500)
    scan = dj.Scan(scan.data[..., keep], scan.acq[keep], scan.affine, scan.mask)
    maps = dj.fit(dj.models.Tensor(), scan).maps
    return scan, maps, sims.mixed_crossings(scan, maps)


@pytest.mark.slow
def test_crossings_are_sums_of_real_single_fibres_at_evenly_spread_angles(real):
    scan, maps, phantom = real
    truth = phantom.truth
    assert np.sort(truth["angle"].ravel()) == pytest.approx(np.linspace(0, 90, 1000), abs=1.5)
    one, other = (tuple(np.moveaxis(truth[f"voxel{i}"], -1, 0)) for i in (1, 2))
    assert min(maps["fa"][one].min(), maps["fa"][other].min()) > 0.6
    assert np.asarray(axis_angle(maps["v1"][one], maps["v1"][other])) == pytest.approx(
        truth["angle"], abs=0.01
    )
    halves = [scan.data[k] / maps["s0"][k][..., None] / 2 for k in (one, other)]
    assert phantom.scan.data / truth["s0"][..., None] == pytest.approx(sum(halves), abs=1e-5)


@pytest.mark.slow
def test_wide_real_crossings_are_resolved_and_narrow_ones_are_not(real):
    phantom = real[2]
    model = MODEL.fix(normal=phantom.truth["normal"])
    signals, acq = model.prepare(phantom.scan.data, phantom.scan.acq)
    true = phantom.truth["angle"]
    error = dj.fit(model, signals, acq, noise=dj.Gaussian(0.03)).maps["angle"] - true
    wide, narrow = (
        np.median(np.abs(error[part])) for part in (true > 54, (true > 15) & (true < 34))
    )
    assert wide < 6
    assert narrow > 1.5 * wide
