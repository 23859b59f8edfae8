"""Caan's disc and ring: only the disc differs, but the ring tells what the disc would have been."""

import numpy as np
import pytest
from groups import labels, smooth_noise
from scipy import ndimage
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import diffjax as dj

RADIUS = np.hypot(*(np.indices((100, 100)) - 49.5))
DISC, RING = RADIUS < 12, (RADIUS > 24) & (RADIUS < 27)
WHOLE = np.ones((100, 100), bool)


def cohort(seed, sizes=(36, 24)):
    rng, y = np.random.default_rng(seed), np.repeat([0, 1], sizes)
    ring, disc = rng.multivariate_normal([100, 100], [[40, 35], [35, 40]], len(y)).T
    images = ring[:, None, None] * RING + (disc + 10 * y)[:, None, None] * DISC
    images = ndimage.gaussian_filter(images + rng.normal(0, 10, images.shape), 1, axes=(1, 2))
    return images.reshape(len(y), -1), y


X, Y = cohort(0)


def test_the_error_collapses_at_the_second_component():
    sweep = dj.stats.component_sweep(X, Y, repeats=2)
    assert sweep["forward"][0] > 0.25 and sweep["forward"][1] < 0.1
    assert sweep["backward"][:20].mean() > 0.35


def test_shaving_finds_the_ring_that_the_t_test_misses():
    maps = X.reshape(-1, 100, 100)
    voxelwise = dj.stats.linear_model({"group": labels(36, 24)}, "group", maps=maps, permutations=0)
    clusters = voxelwise.maps["cluster"]
    found = (clusters > 0) & (np.bincount(clusters.ravel())[clusters] >= 10)
    assert found[DISC].mean() > 0.9 and not found[RING].any()

    shaved = dj.stats.Shaving(2, 0.1, mask=WHOLE).fit(X, Y)
    weights, kept = shaved.coef_.reshape(100, 100), shaved.support_.reshape(100, 100)
    assert kept.mean() <= 0.101 and kept[DISC].mean() > 0.9 and kept[RING].mean() > 0.9
    assert ndimage.binary_dilation(DISC | RING)[kept].all()
    assert weights[DISC].min() >= 0 >= weights[RING].max()
    stable = shaved.stability(X[::4], Y[::4]).reshape(100, 100)
    assert stable[kept].min() > 0.9 and not stable[~kept].any()


def test_left_to_itself_shaving_stops_near_the_size_of_the_two():
    kept = dj.stats.Shaving(mask=WHOLE).fit(X, Y).support_.reshape(100, 100)
    assert kept.mean() < 0.25 and kept[DISC].any() and kept[RING].any()


def test_weights_and_error_tend_to_those_of_the_model():
    x, y = cohort(1, (300, 300))
    model = dj.stats.PcaLda(2).fit(x[::2], y[::2])
    parts = [ndimage.gaussian_filter(part * 1.0, 1).ravel() for part in (RING, DISC)]
    ring, disc = np.array(parts) @ model.coef_[0]
    assert ring / disc == pytest.approx(-7 / 8, abs=0.07)
    assert 1 - model.score(x[1::2], y[1::2]) == pytest.approx(0.051, abs=0.03)  # Bayes's error


def test_pca_lda_equals_an_svd_and_scikit_learns_lda():
    centred = X - X.mean(0)
    scores = centred @ np.linalg.svd(centred, full_matrices=False)[2][:13].T
    expected = LinearDiscriminantAnalysis(priors=[0.5, 0.5]).fit(scores, Y)
    ours = dj.stats.PcaLda(13).fit(X, Y).decision_function(X)
    theirs = expected.decision_function(scores)
    np.testing.assert_allclose(ours / ours.std(), theirs / theirs.std(), atol=1e-8)


@pytest.mark.parametrize("fraction", [0.75, 0.1, 0.01])
def test_null_cohorts_stay_at_chance_at_every_fraction(fraction):
    rng, y, errors = np.random.default_rng(2), np.repeat([0, 1], [34, 24]), []
    shaving = dj.stats.Shaving(5, fraction, mask=WHOLE[:20, :20], min_size=4)
    for _ in range(8):
        x = smooth_noise(rng, (58, 20, 20)).reshape(58, -1)
        errors.append(dj.stats.cross_validate(shaving, x, y, repeats=1).error)
    assert np.mean(errors) == pytest.approx(0.5, abs=0.075)  # three standard errors
