"""An isotropic compartment and fibres with no radial diffusion."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.errors import InputError
from diffjax.core.maths.measures import DIFFUSIVITY
from diffjax.core.maths.tensor import cylinder
from diffjax.models.base.exponential import Exponential, ExponentialModel
from diffjax.models.base.parameters import Amplitude, Axis, Fraction, Parameter, Params, Scalar
from diffjax.models.base.requirements import require_directions, shells_lacking
from diffjax.models.starts.guesses import guess_tensor, split_fibres


class BallSticks(ExponentialModel):
    """S = s0 · [f_iso exp(−b d) + Σᵢ fᵢ exp(−b d (g·vᵢ)²)], with d in mm²/s. One shell is enough.

    Args:
        sticks: The most fibres in a voxel: 1, 2 or 3.
    """

    sticks: int = eqx.field(default=2, static=True)

    def __post_init__(self) -> None:
        if self.sticks not in (1, 2, 3):
            raise InputError(f"ball-sticks takes 1, 2 or 3 sticks, not {self.sticks}")

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return (
            Amplitude("s0"),
            Scalar("d", 0, 1e-2, DIFFUSIVITY),
            Fraction("f_iso"),
            *(Fraction(f) for f, _ in self.fibres),
            *(Axis(v) for _, v in self.fibres),
        )

    @property
    def fibres(self) -> tuple[tuple[str, ...], ...]:  # type: ignore[override]
        return tuple((f"f{i}", f"v{i}") for i in range(1, self.sticks + 1))

    def compartments(self, p: Params) -> list[Exponential]:
        zero = jnp.zeros_like(p["d"])
        return [
            *(Exponential(p["s0"] * p[f], cylinder(p["d"], zero, p[v])) for f, v in self.fibres),
            Exponential(p["s0"] * p["f_iso"], p["d"][None]),
        ]

    def starts(self, signal: Float[Array, " n"], acq: Acquisition, fibres: int) -> Params:
        guess = guess_tensor(signal, acq)
        values = guess.values
        shares, axes = split_fibres(guess, max(fibres, 1))
        # At low b the mean tensor is d·(f_iso·I + Σ fᵢ vᵢ vᵢᵀ); at usual b the ball looks smaller.
        ball = (values[2] if fibres > 1 else (values[1] + values[2]) / 2) * (
            0.6 if fibres > 2 else 1
        )
        d = jnp.sum(values) - 2 * ball if fibres else jnp.mean(values)
        f_iso = jnp.clip(1.2 * ball / d, 0.1, 0.95)
        scalars = {"s0": guess.s0, "d": d, "f_iso": f_iso}
        start = {name: jnp.full(len(axes), value) for name, value in scalars.items()}
        for i, (f, v) in enumerate(self.fibres):
            last = min(i, axes.shape[1] - 1)
            start[f], start[v] = (1 - f_iso) * shares[:, last] * (i == last), axes[:, last]
        return start

    def check(self, acq: Acquisition) -> list[str]:
        if any(self.is_free(v) for _, v in self.fibres):
            require_directions(acq, self.name)
        if self.is_free("d") and shells_lacking(acq, 1, self.is_free("s0")):
            return [
                f"this table ({acq.describe()}) cannot identify {self.name}: with one b-value, s0 "
                "trades against the ball's fraction. Include a reference volume, or fix s0"
            ]
        return []
