"""Reading a scan with its table and mask, and writing one."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from nibabel import orientations

from diffjax.core.acquisition import B0_THRESHOLD, Acquisition
from diffjax.core.errors import InputError, dims, listing
from diffjax.core.scan import Scan
from diffjax.io.gradients import format_fsl, read_fsl, read_mrtrix
from diffjax.io.nifti import Image, read_image
from diffjax.io.output import Output

PathLike = str | os.PathLike[str]


def load(
    dwi: PathLike,
    *,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    grad: PathLike | None = None,
    mask: PathLike | np.ndarray | None = None,
    small_delta: Any = None,
    big_delta: Any = None,
    b0_threshold: float = B0_THRESHOLD,
) -> Scan:
    """Read a diffusion-weighted NIfTI image with its gradient table, in the world RAS+ frame.

    Args:
        bval, bvec: An FSL table. By default it is looked for beside the image.
        grad: An MRtrix table (x y z b), in place of those.
        mask: An image on the same grid, or an array. Voxels above zero are in the mask.
        small_delta, big_delta: Pulse timings in ms.
        b0_threshold: The largest b, in s/mm², that labels a volume as a reference.
    """
    path = Path(dwi)
    image = read_image(path)
    if image.data.ndim != 4:
        raise InputError(f"{path} is a single volume ({dims(image.data.shape)}), not a series")
    files = _table_files(path, bval, bvec, grad)
    if "grad" in files:
        b, g = read_mrtrix(files["grad"])
    else:
        b, g = read_fsl(files["bval"], files["bvec"], image.affine)
    if not len(b) == len(g) == image.data.shape[3]:
        counts = {
            "grad": f"{len(b)} rows",
            "bval": f"{len(b)} b-values",
            "bvec": f"{len(g)} vectors",
        }
        raise InputError(
            f"the counts disagree: {path} has {image.data.shape[3]} volumes, "
            + ", ".join(f"{file} has {counts[role]}" for role, file in files.items())
        )
    try:
        _check_units(b)
        acq = Acquisition(b, g, small_delta, big_delta, b0_threshold=b0_threshold)
    except InputError as error:
        raise InputError(f"{' and '.join(map(str, files.values()))}: {error}") from None

    notes = image.notes + _table_notes(acq, g, "bvec" in files)
    if isinstance(mask, str | os.PathLike):
        files["mask"] = Path(mask)
        mask, more = _on_grid(Path(mask), image.data.shape[:3], image.affine, str(path))
        notes += more
    if mask is not None:
        mask = np.asarray(mask) > 0
        if not mask.any():
            raise InputError(f"{files.get('mask', 'the mask')} is empty: no voxel is above zero")
    names = {role: str(file) for role, file in ({"image": path} | files).items()}
    return Scan(image.data, acq, image.affine, mask, names, notes)


def load_map(path: PathLike, scan: Scan) -> Float[np.ndarray, "x y z"]:
    """A 3-D image, such as a sigma map, on the scan's grid and in its axis order."""
    return _on_grid(Path(path), scan.grid, scan.affine, scan.files.get("image", "the scan"))[0]


def save_scan(scan: Scan, path: PathLike, *, force: bool = False) -> list[Path]:
    """Write a scan as NIfTI, with an FSL table of the same name beside it."""
    path = Path(path)
    stem = _stem(path)
    if stem == path.name:
        raise InputError(f"{path} must end in .nii or .nii.gz")
    if scan.acq.grid:
        raise InputError("a table that varies from voxel to voxel cannot be saved in FSL's format")
    names = [path.name, f"{stem}.bval", f"{stem}.bvec"]
    with Output(path.parent, names, force) as output:
        output.image(path.name, scan.data, scan.affine)
        for name, text in zip(names[1:], format_fsl((scan.acq.bvals, scan.acq.bvecs), scan.affine)):
            output.text(name, text)
    return output.paths


def _stem(path: Path) -> str:
    return re.sub(r"\.nii(\.gz)?$", "", path.name, flags=re.IGNORECASE)


def _table_files(image: Path, bval: Any, bvec: Any, grad: Any) -> dict[str, Path]:
    if grad is not None:
        if bval is not None or bvec is not None:
            raise InputError(
                "give either an MRtrix table (grad) or an FSL one (bval, bvec), not both"
            )
        return {"grad": Path(grad)}
    beside = {file.name.lower(): file for file in sorted(image.parent.iterdir())}
    stem = _stem(image).lower()

    def find(*names: str) -> Path | None:
        return next((beside[name] for name in names if name in beside), None)

    def fsl(given: Any, kind: str) -> Path | None:
        if given is not None:
            return Path(given)
        own = find(f"{stem}.{kind}", f"{stem}.{kind}s")
        # The image's own MRtrix table comes before a table that belongs to the whole folder.
        if own or (find(f"{stem}.b") and bval is None and bvec is None):
            return own
        return find(f"{kind}s", f"{kind}s.txt", kind, f"{kind}.txt")

    values, vectors = fsl(bval, "bval"), fsl(bvec, "bvec")
    if values and vectors:
        return {"bval": values, "bvec": vectors}
    if bval is None and bvec is None and (table := find(f"{stem}.b")):
        return {"grad": table}
    lacking = [f"{_stem(image)}.{k}" for k, f in (("bval", values), ("bvec", vectors)) if not f]
    raise InputError(
        f"found no {' or '.join(lacking)} beside {image}: name the table with --bval and --bvec, "
        "or --grad (bval=, bvec= or grad= in Python)"
    )


def _check_units(b: np.ndarray) -> None:
    top = np.nanmax(b, initial=0)
    if top > 1e6 or 0 < top <= 20:
        unit, remedy = ("s/m²", "divide by 1e6") if top > 1e6 else ("ms/µm²", "multiply by 1000")
        raise InputError(f"the largest b is {top:g}, which looks like {unit}; for s/mm², {remedy}")


def _table_notes(acq: Acquisition, g: np.ndarray, from_fsl: bool) -> tuple[str, ...]:
    notes = ["The FSL directions were converted to world RAS+."] if from_fsl else []
    length = np.linalg.norm(g, axis=1)
    if len(missing := np.flatnonzero(~np.isfinite(length))):
        notes.append(f"NaN directions on reference volumes ({listing(missing)}) were set to zero.")
    error = np.abs(length[~acq.is_b0] - 1).max(initial=0)
    if error > 1e-4:
        notes.append(f"Directions up to {error:.2%} off unit length were normalised; b was kept.")
    return tuple(notes)


def _on_grid(
    path: Path, grid: tuple[int, ...], affine: np.ndarray, owner: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A 3-D image, with its axes flipped and swapped if that alone puts it on the grid."""
    image: Image = read_image(path)
    if image.data.ndim != 3:
        raise InputError(f"{path} must be one volume, but it is {dims(image.data.shape)}")
    order = orientations.io_orientation(np.linalg.solve(affine, image.affine))
    data = orientations.apply_orientation(image.data, order)
    if data.shape != grid:
        raise InputError(
            f"{path} is on another grid: it is {dims(image.data.shape)} and {owner} is {dims(grid)}"
        )
    moved = image.affine @ orientations.inv_ornt_aff(order, image.data.shape)
    corners = np.array([[*(np.multiply(c, grid) - 0.5), 1] for c in np.ndindex(2, 2, 2)])
    distance = np.linalg.norm(corners @ (moved - affine).T, axis=1).max()
    if distance > 0.05 * np.linalg.norm(affine[:3, :3], axis=0).min():
        raise InputError(
            f"{path} is on another grid: it is {dims(grid)} like {owner}, but their affines put "
            f"its voxels up to {distance:.3g} mm away. Resample it onto the scan"
        )
    same = (order == [[0, 1], [1, 1], [2, 1]]).all()
    return data, () if same else (f"{path.name} was reordered to the scan's axes.",)
