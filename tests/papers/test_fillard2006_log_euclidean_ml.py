"""Fillard and others (2006), "Clinical DT-MRI estimation, smoothing and fiber tracking"."""

import numpy as np
import pytest
from phantoms import CLINICAL as ACQ
from phantoms import log_error, logm, ring, sheets, swirl, two_regions
from truth import magnitude, tensor_signal

import diffjax as dj

SIGMA = 1.5**0.5
KNOWN_S0 = dj.models.Tensor().fix(s0=10)


def phantom():
    """Section 3.1: two regions in 16³ voxels, with S0 = 10."""
    return two_regions(), magnitude(10 * tensor_signal(two_regions(), ACQ), SIGMA)


def volume_ratio(found, truth):
    return np.linalg.det(found).mean() / np.linalg.det(truth).mean()


def test_least_squares_shrinks_the_tensors_and_the_rician_likelihood_does_not():
    truth, noisy = phantom()
    rician, squares = (
        dj.fit(KNOWN_S0, noisy, ACQ, noise=noise(SIGMA), priors=None).maps["tensor"]
        for noise in (dj.Rician, dj.Gaussian)
    )
    assert volume_ratio(squares, truth) < 0.85
    assert 0.95 < volume_ratio(rician, truth) < 1.05
    assert np.linalg.eigvalsh(rician).min() > 0


@pytest.mark.parametrize("model", [KNOWN_S0, dj.models.Tensor()], ids=["known s0", "free s0"])
def test_the_automatic_weight_matches_the_published_error_and_keeps_the_edge(model):
    truth, noisy = phantom()
    found = dj.fit(model, noisy, ACQ, noise=dj.Rician(SIGMA), regularize="auto").maps["tensor"]
    assert log_error(found, truth).mean() < 0.06  # published 0.056, and 0.481 without a penalty
    assert 0.95 < volume_ratio(found, truth) < 1.05
    assert np.linalg.eigvalsh(found).min() > 0
    # How far each plane has come on the way from one tensor to the other.
    jump = logm(truth[8, 0, 0]) - logm(truth[7, 0, 0])
    way = ((logm(found) - logm(truth[7, 0, 0])) * jump).sum((-2, -1)).mean((1, 2)) / (jump**2).sum()
    assert way[8] - way[7] > 0.7
    assert np.delete(np.abs(np.diff(way)), 7).max() < 0.08


@pytest.mark.parametrize(
    ("field", "snr"), [(ring, 6), (ring, 30), (sheets, 12), (sheets, 40), (swirl, 15)]
)
@pytest.mark.slow
def test_the_automatic_weight_is_near_the_best_on_curved_and_thin_structures(field, snr):
    truth = field()
    noisy = magnitude(tensor_signal(truth, ACQ), 1 / snr, seed=snr)

    def fit(weight):
        return dj.fit(dj.models.Tensor(), noisy, ACQ, noise=dj.Rician(1 / snr), regularize=weight)

    def error(result):
        return log_error(result.maps["tensor"], truth).mean()

    sweep = [error(fit(weight)) for weight in 40 * 1.7 ** np.arange(9)]
    assert 0 < np.argmin(sweep) < 8
    assert error(fit("auto")) < 1.25 * min(sweep)


def test_on_the_spinal_cord_the_penalty_brings_12_directions_closer_to_the_other_18(data):
    scan = dj.load(next((data / "spinal-cord").glob("*.nii.gz")))
    weighted, references = np.flatnonzero(~scan.acq.is_b0), np.flatnonzero(scan.acq.is_b0)
    mean = scan.data[..., weighted].mean(axis=-1)
    cord = mean > np.percentile(mean, 98.5)

    def tensors(volumes, **options):
        # One length of table for both halves spares a compilation; NaN leaves a sample out.
        part = np.full((*scan.grid, len(ACQ)), np.nan, np.float32)
        part[..., : len(volumes)] = scan.data[..., volumes]
        index = np.resize(volumes, len(ACQ))
        acq = dj.Acquisition(scan.acq.bvals[index], scan.acq.bvecs[index])
        fit = dj.fit(dj.models.Tensor(), dj.Scan(part, acq, scan.affine), mask=cord, **options)
        return fit.maps["tensor"][cord]

    few = np.r_[references[:2], weighted[:12]]
    other = tensors(np.r_[references[2:], weighted[12:]])
    plain, smooth = (
        np.linalg.norm(tensors(few, regularize=choice) - other, axis=(1, 2))
        for choice in (None, "auto")
    )
    assert smooth.mean() < 0.8 * plain.mean()
    assert np.mean(smooth < plain) > 0.7
