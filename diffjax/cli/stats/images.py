"""`diffjax stats`: masks, smoothing and derived maps."""

from pathlib import Path
from typing import Any

import diffjax as dj
from diffjax.cli.options import Folder, Force
from diffjax.cli.stats.options import Fwhm, Maps, Mask, Results, Table, begin, finish


def _start(output: Path, force: bool) -> None:
    begin(output.parent, force, output.name)
    from diffjax.io.scans import nifti_name

    nifti_name(output)


def _write(output: Path, data: Any, affine: Any, force: bool) -> None:
    with dj.io.Output(output.parent, [output.name], force) as files:
        files.image(output.name, data, affine)
    print(f"Wrote {output}")


def mask(
    subjects: Table,
    /,
    *,
    output: Folder,
    above: float = 0.25,
    maps: Maps = None,
    mask: Mask = None,
    force: Force = False,
) -> None:
    """Keep the voxels where the subjects' mean exceeds a value.

    Parameters
    ----------
    output
        The folder for mask.nii.gz, mean.nii.gz and stats.json.
    above
        The value; 0.25 suits FA and white matter.
    """
    begin(output, force)
    found = dj.stats.group_mask(subjects, above, maps=maps, mask=mask)
    finish(found, output, force)


def white_matter(
    grey: Path, white: Path, csf: Path, /, *, output: Folder, force: Force = False
) -> None:
    """Keep the voxels where white matter is the likeliest tissue.

    Parameters
    ----------
    grey
        The probability of grey matter.
    white
        That of white matter.
    csf
        That of cerebrospinal fluid.
    output
        The NIfTI file to write.
    """
    _start(output, force)
    image = dj.io.read_image(white)
    _write(output, dj.stats.white_matter_mask(grey, image, csf), image.affine, force)


def smooth(
    image: Path, /, *, output: Folder, fwhm: float, mask: Path | None = None, force: Force = False
) -> None:
    """Smooth a map within a mask, without darkening its edge.

    Parameters
    ----------
    image
        The map.
    output
        The NIfTI file to write.
    fwhm
        The Gaussian's full width at half maximum, in mm.
    mask
        By default, where the map is not 0.
    """
    _start(output, force)
    found = dj.io.read_image(image)
    _write(output, dj.stats.smooth(found, fwhm, mask=mask), found.affine, force)


def means(
    subjects: Table,
    /,
    *,
    output: Folder,
    regions: str,
    maps: Maps = None,
    mask: Mask = None,
    fwhm: Fwhm = 0.0,
    pairs: str | None = None,
    force: Force = False,
) -> None:
    """List each subject's mean in each region.

    Parameters
    ----------
    output
        The folder for means.csv and stats.json.
    regions
        A label image, or a column of them.
    pairs
        A column of pairs, whose members' masks are intersected.
    """
    begin(output, force)
    found = dj.stats.region_means(subjects, regions, maps=maps, mask=mask, fwhm=fwhm, pairs=pairs)
    finish(found, output, force)


def mean_odf(
    subjects: Table,
    /,
    *,
    output: Results,
    maps: Maps = None,
    mask: Mask = None,
    force: Force = False,
) -> None:
    """Take the Karcher mean of the subjects' orientation functions.

    Parameters
    ----------
    """
    begin(output, force)
    found = dj.stats.mean_odf(subjects, maps=maps, mask=mask)
    finish(found, output, force)


def jensen_shannon(
    odf: Path, /, *, output: Folder, mask: Path | None = None, force: Force = False
) -> None:
    """Map the divergence among each voxel's ODF and its neighbours'.

    Parameters
    ----------
    odf
        What diffjax odf wrote, or an image of harmonics in MRtrix's basis.
    output
        The NIfTI file to write.
    mask
        The voxels that count.
    """
    _start(output, force)
    source: Any = dj.odf.load(odf) if odf.is_dir() else dj.io.read_image(odf)
    _write(output, dj.stats.jensen_shannon_map(source, mask=mask), source.affine, force)
