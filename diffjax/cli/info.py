"""`diffjax info`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from diffjax.cli import runtime
from diffjax.cli.options import ScanOptions
from diffjax.core.errors import InputError, dims

if TYPE_CHECKING:
    import numpy as np

    from diffjax.core.scan import Scan


def info(dwi: Path, /, *, quick: bool = False, scan_options: ScanOptions = ScanOptions()) -> None:
    """Describe a scan, and check it for odd volumes and a flipped table. It changes nothing.

    Parameters
    ----------
    dwi
        The diffusion-weighted image.
    quick
        Leave out the checks, which need a tensor fit.
    """
    runtime.start_jax()
    scan = scan_options.load(dwi)
    for rows in (_description(scan), () if quick else _checks(scan)):
        for label, text in rows:
            print(f"{label:<13} {text}", flush=True)


def _description(scan: "Scan") -> Iterator[tuple[str, str]]:
    import numpy as np
    from nibabel.orientations import aff2axcodes

    from diffjax.models import NAMED
    from diffjax.solvers.fitting.identify import doubts_about

    yield from scan.files.items()
    size = " x ".join(f"{length:.3g}" for length in scan.voxel_size)
    tilt = np.degrees(np.arccos(np.abs(scan.affine[:3, :3] / scan.voxel_size).max(axis=0).min()))
    axes = "".join(aff2axcodes(scan.affine)) + (f", {tilt:.0f}° oblique" if tilt > 0.5 else "")
    yield "grid", f"{dims(scan.grid)} voxels of {size} mm, {axes}"
    acq = scan.acq
    yield "volumes", f"{len(acq)}: {acq.describe()} s/mm²"
    weighted = [shell for shell in acq.shells if shell.b > acq.b0_threshold]
    for shell in weighted if len(weighted) <= 10 else ():
        yield f"b={shell.b:.0f}", _directions(acq.bvecs[shell.volumes])
    for name in ("small_delta", "big_delta", "echo_time"):
        if (times := getattr(acq, name)) is not None:
            span = dict.fromkeys(f"{time:.4g}" for time in (times.min(), times.max()))
            yield name, " to ".join(span) + " ms"
    yield from (("note", note) for note in scan.notes)

    verdicts: dict[str, list[str]] = {"supports": [], "ill-posed": [], "cannot fit": []}
    for name, kind in NAMED.items():
        try:
            verdicts["ill-posed" if doubts_about(kind(), acq) else "supports"].append(name)
        except InputError:
            verdicts["cannot fit"].append(name)
    yield from ((label, ", ".join(names)) for label, names in verdicts.items() if names)


def _directions(vectors: "np.ndarray") -> str:
    import numpy as np

    from diffjax.core.maths.sphere import hemisphere

    repeats = np.triu(np.abs(vectors @ vectors.T) > np.cos(np.radians(1)), 1).any(axis=0)
    gap = np.degrees(np.arccos(np.abs(hemisphere(4000) @ vectors.T).max(axis=1).min()))
    return f"{np.sum(~repeats)} distinct axes; no axis is over {gap:.0f}° from one of them"


def _checks(scan: "Scan") -> Iterator[tuple[str, str]]:
    from diffjax.solvers.fitting.quality import check_scan

    try:
        fit, snr, suspects, coherence = check_scan(scan)
    except InputError as error:
        yield "checks", f"not made: {error}"
        return
    yield "in mask", f"{fit.mask.sum():,} voxels" + (" (found)" if scan.mask is None else "")
    yield "noise", f"sigma {fit.sigma:.4g}, from {fit.run.sigma.detail}; SNR {snr:.0f} at b=0"
    yield "table axes", coherence.describe()
    yield from (("suspicious", f"volume {volume}: {text}") for volume, text in suspects.items())
    if not suspects:
        yield "suspicious", "no volume"
