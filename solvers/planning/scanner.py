"""What a high b-value costs in signal."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from diffjax.core.acquisition import GAMMA
from diffjax.core.errors import InputError


class Timing(NamedTuple):
    """The pulse length, pulse separation and echo time of a sequence, in ms."""

    small_delta: float | None = None
    big_delta: float | None = None
    echo_time: float | None = None


@dataclasses.dataclass(frozen=True)
class Scanner:
    """A pulsed-gradient spin echo with one echo time for all shells, set by the highest.

    b = (γGδ)² (Δ − δ/3), with Δ = δ + gap and TE = Δ + δ + overhead. The signal falls as
    exp(−TE / T2), alike in all compartments.

    Attributes:
        gradient: The strongest gradient G, in mT/m.
        t2: The tissue's T2 in ms; the default is white matter's at 3 T.
        echo_time: The TE in ms at which the stated SNR holds. By default it is that of the present
            table or, without one, that which b = 1000 needs.
        gap: The time between the two pulses, in ms.
        overhead: The time in TE before the first pulse and after the second, in ms.
    """

    gradient: float
    t2: float = 70
    echo_time: float | None = None
    gap: float = 20
    overhead: float = 20

    def __post_init__(self) -> None:
        if not 1 <= self.gradient < math.inf:
            raise InputError(f"the gradient strength is in mT/m, as in 80, not {self.gradient}")
        if not (self.t2 >= 1 and (self.echo_time is None or 1 <= self.echo_time < math.inf)):
            raise InputError("T2 and the echo time are in ms, as in 70")
        if not (0 <= self.gap < math.inf and 0 <= self.overhead < math.inf):
            raise InputError("the gap and the overhead are times in ms, and not negative")

    def timing(self, b: float) -> Timing:
        """The shortest sequence that reaches b, in s/mm²."""
        cube = b * 1e21 / (GAMMA * self.gradient) ** 2  # δ²(Δ − δ/3) in ms³
        delta = float(np.roots([2 / 3, self.gap, 0, -cube]).real.max())
        return Timing(delta, delta + self.gap, 2 * delta + self.gap + self.overhead)

    def echo(self, b: float) -> float:
        """The shortest echo time that reaches b."""
        return self.timing(b).echo_time or 0
