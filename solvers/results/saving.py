"""Writing a fit as a folder of images with its record, fit.json."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from diffjax.core.acquisition import Acquisition
from diffjax.core.errors import InputError, listing
from diffjax.core.maths.numerics import float_dtype
from diffjax.core.maths.tensor import COLUMNS, ROWS
from diffjax.core.status import MEANINGS, count_flags
from diffjax.io import Output, provenance
from diffjax.models import Model
from diffjax.solvers.precision.error_bars import BOUNDARY_MEANINGS
from diffjax.solvers.results.result import Fit, axis_names, error_images, fit_images, sd_names

FORMAT_VERSION = 1
RECORD = "fit.json"


def _chosen(model: Model, names: list[str], wanted: Sequence[str] | None) -> list[str]:
    if wanted is None:
        return names
    wanted = [wanted] if isinstance(wanted, str) else wanted
    if unknown := [name for name in wanted if name not in names]:
        raise InputError(f"{model.name} has no map {listing(unknown)}; it has {listing(names, 99)}")
    return list(dict.fromkeys(wanted))


def file_names(
    model: Model, wanted: Sequence[str] | None = None, images: list[str] | None = None
) -> list[str]:
    """The files that saving writes: of a fit of this model, unless its `images` are others."""
    names = _chosen(model, images or fit_images(model), wanted)
    return [*(f"{name}.nii.gz" for name in names), RECORD]


def save_fit(
    fit: Fit, folder: Path, wanted: Sequence[str] | None, force: bool, command: str | None
) -> list[Path]:
    grid = fit.mask.shape
    if len(grid) > 3:
        raise InputError(f"a NIfTI map has at most 3 spatial axes, and this fit has {len(grid)}")
    images = _chosen(fit.model, fit.image_names(), wanted)
    if fit.sd_withheld:
        errors = error_images(fit.model)
        if wanted is None:
            images = [name for name in images if name not in errors]
        elif asked := [name for name in images if name in errors and name != "boundary"]:
            raise InputError(f"cannot write {listing(asked)}: {fit.sd_withheld}")
    images += ["sigma"] if np.ndim(fit.sigma) and wanted is None else []
    tensors = []
    with Output(folder, [*(f"{name}.nii.gz" for name in images), RECORD], force) as output:
        if wanted is None:
            fit._prepare_all()
        for name in images:
            image = np.where(fit.mask, fit.sigma, 0) if name == "sigma" else fit.image(name)
            if image.shape[len(grid) :] == (3, 3):
                image = image[..., ROWS, COLUMNS]
                tensors.append(name)
            spatial = image.reshape(*grid, *(1,) * (3 - len(grid)), *image.shape[len(grid) :])
            output.image(f"{name}.nii.gz", spatial, np.eye(4) if fit.affine is None else fit.affine)
        output.json(RECORD, _record(fit, images, tensors, command))
    return output.paths


def _acquisition(acq: Acquisition) -> dict[str, Any]:
    fields = ("bvals", "bvecs", "small_delta", "big_delta", "echo_time")
    table = {name: None if acq.grid else getattr(acq, name) for name in fields}
    summary = {"measurements": len(acq), "shells": acq.describe()}
    return summary | table | {"b0_threshold": acq.b0_threshold}


def _record(fit: Fit, images: list[str], tensors: list[str], command: str | None) -> dict[str, Any]:
    model, run, scan = fit.model, fit.run, fit.voxels.scan
    units = model.units | {"sigma": "image units"}
    errors = {f"{name}_sd": units.get(name, "") for name in sd_names(model)}
    units = errors | {f"{name}_sd": "degrees" for name in axis_names(model)} | units
    return {
        "format": "diffjax fit",
        "format_version": FORMAT_VERSION,
        **provenance(command),
        "device": run.device,
        "precision": float_dtype().name,
        "seconds": round(run.seconds, 3),
        "inputs": dict(scan.files) if scan else {},
        "acquisition": _acquisition(fit.acq),
        "model": {
            "name": model.name,
            "settings": model.settings,
            "fixed": {n: "map" if model.grid_of(n, v) else v for n, v in model.fixed.items()},
            "tied": model.tie_labels,
            "restorable": "function" not in model.tie_labels.values(),
        },
        "method": run.method,
        "regularization": run.regularization,
        "select_fibres": run.select,
        "solver": dataclasses.asdict(run.solver),
        "noise": {"name": fit.noise.name, "robust": fit.noise.robust}
        | ({"coils": fit.noise.channels / 2} if fit.noise.name == "ncchi" else {}),
        "sigma": {
            "value": "map" if np.ndim(fit.sigma) else fit.sigma,
            "source": run.sigma.source,
            "detail": run.sigma.detail,
        },
        "grid": fit.mask.shape,
        "affine": fit.affine,
        "frame": "world RAS+",
        "tensors": tensors,
        "tensor_order": "xx yy zz xy xz yz",
        "maps": images,
        "units": {name: units.get(name, "") for name in images},
        "voxels": len(fit.voxels.grid),
        "status": {
            str(flag.name).lower(): {"code": int(flag), "voxels": count, "meaning": MEANINGS[flag]}
            for flag, count in count_flags(fit.estimate.status).items()
        },
        "error_bars": {"withheld": fit.sd_withheld, "boundary_flags": BOUNDARY_MEANINGS},
        **fit.more_record(),
        "changes_to_input": run.notes,
        "warnings": run.warnings,
    }
