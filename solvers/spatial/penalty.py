"""The spatial penalty: its options, and its value for a difference between neighbours."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffjax.core.errors import InputError, listing

PENALTIES = ("fillard", "huber", "tv", "quadratic")
# Total variation has a corner at 0, which is rounded over this share of `edge`.
_TV_ROUNDING = 0.05


@dataclasses.dataclass(frozen=True)
class Regularizer:
    """The penalty weight · Σ φ(‖u − u′‖ / h), summed over pairs of voxels that share a face.

    For a fit, u holds a voxel's parameters on scales without units (ln S0 and log D for the
    tensor), and the penalty is added to −ln likelihood. h is the pair's distance in units of the
    voxel's shortest side. With κ = `edge`:

    - "fillard": φ = κ² (√(1 + s²/κ²) − 1), from Fillard, Arsigny, Pennec and Ayache, "Clinical
      DT-MRI estimation, smoothing and fiber tracking with Log-Euclidean metrics" (2006);
    - "huber": φ = s²/2 up to κ, and κ (s − κ/2) beyond;
    - "tv": φ = κ s, total variation, with its corner rounded below κ/20;
    - "quadratic": φ = s²/2, which blurs edges.

    Attributes:
        weight: A number, or "auto" to choose it by cross-validation.
        edge: The difference between neighbours beyond which it counts as an edge.
        voxel_size: One length for each axis of the grid. By default a scan's own, or equal sides.
        tolerance: Stop when a round lowers the energy by less than this for each voxel.
        rounds: The most rounds.
    """

    weight: float | Literal["auto"] = "auto"
    penalty: Literal["fillard", "huber", "tv", "quadratic"] = "fillard"
    edge: float = 0.02
    voxel_size: Sequence[float] | None = None
    tolerance: float = 1e-3
    rounds: int = 60

    def __post_init__(self) -> None:
        if not (isinstance(self.weight, str) and self.weight == "auto"):
            weight = _number(self.weight)
            if not 0 <= weight < math.inf:
                raise InputError(
                    f"the penalty's weight is 'auto' or a number from 0 up, not {self.weight!r}"
                )
            object.__setattr__(self, "weight", weight)
        if self.penalty not in PENALTIES:
            raise InputError(f"the penalty is one of {listing(PENALTIES)}, not {self.penalty!r}")
        for name in ("edge", "tolerance", "rounds"):
            if not 0 < _number(value := getattr(self, name)) < math.inf:
                raise InputError(f"the penalty's {name} must be a positive number, not {value!r}")
        if self.voxel_size is not None:
            sides = tuple(_number(side) for side in np.atleast_1d(self.voxel_size))
            if not all(0 < side < math.inf for side in sides):
                raise InputError(f"voxel_size must be positive lengths, not {self.voxel_size!r}")
            object.__setattr__(self, "voxel_size", sides)

    @classmethod
    def of(cls, choice: "Regularizer | float | str | None") -> "Regularizer | None":
        """What a `regularize=` argument stands for; None if that is no penalty."""
        if choice is None or choice is False:
            return None
        if not isinstance(choice, Regularizer):
            choice = cls("auto" if choice is True else choice)  # type: ignore[arg-type]
        return None if choice.weight == 0 else choice


def _number(value: Any) -> float:
    """The value as a float, or NaN if it is not one number."""
    single = getattr(value, "shape", None) == () and value.dtype.kind in "fiu"
    return float(value) if single or isinstance(value, numbers.Real) else math.nan


def potential(
    penalty: str, edge: Float[ArrayLike, ""], square: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """φ(s) and ψ = φ′(s)/s, from s².

    Each φ is concave in s², so ψ s²/2 plus a constant touches it from above, and whatever lowers
    that quadratic lowers the penalty.
    """
    if penalty == "quadratic":
        return square / 2, jnp.ones_like(square)
    if penalty == "fillard":
        root = jnp.sqrt(1 + square / jnp.square(edge))
        return square / (1 + root), 1 / root
    knee = edge * _TV_ROUNDING if penalty == "tv" else edge
    size = jnp.sqrt(jnp.maximum(square, jnp.square(knee)))
    slope = jnp.divide(edge, size)
    return (slope * square + edge * (size - knee)) / 2, slope
