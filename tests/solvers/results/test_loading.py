import json

import numpy as np
import pytest
from truth import ONE_SHELL, TWO_SHELLS, crossing, dual_signal, magnitude, tensor_signal, tensors

import diffjax as dj

NOISY = magnitude(tensor_signal(tensors([1.7e-3, 5e-4, 3e-4], 60), ONE_SHELL), 0.03)


def fits():
    scan = dj.Scan(NOISY.reshape(3, 4, 5, -1), ONE_SHELL, np.diag([2, -2, 3, 1.0]))
    mask = np.arange(60).reshape(3, 4, 5) % 7 > 0
    two = magnitude(dual_signal(TWO_SHELLS, *crossing(9, 70)), 0.03)
    return {
        "scan": lambda: dj.fit(dj.models.Tensor(), scan, mask=mask),
        "one voxel": lambda: dj.fit(dj.models.Tensor(), NOISY[0], ONE_SHELL),
        "list": lambda: dj.fit(dj.models.DualTensor(), two, TWO_SHELLS),
    }


@pytest.mark.parametrize("case", fits())
def test_a_saved_fit_opens_whole(tmp_path, case):
    fit = fits()[case]()
    fit.save(tmp_path)
    saved = dj.load_fit(tmp_path)
    assert repr(saved.model) == repr(fit.model)
    assert (saved.sigma, saved.sigma_source) == (fit.sigma, fit.sigma_source)
    assert saved.noise.name == "rician"
    for name in ("maps", "sd", "params"):
        ours, theirs = dict(getattr(saved, name)), dict(getattr(fit, name))
        assert ours.keys() == theirs.keys()
        for key, image in theirs.items():
            assert ours[key].shape == image.shape
            np.testing.assert_allclose(ours[key], image, atol=1e-9)
    for name in ("status", "mask", "affine", "boundary"):
        np.testing.assert_array_equal(getattr(saved, name), getattr(fit, name))
    np.testing.assert_allclose(saved.acq.bvecs, fit.acq.bvecs)
    np.testing.assert_allclose(saved.predict(), fit.predict(), rtol=1e-5)


def test_what_was_not_saved_or_cannot_be_read_is_named(tmp_path):
    fit = fits()["scan"]()
    fit.save(tmp_path, ["fa"])
    saved = dj.load_fit(tmp_path)
    np.testing.assert_array_equal(saved.mask, fit.mask)
    with pytest.raises(dj.InputError, match="saved without s0"):
        saved.predict()
    (tmp_path / "fa.nii.gz").unlink()
    with pytest.raises(dj.InputError, match="lacks fa.nii.gz"):
        dj.load_fit(tmp_path)
    (tmp_path / "fit.json").write_text(json.dumps({**saved.record, "format_version": 99}))
    with pytest.raises(dj.InputError, match="version 99.*upgrade"):
        dj.load_fit(tmp_path)
    (tmp_path / "fit.json").write_text("[1")
    with pytest.raises(dj.InputError, match="damaged"):
        dj.load_fit(tmp_path)
