import numpy as np
import pytest
from truth import ONE_SHELL, TWO_SHELLS, magnitude, table, tensor_signal, tensors

import diffjax as dj
from diffjax.core.maths.sphere import hemisphere

MODEL = dj.models.Tensor()
TRUTH = tensors([1.7e-3, 3e-4, 3e-4], 4000)
ONE_B0 = table(1, (1000, hemisphere(69)))


def head(acq, sigma):
    """A cube of tissue in a noisy background."""
    signal = np.zeros((24, 24, 20, len(acq)))
    signal[7:17, 7:17, 5:15] = tensor_signal(TRUTH[:1000], acq).reshape(10, 10, 10, -1)
    return magnitude(signal, sigma), signal[..., 0] > 0


@pytest.mark.parametrize("source", ["b0", "residuals"])
@pytest.mark.parametrize("snr", [4, 30])
def test_sigma_is_recovered_down_to_low_snr(source, snr):
    noisy = magnitude(tensor_signal(TRUTH, ONE_SHELL), 1 / snr)
    fit = dj.fit(MODEL, noisy, ONE_SHELL, noise=dj.Rician(source))
    assert fit.sigma_source == source
    assert fit.sigma == pytest.approx(1 / snr, rel=0.025)


def test_residuals_are_corrected_for_degrees_of_freedom():
    # With 12 samples and 7 parameters the plain root mean square is 35% too low.
    noisy = magnitude(tensor_signal(TRUTH, ONE_B0), 0.02)
    noisy[:, np.setdiff1d(np.arange(1, 70), np.arange(1, 67, 6))] = np.nan
    fit = dj.fit(MODEL, noisy, ONE_B0)
    assert fit.sigma_source == "residuals"
    assert fit.sigma == pytest.approx(0.02, rel=0.04)


def test_a_true_background_is_used_and_a_zeroed_one_is_not():
    noisy, mask = head(ONE_B0, 0.05)
    fit = dj.fit(MODEL, noisy, ONE_B0, mask=mask)
    assert (fit.sigma_source, fit.sigma) == ("background", pytest.approx(0.05, rel=0.01))
    for outside in (0, 0.1):  # zeroed; turned down by a filter
        changed = noisy * np.where(mask, 1, outside)[..., None]
        for where in (mask, None):
            fit = dj.fit(MODEL, changed, ONE_B0, mask=where)
            assert (fit.sigma_source, fit.sigma) == ("residuals", pytest.approx(0.05, rel=0.03))
    with pytest.raises(dj.InputError, match="100% of it has been set to zero"):
        dj.fit(MODEL, noisy * mask[..., None], ONE_B0, noise=dj.Rician("background"))


def test_copied_references_are_no_repeats():
    noisy = magnitude(tensor_signal(TRUTH, ONE_SHELL), 0.05)
    noisy[:, 1:6] = noisy[:, :1]
    assert dj.fit(MODEL, noisy, ONE_SHELL).sigma == pytest.approx(0.05, rel=0.06)
    with pytest.raises(dj.InputError, match="identical"):
        dj.fit(MODEL, noisy, ONE_SHELL, noise=dj.Rician("b0"))


def test_a_poor_model_does_not_inflate_sigma_when_there_are_repeats():
    signal = 0.5 * tensor_signal(TRUTH[:1000], TWO_SHELLS) + 0.5 * np.exp(-3e-3 * TWO_SHELLS.bvals)
    fit = dj.fit(MODEL, magnitude(signal, 0.01), TWO_SHELLS, method="wls")
    assert (fit.sigma_source, fit.sigma) == ("b0", pytest.approx(0.01, rel=0.03))


def test_voxelwise_sigma_follows_a_varying_noise_level():
    sigma = np.repeat([0.02, 0.1], 1000)
    noisy = magnitude(tensor_signal(TRUTH[:2000], ONE_SHELL), sigma[:, None])
    fit = dj.fit(MODEL, noisy, ONE_SHELL, noise=dj.Rician("voxelwise"))
    np.testing.assert_allclose(fit.sigma.reshape(2, -1).mean(axis=1), [0.02, 0.1], rtol=0.02)


def test_a_six_direction_scan_is_fitted_though_it_has_no_residuals():
    pairs = np.array([[1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [0, 1, 1], [0, 1, -1]])
    acq = table(1, (1000, pairs / 2**0.5))
    noisy = magnitude(np.tile(tensor_signal(TRUTH[0], acq), (12, 12, 12, 1)), 0.02)
    fit = dj.fit(MODEL, noisy, acq, method="wls")
    assert (fit.sigma_source, fit.sigma) == ("neighbours", pytest.approx(0.02, rel=0.05))
    voxel = dj.fit(MODEL, noisy[0, 0, 0], acq, method="wls")
    assert voxel.sigma_source == "unknown"
    assert voxel.maps["fa"] == fit.maps["fa"][0, 0, 0]


def test_references_from_different_parts_of_a_scan_are_not_taken_as_repeats(data):
    """Its source gives the scatter of repeated references as about 350."""
    cord = data / "cat-spinal-cord"
    scan = dj.load(cord / "dwi_2D.nii.gz", grad=cord / "2D_qspace.scheme")
    chosen = np.flatnonzero((scan.acq.echo_time < 36.5) & (scan.acq.bvals < 500))
    signals = scan.data[scan.data[..., 0] > 0][:, chosen]
    assert 250 < dj.fit(dj.models.Adc(), signals, scan.acq[chosen]).sigma < 500
