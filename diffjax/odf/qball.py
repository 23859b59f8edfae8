"""Methods that are one matrix product: harmonic fits of one shell, and the Q-ball ODFs.

All take a scan, its path, or signals (..., n) with `acq`, and share these options:

- lmax: by default the highest, up to 8, that the directions determine;
- shell: the b-value to use, by default the highest;
- smoothness: λ in the penalty λ Σ l²(l+1)² c² (Descoteaux, Angelino, Fitzgibbons and Deriche,
  "Regularized, fast, and robust analytical Q-ball imaging", 2007);
- smooth, filter: one of Florack's filters, applied afterwards; see `odf.smooth`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffjax.core.acquisition import Acquisition, Shell
from diffjax.core.checks import check_weight
from diffjax.core.maths import harmonics
from diffjax.core.maths.numerics import AnyArray, matmul
from diffjax.odf.job import OdfJob
from diffjax.odf.result import Odf
from diffjax.odf.series import Filter, filter_gains

UNIT_MASS = (4 * np.pi) ** -0.5
"""The first coefficient of a function whose integral is 1."""
# The logarithms need an attenuation strictly between 0 and 1.
_MARGIN = 1e-3


def signal_sh(
    data: Any,
    acq: Acquisition | None = None,
    *,
    mask: Any = None,
    lmax: int | None = None,
    shell: float | None = None,
    smoothness: float = 0.0,
    smooth: float = 0.0,
    filter: Filter = "heat",
    progress: bool = True,
) -> Odf:
    """The harmonics of one shell's signal, in image units. Its maxima lie across the fibres."""
    job = OdfJob("signal", data, acq, mask, progress)
    return _linear(job, lmax, shell, smoothness, smooth, filter)


def adc_sh(
    data: Any,
    acq: Acquisition | None = None,
    *,
    mask: Any = None,
    lmax: int | None = None,
    shell: float | None = None,
    smoothness: float = 0.0,
    smooth: float = 0.0,
    filter: Filter = "heat",
    progress: bool = True,
) -> Odf:
    """The harmonics of −ln(S/S0)/b, in mm²/s. At a crossing its maxima lie between the fibres."""
    job = OdfJob("adc", data, acq, mask, progress)
    return _linear(job, lmax, shell, smoothness, smooth, filter)


def qball(
    data: Any,
    acq: Acquisition | None = None,
    *,
    mask: Any = None,
    lmax: int | None = None,
    shell: float | None = None,
    smoothness: float = 0.006,
    smooth: float = 0.0,
    filter: Filter = "heat",
    progress: bool = True,
) -> Odf:
    """The Funk-Radon transform of the signal, with unit mass (Tuch, "Q-ball imaging", 2004)."""
    job = OdfJob("qball", data, acq, mask, progress)
    return _linear(job, lmax, shell, smoothness, smooth, filter)


def csa(
    data: Any,
    acq: Acquisition | None = None,
    *,
    mask: Any = None,
    lmax: int | None = None,
    shell: float | None = None,
    smoothness: float = 0.006,
    smooth: float = 0.0,
    filter: Filter = "heat",
    progress: bool = True,
) -> Odf:
    """The constant-solid-angle ODF, 1/4π + FRT[∇² ln(−ln S/S0)] / 16π².

    Aganj and others, "Reconstruction of the orientation distribution function in single- and
    multiple-shell q-ball imaging within constant solid angle" (2010).
    """
    job = OdfJob("csa", data, acq, mask, progress)
    return _linear(job, lmax, shell, smoothness, smooth, filter)


def fit_matrix(
    job: OdfJob, shell: Shell, lmax: int, smoothness: float
) -> Float[np.ndarray, "size n"]:
    """From all volumes to the harmonics of this shell."""
    check_weight(smoothness=smoothness)
    basis, degree = harmonics.basis(job.bvecs[shell.volumes], lmax), harmonics.orders(lmax)[0]
    penalty = smoothness * np.diag((degree * (degree + 1.0)) ** 2)
    matrix = np.zeros((len(degree), len(job.acq)))
    matrix[:, shell.volumes] = np.linalg.solve(basis.T @ basis + penalty, basis.T)
    return matrix


class _Product(NamedTuple):
    method: str
    matrix: Float[AnyArray, "size n"]
    inverse_b: Float[AnyArray, "n 1"]


def _linear(
    job: OdfJob, lmax: int | None, b: float | None, smoothness: float, smooth: float, filter: Filter
) -> Odf:
    shell = job.shell(b)
    lmax = job.lmax(shell.volumes, lmax, least=2 if job.method in ("signal", "adc") else 4)
    gain, degree = filter_gains(lmax, smooth, filter), harmonics.orders(lmax)[0]
    if job.method in ("qball", "csa"):
        gain = gain * harmonics.funk_radon(lmax)
    if job.method == "csa":
        gain = gain * -degree * (degree + 1) / (16 * np.pi**2)
    matrix = gain[:, None] * fit_matrix(job, shell, lmax, smoothness)
    weighting = np.maximum(
        job.bvals - job.bvals[job.acq.is_b0].sum() / max(job.acq.is_b0.sum(), 1), 1
    )
    product = _Product(job.method, matrix, 1 / weighting[:, None])
    sh = job.run(_product_kernel, product, relative=job.method in ("adc", "csa"))
    settings = {"shell": shell.b, "smoothness": smoothness, "smooth": smooth, "filter": filter}
    return job.result(sh, settings)


def _product_kernel(product: _Product, y: Float[Array, "n voxel"], count: Array) -> Array:
    if product.method == "adc":
        y = -jnp.log(jnp.maximum(y, _MARGIN)) * product.inverse_b
    elif product.method == "csa":
        y = jnp.log(-jnp.log(jnp.clip(y, _MARGIN, 1 - _MARGIN)) * (1e3 * product.inverse_b))
    sh = matmul(product.matrix, y)
    if product.method == "qball":
        return sh * jnp.where(sh[:1] > 0, UNIT_MASS / sh[:1], jnp.nan)
    if product.method == "csa":
        return jnp.where(np.arange(len(sh))[:, None] == 0, UNIT_MASS, sh)
    return sh
