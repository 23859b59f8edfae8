"""Waveforms as a few time profiles on the steps of a walk, and each measurement's mix of them."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float, Int
from scipy.interpolate import PPoly

from diffjax.sims.waveforms import MICRONS, RADIANS, Waveform


@dataclasses.dataclass(frozen=True)
class Encoding:
    """qₘ(t) = Σₖ mix[m, :, k] uₖ(t), in rad/µm.

    Measurements that differ only in strength and direction share one profile uₖ, so a walk's cost
    follows the number of distinct shapes and not of measurements.

    Attributes:
        groups: For each distinct timing, its measurements, their mix, and ∫uₖ.
    """

    groups: list[tuple[Int[np.ndarray, " some"], Float[np.ndarray, "some 3 k"], PPoly]]
    bvals: Float[np.ndarray, " n"]
    duration: float

    @classmethod
    def of(cls, waveform: Waveform, centred: bool = False) -> Self:
        """Waveforms start at 0 or, if `centred`, lie in the middle of their echo times."""
        bvals, lengths = waveform.bvals, waveform.duration
        delays = np.maximum(waveform.echo_time - lengths, 0) / 2 * centred
        weighted = np.flatnonzero(bvals > 0)
        timings = np.column_stack([delays, waveform.dt])[weighted]
        distinct, labels = np.unique(timings, axis=0, return_inverse=True)
        groups = []
        for label, timing in enumerate(distinct):
            members = weighted[labels.ravel() == label]
            used = timing[1:] > 0
            dt = timing[1:][used]
            ends = np.stack([a[members][:, used] for a in (waveform.gradient, waveform.ramp_to)])
            areas = RADIANS * ends.transpose(1, 3, 0, 2) * dt
            mix, shapes = _factor(areas.reshape(len(members), 3, -1), 1e-7)
            start, end = np.moveaxis(shapes.reshape(-1, 2, len(dt)) / dt, 0, -1)
            gradient = np.stack([(end - start) / dt[:, None], start])
            edges = timing[0] + np.concatenate([[0], np.cumsum(dt)])
            groups.append((members, mix, PPoly(gradient, edges).antiderivative(2)))
        span = waveform.echo_time if centred else lengths[weighted]
        return cls(groups, bvals, float(span.max(initial=0)) or 1.0)

    def _profiles(self, integral: PPoly, steps: int) -> Float[np.ndarray, "k step"]:
        # The mean over a step is exact for a walker that moves evenly during it.
        times = np.clip(np.linspace(0, self.duration, steps + 1), *integral.x[[0, -1]])
        return np.diff(integral(times), axis=0).T * (steps / self.duration)

    def shortfall(self, steps: int) -> float:
        """The largest share of a b-value that is lost if gradients are constant within a step."""
        worst = 0.0
        for members, mix, integral in self.groups:
            profiles = self._profiles(integral, steps)
            gram = profiles @ profiles.T * (MICRONS * self.duration / steps)
            kept = ((mix @ gram) * mix).sum(axis=(1, 2)) / self.bvals[members]
            worst = max(worst, 1 - kept.min())
        return worst

    def sample(self, steps: int) -> tuple[Float[np.ndarray, "n 3 k"], Float[np.ndarray, "k step"]]:
        """The mix, and the profiles on so many steps."""
        if not self.groups:
            return np.zeros((len(self.bvals), 3, 1)), np.zeros((1, steps))
        profiles = np.concatenate([self._profiles(group[2], steps) for group in self.groups])
        mix, at = np.zeros((len(self.bvals), 3, len(profiles))), 0
        for members, part, _ in self.groups:
            mix[members, :, at : at + part.shape[-1]] = part
            at += part.shape[-1]
        if len(profiles) <= 16:
            return mix, profiles
        # Many timings are nearly combinations of fewer. What is dropped is under 1e-5 of any b.
        basis, triangle = np.linalg.qr(profiles.T)
        mix, shapes = _factor(mix @ triangle.T, 3e-3)
        return mix, shapes @ basis.T


def _factor(rows: Float[np.ndarray, "n 3 m"], tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """rows ≈ mix @ shapes with few shapes, each measurement to this relative tolerance."""
    size = np.linalg.norm(rows, axis=(1, 2), keepdims=True)
    unit = rows / np.where(size > 0, size, 1)
    shapes = np.linalg.svd(unit.reshape(-1, rows.shape[-1]), full_matrices=False)[2]
    mix = unit @ shapes.T
    beyond = np.cumsum((mix**2).sum(axis=1)[:, ::-1], axis=1).max(axis=0)
    rank = int((beyond > tolerance**2).sum())
    return mix[..., :rank] * size, shapes[:rank]
