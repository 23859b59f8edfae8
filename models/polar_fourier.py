"""The spherical polar Fourier basis of q-space, and the features that are linear in it."""

import dataclasses
import functools
from typing import Literal

import numpy as np
from jaxtyping import Float
from scipy.special import eval_genlaguerre, gammaln, spherical_jn

from diffjax.core.errors import InputError, listing
from diffjax.core.maths import harmonics

Feature = Literal["odf", "tuch", "funk-radon", "iso-probability", "slow", "fast"]
FEATURES = ("odf", "tuch", "funk-radon", "iso-probability", "slow", "fast")
Coefficients = Float[np.ndarray, "*batch radial size"]


@dataclasses.dataclass(frozen=True)
class PolarFourier:
    """E(q) = Σ aₙₗₘ Rₙ(x) Yₗₘ(q/|q|), with x = |q|/√γ = √(2 b D).

    Rₙ(x) = √(2 n! / Γ(n + 3/2)) exp(−x²/2) Lₙ^(1/2)(x²) are orthonormal under x² dx: equations 2
    and 3 of Assemlal, Tschumperlé and Brun, "Robust variational estimation of PDF functions from
    diffusion MR signal" (2008), with γ = 1/(8π²τD). Free diffusion at D is the first term alone.

    Attributes:
        radial_order: The highest n.
        diffusivity: D in mm²/s.
        diffusion_time: τ in ms, which sets the scale of displacements and nothing else.
    """

    radial_order: int
    lmax: int
    diffusivity: float = 7e-4
    diffusion_time: float = 1e3 / (4 * np.pi**2)

    def radial(self, x: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch radial"]:
        """Each Rₙ(x)."""
        n, square = np.arange(self.radial_order + 1), np.square(x)[..., None]
        norm = np.sqrt(2 * np.exp(gammaln(n + 1) - gammaln(n + 1.5)))
        return norm * np.exp(-square / 2) * eval_genlaguerre(n, 0.5, square)

    def design(
        self, bvals: Float[np.ndarray, " n"], bvecs: Float[np.ndarray, "n 3"]
    ) -> Float[np.ndarray, "n radial size"]:
        """Each basis function at each measurement."""
        radial = self.radial(np.sqrt(2 * self.diffusivity * np.asarray(bvals)))
        return radial[:, :, None] * harmonics.basis(np.asarray(bvecs), self.lmax)[:, None]

    @property
    def _length(self) -> float:
        """1/√γ in mm."""
        return float(np.sqrt(8 * np.pi**2 * self.diffusion_time * 1e-3 * self.diffusivity))

    def return_to_origin(self, coefficients: Coefficients) -> Float[np.ndarray, "*batch"]:
        """P(0) = ∫ E dq, in 1/mm³."""
        x, weights = self._rule()
        moments = np.sqrt(4 * np.pi) * (weights * x**2) @ self.radial(x) / self._length**3
        return coefficients[..., 0] @ moments.astype(coefficients.dtype)

    def feature(
        self,
        coefficients: Coefficients,
        name: Feature = "odf",
        *,
        radius: float | None = None,
        b: float | None = None,
    ) -> Float[np.ndarray, "*batch size"]:
        """The harmonics of a function of direction u, for coefficients with E(0) = 1.

        Args:
            name: "odf" is ∫ P(ru) r² dr, and "slow" and "fast" its parts within and beyond the
                radius; "tuch" is ∫ P(ru) dr in 1/mm²; "iso-probability" is P(radius·u) in 1/mm³;
                "funk-radon" is the transform of E on the shell at b.
            radius: In µm.
            b: In s/mm².
        """
        gains = self.gains(name, radius, b)[:, harmonics.orders(self.lmax)[0] // 2]
        return np.einsum("...ns,ns->...s", coefficients, gains.astype(coefficients.dtype))

    def gains(
        self, name: Feature, radius: float | None, b: float | None
    ) -> Float[np.ndarray, "radial degree"]:
        """What each radial function adds to a feature's harmonics of each degree."""
        if name not in FEATURES:
            raise InputError(f"the feature is one of {listing(FEATURES)}, not {name!r}")
        x, weights = self._rule()
        radial, degree = self.radial(x), np.arange(0, self.lmax + 1, 2)
        at_zero = harmonics.legendre(np.zeros(()), self.lmax)
        if name == "funk-radon":
            if b is None or not b > 0:
                raise InputError("the Funk-Radon transform needs a b-value above zero")
            return np.outer(self.radial(np.sqrt(2 * self.diffusivity * b)), 2 * np.pi * at_zero)
        if name == "tuch":
            return np.outer(weights * x @ radial, np.pi * at_zero) / self._length**2
        # Anisotropic terms cancel at the origin, so taking each one's value there out changes
        # nothing and leaves integrals that converge.
        origin = self.radial(np.zeros(()))
        rest = radial - np.exp(-(x**2) / 2)[:, None] * origin
        odf = np.outer(weights / x @ rest, degree * (degree + 1) * at_zero / (4 * np.pi))
        odf[:, 0] = origin / (4 * np.pi)
        if name == "odf":
            return odf
        if radius is None or not 0 < radius * 1e-3 < 10 * self._length:
            raise InputError(
                f"{name} needs a radius (--radius) in µm, below {1e4 * self._length:.0f}; a "
                f"typical displacement is {1e3 * self._length * np.sqrt(3) / (2 * np.pi):.0f}"
            )

        def propagator(r: np.ndarray) -> np.ndarray:
            """P at radii in units of 1/√γ, and in the cube of that unit."""
            waves = spherical_jn(degree, 2 * np.pi * (r[:, None] * x)[..., None])
            sums = np.einsum("x,xn,rxl->rnl", weights * x**2, radial, waves)
            return 4 * np.pi * (-1) ** (degree // 2) * sums

        reach = np.array([radius * 1e-3 / self._length])
        if name == "iso-probability":
            return propagator(reach)[0] / self._length**3
        r, shares = _gauss(float(reach[0]), 96)
        slow = np.tensordot(shares * r**2, propagator(r), 1)
        return slow if name == "slow" else odf - slow

    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        return _gauss(8 + np.sqrt(4 * self.radial_order), 320)


@functools.lru_cache(maxsize=16)
def _gauss(end: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    x, weights = np.polynomial.legendre.leggauss(count)
    return (x + 1) * end / 2, weights * end / 2
