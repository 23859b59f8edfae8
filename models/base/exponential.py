"""Models whose signal is a sum of exponentials of linear forms: mixtures of Gaussian diffusion."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.maths.numerics import matmul
from diffjax.models.base.model import Model
from diffjax.models.base.parameters import Params

FREE_WATER = 3e-3
"""The diffusivity of water at 37 °C, in mm²/s."""


class Exponential(NamedTuple):
    """One compartment: weight · exp(−design @ coefficients).

    One coefficient is an isotropic diffusivity; six are a tensor (xx yy zz xy xz yz).
    """

    weight: Float[Array, ""]
    coefficients: Float[Array, " size"]


class ExponentialModel(Model):
    """S = Σₖ wₖ exp(−Bₖ cₖ), where only w and c depend on the tissue and only B on the acquisition.

    Declaring this form changes no result. It lets the solver build every voxel's normal equations
    with a few matrix products against tables that all voxels share, which is several times faster
    than forming each voxel's Jacobian.
    """

    log_linear: ClassVar[bool] = False
    """Whether there is one compartment, whose coefficients are `linear_terms`. Not inherited."""

    @abc.abstractmethod
    def compartments(self, p: Params) -> list[Exponential]:
        """The terms of the sum for one voxel."""

    def design(self, size: int, acq: Acquisition) -> Float[Array, "n size"]:
        """B for a compartment with this many coefficients."""
        b_matrix = acq.b_matrix
        return {1: b_matrix[:, :3].sum(axis=1, keepdims=True), 6: b_matrix}[size]

    def decay(self, compartment: Exponential, acq: Acquisition) -> Float[Array, " n"]:
        """exp(−B c) of one compartment."""
        design = self.design(len(compartment.coefficients), acq)
        return jnp.exp(matmul(-design, compartment.coefficients))

    def signal(self, p: Params, acq: Acquisition) -> Float[Array, " n"]:
        first, *rest = (part.weight * self.decay(part, acq) for part in self.compartments(p))
        return sum(rest, first)
