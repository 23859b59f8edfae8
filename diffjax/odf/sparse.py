"""CFARI: a few fibres picked from a dictionary by an L1 penalty."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.errors import InputError
from diffjax.core.numerics import matmul
from diffjax.core.sphere import hemisphere
from diffjax.core.status import Status
from diffjax.odf.checks import checked_lmax, checked_positive
from diffjax.odf.job import Job
from diffjax.odf.result import Odf
from diffjax.odf.series import projection
from diffjax.odf.splitting import Splitting, splitting_kernel

# ‖mean atom‖² for the paper's 60 measurements at b = 700, where the weight 5 was chosen.
_PAPER_POWER, _PAPER_WEIGHT = 16.25, 5.0


def check_diffusivities(ad: float, rd: float, *, or_equal: bool = False) -> None:
    if not 0 <= rd <= ad <= 1e-2 or (ad == rd and not or_equal):
        raise InputError(
            "a fibre's diffusivities are in mm²/s with ad above rd, such as 1.7e-3 and 3e-4, not "
            f"ad={ad:g} and rd={rd:g}"
        )


def cylinders(
    job: Job, ad: float, rd: float, axes: Float[np.ndarray, "axis 3"]
) -> Float[np.ndarray, "n axis"]:
    """The attenuation by a cylindrical tensor along each axis; zero on the references."""
    signal = np.exp(-job.bvals[:, None] * (rd + (ad - rd) * (job.bvecs @ axes.T) ** 2))
    return signal * ~job.acq.is_b0[:, None]


def cfari(
    data: Any,
    acq: Acquisition | None = None,
    *,
    mask: Any = None,
    lmax: int = 12,
    ad: float = 2e-3,
    rd: float = 5e-4,
    sparsity: float | None = None,
    axes: int = 241,
    keep_fractions: bool = False,
) -> Odf:
    """Fractions f ≥ 0 of like tensors that minimise ‖Σ fᵢ exp(−b gᵀDᵢg) − S/S0‖² + β Σ fᵢ.

    Landman, Bazin and Prince, "Compressed sensing of multiple intra-voxel orientations with
    traditional DTI" (2008), where the square is missing. All shells are used. `sh` holds the
    fractions as slightly blurred masses on their axes, and the map "total" their sum.

    Args:
        data: A scan, its path, or signals (..., n) with `acq`.
        ad, rd: The tensor's diffusivities in mm²/s.
        sparsity: β. By default the paper's 5, scaled to the power of this table's signals.
        axes: How many tensors the dictionary holds.
        keep_fractions: Add the map "fractions" (..., axes), along `dictionary_axes(axes)`.
    """
    job, lmax = Job("cfari", data, acq, mask), checked_lmax(lmax)
    job.lmax(job.weighted, None)
    check_diffusivities(ad, rd)
    directions = dictionary_axes(axes)
    atoms = cylinders(job, ad, rd, directions)
    power = np.sum(atoms.mean(axis=1) ** 2)
    if sparsity is None:
        sparsity = _PAPER_WEIGHT * power / _PAPER_POWER
    price = checked_positive("sparsity", sparsity, or_zero=True) / 2
    anisotropy = np.sum(atoms.var(axis=1))
    problem = Splitting.of(
        atoms, None, price=price, rho=0.5 * anisotropy, tolerance=3e-4, iterations=10_000
    )
    shared = (problem, projection(directions, lmax), bool(keep_fractions))
    sh, moving, maps = job.run(_cfari_kernel, shared, block_size=2048 + 16)
    job.status[moving > 0] |= np.uint8(Status.NOT_CONVERGED)
    return job.result(sh, {"ad": ad, "rd": rd, "sparsity": sparsity, "axes": axes}, maps)


def dictionary_axes(count: int) -> Float[np.ndarray, "count 3"]:
    """The axes of the tensors that `cfari` and `tdf` choose from."""
    if not isinstance(count, int | np.integer) or not 20 <= count <= 2000:
        raise InputError(f"the number of axes is from 20 to 2000, not {count}")
    return hemisphere(count)


def _cfari_kernel(shared: Any, block: Float[Array, "n voxel"], count: Array) -> Any:
    problem, to_sh, keep = shared
    fractions, moving = splitting_kernel(problem, block, count)
    maps = {"total": fractions.sum(axis=0)} | ({"fractions": fractions} if keep else {})
    return matmul(to_sh, fractions), moving, maps
