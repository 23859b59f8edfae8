"""`diffjax fit`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import diffjax as dj
from diffjax.cli import runtime
from diffjax.cli.options import REPORT, Folder, ModelOptions, NoiseOptions, Report, ScanOptions
from diffjax.cli.options.sampling import SamplingOptions
from diffjax.core.errors import InputError


def fit(
    model: str,
    dwi: Path,
    /,
    *,
    output: Folder,
    method: Literal["ml", "wls", "mcmc"] = "ml",
    regularize: str | None = None,
    penalty: Literal["fillard", "huber", "tv", "quadratic"] | None = None,
    edge: float | None = None,
    maps: str | None = None,
    select: Annotated[bool, Parameter(negative="--no-select")] = True,
    report: Report = True,
    force: bool = False,
    scan_options: ScanOptions = ScanOptions(),
    model_options: ModelOptions = ModelOptions(),
    noise_options: NoiseOptions = NoiseOptions(),
    sampling_options: SamplingOptions = SamplingOptions(),
) -> None:
    """Fit a model in every voxel of a scan.

    Writes MAP.nii.gz for each map, status.nii.gz (0 is good), mask.nii.gz, fit.json and
    report.html. Directions and tensors (xx yy zz xy xz yz) are in world RAS+, diffusivities in
    mm²/s.

    Parameters
    ----------
    model
        tensor, free-water, dual-tensor, ball-sticks, kurtosis, adc, ivim, noddi, spherical-mean,
        sandi, charmed, axcaliber, axon-radius, or your own as FILE.py:CLASS.
    dwi
        The diffusion-weighted image.
    output
        The folder to write to.
    method
        Maximum likelihood, the weighted linear fit, or posterior sampling.
    regularize
        Fit all voxels together under an edge-preserving penalty: auto, or its weight.
    penalty
        With --regularize, the penalty; by default fillard.
    edge
        With --regularize, the relative change between neighbours that counts as an edge; by
        default 0.02.
    maps
        Write only these images, as in fa,md,v1.
    select
        Choose each voxel's number of fibres by the Bayesian information criterion.
    force
        Replace files that exist.
    """
    runtime.start_jax()
    from diffjax.solvers.fitting.prepare import as_fitted
    from diffjax.solvers.results.saving import file_names
    from diffjax.solvers.sampling.posterior import posterior_images

    regularizer = _regularizer(regularize, penalty=penalty, edge=edge)
    scan = scan_options.load(dwi)
    chosen, noise = model_options.build(model, scan), noise_options.build(scan)
    wanted = None if maps is None else maps.replace(",", " ").split()
    chosen, sampling = as_fitted(chosen, scan.acq), sampling_options.build(method)
    images = posterior_images(chosen, sampling_options.sample_sigma) if sampling else None
    dj.io.Output(output, file_names(chosen, wanted, images), force)

    result: dj.Fit
    if method != "mcmc":
        result = dj.fit(
            chosen, scan, noise=noise, method=method, regularize=regularizer, select=select
        )
    elif regularizer is None:
        result = dj.sample(chosen, scan, noise=noise, **sampling)
    else:
        raise InputError("--regularize goes with --method ml")
    files = result.save(output, wanted, force=force, command=runtime.command_line.get())
    if report:
        files += runtime.write_report(result, output / REPORT, force, maps=wanted)
    for note in result.run.notes:
        print(f"note: {note}")
    print(result.summary())
    print(f"Fitted in {result.run.seconds:.1f} s on {result.run.device}.", end=" ")
    print(f"Wrote {len(files)} files to {output}")


def _regularizer(weight: str | None, **options: Any) -> "dj.Regularizer | None":
    options = {name: value for name, value in options.items() if value is not None}
    if weight is None:
        if options:
            raise InputError(f"--{next(iter(options))} goes with --regularize")
        return None
    try:
        options["weight"] = "auto" if weight.lower() == "auto" else float(weight)
    except ValueError:
        raise InputError(f"--regularize takes auto or a weight, not {weight!r}") from None
    return dj.Regularizer(**options)
