"""Aja-Fernández and Krissian (2008), "An unbiased non-local means scheme for DWI filtering"."""

import numpy as np
import pytest
from scipy import ndimage, optimize, stats
from truth import magnitude

from diffjax.imaging import nlm


def as_printed(image, sigma, form, t, f, h):
    """Algorithms 1 and 2, voxel by voxel."""
    guide = ndimage.gaussian_filter(image, 0.8) if form == "fast" else image
    f = 0 if form == "fast" else f
    guide, result = np.pad(guide, f, "symmetric"), np.empty_like(image)
    every = np.array(list(np.ndindex(image.shape)))
    patches = np.array([guide[tuple(slice(k, k + 2 * f + 1) for k in p)].ravel() for p in every])
    for index, p in enumerate(every):
        near = np.abs(every - p).max(axis=1) <= t
        weights = near * np.exp(-np.mean((patches - patches[index]) ** 2, axis=1) / h**2)
        weights[index] = 1 if form == "fast" else np.delete(weights, index).max()
        mean, square = (np.average(image.ravel() ** k, weights=weights) for k in (1, 2))
        if form == "unbiased":

            def excess(a, mean=mean):
                return stats.rice.mean(a / sigma, scale=sigma) - mean

            mean = optimize.brentq(excess, 0, mean) if excess(0) < 0 else 0
        result[tuple(p)] = (
            mean if form in ("plain", "unbiased") else max(square - 2 * sigma**2, 0) ** 0.5
        )
    return result


@pytest.mark.parametrize("form", ["plain", "unbiased", "conventional", "fast"])
def test_each_form_is_the_printed_algorithm(form):
    noisy = magnitude(np.broadcast_to(np.linspace(0, 50, 7)[:, None, None], (7, 6, 5)), 10)
    found = nlm(noisy, 10, form=form, h=12, keep_isolated=False)
    np.testing.assert_allclose(found, as_printed(noisy, 10, form, 2, 1, 12), atol=0.02)


def test_the_disk_of_section_2_4_has_the_published_error_with_both_distances():
    fine = np.hypot(*(np.indices((400, 400)) - 199.5)) < 8 * 15  # the paper gives no radius
    disk = 40 + 100 * fine.reshape(50, 8, 50, 8).mean(axis=(1, 3))
    noisy = magnitude(np.tile(disk[..., None, None], 6), 15)
    # The table's f = 3 is taken as the patch's side: only then is its h = 28 the best, as it says.
    patches = nlm(noisy, 15, form="conventional", radius=12, patch=1, h=28, keep_isolated=False)
    fast = nlm(noisy, 15, form="fast", radius=12, smoothing=1, h=24)
    for found, published in ((patches, 6.63), (fast, 6.65)):
        assert np.mean((found[:, :, 0].T - disk.T) ** 2) == pytest.approx(published, rel=0.25)


@pytest.fixture(scope="module")
def tensor_field():
    """Section 3: three kinds of 2-D tensor, S0 = 1000, sigma 175, 15 directions; b is ours."""
    turn = np.pi * np.arange(15) / 15
    design = np.stack([np.cos(turn) ** 2, np.sin(turn) ** 2, np.sin(2 * turn)], axis=1)
    kinds = np.array([[1.9, 0.4], [2, 0.1], [2, 1.25]])
    signals = 1000 * np.exp(-np.c_[np.zeros(3), kinds @ design[:, :2].T])
    noisy = magnitude(np.tile(np.repeat(signals, 42, axis=0)[:, None, None], (1, 128, 1, 1)), 175)

    def eigenvalues(form):
        found = np.maximum(nlm(noisy, 175, form=form, radius=5, h=250)[:, :, 0], 1)
        xx, yy, xy = (-np.log(found[..., 1:] / found[..., :1]) @ np.linalg.pinv(design).T).T
        gap = np.hypot((xx - yy) / 2, xy)
        values = np.stack([(xx + yy) / 2 + gap, (xx + yy) / 2 - gap]).T
        return np.median(values.reshape(3, -1, 2), axis=1)

    return kinds, eigenvalues


def test_plain_means_shrink_the_eigenvalues_and_both_unbiased_forms_do_not(tensor_field):
    truth, eigenvalues = tensor_field
    assert (eigenvalues("plain")[:, 0] < 0.8 * truth[:, 0]).all()
    for form in ("unbiased", "conventional"):
        np.testing.assert_allclose(eigenvalues(form), truth, rtol=0.06, atol=0.04)


@pytest.mark.parametrize(("signal", "mean"), [(0, 1.2533), (1, 1.5486)])
def test_the_plain_form_tends_to_the_rician_mean(signal, mean):
    noisy = magnitude(np.full((126, 128), float(signal)), 1)
    plain, unbiased = (nlm(noisy, 1, form=f, radius=5, h=9) for f in ("plain", "unbiased"))
    assert plain.mean() == pytest.approx(mean, abs=0.015)
    assert np.median(unbiased) == pytest.approx(signal, abs=0.04 if signal else 0.2)
