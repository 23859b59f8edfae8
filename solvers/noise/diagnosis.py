"""Signs that a scan's noise is not that of a raw magnitude from one coil."""

import numpy as np
from jaxtyping import Float, Int

from diffjax.core.acquisition import Acquisition
from diffjax.solvers.noise.residues import Residues

# Interpolating magnitudes with splines leaves fewer negative samples than this.
_NEGATIVE = 0.01
# Motion and pulsation alone correlate raw scans by up to 0.4, so those need more to be doubted.
_CORRELATED, _CORRELATED_IF_ROUNDED = 0.15, 0.45


def negative_share(samples: Float[np.ndarray, "voxel n"]) -> float | None:
    """The share of samples below zero, if it is too large for magnitudes."""
    share = float(np.mean(samples < 0)) if samples.size else 0
    return share if share > _NEGATIVE and share * samples.size >= 20 else None


def effective_coils(
    residues: Residues, acq: Acquisition, sigma: Float[np.ndarray, " voxel"]
) -> float | None:
    """L of the non-central chi distribution, if the samples clearly show more than one coil.

    A magnitude with mean m has a variance of about σ² (1 − (L − 0.3) σ²/m²). So L is the slope of
    the squared residuals against 1/m², among the weighted samples of one voxel. Pulsation and
    motion scale with the signal and would add to that slope, so m² is a regressor too. Magnitudes
    that were averaged or interpolated have a floor above their scatter in the same way.
    """
    if residues.projection is None:
        return None
    used = (residues.projection.diagonal() > 0.1) & ~acq.is_b0
    whole = (residues.weight[:, used] > 0).all(axis=1)
    if used.sum() * whole.sum() < 5000:
        return None
    mixing = residues.projection[np.ix_(used, used)] ** 2
    power = np.maximum((residues.mean[whole][:, used] / sigma[whole, None]) ** 2, 1)
    squares = (residues.values[whole][:, used] / sigma[whole, None]) ** 2
    columns = np.array([squares, 1 / power @ mixing, power @ mixing]) / mixing.sum(axis=0)
    means = columns.mean(axis=(1, 2), dtype=np.float64)
    columns = (columns - columns.mean(axis=2, keepdims=True)).reshape(3, -1).astype(np.float64)
    products = columns @ columns.T
    inverse = np.linalg.pinv(products[1:, 1:], 1e-14)
    slopes = inverse @ products[1:, 0]
    # This is the true variance over the one that was assumed.
    level = means[0] - slopes @ means[1:]
    if not level > 0.5:
        return None
    coils = 0.3 - slopes[0] / level**2
    error = 2 * np.sqrt(inverse[0, 0] * products[0, 0] / columns.shape[1]) / level**2
    # No mean lies below the floor, and without some near it the slope has other causes.
    darkest = np.quantile(power[:: len(power) // 500 + 1], 0.02) / level
    coils = min(coils, (darkest + 0.5) / 2 * 1.15)
    if coils - 3 * error < 1.4 or darkest > 8 * coils or coils > 64:
        return None
    return round(2 * float(coils)) / 2


def neighbour_correlation(
    residues: Residues,
    pairs: list[Int[np.ndarray, "2 pair"]],
    samples: Float[np.ndarray, "voxel n"],
) -> float | None:
    """The least correlation of the noise between neighbours along any axis, if it is clear.

    Scanners interpolate within a slice, which leaves each voxel's distribution as it is. Only
    later processing joins the slices too, and that seldom leaves the samples on a scanner's steps.
    """
    size = np.linalg.norm(residues.values, axis=1, keepdims=True)
    unit = residues.values / np.where(size > 0, size, 1)
    each = [np.sum(unit[a] * unit[b], axis=1).mean() for a, b in pairs if len(a) >= 30]
    least = _CORRELATED_IF_ROUNDED if _is_rounded(samples) else _CORRELATED
    return float(min(each)) if len(each) == 3 and min(each) > least else None


def _is_rounded(samples: Float[np.ndarray, "voxel n"]) -> bool:
    """Whether the samples are whole numbers times a scale, as a scanner stores them."""
    values = np.unique(samples[np.isfinite(samples)])
    return len(values) < 2 or np.diff(values).min() > np.ptp(values) / 2**17
