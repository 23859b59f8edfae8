"""What some models and tables need before a fit: a gain per echo time, or each shell's mean."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffjax.core.acquisition import Acquisition
from diffjax.core.errors import InputError
from diffjax.core.maths import harmonics
from diffjax.core.maths.bessel import mean_magnitude
from diffjax.core.noise import Gaussian, Noise
from diffjax.models import Model, PerEchoTime
from diffjax.models.echoes import echo_times, uses_echo_time
from diffjax.solvers.estimation.sigma import Scatter, Sigma, find_sigma
from diffjax.solvers.estimation.voxels import Voxels

_BLOCK = 2**13


class Prepared(NamedTuple):
    model: Model
    voxels: Voxels
    noise: Noise
    sigma: Sigma | None
    """Set if it had to be found before the data were changed."""


def as_fitted(model: Model, acq: Acquisition) -> Model:
    """The model, with a gain for each echo time if there are several and it ignores them."""
    echoes = echo_times(acq)
    return PerEchoTime(model, echoes) if len(echoes) > 1 and not uses_echo_time(model) else model


def prepare(model: Model, voxels: Voxels, noise: Noise) -> Prepared:
    """The model, data and noise to fit, with a note in `voxels` of any change."""
    model = as_fitted(model, voxels.acq)
    if isinstance(model, PerEchoTime):
        note = f"Each of the {len(model.echoes)} echo times has its own amplitude (gain2, ...)."
        voxels = dataclasses.replace(voxels, notes=(*voxels.notes, note))
    if not model.direction_averaged:
        return Prepared(model, voxels, noise, None)
    if voxels.acq.grid or noise.robust:
        raise InputError(
            f"{model.name} averages each shell, which allows neither a table that varies by voxel "
            "nor the robust loss"
        )
    shells = [_Shell.of(voxels.acq, volumes) for volumes in _alike(voxels.acq)]
    sigma = find_sigma(voxels, noise, lambda s, rows: _scatter(voxels, shells, noise, s, rows))
    note = "Each sample was replaced by its shell's mean over directions" + (
        f", less the {noise.name} noise floor; those means were fitted as Gaussian."
        if noise.channels
        else "."
    )
    data = _averaged(voxels, shells, noise, sigma.value)
    averaged = dataclasses.replace(voxels, data=data, notes=(*voxels.notes, note))
    return Prepared(model, averaged, Gaussian(sigma.value), sigma)


def _alike(acq: Acquisition) -> list[Int[np.ndarray, " some"]]:
    """The shells, split further where their timings differ."""
    times = [t for t in (acq.small_delta, acq.big_delta, acq.echo_time) if t is not None]
    groups = []
    for shell in acq.shells:
        keys = np.round([np.zeros(len(acq)), *times]).T[shell.volumes]
        labels = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        groups += [shell.volumes[labels == label] for label in np.unique(labels)]
    return groups


class _Shell(NamedTuple):
    """A harmonic fit of one shell, with at most half as many terms as directions."""

    volumes: Int[np.ndarray, " some"]
    smoother: Float[np.ndarray, "some some"]
    weights: Float[np.ndarray, " some"]
    """Of the mean over the sphere, which is not the plain mean if the directions are uneven."""
    terms: int
    is_resolved: bool
    """Whether what the fit leaves is noise rather than anisotropy."""

    @classmethod
    def of(cls, acq: Acquisition, volumes: np.ndarray) -> "_Shell":
        is_b0 = bool(acq.is_b0[volumes].all())
        for lmax in (0,) if is_b0 else (8, 6, 4, 2, 0):
            basis = harmonics.basis(np.asarray(acq.bvecs)[volumes], lmax)
            if 2 * basis.shape[1] <= len(volumes) and np.linalg.cond(basis) < 4:
                break
        inverse = np.linalg.pinv(basis)
        weights = inverse[0] / np.sqrt(4 * np.pi)
        return cls(volumes, basis @ inverse, weights, basis.shape[1], is_b0 or lmax >= 4)

    def fitted(self, signals: np.ndarray, sigma: Any, noise: Noise) -> tuple[np.ndarray, ...]:
        """In units of sigma: the samples, their smooth mean, and the true signal that gives it."""
        y = signals[:, self.volumes].astype(np.float64) / np.reshape(sigma, (-1, 1))
        present = np.isfinite(y)
        y = np.where(present, np.maximum(y, 0) if noise.channels else y, 0)
        y = np.where(
            present, y, y.sum(1, keepdims=True) / np.maximum(present.sum(1, keepdims=True), 1)
        )
        smooth = y @ self.smoother
        if not noise.channels:
            return y, smooth, smooth
        snr = np.linspace(0, 100, 1001)
        mean = mean_magnitude(snr, noise.channels)
        return y, smooth, smooth - np.interp(smooth, mean, mean - snr)


def _row_sigma(voxels: Voxels, sigma: Any, rows: np.ndarray) -> Any:
    if np.ndim(sigma) == 0:
        return sigma
    values = voxels.grid.rows(np.asarray(sigma))[rows].read()
    return np.where(values > 0, values, 1)  # as it may be where the image is zero


def _scatter(voxels: Voxels, shells: list[_Shell], noise: Noise, sigma: Any, rows: Any) -> Scatter:
    """The residuals of the harmonic fits."""
    rows = np.arange(len(voxels.grid)) if rows is None else rows
    signals, sigma = voxels.grid.rows(voxels.data)[rows].read(), _row_sigma(voxels, sigma, rows)
    scatter, freedom = np.zeros(len(rows)), np.zeros(len(rows), int)
    for shell in (shell for shell in shells if shell.is_resolved):
        y, smooth, true = shell.fitted(signals, sigma, noise)
        variance = 1.0
        if noise.channels:
            low = np.minimum(np.maximum(true, 0), 30)
            variance = low**2 + noise.channels - mean_magnitude(low, noise.channels) ** 2
        scatter += ((y - smooth) ** 2 / variance).sum(axis=1)
        freedom += len(shell.volumes) - shell.terms
    return Scatter(scatter, freedom * np.isfinite(signals).all(1))


def _averaged(voxels: Voxels, shells: list[_Shell], noise: Noise, sigma: Any) -> np.ndarray:
    """Every sample set to its shell's mean, so that each shell keeps the weight of its number."""
    data = np.zeros(voxels.data.shape, voxels.data.dtype, voxels.grid.order)
    source, target = voxels.grid.rows(voxels.data), voxels.grid.rows(data).array
    for start in range(0, len(source), _BLOCK):
        rows = np.arange(start, min(start + _BLOCK, len(source)))
        signals, scale = source[rows].read(), _row_sigma(voxels, sigma, rows)
        means = np.empty(signals.shape)
        for shell in shells:
            y, smooth, true = shell.fitted(signals, scale, noise)
            means[:, shell.volumes] = (scale * ((y - smooth + true) @ shell.weights))[:, None]
        # What screening must flag is left as it was.
        flat = np.fmax.reduce(signals, axis=1) == np.fmin.reduce(signals, axis=1)
        target[voxels.grid.index[rows]] = np.where(
            np.isfinite(signals) & ~flat[:, None], means, signals
        )
    return data
