import numpy as np
import pytest
from groups import smooth_noise

import diffjax as dj
from diffjax.stats.discriminant import error_interval

TRUTH = np.zeros((20, 20))
TRUTH[4:12, 4:12] = 1
Y = np.repeat([0, 1], [24, 34])
X = (smooth_noise(np.random.default_rng(0), (58, 20, 20)) - 3 * Y[:, None, None] * TRUTH).reshape(
    58, -1
)


def test_just_the_mislabelled_go_and_the_map_improves():
    wrong, flipped = Y.copy(), [1, 5, 30, 41, 50]
    wrong[flipped] ^= 1
    pruned = dj.stats.Pruning(dj.stats.PcaLda(13)).fit(X, wrong)
    assert np.flatnonzero(~pruned.kept_).tolist() == flipped
    before = dj.stats.PcaLda(13).fit(X, wrong)
    likeness = [np.corrcoef(m.coef_[0], -TRUTH.ravel())[0, 1] for m in (before, pruned)]
    assert likeness[1] > likeness[0]


def test_a_clean_cohort_loses_nobody():
    assert dj.stats.Pruning().fit(X, Y).kept_.all()


def test_pruning_noise_gains_nothing_and_empties_no_class():
    rng, errors = np.random.default_rng(1), []
    pruning = dj.stats.Pruning(dj.stats.PcaLda(5))
    for _ in range(8):
        x = rng.normal(size=(58, 30))
        errors.append(dj.stats.cross_validate(pruning, x, Y, repeats=1).error)
        kept = pruning.fit(x, Y).kept_
        assert not kept.all() and (np.bincount(Y[kept]) >= [12, 17]).all()
    assert np.mean(errors) == pytest.approx(0.5, abs=0.075)


def test_thresholding_keeps_the_region_and_rises_while_the_error_is_significant():
    mask = np.ones((20, 20), bool)
    cut = dj.stats.Thresholding(3, 0.4, mask=mask).fit(X, Y)
    assert (cut.support_ == TRUTH.ravel()).mean() > 0.98 and cut.coef_.max() <= 0
    assert dj.stats.Thresholding(3, mask=mask).fit(X, Y).threshold_ == 0.9
    noise = np.random.default_rng(2).normal(size=X.shape)
    assert dj.stats.Thresholding(3, mask=mask).fit(noise, Y).threshold_ == 0


def test_the_upper_limits_are_clopper_and_pearsons():
    even = np.arange(58) % 2 == 0
    assert [round(error_interval(e, even)[1], 2) for e in (0.25, 0.22)] == [0.38, 0.35]
