"""The number of fibres, and its probability."""

import numpy as np
import pytest
from truth import TWO_SHELLS, crossing, dual_signal, magnitude

import diffjax as dj
from diffjax.models import BallSticks, DualTensor

ACQ, COUNT = TWO_SHELLS, 200
pytestmark = pytest.mark.filterwarnings("ignore::diffjax.DiffjaxWarning")


@pytest.mark.parametrize("snr", [20, 60])
@pytest.mark.parametrize(("model", "most"), [(BallSticks(), 0), (DualTensor(), 1)])
def test_misfit_alone_makes_no_fibres(model, most, snr):
    """The dual tensor's first compartment stands for all tissue, and must then be round."""
    pools = 0.65 * np.exp(-1.3e-3 * ACQ.bvals) + 0.35 * np.exp(-2e-4 * ACQ.bvals)
    fit = dj.fit(model, magnitude(np.tile(pools, (COUNT, 1)), 1 / snr), ACQ)
    assert np.mean(fit.maps["n_fibres"] > most) < 0.02
    assert not most or np.median(fit.maps["fa1"]) < 0.15


def test_the_probability_of_a_second_fibre_follows_the_evidence(tmp_path):
    def fitted(degrees):
        return dj.fit(
            DualTensor(), magnitude(dual_signal(ACQ, *crossing(COUNT, degrees)), 0.05), ACQ
        )

    single, close, wide = fits = [fitted(degrees) for degrees in (0, 40, 90)]
    for fit in fits:
        np.testing.assert_allclose(fit.p_fibres.sum(axis=-1), 1, rtol=1e-5)
        np.testing.assert_array_equal(fit.p_fibres.argmax(axis=-1), fit.maps["n_fibres"])
    assert single.p_fibres[:, 2].mean() < 0.15
    assert 0.2 < close.p_fibres[:, 2].mean() < 0.9
    assert wide.p_fibres[:, 2].min() > 0.99
    close.save(tmp_path, ["p_fibres"])
    np.testing.assert_array_equal(dj.load_fit(tmp_path).p_fibres, close.p_fibres)


@pytest.mark.slow
def test_real_tissue_of_low_anisotropy_has_few_crossings(data):
    folder = data / "mdt-multishell"
    scan = dj.load(folder / "b1k_b2k.nii.gz", mask=folder / "b1k_b2k_mask.nii.gz")
    maps = dj.fit(dj.models.Tensor(), scan, method="wls").maps
    grey = scan.mask & (maps["fa"] < 0.15) & (maps["md"] < 1e-3)
    # The information criterion alone finds two in 83%. Some of the rest have a real pattern.
    assert np.mean(dj.fit(BallSticks(), scan, mask=grey).maps["n_fibres"][grey] > 1) < 0.83 / 2
    white = scan.mask & (maps["fa"] > 0.3)
    assert np.mean(dj.fit(BallSticks(), scan, mask=white).maps["n_fibres"][white] > 1) > 0.5
