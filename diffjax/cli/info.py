"""`diffjax info`."""

from pathlib import Path

from diffjax.cli.options import ScanOptions
from diffjax.core.errors import InputError, dims


def info(dwi: Path, /, *, scan_options: ScanOptions = ScanOptions()) -> None:
    """Describe a scan: its grid, its shells and the models that its table can support.

    Parameters
    ----------
    dwi
        The diffusion-weighted image.
    """
    from nibabel.orientations import aff2axcodes

    from diffjax.models import NAMED
    from diffjax.solvers.identify import doubts_about

    scan = scan_options.load(dwi)
    size = " x ".join(f"{length:.3g}" for length in scan.voxel_size)
    rows = [
        *scan.files.items(),
        ("grid", f"{dims(scan.grid)} voxels of {size} mm, {''.join(aff2axcodes(scan.affine))}"),
        ("volumes", f"{len(scan.acq)}: {scan.acq.describe()} s/mm²"),
    ]
    if scan.mask is not None:
        rows.append(("in mask", f"{scan.mask.sum():,} voxels"))
    for name, kind in NAMED.items():
        try:
            verdict = "not identified by this table" if doubts_about(kind(), scan.acq) else "yes"
        except InputError as error:
            verdict = f"no: {error}"
        rows.append((name, verdict))
    for label, text in (*rows, *(("note", note) for note in scan.notes)):
        print(f"{label:<13}{text}")
