"""`diffjax align`: motion and distortion."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

import diffjax as dj
from diffjax.cli.options import Folder, Force, ImageFile, ScanOptions
from diffjax.cli.output import check_output, finish, save
from diffjax.core.options import without


def correct(
    dwi: Path,
    /,
    *,
    output: Folder,
    motion: Annotated[bool, Parameter(negative="--no-motion")] = True,
    eddy: Annotated[bool | None, Parameter(negative="--no-eddy")] = None,
    fieldmap: Path | None = None,
    magnitude: Path | None = None,
    structural: Path | None = None,
    aligned: bool = False,
    warp: Literal["bspline", "diffeomorphic"] = "bspline",
    similarity: Literal["information", "correlation"] = "information",
    sidecar: Path | None = None,
    phase_encode: Literal["i", "j", "k", "i-", "j-", "k-"] | None = None,
    readout_time: float | None = None,
    force: Force = False,
    scan_options: ScanOptions = ScanOptions(),
) -> None:
    """Correct a scan for motion, eddy currents and EPI distortion, in one resampling.

    Parameters
    ----------
    dwi
        The scan, after any denoising.
    output
        The folder for dwi.nii.gz, its rotated table, motion.csv and correction.json.
    motion
        Correct the head's motion.
    eddy
        Correct eddy currents; by default, if the phase-encode axis is known.
    fieldmap
        Off-resonance in Hz, as field-map writes it.
    magnitude
        The field map's magnitude image, by which it is registered to the scan.
    structural
        In place of a field map, an undistorted image of the same head.
    aligned
        The structural image is already in the scan's position.
    warp
        The kind of transform for a structural image.
    similarity
        For that transform: mutual information, or local correlation.
    sidecar
        The BIDS JSON file; by default the one beside the scan.
    phase_encode
        In place of the sidecar's PhaseEncodingDirection.
    readout_time
        In ms, in place of the sidecar's TotalReadoutTime.
    """
    options = without(locals(), "dwi", "output", "force", "scan_options")
    from diffjax.align.correction import file_names

    given = scan_options.mask, fieldmap or structural, structural
    dj.io.Output(output, file_names(*(one is not None for one in given)), force)
    result = dj.align.correct(scan_options.load(dwi), **options)
    finish(result, save(result, output, force), result.scan.notes)


def field_map(
    phase: list[Path],
    /,
    *,
    magnitude: Path,
    output: ImageFile,
    echo_times: tuple[float, float] | None = None,
    mask: Path | None = None,
    force: Force = False,
) -> None:
    """Unwrap the phase of two gradient echoes into a field map in Hz.

    Parameters
    ----------
    phase
        The phase difference, or the two phase images.
    magnitude
        A magnitude image on the same grid.
    echo_times
        Both, in ms; by default from the sidecars.
    mask
        Where the phase is reliable; by default the magnitude's foreground.
    """
    check_output(output, force)
    result = dj.align.field_map(phase, magnitude, echo_times=echo_times, mask=mask)
    print(f"The field is from {result.data.min():.0f} to {result.data.max():.0f} Hz.")
    finish(result, [result.save(output, force=force)])
