"""The part of a fit's residuals that is noise, however wrong the model.

A model's misfit is smooth over the directions of a shell, and noise is not. So the low harmonics of
each shell are taken out of the residuals, and sigma comes from the rest.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffjax.core.acquisition import Acquisition
from diffjax.core.maths import harmonics
from diffjax.core.maths.bessel import magnitude_variance
from diffjax.core.noise import Noise
from diffjax.solvers.noise.sigma import Scatter

Samples = Float[np.ndarray, "voxel n"]


def alike(acq: Acquisition) -> list[Int[np.ndarray, " some"]]:
    """The shells, split further where their timings differ."""
    times = [t for t in (acq.small_delta, acq.big_delta, acq.echo_time) if t is not None]
    groups = []
    for shell in acq.shells:
        keys = np.round([np.zeros(len(acq)), *times]).T[shell.volumes]
        labels = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        groups += [shell.volumes[labels == label] for label in np.unique(labels)]
    return groups


def _rough_part(acq: Acquisition, least_lmax: int) -> Float[np.ndarray, "n n"]:
    """The projection that removes each shell's harmonics, up to half as many as it has samples."""
    projection = np.zeros((len(acq), len(acq)))
    for volumes in alike(acq):
        orders = [lmax for lmax in (4, 6, 8) if (lmax + 1) * (lmax + 2) <= len(volumes)]
        lmax = 0 if acq.is_b0[volumes].all() else max([least_lmax, *orders])
        basis = harmonics.basis(np.asarray(acq.bvecs)[volumes], lmax)
        smooth = basis @ np.linalg.pinv(basis, 1e-3)
        projection[np.ix_(volumes, volumes)] = np.eye(len(volumes)) - smooth
    # Pulsation and drift disturb the b0 volumes most, so they serve only if little else does.
    if projection.diagonal()[~acq.is_b0].sum() > 5.5:
        projection[acq.is_b0] = 0
    return projection


class Residues(NamedTuple):
    """Some voxels' residuals without their smooth part, in the image's units.

    Attributes:
        mean: Each sample's expected value, noise floor included.
        weight: How much of each sample's variance is left in `values`; 0 for a missing one.
        projection: What took the smooth part out, or None if the table leaves nothing to spare.
    """

    values: Samples
    mean: Samples
    weight: Samples
    projection: Float[np.ndarray, "n n"] | None

    @classmethod
    def of(cls, acq: Acquisition, y: Samples, fitted: Samples | None, unknowns: Any) -> "Residues":
        """From samples, NaN where missing, and their mean under a fit with so many unknowns.

        Without a fit, the harmonics alone must follow the signal, which takes order 4.
        """
        present = np.isfinite(y if fitted is None else y + fitted)
        count, unknowns = present.sum(axis=1), np.broadcast_to(unknowns, len(y))
        spare = np.maximum(count - unknowns, 0) / np.maximum(count, 1)
        # The harmonics must hold all that the fit could absorb: order 2 for a tensor.
        least = 2 if fitted is not None and unknowns.max() <= 8 else 4
        projection = None if acq.grid else _rough_part(acq, least).astype(np.float32)
        if fitted is None:
            assert projection is not None
            values = np.where(present, y, 0) @ projection
            weight = projection.diagonal() * present.all(axis=1, keepdims=True)
            return cls(values, np.where(present, y, 0) - values, weight, projection)
        residual, mean = np.where(present, y - fitted, 0), np.where(present, fitted, 0)
        plain = present * spare[:, None].astype(np.float32)
        if projection is None or projection.trace() < max(2, 100 / len(y)):
            return cls(residual, mean, plain, None)
        # A fit can have the level of a shell wrong, above all in the noise floor.
        members = np.array([np.isin(np.arange(len(acq)), group) for group in alike(acq)], "f4")
        mean += residual @ members.T / np.maximum(present @ members.T, 1) @ members
        # With samples missing, the fit takes a larger share of the others.
        kept = np.minimum(spare / np.maximum(1 - unknowns / len(acq), 1e-6), 1)
        weight = present * projection.diagonal() * kept[:, None].astype(np.float32)
        # The projection is the whole table's, and does not suit a voxel that lacks much of it.
        whole = (count >= 0.8 * len(acq))[:, None]
        values = np.where(whole, residual @ projection, residual)
        return cls(values, mean, np.where(whole, weight, plain), projection)

    def take(self, voxels: Any) -> "Residues":
        return Residues(
            self.values[voxels], self.mean[voxels], self.weight[voxels], self.projection
        )

    def scatter(self, noise: Noise, sigma: Any) -> Scatter:
        """The sums of squares in units of sigma, scaled up where the noise floor narrows them."""
        sigma = np.reshape(sigma, (-1, 1)).astype(np.float32)
        due, freedom = self.weight, np.round(self.weight.sum(axis=1)).astype(int)
        if noise.channels:
            due = due * magnitude_variance(self.mean / sigma, noise.channels)
        ratio = np.sum((self.values / sigma) ** 2, axis=1) / np.maximum(due.sum(axis=1), 1e-6)
        return Scatter(ratio * freedom, freedom)
