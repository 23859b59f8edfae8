"""The diffusion tensor, alone and with free water."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.errors import InputError
from diffjax.core.maths.measures import DIFFUSIVITY, TENSOR_UNITS, tensor_maps
from diffjax.core.maths.tensor import compose, from_six, to_six
from diffjax.models.base.exponential import FREE_WATER, Exponential, ExponentialModel
from diffjax.models.base.parameters import Amplitude, Fraction, Params, PositiveTensor, Scalar
from diffjax.models.base.requirements import one_shell_doubt, require_directions, shells_lacking
from diffjax.models.starts.guesses import guess_tensor, split_water
from diffjax.models.starts.loglinear import fit_loglinear


class Tensor(ExponentialModel):
    """S = s0 · exp(−b gᵀDg), with D (`tensor`, 3x3, mm²/s) positive definite.

    Fitted under Rician noise this is the estimator of Fillard, Arsigny, Pennec and Ayache,
    "Clinical DT-MRI estimation, smoothing and fiber tracking with Log-Euclidean metrics" (2006).
    """

    parameters = (Amplitude("s0"), PositiveTensor("tensor"))
    log_linear = True

    def compartments(self, p: Params) -> list[Exponential]:
        return [Exponential(p["s0"], to_six(p["tensor"]))]

    def maps(self, p: Params) -> Params:
        return tensor_maps(p["tensor"])

    @property
    def units(self) -> dict[str, str]:
        return super().units | TENSOR_UNITS

    def linear_fit(self, signal: Float[Array, " n"], acq: Acquisition) -> Params:
        s0, six = fit_loglinear(signal, acq.b_matrix)
        return {"s0": s0, "tensor": from_six(six)}

    def starts(self, signal: Float[Array, " n"], acq: Acquisition, fibres: int) -> Params:
        s0, six = fit_loglinear(signal, acq.b_matrix, reweightings=1)
        return {"s0": s0[None], "tensor": from_six(six)[None]}

    def check(self, acq: Acquisition) -> list[str]:
        if self.is_free("tensor"):
            require_directions(acq, self.name)
            if shells_lacking(acq, 1, self.is_free("s0")):
                raise InputError(
                    f"one b-value ({acq.describe()}) cannot separate s0 from the diffusivity: "
                    "include a reference volume, or fix s0"
                )
        return []


class FreeWater(ExponentialModel):
    """S = s0 · [f_tissue · exp(−b gᵀDg) + f_iso · exp(−b d_iso)], with d_iso fixed at 3e-3 mm²/s.

    The tensor and its maps are the tissue's. It needs two weighted shells.
    """

    parameters = (
        Amplitude("s0"),
        PositiveTensor("tensor", high=FREE_WATER),
        Fraction("f_iso"),
        Fraction("f_tissue"),
        Scalar("d_iso", 1e-3, 5e-3, DIFFUSIVITY),
    )
    fibres = (("f_tissue", "tensor"),)

    def __init__(self) -> None:
        self._fixed, self._ties = {"d_iso": self._checked("d_iso", FREE_WATER)}, ()

    def compartments(self, p: Params) -> list[Exponential]:
        return [
            Exponential(p["s0"] * p["f_tissue"], to_six(p["tensor"])),
            Exponential(p["s0"] * p["f_iso"], p["d_iso"][None]),
        ]

    def maps(self, p: Params) -> Params:
        return tensor_maps(p["tensor"])

    @property
    def units(self) -> dict[str, str]:
        return super().units | TENSOR_UNITS

    def starts(self, signal: Float[Array, " n"], acq: Acquisition, fibres: int) -> Params:
        guess = guess_tensor(signal, acq)
        water, values = split_water(guess.values)
        start = {
            "s0": guess.s0,
            "tensor": compose(values, guess.vectors),
            "f_iso": water,
            "f_tissue": 1 - water,
            "d_iso": jnp.full_like(water, FREE_WATER),
        }
        return {name: value[None] for name, value in start.items()}

    def check(self, acq: Acquisition) -> list[str]:
        if not self.is_free("tensor"):
            return []
        require_directions(acq, self.name)
        splits = self.is_free("f_iso") and self.is_free("f_tissue")
        if splits and shells_lacking(acq, 2, self.is_free("s0")):
            return [one_shell_doubt(acq, self.name, "fit the tensor instead")]
        return []
