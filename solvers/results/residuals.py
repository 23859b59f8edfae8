"""How far a fit lies from its data, by volume and slice."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffjax.core.errors import listing
from diffjax.core.maths.bessel import mean_magnitude
from diffjax.core.status import NO_ESTIMATE
from diffjax.solvers.results.result import Fit, predict_rows


def expected(
    fit: Fit, rows: Int[np.ndarray, " voxel"]
) -> tuple[Float[np.ndarray, "voxel n"], Float[np.ndarray, "voxel n"], Float[np.ndarray, " voxel"]]:
    """For some of the fitted voxels: the samples, their mean with the noise floor, and sigma."""
    grid = fit.voxels.grid
    samples, clean = grid.rows(fit.voxels.data)[rows].read(), predict_rows(fit, fit.acq, rows)
    sigma = fit.voxels.at(fit.run.sigma.local, rows)
    sigma = np.where(sigma > 0, sigma, np.nan)
    if fit.noise.channels:
        snr = np.sinh(np.linspace(0, 8, 400))
        floor = mean_magnitude(snr, fit.noise.channels) - snr
        clean = clean + sigma[:, None] * np.interp(clean / sigma[:, None], snr, floor)
    return samples, clean, sigma


class Residuals(NamedTuple):
    """Root mean squares in units of sigma, from an even sample of a large fit's voxels."""

    rms: Float[np.ndarray, "slice n"]
    by_volume: Float[np.ndarray, " n"]
    voxels: Int[np.ndarray, " slice"]
    shells: list[Int[np.ndarray, " volume"]]

    @classmethod
    def of(cls, fit: Fit, axis: int | None, samples_at_most: int = 2_000_000) -> "Residuals":
        """With slices across this axis of the grid, or all voxels as one."""
        grid = fit.voxels.grid
        rows = np.flatnonzero(fit.estimate.status & NO_ESTIMATE == 0)
        if not (len(rows) and fit.voxels.has_data) or fit.sigma_source == "unknown":
            return cls(np.zeros((0, 0)), np.zeros(0), np.zeros(0, int), [])
        if len(rows) > (most := max(samples_at_most // len(fit.acq), 1)):
            rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
        samples, mean, sigma = expected(fit, rows)
        squares = ((samples - mean) / sigma[:, None]) ** 2
        present = np.isfinite(squares)
        # A few wild voxels, as at the rim, must not speak for a slice.
        squares = np.minimum(np.where(present, squares, 0), 100 * np.median(squares[present]) + 25)
        members = np.ones((1, len(rows)))
        if axis is not None:
            place = np.unravel_index(grid.index[rows], grid.shape, grid.order)[axis]
            members = (place == np.arange(grid.shape[axis])[:, None]).astype(np.float32)
        sums, counts = members @ squares, members @ present
        with np.errstate(invalid="ignore"):
            rms, by_volume = np.sqrt(sums / counts), np.sqrt(sums.sum(0) / counts.sum(0))
        return cls(rms, by_volume, members.sum(axis=1), [s.volumes for s in fit.acq.shells])

    def doubts(self) -> list[str]:
        """In words: a poor fit, and the volumes or slices that stand out from their shell."""
        lines, odd, spots = [], [], []
        if len(self.by_volume) and (level := np.nanmedian(self.by_volume)) > 2:
            lines.append(
                f"The residuals are {level:.1f} times the noise level. Either the model does not "
                "describe these data, or sigma is too low; the error bars are then too small."
            )
        full = np.flatnonzero(self.voxels >= 50)
        for volumes in (shell for shell in self.shells if len(shell) >= 6 and len(full)):
            whole, parts = self.by_volume[volumes], np.nan_to_num(self.rms[full][:, volumes])
            is_odd = whole > max(1.6 * np.median(np.nan_to_num(whole)), 1.5)
            odd += volumes[is_odd].tolist()
            usual = np.maximum(np.median(parts, axis=1, keepdims=True), 1)
            for row, column in np.argwhere((parts > 2.5 * usual) & ~is_odd):
                spots.append(f"slice {full[row]} of volume {volumes[column]}")
        advice = "Look for motion or lost signal; --robust lessens their effect."
        if odd:
            which = listing(map(str, sorted(odd)))
            lines.append(f"These volumes (from 0) fit much worse than the rest: {which}. {advice}")
        if spots:
            lines.append(f"These slices fit much worse than the rest: {listing(spots)}. {advice}")
        return lines
