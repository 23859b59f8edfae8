"""Reading a scan with its table and mask, and writing one."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.errors import DiffjaxWarning, InputError, NoTableError, dims
from diffjax.core.scan import Scan
from diffjax.io.files import PathLike, either_order, is_path, nifti_name
from diffjax.io.folders import save_file, save_files
from diffjax.io.gradients import find_table, stem, table_texts
from diffjax.io.image import is_placed, on_grid
from diffjax.io.images import image_path, is_image, read_image
from diffjax.io.inputs import ImageLike, as_map, as_mask, as_reference, named, volume_on
from diffjax.io.noise_record import joined_noise, load_record, record_files, remove_record
from diffjax.io.settle import TableOptions, settle
from diffjax.io.tables import TIMINGS, Table


def load(
    dwi: PathLike | Sequence[PathLike] | Any,
    *,
    bval: PathLike | Sequence[PathLike] | None = None,
    bvec: PathLike | Sequence[PathLike] | None = None,
    grad: PathLike | Sequence[PathLike] | Acquisition | None = None,
    mask: PathLike | Any | None = None,
    orientation: Literal["sform", "qform", "voxel"] | None = None,
    **options: Any,
) -> Scan:
    """Read a diffusion-weighted image with its gradient table, in the world RAS+ frame.

    The noise that `save_scan` recorded beside the image comes with it, as `Scan.noise`.

    Args:
        dwi: A NIfTI, MRtrix or NRRD file, a nibabel image or (array, affine); or a list of runs on
            one grid, which are joined. Tables that are named then come as lists too.
        bval, bvec: An FSL table. By default the table is the header's, or one beside the image.
        grad: A table in one file (MRtrix, Camino, TSV, ...), or an `Acquisition`.
        mask: An image on the same grid, or an array. Voxels above zero are in the mask.
        orientation: Settles a NIfTI header whose orientation is in doubt; see `read_image`.
        options: How to read the table: the fields of `TableOptions`, such as `b0_threshold`,
            `small_delta` and `big_delta`.
    """
    choices = TableOptions(**options)
    if isinstance(dwi, list | tuple) and not is_placed(dwi):
        tables = (("bval", bval), ("bvec", bvec), ("grad", grad))
        runs = zip(dwi, *(_per_run(name, value, len(dwi)) for name, value in tables))
        scan = _join([_load_run(run, a, b, c, orientation, choices) for run, a, b, c in runs])
    else:
        scan = _load_run(dwi, bval, bvec, grad, orientation, choices)
    if len(scan.acq) == 1:
        name = scan.files.get("image", "the image")
        raise NoTableError(f"{name} is a single volume ({dims(scan.grid)}), not a series")
    return scan if mask is None else _with_mask(scan, mask, orientation)


def as_scan(source: Scan | ImageLike, acq: Any = None, mask: ImageLike = None) -> Scan:
    """A scan, or what `load` reads as one. `acq` and `mask` replace its own."""
    if isinstance(source, Scan):
        if not isinstance(acq, Acquisition | None):
            raise InputError(f"acq must be an Acquisition(bvals, bvecs), not {acq!r:.60}")
        scan = source if acq is None else dataclasses.replace(source, acq=acq)
    elif isinstance(acq, Acquisition):
        # The acquisition is used as it is. `load` would rebuild it under its own options.
        image, path = read_image(source), image_path(source)
        files = {"image": str(path)} if path else {}
        scan = Scan(image.data, acq, image.affine, None, files, image.notes)
        scan = dataclasses.replace(scan, noise=load_record(path, scan.data))
    else:
        scan = load(source, grad=acq)
    return scan if mask is None else _with_mask(scan, mask)


def load_map(
    source: ImageLike, scan: Scan | ImageLike, orientation: str | None = None
) -> Float[np.ndarray, "x y z"]:
    """A 3-D image, such as a sigma map, on the scan's grid and in its axis order."""
    image = read_image(source, orientation) if is_image(source) else source
    home = as_reference(scan, "the scan", placed=True)
    return volume_on(image, home, named(source, "the map"), "the scan")


def save_image(
    path: PathLike, data: np.ndarray, affine: Float[np.ndarray, "4 4"], *, force: bool = False
) -> Path:
    """Write values as float32 NIfTI, whole or not at all."""
    return save_file(nifti_name(path), np.asanyarray(data), force, affine)


@either_order("scan")
def save_scan(path: PathLike, scan: Scan | PathLike, *, force: bool = False) -> list[Path]:
    """Write a scan as NIfTI, with an FSL table of the same name beside it.

    `Scan.noise` is written as NAME_raw_noise.json and NAME_raw_sigma.nii.gz.
    """
    path, scan = nifti_name(path), as_scan(scan)
    paths = save_files(path.parent, scan_files(path.name, scan), force, scan.affine)
    if force and scan.noise is None:
        remove_record(path)
    return paths


def scan_files(name: str, scan: Scan) -> dict[str, Any]:
    """The image under this name, its FSL table and its noise, as `save_files` takes them."""
    texts = table_texts(scan.acq, "fsl", scan.affine)
    table = {stem(Path(name)) + end: text for end, text in texts.items()}
    return {name: scan.data} | table | record_files(name, scan)


def _per_run(name: str, value: Any, runs: int) -> list[Any]:
    if runs == 0:
        raise InputError("the list of runs is empty")
    if not isinstance(value, list | tuple):
        return [value] * runs
    if len(value) != runs:
        raise InputError(f"{runs} runs need {runs} {name} files, not {len(value)}")
    return list(value)


def _load_run(
    source: Any, bval: Any, bvec: Any, grad: Any, orientation: Any, options: TableOptions
) -> Scan:
    image, path = read_image(source, orientation), image_path(source)
    name = path or "the image"
    if image.tensor_frame is not None:
        raise InputError(f"{name} holds tensors, not a scan: read it with io.load_tensors")
    data = image.data if image.data.ndim == 4 else image.data[..., None]
    if isinstance(grad, Acquisition):
        timings = {key: getattr(grad, key) for key in TIMINGS}
        table = Table(grad.bvals, grad.bvecs, "world", {}, True, timings)
    else:
        try:
            table = find_table(path, image.table, bval, bvec, grad, options.b_max)
        except InputError:
            if data.shape[3] > 1:
                raise
            raise NoTableError(
                f"{name} is a single volume ({dims(data.shape[:3])}), not a series"
            ) from None
    if not len(table.b) == len(table.vectors) == data.shape[3]:
        raise InputError(
            f"the counts disagree: {name} has {data.shape[3]} volumes, {table.counts()}"
        )
    noise = load_record(path, data)
    acq, keep, frame, notes = settle(table, options, image.affine, data)
    if not keep.all():
        # A scan may fill the memory, so volumes move in place, unless the array is the caller's.
        data = data if is_path(source) else data.copy(order="F")
        for place, volume in enumerate(np.flatnonzero(keep)):
            data[..., place] = data[..., volume]
        data = data[..., : keep.sum()]
    files = {role: str(file) for role, file in ({"image": path} | table.files).items() if file}
    return Scan(data, acq, image.affine, None, files, image.notes + notes, frame, noise)


def _join(runs: list[Scan]) -> Scan:
    first = runs[0]
    if len(runs) == 1:
        return first
    names = [run.files.get("image", f"run {k + 1}") for k, run in enumerate(runs)]
    notes = [note for run in runs for note in run.notes]
    data = np.empty((*first.grid, sum(len(run.acq) for run in runs)), np.float32, order="F")
    levels, noises, start = {}, [], 0
    for name, run in zip(names, runs):
        values, more = on_grid(run, name, first.grid, first.affine, names[0])
        data[..., start : start + len(run.acq)] = values
        start += len(run.acq)
        notes += more
        if (noise := run.noise) and np.ndim(noise.sigma):
            noise = noise.with_sigma(load_map((noise.sigma, run.affine), first))
        noises.append(noise)
        if run.acq.is_b0.any():
            levels[name] = float(np.nan_to_num(values[..., run.acq.is_b0]).mean())
    if levels and max(levels.values()) > 1.1 * min(levels.values()):
        means = ", ".join(f"{level:.4g} in {name}" for name, level in levels.items())
        notes.append(f"The runs' references differ in intensity ({means}), and were not rescaled.")
        warnings.warn(notes[-1], DiffjaxWarning, stacklevel=3)

    def joined(key: str) -> np.ndarray | None:
        parts = [getattr(run.acq, key) for run in runs]
        return None if any(part is None for part in parts) else np.concatenate(parts)

    fields: dict[str, Any] = {key: joined(key) for key in ("bvals", "bvecs", *TIMINGS)}
    files = dict(first.files)
    for number, run in enumerate(runs[1:], 2):
        files |= {f"{role} {number}": file for role, file in run.files.items()}
    notes.append(f"{len(runs)} runs were joined, with no correction for motion between them.")
    acq = Acquisition(**fields, b0_threshold=first.acq.b0_threshold)
    noise = joined_noise(noises, [len(run.acq) for run in runs], names)
    changes = tuple(dict.fromkeys(notes))
    return Scan(data, acq, first.affine, None, files, changes, first.table_frame, noise)


def _with_mask(scan: Scan, mask: ImageLike, orientation: Any = None) -> Scan:
    """The scan with this mask, and with a record of the mask's file and of any reordering."""
    files, notes, path = dict(scan.files), scan.notes, image_path(mask)
    files |= {"mask": str(path)} if path else {}
    name = str(path or "the mask")
    if is_image(mask):
        image = as_map(read_image(mask, orientation), name)
        mask, more = on_grid(image, name, scan.grid, scan.affine, files.get("image", "the scan"))
        notes += more
    inside = as_mask(mask, scan, name, "the scan")
    return dataclasses.replace(scan, mask=inside, files=files, notes=notes)
