"""Gradient waveforms: pulsed, oscillating or any other. Times are in ms and gradients in mT/m."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from diffjax.core.acquisition import GAMMA, Acquisition, refuse_volumes
from diffjax.core.checks import check_one_table, choose
from diffjax.core.errors import InputError, dims, listing
from diffjax.core.maths.numerics import is_traced

RADIANS = GAMMA * 1e-12
"""The phase from 1 mT/m over 1 ms at 1 µm."""

MICRONS = 1e3
"""µm²/ms in one mm²/s, and so s/mm² in one ms/µm²."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def _library(*values: Any) -> Any:
    # Plain waveforms stay in float64, which the exact references need.
    return jnp if is_traced(*values) else np


class Waveform(eqx.Module):
    """The effective gradients of n measurements, as segments that are constant or linear.

    Effective means that each refocusing pulse has changed the sign of what follows, so the gradient
    integrates to 0. Under `jit` or `grad` the values are taken as given.

    Args:
        gradient: (n, segments, 3) in mT/m and world RAS+; or (segments, 3) for one measurement.
        dt: The length of the segments in ms: one value, (segments,) or (n, segments).
        ramp_to: The gradient at the end of each segment, if it is not constant.
        echo_time: In ms, one value or (n,). Only T2 needs it; by default the waveform's length.
    """

    gradient: Any
    dt: Any
    ramp_to: Any
    echo_time: Any

    def __init__(
        self,
        gradient: Float[ArrayLike, "*n segment 3"],
        dt: Any,
        *,
        ramp_to: Float[ArrayLike, "*n segment 3"] | None = None,
        echo_time: Any = None,
    ) -> None:
        xp = _library(gradient, dt, ramp_to, echo_time)
        start = xp.asarray(gradient, float)
        if start.ndim not in (2, 3) or start.shape[-1] != 3 or start.size == 0:
            raise InputError(f"a gradient has the shape n x segments x 3, not {dims(start.shape)}")
        self.gradient = start.reshape(-1, *start.shape[-2:])
        shape = self.gradient.shape

        def spread(name: str, value: Any, rank: int) -> Any:
            try:
                return xp.broadcast_to(xp.asarray(value, float), shape[:rank])
            except ValueError:
                raise InputError(
                    f"{name} is {dims(np.shape(value))}, which does not suit a gradient of "
                    f"{dims(shape)}"
                ) from None

        self.dt = spread("dt", dt, 2)
        self.ramp_to = self.gradient if ramp_to is None else spread("ramp_to", ramp_to, 3)
        self.echo_time = self.duration if echo_time is None else spread("echo_time", echo_time, 1)
        if xp is np:
            self._check()

    def _check(self) -> None:
        refuse_volumes(~np.isfinite(self.gradient + self.ramp_to).T, "the gradient is not finite")
        refuse_volumes((~np.isfinite(self.dt) | (self.dt < 0)).T, "dt is negative or not finite")
        too_short = ~(self.echo_time >= self.duration * (1 - 1e-3))
        refuse_volumes(too_short, "the echo time is shorter than the waveform")
        refuse_volumes(
            np.linalg.norm(self.q[:, -1], axis=-1) > 0.01 * self.peak_q,
            "the gradient does not integrate to 0",
            ", so there is no echo: change its sign after each refocusing pulse",
        )

    def __len__(self) -> int:
        return len(self.gradient)

    @property
    def duration(self) -> Float[Any, " n"]:
        """The length of the waveform, in ms."""
        return self.dt.sum(axis=1)

    @property
    def q(self) -> Float[Any, "n edge 3"]:
        """γ∫G at the segments' edges, in rad/µm."""
        xp = _library(self)
        areas = RADIANS * self.dt[..., None] * (self.gradient + self.ramp_to) / 2
        return xp.concatenate([xp.zeros_like(areas[:, :1]), xp.cumsum(areas, axis=1)], axis=1)

    @property
    def peak_q(self) -> Float[Any, " n"]:
        """About the largest |q|, in rad/µm."""
        squares = [
            (q * q).sum(-1).reshape(len(self), -1).max(1) for q in (self.q, self._q_within())
        ]
        return _library(self).maximum(*squares) ** 0.5

    def _q_within(self) -> Float[Any, "n segment node 3"]:
        s = (_NODES[:, None] + 1) / 2
        start, end = self.gradient[:, :, None], self.ramp_to[:, :, None]
        gain = RADIANS * self.dt[..., None, None] * s * (start + s / 2 * (end - start))
        return self.q[:, :-1, None] + gain

    @property
    def b_tensor(self) -> Float[Any, "n 3 3"]:
        """∫ q qᵀ dt in s/mm². Three Gauss nodes a segment make it exact."""
        q = self._q_within()
        weighted = q * (self.dt[..., None] * _WEIGHTS * MICRONS / 2)[..., None]
        return (weighted[..., None] * q[..., None, :]).sum(axis=(1, 2))

    @property
    def bvals(self) -> Float[Any, " n"]:
        """The b-value of each measurement, in s/mm²."""
        return self.b_tensor.trace(axis1=1, axis2=2)

    def with_bvals(self, bvals: Float[ArrayLike, "*n"]) -> "Waveform":
        """The same shapes with these b-values. A single shape serves any number of them."""
        xp = _library(self, bvals)
        wanted, present = xp.atleast_1d(xp.asarray(bvals, float)), self.bvals
        if wanted.ndim > 1 or (1 not in (len(wanted), len(self)) and len(wanted) != len(self)):
            raise InputError(f"{dims(wanted.shape)} b-values do not suit {len(self)} waveforms")
        if xp is np and not ((wanted >= 0) & ((present > 0) | (wanted == 0))).all():
            raise InputError("a b-value is negative, or is asked of a waveform that is all zero")
        # The root has no derivative at 0.
        some = (wanted > 0) & (present > 0)
        ratio = xp.where(some, wanted, 1) / xp.where(some, present, 1)
        factor = xp.where(some, xp.sqrt(ratio), 0)[:, None, None]
        return Waveform(
            factor * self.gradient,
            self.dt,
            ramp_to=factor * self.ramp_to,
            echo_time=self.echo_time,
        )


def pgse(acq: Acquisition, ramp: Any = 0.0) -> Waveform:
    """The pair of pulses of each measurement, with the strength that gives its b-value.

    b = γ²G² [δ²(Δ − δ/3) − δε²/6 + ε³/30], where ε is `ramp` in ms and δ runs from the start of
    the rise to the start of the fall. δ = 0 stands for the limit of narrow pulses.
    """
    if acq.small_delta is None or acq.big_delta is None:
        raise InputError(
            "a simulation needs the pulse timings: give small_delta and big_delta in ms "
            "(--small-delta and --big-delta), or use a Camino scheme"
        )
    check_one_table(acq, "a simulation")
    xp = _library(acq, ramp)
    b, g, small, big = (
        xp.asarray(a, float) for a in (acq.bvals, acq.bvecs, acq.small_delta, acq.big_delta)
    )
    b = xp.where((g == 0).all(axis=-1), 0, b)
    small = xp.where(small > 0, small, 1e-5 * big)
    ramp = xp.where(b > 0, ramp, 0.0)
    if xp is np:
        refuse_volumes((b > 0) & (big == 0), "big_delta is 0 but b is not")
        refuse_volumes(
            ~((ramp >= 0) & (ramp <= small)), "the ramp is not between 0 and small_delta"
        )
        refuse_volumes(small + ramp > big * (1 + 1e-9), "the ramps make the pulses overlap")
        in_seconds = (b > 0) & (big < 0.2) & (b > 1e5 * big**3)
        refuse_volumes(in_seconds, "the timings seem to be in s, not in ms,")
    flat, gap = small - ramp, xp.maximum(big - small - ramp, 0)
    dt = xp.stack([ramp, flat, ramp, gap, ramp, flat, ramp], axis=1)
    levels = np.array([0, 1, 1, 0, 0, -1, -1, 0])[:, None] * g[:, None]
    echo = None if acq.echo_time is None else xp.maximum(acq.echo_time, dt.sum(axis=1))
    return Waveform(levels[:, :-1], dt, ramp_to=levels[:, 1:], echo_time=echo).with_bvals(b)


def ogse(acq: Acquisition, frequency: Any, shape: Literal["cosine", "sine"] = "cosine") -> Waveform:
    """Oscillating gradients: each pulse of `pgse` becomes whole periods of a wave.

    Args:
        frequency: In Hz, one value or (n,). small_delta must hold a whole number of periods.
    """
    choose("the shape", shape, ("cosine", "sine"))
    pulses = pgse(acq)
    weighted = pulses.bvals > 0
    cycles = np.where(weighted, np.asarray(frequency, float) * acq.small_delta / 1e3, 1)
    periods = np.round(cycles)
    if (bad := ~(np.abs(cycles - periods) <= 0.01) | (periods < 1)).any():
        raise InputError(
            f"small_delta holds {cycles[bad][0]:.3g} periods in volume "
            f"{listing(np.flatnonzero(bad))}: it must be a whole number, with the frequency in Hz"
        )
    count = 48 * int(periods.max())
    angle = 2 * np.pi * periods[:, None] * np.linspace(0, 1, count + 1)
    wave = (np.cos if shape == "cosine" else np.sin)(angle)[..., None] * acq.bvecs[:, None]
    start, end = (
        np.concatenate([part, 0 * wave[:, :1], -part], axis=1)
        for part in (wave[:, :-1], wave[:, 1:])
    )
    lobe = np.repeat(pulses.dt[:, 1:2] / count, count, axis=1)
    dt = np.concatenate([lobe, pulses.dt[:, 3:4], lobe], axis=1)
    return Waveform(start, dt, ramp_to=end, echo_time=pulses.echo_time).with_bvals(pulses.bvals)


def as_waveform(sequence: Acquisition | Waveform) -> Waveform:
    """A waveform as it is, and an acquisition as its rectangular pulses."""
    if isinstance(sequence, Acquisition):
        return pgse(sequence)
    if not isinstance(sequence, Waveform):
        raise InputError(f"expected an Acquisition or a Waveform, not {type(sequence).__name__}")
    return sequence
