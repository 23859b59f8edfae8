"""`fit`: from a scan or an array to maps."""

import logging
import time
import warnings
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.checks import check_kind
from diffjax.core.errors import DiffjaxWarning, InputError
from diffjax.core.execution import describe_devices, run_blocks, tile_width
from diffjax.core.noise import Noise, Rician
from diffjax.core.scan import Scan
from diffjax.core.status import NO_ESTIMATE, Status, summarise
from diffjax.io.inputs import ImageLike
from diffjax.models import Model
from diffjax.solvers.estimation.kernels import (
    Estimate,
    FitPlan,
    Solver,
    likelihood_kernel,
    linear_kernel,
)
from diffjax.solvers.estimation.sigma import Scatter, find_sigma
from diffjax.solvers.estimation.voxels import Voxels
from diffjax.solvers.fitting.identify import check_holds, doubts_about
from diffjax.solvers.fitting.prepare import prepare
from diffjax.solvers.results.result import Fit
from diffjax.solvers.results.saving import Run
from diffjax.solvers.spatial.fit import first_bic_scale, regularize_estimate, spacing_of
from diffjax.solvers.spatial.penalty import Regularizer

logger = logging.getLogger("diffjax")

_KERNELS = {"ml": likelihood_kernel, "wls": linear_kernel}


def fit(
    model: Model,
    data: Scan | ImageLike | Float[ArrayLike, "*grid n"],
    acq: Acquisition | None = None,
    *,
    noise: Noise | None = None,
    method: Literal["ml", "wls"] = "ml",
    regularize: Regularizer | float | Literal["auto"] | None = None,
    mask: ImageLike = None,
    select: bool = True,
    solver: Solver | None = None,
    block_size: int | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a model in every voxel.

    Args:
        data: A scan, its file or image, or signals with the measurements on the last axis.
        acq: The acquisition of an array or image. A scan brings its own, and a file its table.
        noise: By default Rician, with sigma estimated from the data.
        method: "ml" for maximum likelihood, or "wls" for the model's weighted linear fit.
        regularize: Fit all voxels together under an edge-preserving spatial penalty: its weight,
            "auto" to have that chosen from the data, or a `Regularizer`. The leading axes of an
            array are its grid.
        mask: Where to fit, as an image or an array. By default an array is fitted whole, and a
            scan or image inside its own mask, or else inside a brain mask that is found for it.
        select: Let each voxel have fewer fibres than the model allows, where the Bayesian
            information criterion prefers that.
        solver: The tolerance, and the limits on steps and restarts.
        block_size: Voxels sent to a device at once. It bounds the memory and changes no result.
        progress: Show a progress bar in a terminal or notebook.

    Raises:
        InputError: If the input cannot be used. Trouble in single voxels never raises: it shows in
            `Fit.status`, and is summarised on the "diffjax" logger.
    """
    began = time.perf_counter()
    noise, solver = Rician() if noise is None else noise, solver or Solver()
    _check_choices(model, noise, method, block_size)
    penalty = Regularizer.of(regularize)
    voxels = Voxels.of(data, acq, mask)
    if penalty:
        if method != "ml":
            raise InputError(
                "a regularised fit adds a penalty to the likelihood: use the method 'ml'"
            )
        spacing_of(voxels, penalty)
    model, voxels, noise, sigma = prepare(model, voxels, noise)
    doubts = doubts_about(model, voxels.acq)
    check_holds(model)
    model.check_signals(voxels.data, voxels.acq)
    for doubt in doubts:
        warnings.warn(doubt, DiffjaxWarning, stacklevel=2)

    width = tile_width(len(voxels.acq))

    def run(
        sigma: Any, rows: np.ndarray | None, final: bool = False, bic_scale: float = 1
    ) -> Estimate:
        # NumPy values are traced, so another sigma needs no new kernel.
        plan = FitPlan(
            solver, select, width, np.asarray(not final), np.asarray(bic_scale, np.float32)
        )
        label = f"Fitting {model.name}" if final and progress else None
        shared, own = voxels.split(model, noise.with_sigma(np.asarray(sigma, np.float64)), rows)
        return run_blocks(_KERNELS[method], (shared, plan), own, block_size=block_size, label=label)

    def refit(sigma: Any, rows: np.ndarray | None) -> Scatter:
        found = run(sigma, rows)
        return Scatter(found.scatter, found.freedom * (found.status & NO_ESTIMATE == 0))

    sigma = sigma or find_sigma(voxels, noise, refit)
    estimate = run(sigma.value, None, True, first_bic_scale(voxels.acq) if penalty else 1)
    notes = voxels.notes + _sample_notes(estimate, noise, method)
    known, applied = noise.with_sigma(np.asarray(sigma.value)), None
    if penalty:
        label = "Regularising" if progress else None
        estimate, applied, note = regularize_estimate(
            voxels,
            model,
            known,
            estimate,
            FitPlan(solver, select, width),
            penalty,
            block_size,
            label,
        )
        if applied is None:
            estimate = run(sigma.value, None, True)
        notes += (note,)
        logger.info(note)
    device, seconds = describe_devices(), time.perf_counter() - began
    record = Run(method, select, solver, sigma, notes, tuple(doubts), device, seconds, applied)
    serious = (estimate.status & ~np.uint8(Status.AT_LIMIT)).any()
    logger.log(logging.WARNING if serious else logging.INFO, summarise(estimate.status))
    return Fit(model, known, voxels, estimate, record)


def _check_choices(model: Any, noise: Any, method: str, block_size: int | None) -> None:
    check_kind(model, Model, "models.Tensor()")
    check_kind(noise, Noise, "Rician(0.05)")
    if method not in _KERNELS:
        raise InputError(f"the method is 'ml' or 'wls', not {method!r}; for MCMC, use sample")
    if block_size is not None and block_size < 1:
        raise InputError(f"block_size must be at least 1, not {block_size}")
    if method == "wls":
        if type(model).linear_fit is Model.linear_fit:
            raise InputError(f"{model.name} has no linear fit: use the method 'ml'")
        if model.fixed or model.ties or noise.robust:
            raise InputError("fixed or tied parameters and the robust loss need the method 'ml'")


def _sample_notes(estimate: Estimate, noise: Noise, method: str) -> tuple[str, ...]:
    fitted = estimate.status & np.uint8(Status.NO_SIGNAL) == 0
    count = int(estimate.not_positive.sum(where=fitted, dtype=np.int64))
    if not count or not (noise.channels or method == "wls"):
        return ()
    return (f"{count:,} samples at or below zero were counted as zero.",)
