import numpy as np
import pytest
from scipy.stats import ncx2

import diffjax as dj


@pytest.mark.parametrize("coils", [1, 2.5, 8, 64])
def test_the_information_is_the_variance_of_the_score_of_scipys_density(coils):
    snr = np.array([0.3, 1, 2.5, 6, 20, 60])[:, None]
    y = np.maximum(np.sqrt(snr**2 + 2 * coils) + np.linspace(-9, 9, 4001), 1e-4)

    def log_p(s, sigma):
        return np.log(
            2 * y / sigma**2 * ncx2.pdf((y / sigma) ** 2, 2 * coils, (s / sigma) ** 2) + 1e-300
        )

    by_signal = (log_p(snr + 1e-4, 1) - log_p(snr - 1e-4, 1)) / 2e-4
    by_sigma = (log_p(snr, 1 + 1e-4) - log_p(snr, 1 - 1e-4)) / 2e-4
    products = (by_signal**2, by_signal * by_sigma, by_sigma**2)
    for ours, product in zip(dj.NoncentralChi(1, coils).information(snr[:, 0]), products):
        exact = np.trapezoid(product * np.exp(log_p(snr, 1)), y)
        np.testing.assert_allclose(ours, exact, rtol=2e-4)


def test_the_limits_of_no_signal_and_no_noise():
    each = dj.Rician().information([0, 1e-4, 1e6])
    np.testing.assert_allclose(each.signal, [0, 1e-8, 1], rtol=1e-4)
    np.testing.assert_allclose(each.sigma, [4, 4, 2], rtol=1e-4)
