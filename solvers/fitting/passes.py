"""Running the fitting kernels over a scan's voxels, or over some of them."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from diffjax.core.execution import run_blocks
from diffjax.core.grid import unpack_bits
from diffjax.core.noise import Noise
from diffjax.core.status import NO_ESTIMATE
from diffjax.models import Model
from diffjax.solvers.estimation.kernels import Estimate, FitPlan, likelihood_kernel, linear_kernel
from diffjax.solvers.estimation.voxels import Voxels
from diffjax.solvers.fitting.rejection import Bits, Passes, Rows, without_outliers
from diffjax.solvers.noise.residues import Residues
from diffjax.solvers.noise.sigma import Scatter
from diffjax.solvers.results.prediction import predict_signals
from diffjax.solvers.results.saving import LostPart

KERNELS = {"ml": likelihood_kernel, "wls": linear_kernel}


@dataclasses.dataclass(frozen=True)
class Fitter:
    """A model, its data and the settings. Every pass shares one compiled kernel."""

    model: Model
    voxels: Voxels
    method: str
    plan: FitPlan
    start: dict[str, np.ndarray] | None = None
    block_size: int | None = None

    def fit(
        self, noise: Noise, rows: Rows | None = None, label: str | None = None
    ) -> tuple[Estimate, Bits | None, list[LostPart]]:
        """The estimate of these rows or of all, and the samples and parts that it leaves out."""
        shared, own = self.voxels.split(self.model, noise, start=self.start)

        def run(some: Rows | None, blank: Bits | None, label: str | None = None) -> Estimate:
            items = own if some is None else jax.tree.map(lambda each: each[some], own)
            items = eqx.tree_at(lambda p: p.signal, items, items.signal.without(blank))
            options: dict[str, Any] = {"block_size": self.block_size, "label": label}
            return run_blocks(KERNELS[self.method], (shared, self.plan), items, **options)

        estimate = run(rows, None, label)
        if not self.plan.find_outliers:
            return estimate, None, []
        passes = Passes(run, lambda some, params: self.compare(noise, some, params))
        every = np.arange(len(self.voxels.grid)) if rows is None else rows
        return without_outliers(self.voxels, every, estimate, passes)

    def compare(self, noise: Noise, rows: Rows, params: Any) -> tuple[np.ndarray, ...]:
        """These rows' samples, and their means and standard deviations under these parameters."""
        grid = self.voxels.grid
        samples = grid.rows(self.voxels.data)[rows].read().astype(np.float32, copy=False)
        sigma = self.voxels.at(noise.sigma, rows).astype(np.float32)[:, None]
        sigma = np.where(sigma > 0, sigma, np.nan)
        clean = predict_signals(self.model, self.voxels.acq, params, grid, rows)
        mean, variance = noise.moments(clean / sigma)
        return (
            noise.usable(samples),
            sigma * mean,
            np.broadcast_to(sigma * variance**0.5, mean.shape),
        )

    def residues(self, noise: Noise, rows: Rows) -> Residues:
        estimate, bits, _ = self.fit(noise, rows)
        samples, mean, _ = self.compare(noise, rows, estimate.params)
        if bits is not None:
            samples[unpack_bits(bits, samples.shape[1])] = np.nan
        unknowns = np.isfinite(samples).sum(axis=1) - estimate.freedom
        return Residues.of(self.voxels.acq, samples, mean, unknowns)

    def scatter(self, noise: Noise, rows: Rows | None) -> Scatter:
        estimate = self.fit(noise, rows)[0]
        return Scatter(estimate.scatter, estimate.freedom * (estimate.status & NO_ESTIMATE == 0))
