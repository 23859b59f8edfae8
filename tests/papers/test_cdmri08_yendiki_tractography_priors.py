"""Yendiki and others (2008), "Probabilistic diffusion tractography with spatial priors"."""

import numpy as np
import pytest
from phantoms import CLINICAL
from scipy.special import logsumexp
from tracts.tracking.fibre_fields import distance

import diffjax as dj
from diffjax.cli import main
from diffjax.core.streamlines import Reference
from diffjax.tracts.tracking.global_path import log_visits
from diffjax.tracts.tracking.path_kernel import FittedVoxels, PathTable, evidence

ALONG = np.linspace(-1, 1, 200)
TARGET = np.stack([44 * ALONG, 16 * (1 - ALONG**2), 0 * ALONG], 1)
DECOY = np.array([[-44, -10, 0], [44, -10, 0]])


@pytest.fixture(scope="module")
def subject():
    """A curved target, a straight decoy with more anisotropy, and nine other subjects' paths."""
    options = {"radius": [3.5, 5], "ad": [1.4e-3, 1.9e-3], "rd": [5e-4, 2e-4], "snr": 20}
    scan = dj.sims.bundle_phantom([TARGET, DECOY], CLINICAL, **options).scan
    fit = dj.fit(dj.models.BallSticks(1), scan, noise=dj.Gaussian(50))
    shifts = np.random.default_rng(0).normal(0, 1.5, (9, 2, 1, 3))
    training = [TARGET + a + b * ALONG[:, None] for a, b in shifts]
    return scan, {"fit": fit, "training": training, "steps": 240, "count": 64}


def test_the_prior_keeps_the_path_on_target_at_every_size_of_end_region(subject):
    scan, options = subject
    for diameter in (1, 5, 17, 33):
        found = dj.tracts.bayesian_path(scan, diameter=diameter, **options)
        assert distance(found.paths.points, TARGET) < 1.25 * 2
        assert 0.02 < found.acceptance < 0.9
    centres = np.moveaxis(np.indices(scan.grid), 0, -1) * 2 + scan.affine[:3, 3]
    for radius, low, high in ((3, 0, 2.5), (17, 10, 99)):
        ends = [np.linalg.norm(centres - end, axis=-1) <= radius for end in TARGET[[0, -1]]]
        found = dj.tracts.bayesian_path(scan, *ends, **options | {"training": None})
        assert low < distance(found.paths.points, TARGET) < high


def test_the_data_correct_training_paths_that_are_off(subject):
    scan, options = subject
    off = [line + np.outer(1 - ALONG**2, [0, -5, 0]) for line in options["training"]]
    errors = [
        distance(
            dj.tracts.bayesian_path(
                scan, likelihood=on, **options | {"training": off}
            ).paths.points,
            TARGET,
        )
        for on in (True, False)
    ]
    assert errors[0] < 0.7 * errors[1]


def test_without_the_likelihood_the_sampler_reproduces_the_prior(subject):
    scan, options = subject
    settings = {"likelihood": False, "controls": 3, "diameter": 1, "count": 1024, "steps": 400}
    found = dj.tracts.bayesian_path(scan, **options | settings)
    # Importance sampling of the same three points, with the spline and the product written anew.
    rng, count, inverse = np.random.default_rng(0), 6000, np.linalg.inv(scan.affine)
    log_prior = log_visits(np.array(options["training"]), Reference(scan.affine, scan.grid), 1)
    centres = (
        np.rint(found.controls[0] @ inverse[:3, :3].T + inverse[:3, 3]) * 2 + scan.affine[:3, 3]
    )
    a, c = (centres[k] + rng.uniform(-1, 1, (count, 1, 3)) for k in (0, 2))
    mean, sd = found.controls[:, 1].mean(0), found.controls[:, 1].std(0)
    normal = rng.normal(size=(count, 1, 3))
    b, t = mean + 1.5 * sd * normal, np.linspace(0, 1, 64)[:, None]

    def piece(p, q, slope_p, slope_q):
        return p + t * (q - p) + t * (1 - t) * ((1 - t) * (slope_p - q + p) - t * (slope_q - q + p))

    lines = np.hstack([piece(a, b, b - a, (c - a) / 2), piece(b, c, (c - a) / 2, c - b)])
    index = np.rint(lines @ inverse[:3, :3].T + inverse[:3, 3]).astype(int)
    voxels = np.sort(np.ravel_multi_index(tuple(index.transpose(2, 0, 1)), scan.grid, "clip"))
    logs = np.sum(log_prior.ravel()[voxels] * (np.diff(voxels, prepend=-1) != 0), 1)
    weights = np.exp(logs + np.sum(normal**2, (1, 2)) / 2)
    expected = np.average(b[:, 0], 0, weights)
    np.testing.assert_array_less(np.abs(mean - expected), 0.25 * sd)
    np.testing.assert_allclose(sd, np.average((b[:, 0] - expected) ** 2, 0, weights) ** 0.5, 0.2)


def test_the_evidence_is_the_likelihood_integrated_over_the_fraction():
    b, g = np.asarray(CLINICAL.bvals, np.float32), np.asarray(CLINICAL.bvecs, np.float32)
    axes = np.array([[np.cos(a), np.sin(a), 0] for a in (0, 0.1, 0.25)], np.float32)
    ball, sticks = np.exp(-b * 1.2e-3), np.exp(-b * 1.2e-3 * (axes @ g.T) ** 2)
    y = 0.5 * ball + 0.5 * sticks[0] + np.random.default_rng(0).normal(0, 0.03, len(b))

    def log_likelihood(model):
        return -len(y) / 2 * np.log(y @ y - (model @ y) ** 2 / np.sum(model**2, -1))

    f = np.linspace(0, 1, 1001)[:, None, None]
    integral = logsumexp(log_likelihood((1 - f) * ball + f * sticks), 0) - np.log(1000)
    one = np.ones(3, np.float32)
    voxels = FittedVoxels(
        np.outer(np.float32(y), one), 1.2e-3 * one, 0.5 * one[None], np.outer(axes[0], one)[None]
    )
    found = evidence(PathTable(b, g), voxels, axes.T)[0]
    np.testing.assert_allclose(found, integral - log_likelihood(ball + sticks[0]), atol=0.3)


def test_the_command_and_its_refusals(subject, tmp_path):
    scan, options = subject
    dj.io.save_scan(scan, tmp_path / "dwi.nii")
    options["fit"].save(tmp_path / "fit", ["d", "f1", "v1"])
    dj.io.save_streamlines(tmp_path / "t.tck", dj.Streamlines.of(options["training"]))
    words = ["path", "bayes", f"{tmp_path}/dwi.nii", "--fit", f"{tmp_path}/fit", "--steps", "80"]
    words += ["--count", "32", "-o", f"{tmp_path}/a.trx", "--visits", f"{tmp_path}/v.nii"]
    assert main(words) == 2
    assert main([*words, "--training", f"{tmp_path}/t.tck"]) == 0
    assert distance(dj.io.load_streamlines(tmp_path / "a.trx").points, TARGET) < 3
    assert 0.3 < dj.io.read_image(tmp_path / "v.nii").data.max() <= 1
    with pytest.raises(dj.InputError, match="outside the scan"):
        dj.tracts.bayesian_path(scan, **options | {"training": [TARGET + 500]})
